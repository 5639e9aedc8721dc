"""Derivatives of the minimizer, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from jaxfsn import minimize_expectation

KEY = jax.random.key(0)


def best_log_rates(counts, **options):
    """They are log(counts) − 1/8."""

    def loss_fn(params, key):
        return jnp.sum(jnp.exp(params + jax.random.normal(key, params.shape) / 2) - counts * params)

    return minimize_expectation(loss_fn, jnp.zeros(len(counts)), KEY, 1e-3, **options)


@pytest.mark.parametrize("hessian_free", [False, True])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_smooth_loss(mode, hessian_free, float32):
    counts = jnp.array([1.0, 4, 30])
    found = mode(lambda counts: best_log_rates(counts, hessian_free=hessian_free).params)(counts)
    assert_allclose(found * counts, np.eye(3), atol=0.03)


def test_under_jit_and_vmap_with_the_value_and_a_bound():
    def ends(count, ceiling):
        solution = best_log_rates(count[None], bounds=(None, ceiling))
        return jnp.append(solution.params, solution.value)

    slopes = jax.jit(jax.vmap(jax.jacrev(ends, (0, 1)), (None, 0)))(4.0, jnp.array([0.5, 9]))
    by_count = [[0, -0.5], [0.25, 1 / 8 - np.log(4)]]
    by_ceiling = [[1, np.exp(0.5 + 1 / 8) - 4], [0, 0]]
    assert_allclose(slopes, [by_count, by_ceiling], atol=0.03)


def order(scale, cost, **options):
    """A newsvendor's is the quantile 1 − cost of the demand."""

    def loss_fn(amount, key):
        return cost * amount - jnp.minimum(amount, scale * jnp.exp(jax.random.normal(key) / 2))

    return minimize_expectation(loss_fn, 1.0, KEY, 1e-4, **options).params


def test_all_of_the_curvature_may_be_in_a_kink(float32):
    z = norm.ppf(0.7)
    expected = np.exp(z / 2) * np.array([1, -1 / norm.pdf(z)])
    assert_allclose(jax.grad(order, (0, 1))(2.0, 0.3), expected, rtol=0.05)
    with pytest.raises(ValueError, match="minimize_expectation has no derivative"):
        jax.grad(lambda scale: order(scale, 0.3, hessian_free=True))(2.0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda chance, key: jax.random.bernoulli(key, chance),
        lambda chance, key: jax.lax.stop_gradient(chance) + jax.random.normal(key),
    ],
    ids=["discrete", "stopped"],
)
def test_an_input_that_no_derivative_shows_is_refused(draw):
    def mean(chance):
        return minimize_expectation(lambda p, k: (p - draw(chance, k)) ** 2, 0.0, KEY, 1e-4).params

    with pytest.raises(ValueError, match="minimize_expectation has no derivative"):
        jax.grad(mean)(0.4)
    assert np.isnan(jax.jit(jax.grad(mean))(0.4))


def test_a_search_that_has_not_converged_has_none():
    assert np.isnan(jax.grad(lambda c: best_log_rates(c, max_draws=100).params[0])(jnp.ones(1)))


def test_a_tangent_may_be_a_python_number():
    def best(gain):
        def loss_fn(p, key):
            return (p - gain * (2 + jax.random.normal(key))) ** 2

        return minimize_expectation(loss_fn, 0.0, KEY, 1e-3).params

    assert_allclose(jax.jvp(best, (1.5,), (1.0,))[1], 2, rtol=0.05)
