"""`minimize_expectation` needs only an unbiased gradient, in any units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from jax import random
from jax.lax import stop_gradient

from benchmarks import expectations
from jaxfsn import minimize_expectation


def excesses(loss, start, tolerance, excess, seeds, **settings):
    """In tolerances, of runs that must all converge."""
    ends = [
        minimize_expectation(loss, start, random.key(k), tolerance, **settings)
        for k in range(seeds)
    ]
    assert all(end.converged for end in ends), [end.status for end in ends]
    return np.array([excess(np.float64(end.params)) for end in ends]) / tolerance


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("name", "tighter", "seeds"),
    [
        ("spins", 1, 12),
        ("categorical", 1, 20),
        ("policy", 30, 10),
        ("quantile", 100, 40),
        ("quantile_regression", 3, 5),
    ],
)
def test_the_promise_holds_on_surrogates_and_kinks(name, tighter, seeds):
    problem = getattr(expectations, name)()
    solutions = problem.solve(problem.loose / tighter, seeds)
    excess = problem.excess(solutions.params) / (problem.loose / tighter)
    assert solutions.converged.all() and (excess <= 1).mean() >= 0.9 and excess.max() < 3


@pytest.mark.parametrize(
    "value", [lambda loss: 0 * loss, lambda loss: -loss, lambda loss: loss + 1e8]
)
def test_the_value_may_be_anything(value, float32):
    def loss(p, key):
        true = jnp.sum(jnp.cosh(p - 3) + p * random.normal(key, (3,)))
        return stop_gradient(value(true)) + (true - stop_gradient(true))

    assert excesses(loss, np.zeros(3), 1e-3, lambda p: np.sum(np.cosh(p - 3) - 1), 3).max() < 1


@pytest.mark.optimized
def test_a_guide_that_starts_where_nearly_all_draws_are_alike(float32):
    target = np.float32(2 * np.random.default_rng(0).normal(size=60))

    def loss(logits, key):
        signs = 2 * random.bernoulli(key, jax.nn.sigmoid(logits)) - 1
        log_q = jax.nn.log_sigmoid(signs * logits)
        return stop_gradient(log_q - jax.nn.log_sigmoid(signs * target) + 1) @ log_q

    def divergence(logits):
        q, p = (scipy.special.expit(np.stack([a, -a])) for a in (logits, target))
        return scipy.special.rel_entr(q, p).sum()

    assert excesses(loss, np.full(60, 6.0), 0.05, divergence, 8).max() < 1


def test_many_medians_at_once(float32):
    rng = np.random.default_rng(0)
    centres, scales = 10 * rng.normal(size=200), np.exp(rng.normal(size=200))

    def loss(p, key):
        return abs(p - centres - scales * random.normal(key, (200,))).sum()

    def excess(p):
        return scales @ (scipy.stats.foldnorm.mean(abs(p - centres) / scales) - (2 / np.pi) ** 0.5)

    assert excesses(loss, np.zeros(200), 0.1, excess, 2).max() < 1


def test_a_loss_with_no_second_derivative():
    def loss(p, key):
        return (jax.scipy.special.gammainc(jnp.exp(p), 2.0) - 0.5 - random.normal(key) / 10) ** 2

    def excess(p):
        return (scipy.special.gammainc(np.exp(p), 2) - 0.5) ** 2

    assert excesses(loss, 0.0, 1e-5, excess, 1).max() < 1


def test_a_simulator_behind_a_callback_that_cannot_be_vmapped():
    @jax.custom_vjp
    def cost(x):
        return jax.pure_callback(np.square, x, x)

    cost.defvjp(lambda x: (cost(x), x), lambda x, g: (2 * x * g,))
    found = excesses(
        lambda p, key: cost(p - 3 - random.normal(key)), 0.0, 0.05, lambda p: (p - 3) ** 2, 1
    )
    assert found.max() < 1


def test_a_loop_whose_trips_differ_under_the_losss_own_vmap():
    rates = np.array([2.0, 30.0])

    def loss(p, key):
        return jnp.sum((p - jax.vmap(random.poisson)(random.split(key), rates)) ** 2)

    assert excesses(loss, np.zeros(2), 0.05, lambda p: np.sum((p - rates) ** 2), 1).max() < 2


@pytest.mark.optimized
def test_minibatches_of_raw_and_correlated_columns(float32):
    rng, units = np.random.default_rng(0), np.logspace(-1, 2, 60)
    x = (rng.normal(size=(3000, 60)) + 0.5 * rng.normal(size=(3000, 1))) * units + 3
    y = x @ (rng.normal(size=60) / units) + rng.normal(size=3000)
    exact = np.linalg.lstsq(x, y)[0]

    def loss(p, key):
        rows = random.randint(key, (32,), 0, len(y))
        return jnp.mean((jnp.asarray(x)[rows] @ p - jnp.asarray(y)[rows]) ** 2)

    assert (
        excesses(loss, np.zeros(60), 0.01, lambda p: np.mean((x @ (p - exact)) ** 2), 2).max() < 1
    )


@pytest.mark.parametrize(
    ("unit", "centre", "height"),
    [(1e8, 30, 1), (1e-7, 2, 1), (1e4, 0, 1), (1e6, 1, 1), (1, 1, 1e20), (1, 1, 1e-20)],
)
def test_units_of_the_parameters_and_of_the_loss(unit, centre, height, float32):
    def loss(p, key):
        return height * jnp.sum((p / unit - centre - random.normal(key, (2, 2)).prod(0)) ** 2)

    def excess(p):
        return height * np.sum((p / unit - centre) ** 2)

    assert excesses(loss, np.full(2, 3.0 * unit * (centre == 0)), height / 100, excess, 3).max() < 1


@pytest.mark.optimized
def test_slow_directions_count_in_the_excess(float32):
    rng, curvatures = np.random.default_rng(0), np.logspace(-5, 0, 300)
    turn = np.linalg.qr(rng.normal(size=(300, 300)))[0]

    def loss(p, key):
        return curvatures @ (turn @ (p - 3) - random.normal(key, (300,))) ** 2 / 2

    end = minimize_expectation(loss, np.zeros(300), random.key(0), 0.01)
    excess = curvatures @ (turn @ (end.params - 3)) ** 2 / 2
    assert end.converged and excess < 0.01 and 1 / 3 < end.excess / excess < 3


@pytest.mark.optimized
def test_a_hundred_thousand_parameters(float32):
    curvatures = np.linspace(0.1, 10, 100_000)

    def loss(p, key):
        return curvatures @ (p - 1 - random.uniform(key, p.shape) + 0.5) ** 2 / 2

    end = minimize_expectation(loss, np.zeros(100_000), random.key(0), 5.0)
    excess = curvatures @ (end.params - 1) ** 2 / 2
    assert end.converged and excess < 5 and 1 / 3 < end.excess / excess < 3


@pytest.mark.optimized
def test_twenty_thousand_coupled_parameters(float32):
    problem = expectations.vi_chain(10_000)
    end = minimize_expectation(problem.draw, problem.start, random.key(0), 40.0)
    with jax.enable_x64():
        excess = problem.excess(np.float64(end.params)[None])[0]
    assert end.converged and excess < 40 and 1 / 3 < float(end.excess) / excess < 3
