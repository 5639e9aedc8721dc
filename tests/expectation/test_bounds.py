"""`minimize_expectation` within bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.problems import gaussian_loss
from jaxfsn import minimize_expectation
from tests.support import boxed_regression


@pytest.mark.parametrize("hessian_free", [False, True])
def test_the_promise_holds_on_random_boxes(hessian_free):
    tolerance, excesses = 2e-3, []
    for seed in range(10):
        (x, y), bounds, exact = boxed_regression(seed, 4)

        def loss(p, key, x=x, y=y):
            row = jax.random.randint(key, (), 0, len(y))
            return (jnp.asarray(x)[row] @ p - jnp.asarray(y)[row]) ** 2 / 2

        settings = {"bounds": bounds, "hessian_free": hessian_free}
        end = minimize_expectation(
            loss, np.full(4, 4.0), jax.random.key(seed), tolerance, **settings
        )
        assert end.converged and (end.params >= bounds[0]).all() and (end.params <= bounds[1]).all()
        excesses.append(gaussian_loss(end.params, (x, y)) - gaussian_loss(exact, (x, y)))
    assert np.sort(excesses)[-2] < tolerance and max(excesses) < 3 * tolerance


def test_a_slope_ends_at_its_bound_and_the_loss_is_never_called_beyond():
    def loss(p, key):
        inside = (p >= 0).all() & (p <= 1).all()
        noise = jax.random.normal(key, (3,))
        value = p[0] * (1 + noise[0]) + (p[1] - noise[1]) ** 2 - p[2] ** 2
        return jnp.where(inside, value, -1e9)

    end = minimize_expectation(
        loss, np.array([0.5, 3, 0.2]), jax.random.key(0), 1e-2, bounds=(0, 1)
    )
    assert end.converged and end.params[0] == 0 and end.params[1] < 0.1 and end.params[2] == 1


@pytest.mark.optimized
def test_bounds_that_are_not_active_cost_no_draws(float32):
    medians, prices = np.array([5, 30, 400, 2000]), np.array([100, 20, 1, 0.3])

    def loss_fn(orders, key):
        demands = medians * jnp.exp(jax.random.normal(key, (4,)) / 2)
        return prices @ (orders / 2 - jnp.minimum(orders, demands))

    def median_draws(**options):
        keys = jax.random.split(jax.random.key(0), 9)
        ends = [minimize_expectation(loss_fn, jnp.full(4, 10.0), k, 0.1, **options) for k in keys]
        assert all(end.converged for end in ends)
        assert_allclose([end.params / medians for end in ends], 1, atol=0.05)
        return np.median([end.draws for end in ends])

    assert median_draws(bounds=(0, 3.0 * medians)) < 1.5 * median_draws()


@pytest.mark.optimized
def test_a_stake_stays_short_of_a_rare_total_loss():
    def loss_fn(stake, key):
        return -jnp.log1p(stake * jnp.where(jax.random.bernoulli(key, 0.002), -1, 0.01))

    kelly = 0.998 - 0.002 / 0.01
    for seed in range(10):
        end = minimize_expectation(loss_fn, 0.0, jax.random.key(seed), 1e-4, bounds=(0, 1))
        assert end.converged and abs(end.params - kelly) < 0.07
