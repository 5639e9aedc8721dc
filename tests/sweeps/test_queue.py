"""Under vmap, each fit gives what it gives alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxfsn
from benchmarks import sweep_models
from examples import bootstrap
from jaxfsn._sweeps.branching import only_if
from jaxfsn._sweeps.queue import Search, in_queue_lengths, queued
from tests.support import memory_of, slow

TIMES = np.linspace(0, 4, 12)


@pytest.fixture
def few_slots(monkeypatch):
    """Slots are refilled, and there are several queues, even in a small sweep."""
    monkeypatch.setattr("jaxfsn._sweeps.queue._MOST_SLOTS", 16)
    monkeypatch.setattr("jaxfsn._sweeps.queue._QUEUE_LENGTH", 4)


def collatz(number):
    """How many steps lead to 1. A multiple of 7 has to be finished alone, and gains 1,000."""

    def advance(_, state):
        value, steps = state
        return jnp.where(value % 2 == 0, value // 2, 3 * value + 1), steps + 1

    def is_running(state):
        return state[0] > 1

    def finish(task, state):
        steps = lax.while_loop(is_running, functools.partial(advance, task), state)[1]
        return steps + 1000 * (task % 7 == 0)

    def accept(task, state):
        return state[1], ~is_running(state) & (task % 7 > 0)

    search = Search(lambda task: (task, 0 * task), advance, is_running, finish, accept)
    return in_queue_lengths(functools.partial(queued, search), number)


@np.vectorize
def collatz_in_python(number):
    steps = 1000 * (number % 7 == 0)
    while number > 1:
        number, steps = 3 * number + 1 if number % 2 else number // 2, steps + 1
    return steps


@pytest.mark.quick
@pytest.mark.parametrize("shape", [(1,), (31,), (32,), (65,), (203,), (7, 11), (2, 5, 9)])
def test_each_search_gets_its_own_result(shape, few_slots):
    numbers, sweep = np.random.default_rng(0).integers(2, 10_000, shape), collatz
    for _ in shape:
        sweep = jax.vmap(sweep)
    assert_array_equal(sweep(numbers), collatz_in_python(numbers))


@pytest.mark.quick
@pytest.mark.parametrize("share", [0, 0.02, 0.5, 1])
def test_a_rare_branch_gives_what_where_gives(share):
    rng = np.random.default_rng(0)
    needed, x = rng.random(200) < share, rng.normal(size=(200, 3))
    branch = jax.vmap(lambda needed, x: only_if(needed, jnp.sin, (x,), 2 * x))
    assert_allclose(branch(needed, x), np.where(needed[:, None], np.sin(x), 2 * x))
    slopes = jax.grad(lambda x: branch(needed, x).sum())(x)
    assert_allclose(slopes, np.where(needed[:, None], np.cos(x), 2))


def decay(params, row):
    return params[0] * jnp.exp(-params[1] * row[0]) - row[1]


def fit_decay(y, start=(1.0, 1.0), **options):
    return jaxfsn.minimize(jaxfsn.squares(decay), jnp.asarray(start), (TIMES, y), **options)


def decays(*shape, seed=0):
    rng = np.random.default_rng(seed)
    height, rate = rng.uniform(0.5, 2, (2, *shape, 1))
    return rng.normal(height * np.exp(-rate * TIMES), 0.02)


def by_scipy(y, **options):
    def curve(t, height, rate):
        return height * np.exp(-rate * t)

    return scipy.optimize.curve_fit(curve, TIMES, y, ftol=1e-14, xtol=1e-14, **options)


def test_fits_and_covariances_are_scipys(few_slots):
    y = decays(150)
    found = jax.vmap(functools.partial(fit_decay, covariance="model"))(y)
    params, covariances = zip(*map(by_scipy, y), strict=True)
    assert found.converged.all()
    assert_allclose(found.params, params, rtol=1e-4)
    assert_allclose(found.covariance, covariances, rtol=2e-3)


@pytest.mark.parametrize("model", [slow("photons"), "diffusion", "outliers"])
def test_a_fit_does_not_depend_on_its_company(model, few_slots):
    sweep = getattr(sweep_models, model)(70)
    start, x, y = (np.array(array, float) for array in sweep.inputs)
    y[3, 0], y[20], start[40] = np.nan, 0, 30 * start[40] + 5
    together = jax.vmap(sweep.fit)(start, x, y)
    alone = lax.map(lambda inputs: sweep.fit(*inputs), (start, x, y))
    assert together.code[3] == jaxfsn.Status.NON_FINITE.value
    assert_array_equal(together.code, alone.code)
    usual = np.delete(np.arange(70), [3, 20, 40])
    assert together.converged[usual].all()
    assert np.mean(together.passes == alone.passes) > 0.9  # rounding can add a step or two
    assert_allclose(together.params[usual], alone.params[usual], rtol=1e-6, atol=1e-9)


def test_a_grid_of_starts_and_bounds_on_shared_data():
    rng, (y,) = np.random.default_rng(1), decays(1)
    starts, ceilings = rng.uniform(0.2, 3, (8, 2)), np.linspace(0.3, 3, 6)

    def fit(start, ceiling):
        return fit_decay(y, start, bounds=(0, jnp.array([9, ceiling]))).params

    found = jax.vmap(jax.vmap(fit, (0, None)), (None, 0))(starts, ceilings)
    expected = np.array([by_scipy(y, bounds=(0, [9, c]))[0] for c in ceilings])
    assert_allclose(found, np.broadcast_to(expected[:, None], found.shape), rtol=1e-4)


def test_derivatives_inside_and_outside_a_sweep_in_a_scan():
    """A ridge estimate is ȳ/(1 + penalty)."""
    y = np.random.default_rng(2).normal(size=(2, 40, 5))

    def estimate(penalty, y):
        return jaxfsn.minimize(lambda p, y: jnp.mean((p - y) ** 2) + penalty * p**2, 0.0, y).params

    def total(penalty):
        return lax.map(jax.vmap(functools.partial(estimate, penalty)), y).sum()

    slopes = -y.mean(2) / 1.5**2
    assert_allclose(jax.jit(jax.grad(total))(0.5), slopes.sum())
    assert_allclose(jax.vmap(jax.grad(estimate), (None, 0))(0.5, y[0]), slopes[0])


def test_a_loss_that_prints_is_heard_from_every_trial():
    seen = set()

    def loss(p, y):
        jax.debug.callback(lambda first: seen.add(float(first)), y[0])
        return jnp.mean((p - y) ** 2)

    y = np.arange(80.0).reshape(40, 2)
    assert_allclose(jax.vmap(lambda y: jaxfsn.minimize(loss, 0.0, y).params)(y), y.mean(1))
    jax.effects_barrier()
    assert seen >= set(y[:, 0])


def test_a_loss_may_sum_over_the_trials():
    y = np.random.default_rng(3).normal(size=(40, 5))

    def fit(y):
        return jaxfsn.minimize(lambda p: (p - lax.pmean(y.mean(), "trials")) ** 2, 0.0).params

    assert_allclose(jax.vmap(fit, axis_name="trials")(y), np.full(40, y.mean()))


def test_a_sweep_may_be_empty_or_of_symbolic_size():
    sweep = jax.vmap(lambda y: fit_decay(y).params)
    assert jax.eval_shape(sweep, decays(0)).shape == (0, 2)
    (fits,) = jax.export.symbolic_shape("fits")
    assert jax.eval_shape(sweep, jax.ShapeDtypeStruct((fits, 12), float)).shape == (fits, 2)


def test_memory_does_not_grow_with_the_fits():
    y = jax.ShapeDtypeStruct((1_000_000, len(TIMES)), float)
    sweep = jax.jit(jax.vmap(functools.partial(fit_decay, covariance="model")))
    assert memory_of(sweep.lower(y)).temp_size_in_bytes < 20e6


def test_the_bootstrap_example_agrees_with_r(float32, tmp_path):
    """The figures are those that Venables and Ripley print for `nls`."""
    whole, resampled = bootstrap.bootstrap(500)
    errors = [2.269, 5.295, 2.083]
    assert_allclose(jax.tree.leaves(whole.params), [81.374, 141.911, 102.684], rtol=1e-4)
    assert_allclose(np.diagonal(whole.covariance) ** 0.5, errors, rtol=0.01)
    assert resampled.converged.all()
    assert_allclose(np.std(jax.tree.leaves(resampled.params), 1), errors, rtol=0.15)
    bootstrap.plot(whole, resampled, tmp_path)
    assert (tmp_path / "bootstrap.png").exists()
