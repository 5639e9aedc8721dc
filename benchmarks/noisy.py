"""`adaptive_newton` on noisy objectives: how near the limit it gets, and at what cost."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.stats import gmean

import jaxfsn
from benchmarks import objectives
from benchmarks.harness import duration, number, table, timed

RATES = np.logspace(-3, 3, 7)


@functools.cache
def _built(builder):
    return builder()


def _adam(steps):
    return lambda rate: optax.adam(optax.cosine_decay_schedule(rate, steps))


def _runner(objective, optimizer_for, steps, trials=None):
    """The last iterate as a function of the seed and a rate. With `trials`, so many under vmap."""
    rows = jax.device_put(objective.rows)

    def last(key, rate, rows):
        batches = jaxfsn.draw_batches(key, rows, objective.batch_size, steps)
        optimizer = optimizer_for(rate)
        return jaxfsn.run(optimizer, objective.loss, objective.start, batches, keep="last").params

    compiled = jax.jit(jax.vmap(last, (0, None, None)) if trials else last)

    def run(seed, rate=0.01):
        key = jax.random.key(seed)
        return compiled(jax.random.split(key, trials) if trials else key, float(rate), rows)

    return run


def _outcomes(objective, steps=1000, seeds=30):
    """Each seed's inefficiency, and whether it has settled."""

    @jax.jit
    def end(key, rows):
        batches = jaxfsn.draw_batches(key, rows, objective.batch_size, steps)
        optimizer = jaxfsn.adaptive_newton()
        path = jaxfsn.run(optimizer, objective.loss, objective.start, batches, keep="last")
        return path.params, jaxfsn.tracked_health(path.state).settled

    params, settled = zip(
        *(end(jax.random.key(seed), objective.rows) for seed in range(seeds)), strict=True
    )
    return [objective.inefficiency(each, steps) for each in params], settled


def _median_and_worst(scores):
    return f"{number(np.median(scores))} ({number(np.max(scores))})"


def noisy_limit():
    sets = {
        "usual": objectives.STANDARD,
        "exponentials, heavy tails, tiny batches": objectives.HARSH,
        "held out": objectives.HELD_OUT,
    }
    rows = []
    for name, builders in sets.items():
        scores, settled = np.transpose([_outcomes(_built(each)) for each in builders], (1, 0, 2))
        is_far = scores > 100
        typical, worst = number(gmean(np.median(scores, 1))), number(scores.max())
        rows.append([name, scores.size, typical, worst, is_far.sum(), int(settled[is_far].sum())])
    return table(["objectives", "runs", "typical", "worst", "over 100", "and settled"], rows)


def _compile_and_run_seconds(run):
    first = timed(lambda: run(0))[0]
    warm = np.median([timed(functools.partial(run, seed))[0] for seed in range(3)])
    return first - warm, warm


def noisy_against_adam(steps=10_000, seeds=5):
    rows, ratios = [], []
    for builder in objectives.HELD_OUT:
        objective = _built(builder)
        ours = _runner(objective, lambda _: jaxfsn.adaptive_newton(), steps)
        compiling, warm = _compile_and_run_seconds(ours)
        adam_compiling, adam_warm = _compile_and_run_seconds(
            _runner(objective, _adam(steps), steps)
        )
        adam_steps = round(steps * warm / adam_warm)
        adam = _runner(objective, _adam(adam_steps), adam_steps)

        def scores(run, objective=objective):
            return [objective.inefficiency(run(seed), steps) for seed in range(seeds)]

        own = scores(ours)
        best = min((scores(functools.partial(adam, rate=rate)) for rate in RATES), key=np.median)
        ratios.append(
            [np.median(best) / np.median(own), warm / adam_warm, compiling / adam_compiling]
        )
        rows.append(
            [
                builder.__name__,
                _median_and_worst(own),
                _median_and_worst(best),
                number(ratios[-1][0]),
                f"{warm / steps * 1e6:.0f} µs ({ratios[-1][1]:.1f}×)",
                f"{duration(compiling)} ({ratios[-1][2]:.1f}×)",
            ]
        )
    gain, step_cost, compile_cost = np.transpose(ratios)
    costs = f"{np.median(step_cost):.1f}×", f"{np.median(compile_cost):.1f}×"
    header = "problem", "adaptive", "best Adam, equal time", "ratio", "a step", "compiling"
    return table(header, [*rows, ["overall", "", "", number(gmean(gain)), *costs]])


def noisy_sweeps(steps=5000, trials=200):
    rows = []
    for builder in (objectives.power_law, objectives.zero_inflated, objectives.vi_full_rank):
        cells = []
        for optimizer_for in lambda _: jaxfsn.adaptive_newton(), _adam(steps):
            run = _runner(_built(builder), optimizer_for, steps, trials)
            first, warm = (timed(lambda run=run: run(0))[0] for _ in range(2))
            cells.append(f"{duration(first)} ({warm / steps / trials * 1e6:.2g} µs)")
        rows.append([builder.__name__, *cells])
    return table(["problem", "adaptive", "Adam"], rows)


def chain_of_gaussians(size, coupling, seed=0):
    """A diagonal Gaussian for a chain of `size` values, whose units span four decades.

    Returns the loss of a key, the start, the exact excess, and tr(H⁻¹V).
    """
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-2, 2, size)
    centre = units * rng.normal(size=size) * 3

    def energy(z):
        return z @ z / 2 + coupling * z[1:] @ z[:-1]

    def loss(params, key):
        mean, log_scale = params
        draw = mean + jnp.exp(log_scale) * jax.random.normal(key, (size,), mean.dtype)
        return energy((draw - centre) / units) - jnp.sum(log_scale)

    def excess(params):
        log_ratio = 2 * (params[1] - np.log(units))  # of the variance to the best one
        return float(
            energy((params[0] - centre) / units) + jnp.sum(jnp.expm1(log_ratio) - log_ratio) / 2
        )

    start = jnp.zeros(size), jnp.full(size, -2.0)
    return loss, start, excess, 2 * size + (size - 1) * coupling**2


def noisy_costs(steps=2000, batch_size=64):
    """What a logistic regression's step and compiling cost, in multiples of Adam's."""
    rows = []
    for size in 5, 20, 50, 200:
        x = np.random.default_rng(0).normal(size=(20_000, size)) / np.sqrt(size)
        signs = np.sign(x.sum(1) + np.random.default_rng(1).logistic(size=len(x)))
        objective = objectives.Objective(
            lambda p, row: jax.nn.softplus(-row[1] * (row[0] @ p)),
            np.zeros(size),
            (x, signs),
            batch_size,
        )
        ours, adam = (
            _compile_and_run_seconds(_runner(objective, optimizer_for, steps))
            for optimizer_for in (lambda _: jaxfsn.adaptive_newton(), _adam(steps))
        )
        compiling, step = np.divide(ours, adam)
        rows.append(
            [
                size,
                f"{ours[1] / steps * 1e6:.0f} µs ({step:.2g}×)",
                f"{duration(ours[0])} ({compiling:.1f}×)",
            ]
        )
    return table(["parameters", "a step", "compiling"], rows)
