"""Small cases, each of which goes wrong without one of the solver's constants."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfsn import minimize
from tests.support import synthetic

pytestmark = pytest.mark.quick


def test_a_narrow_curved_valley_gets_the_steps_that_it_needs():
    solution = minimize(lambda p: 1e7 * (p[1] - p[0] ** 2) ** 2 + (1 - p[0]) ** 2, -2 * np.ones(2))
    assert solution.converged and solution.passes > 200
    assert_allclose(solution.params, 1)


def test_a_large_constant_in_a_whole_loss_does_not_hide_the_minimum():
    solution = minimize(
        lambda p: 1e6 + jnp.sum(jnp.geomspace(1e-2, 1, 1100) * jnp.cumsum(p - 1) ** 2),
        np.zeros(1100),
    )
    assert solution.converged and solution.value - 1e6 < 1e-5


def test_a_hessian_that_has_stopped_serving_is_replaced():
    problem = synthetic("poisson", 400, size=20)
    solution = minimize(problem.loss, np.full(20, 0.7), problem.data)
    assert solution.converged and solution.passes < 35


def test_without_hessians_a_start_with_no_curvature_is_left():
    solution = minimize(lambda p: jnp.sum(jnp.logaddexp(p, -p)), np.linspace(1, 300, 1100))
    assert solution.converged and solution.passes < 400
    assert_allclose(solution.params, 0, atol=1e-5)


def test_without_hessians_a_kink_is_not_a_minimum():
    def loss(p):
        return 1 + 10 * abs(p[0] - p[1] ** 2) + (p[1] - 3) ** 2

    for start in np.random.default_rng(0).normal(size=(5, 2)):
        solution = minimize(loss, start, hessian_free=True, max_steps=20)
        assert not solution.converged or solution.value < 1 + 1e-6


def test_a_parameter_that_starts_without_curvature_is_not_flung():
    t = np.linspace(0, 3, 30)

    def loss(p):  # the frequency has no effect while the amplitude is zero
        return jnp.sum((p[0] * jnp.sin(p[1] * t) - 2 * np.sin(1.3 * t)) ** 2)

    solution = minimize(loss, np.array([1e-9, 1.0]))
    assert_allclose(solution.params, [2, 1.3])


def test_rows_that_agree_with_the_real_call_only_at_their_own_minimum():
    y = np.random.default_rng(0).normal(size=100)
    y -= y.mean()

    def loss(p, y):  # a single row has no variance, and so misses the second term
        return jnp.mean((p - y) ** 2) - 3 * jnp.var(y) * jnp.tanh(p) ** 2

    solution = minimize(loss, 0.5, y)
    assert solution.converged and abs(solution.params) > 0.5
