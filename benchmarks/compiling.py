"""What `minimize` and the filter cost on small problems: in compiling, and in each warm call."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize

import jaxfsn
from benchmarks.harness import duration, race, table, timed


def _residual(p, row, xp=jnp):
    return p[0] * xp.exp(-p[1] * row[0]) + p[2] - row[1]


DECAY = jaxfsn.squares(_residual)


def _cases():
    rng = np.random.default_rng(0)
    x, t = rng.normal(size=(500, 5)), np.linspace(0, 5, 500)
    labels, y = 1.0 * (x.sum(1) > rng.logistic(size=500)), 3 * np.exp(-t) + rng.normal(size=500)

    def mixture(p, y):
        each = jax.scipy.stats.norm.logpdf(y[:, None], p[:2], jnp.exp(p[2:4]))
        return -jax.nn.logsumexp(each + jax.nn.log_sigmoid(p[4] * np.array([1, -1])), 1).mean()

    def robust(p, rows):
        return jnp.mean(jnp.log1p((rows[0] @ p - rows[1]) ** 2))

    return {
        "robust": (robust, np.zeros(8), (rng.normal(size=(64, 8)), rng.normal(size=64))),
        "logistic": (jaxfsn.glm.binomial.loss, np.zeros(5), (x, labels)),
        "curve": (DECAY, np.ones(3), (t, y)),
        "mixture": (mixture, np.array([0.0, 2, 0, 0, 0]), y),
    }


def _lbfgs(loss_fn, start, data):
    optimizer = optax.lbfgs()

    def value_fn(params):
        return loss_fn(params, data)

    def step(carry):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(value_fn)(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=value_fn
        )
        return params + updates, state

    def unfinished(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 500) & (jnp.linalg.norm(grad) > 1e-8))

    return jax.lax.while_loop(unfinished, step, (start, optimizer.init(start)))[0]


def _first_call(fn, *args):
    jax.clear_caches()
    return timed(lambda: fn(*args))[0]


def _kernels_and_seconds(fn, *args):
    """The least of two times to trace and compile it."""
    texts = []

    def compile_it():
        texts.append(jax.jit(lambda *args: fn(*args)).lower(*args).compile().as_text())

    seconds = min(_first_call(compile_it) for _ in range(2))
    return texts[0].count(" fusion("), seconds


def minimize_compiling():
    rows = []
    for name, (loss_fn, *inputs) in _cases().items():

        def ours(start, data, loss_fn=loss_fn):
            return jaxfsn.minimize(loss_fn, start, data).params

        def theirs(start, data, loss_fn=loss_fn):
            if loss_fn is DECAY:
                solver = optimistix.LevenbergMarquardt(1e-6, 1e-6)
                return optimistix.least_squares(_residual, solver, start, data, throw=False).value
            solver = optimistix.BFGS(1e-6, 1e-6)
            return optimistix.minimise(loss_fn, solver, start, data, throw=False).value

        with jax.enable_x64(False):
            eager = _first_call(ours, *inputs)
            fits = ours, theirs, functools.partial(_lbfgs, loss_fn)
            costs = [_kernels_and_seconds(fit, *inputs) for fit in fits]
        cells = [f"{duration(seconds)} ({kernels})" for kernels, seconds in costs]
        rows.append([name, duration(eager), *cells, f"{costs[0][1] / costs[1][1]:.1f}×"])
    header = "loss", "eager", "under jit", "Optimistix", "`optax.lbfgs`", "jit over Optimistix"
    return table(header, rows)


def _chain_of_springs(minimizer, steps=1000, pace=0.05):
    """Implicit time steps of eight masses, each of which minimizes an energy."""

    def advance(carry, _):
        place, velocity = carry
        guess = place + pace * velocity

        def energy(x):
            return jnp.sum((x - guess) ** 2) / (2 * pace**2) + jnp.sum(jnp.cosh(jnp.diff(x)))

        end = minimizer(energy, guess)
        return (end, (end - place) / pace), None

    start = np.sin(np.arange(8.0)), np.ones(8)
    return jax.jit(lambda: jax.lax.scan(advance, start, length=steps)[0][0])


def _newton_by_hand(loss_fn, start):
    def step(carry):
        factor = jax.scipy.linalg.cho_factor(jax.hessian(loss_fn)(carry[0]))
        move = jax.scipy.linalg.cho_solve(factor, jax.grad(loss_fn)(carry[0]))
        return carry[0] - move, abs(move).max()

    return jax.lax.while_loop(lambda carry: carry[1] > 1e-9, step, (start, np.inf))[0]


def minimize_warm():
    t = np.linspace(0, 5, 100)
    rows = t, 3 * np.exp(-0.8 * t) + 1 + np.random.default_rng(0).normal(size=100) / 20
    start = np.array([1.0, 0.3, 0])
    races = {
        "1,000 implicit time steps in a `scan`, beside Newton by hand": (
            _chain_of_springs(lambda energy, guess: jaxfsn.minimize(energy, guess).params),
            _chain_of_springs(_newton_by_hand),
        ),
        "an eager curve fit, beside `scipy.optimize.least_squares`": (
            lambda: jaxfsn.minimize(DECAY, start, rows).params,
            lambda: scipy.optimize.least_squares(_residual, start, args=(rows, np)).x,
        ),
    }
    lines = []
    for name, fits in races.items():
        ours, peer = race(dict(enumerate(fits)), seconds=0.3, max_rounds=15).values()
        np.testing.assert_allclose(ours.result, peer.result, rtol=1e-5)
        cells = [f"{duration(timing.warm)} ({duration(timing.first)})" for timing in (ours, peer)]
        lines.append([name, *cells, f"{ours.warm / peer.warm:.1f}×"])
    return table(["work", "`minimize`", "peer", "warm, over the peer"], lines)


def filter_compiling():
    batches = np.zeros((100, 32, 8), np.float32), np.zeros((100, 32), np.float32)
    optimizers = {
        "Adam": optax.adam(0.01),
        "large form": jaxfsn.adaptive_newton(hessian_free=True),
        "dense form": jaxfsn.adaptive_newton(),
    }

    def loss(params, batch):
        return optax.sigmoid_binary_cross_entropy(batch[0] @ params, batch[1]).mean()

    def compiled(optimizer):
        train = jax.jit(lambda *inputs: jaxfsn.run(optimizer, loss, *inputs, keep="last"))
        return train.lower(np.zeros(8, np.float32), batches).compile().as_text()

    with jax.enable_x64(False):
        kernels = {name: compiled(each).count(" fusion(") for name, each in optimizers.items()}
        seconds = {name: _first_call(compiled, each) for name, each in optimizers.items()}
    rows = [[name, str(kernels[name]), duration(seconds[name])] for name in optimizers]
    return table(["optimizer", "fused kernels", "compiling"], rows)
