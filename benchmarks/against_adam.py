"""`adaptive_newton()` beside tuned Adam and two tuning-free peers, at equal warm time."""

import functools

import jax
import numpy as np
import optax
from scipy.stats import gmean

import jaxfsn
from benchmarks import large_losses, networks
from benchmarks.harness import number, table, timed

STEPS, SEEDS = 10_000, 3
RATES = 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3
_PACING_STEPS = 1000


def trainer(problem, optimizer_for, final=lambda state, params: params):
    """An ordinary optax loop, as a function of its steps, its seed and a rate."""

    @jax.jit
    def train(steps, key, rate, arrays):
        optimizer = optax.with_extra_args_support(optimizer_for(rate))

        def advance(step, carry):
            params, state = carry

            def value_fn(params):
                return problem.loss(params, jax.random.fold_in(key, step), arrays)

            grads = jax.grad(value_fn)(params)
            updates, state = optimizer.update(grads, state, params, value_fn=value_fn)
            return optax.apply_updates(params, updates), state

        start = problem.start, optimizer.init(problem.start)
        params, state = jax.lax.fori_loop(0, steps, advance, start)
        return final(state, params)

    return lambda steps, seed=0, rate=0.0: timed(
        lambda: train(steps, jax.random.key(seed), rate, problem.arrays)
    )


def _tuned(problem, adam):
    """The best rate. The grid grows until that rate is inside it."""
    scores = {rate: problem.excess(adam(STEPS, 0, rate)[1]) for rate in RATES}
    while (best := min(scores, key=scores.get)) in (min(scores), max(scores)):
        beyond = best / 3 if best == min(scores) else best * 3
        scores[beyond] = problem.excess(adam(STEPS, 0, beyond)[1])
    return best


def _steps_in(adam, train, rounds):
    """That fit into Adam's time. The two take turns, as a machine's speed drifts.

    A filter's first steps cost more than its later ones, so the first two tries do not count.
    """
    tries = [_PACING_STEPS]
    for _ in range(2 + rounds):
        tries.append(max(1, round(tries[-1] * adam()[0] / train(tries[-1])[0])))
    return round(np.median(tries[-rounds:]))


def _row(problem):
    adam = trainer(problem, lambda rate: optax.adam(optax.linear_schedule(rate, 0, STEPS)))
    ours = trainer(problem, lambda _: jaxfsn.adaptive_newton())
    compiling = ours(0)[0], adam(0)[0]
    rate = _tuned(problem, adam)
    tuned = functools.partial(adam, STEPS, 0, rate)
    baseline = np.median([problem.excess(adam(STEPS, seed, rate)[1]) for seed in range(SEEDS)])
    steps = _steps_in(tuned, ours, 5)
    own = np.array([problem.excess(ours(steps, seed)[1]) for seed in range(SEEDS)])

    rescaled = problem.in_other_units()
    in_other_units = rescaled.excess(
        trainer(rescaled, lambda _: jaxfsn.adaptive_newton())(steps)[1]
    )
    peers = (
        trainer(problem, lambda _: optax.contrib.prodigy()),
        trainer(
            problem,
            lambda _: optax.contrib.schedule_free_adamw(),
            optax.contrib.schedule_free_eval_params,
        ),
    )
    for peer in peers:
        peer(0)
    by_peers = [problem.excess(peer(_steps_in(tuned, peer, 1))[1]) / baseline for peer in peers]
    ratios = np.median(own) / baseline, own.max() / baseline, *by_peers, in_other_units / own[0]
    return compiling[0], compiling[0] / compiling[1], STEPS / steps, *ratios


def _table(builders):
    rows, figures = [], []
    for builder in builders:
        if builder is large_losses.softmax and not networks.FASHION.exists():
            rows.append([builder.__name__, networks.NO_FASHION, *[""] * 6])
            continue
        with jax.enable_x64(False):
            problem = builder()
            figures.append(_row(problem))
        rows.append([builder.__name__, f"{problem.size:,}", *_cells(*figures[-1])])
        print(*rows[-1], flush=True)
    header = "loss", "d", "compiling", "a step", "excess", "Prodigy", "schedule-free", "other units"
    return table(header, [*rows, ["geometric mean", "", *_cells(*gmean(figures))]])


def _cells(seconds, compiling, step, median, worst, *others):
    costs = f"{seconds:.1f} s ({compiling:.1f}×)", f"{step:.1f}×"
    return *costs, f"{number(median)} ({number(worst)})", *map(number, others)


def large_standard():
    return _table(large_losses.STANDARD + large_losses.TUNING)


def large_held_out():
    return _table(large_losses.HELD_OUT)
