"""`minimize_expectation` beside Adam and two untuned peers, on NumPyro models in float32."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxfsn
from benchmarks import models
from benchmarks.harness import duration, number, table, timed

STEPS, RATES = 10_000, (0.003, 0.02, 0.1)
FIXED_DRAWS, MOST_ITERATIONS = 32, 1000


def _descent(loss_fn, start, optimizer_at):
    """One draw for each step, with cosine decay, as a compiled function of the rate."""

    @jax.jit
    def run(rate):
        optimizer = optimizer_at(lambda count: rate * optax.cosine_decay_schedule(1, STEPS)(count))

        def step(carry, key):
            params, state = carry
            updates, state = optimizer.update(jax.grad(loss_fn)(params, key), state, params)
            return (optax.apply_updates(params, updates), state), None

        keys = jax.random.split(jax.random.key(0), STEPS)
        (params, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), keys)
        return params

    return run


def _lbfgs_on_fixed_draws(loss_fn, start):
    flat, unravel = ravel_pytree(start)
    keys = jax.random.split(jax.random.key(0), FIXED_DRAWS)

    @jax.jit
    @jax.value_and_grad
    def mean_loss(point):
        return jax.vmap(loss_fn, (None, 0))(unravel(point), keys).mean()

    def for_scipy(point):
        value, gradient = mean_loss(np.float32(point))
        return float(value), np.asarray(gradient, float)

    options = {"maxiter": MOST_ITERATIONS, "maxcor": 30}
    end = scipy.optimize.minimize(for_scipy, flat, jac=True, method="L-BFGS-B", options=options)
    return unravel(jnp.asarray(end.x, flat.dtype))


def _scorer(loss_fn):
    """The mean loss on 4,096 draws that are the same for every point."""
    keys = jax.random.split(jax.random.key(10**6), 4096)
    values = jax.jit(lambda p: jax.lax.map(functools.partial(loss_fn, p), keys, batch_size=8))
    return lambda params: np.asarray(values(params), float).mean()


def _first_call(fn):
    jax.clear_caches()
    return timed(fn)


def _race(builder, seeds):
    """A row of the table, and the ratio of the first calls."""
    loss_fn, start = models.negative_elbo(*builder())
    tolerance = 20 if builder is models.subsampled else 0.5

    def ours(seed):
        return jaxfsn.minimize_expectation(loss_fn, start, jax.random.key(seed), tolerance)

    adam = _descent(loss_fn, start, optax.adam)
    adam_seconds, params = _first_call(lambda: adam(RATES[0]))
    by_adam = jax.block_until_ready([params, *map(adam, RATES[1:])])
    first_seconds, solution = _first_call(lambda: ours(0))
    later = [timed(functools.partial(ours, seed)) for seed in range(1, seeds)]
    solutions = [solution, *(each for _, each in later)]
    prodigy = _descent(loss_fn, start, optax.contrib.prodigy)
    peers = [
        _first_call(lambda: prodigy(1.0)),
        _first_call(lambda: _lbfgs_on_fixed_draws(loss_fn, start)),
    ]

    score = _scorer(loss_fn)
    best = np.nanmin([score(params) for params in by_adam])
    gaps = [score(each.params) - best for each in solutions]
    row = [
        builder.__name__,
        f"{ravel_pytree(start)[0].size:,}",
        duration(adam_seconds),
        f"{duration(first_seconds)} ({duration(max(seconds for seconds, _ in later))})",
        f"{sum(each.converged for each in solutions)} of {seeds}",
        f"{_signed(np.median(gaps))} ({_signed(max(gaps))})",
        *(f"{_signed(score(params) - best)} in {duration(seconds)}" for seconds, params in peers),
    ]
    return row, first_seconds / adam_seconds


def _signed(gap):
    return ("+" if gap > 0 else "−") * bool(np.isfinite(gap)) + number(abs(gap))


def _compare(builders, seeds=3):
    with jax.enable_x64(False):
        rows, ratios = zip(*(_race(builder, seeds) for builder in builders), strict=True)
    header = "model", "parameters", "Adam", "ours", "converged", "loss over Adam's"
    summary = (
        f"Our first call takes {np.exp(np.log(ratios).mean()):.1f} times as long as Adam's in "
        f"geometric mean, and from {min(ratios):.1f} to {max(ratios):.1f} times."
    )
    return f"{table([*header, 'Prodigy', 'L-BFGS on 32 draws'], rows)}\n\n{summary}"


def guides_tuned():
    return _compare(models.TUNED)


def guides_unseen():
    return _compare(models.UNSEEN)
