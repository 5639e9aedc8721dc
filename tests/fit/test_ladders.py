"""Saddles that no straight line leads down from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfsn import minimize

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("hessian_free", [False, True])
def test_a_mixture_with_one_scale_leaves_a_saddle_of_higher_order(hessian_free):
    def loss(p, y):
        parts = jax.scipy.stats.norm.logpdf(y[:, None], p[:2], jnp.exp(p[2]))
        return -jax.nn.logsumexp(parts, 1).mean()

    for seed in range(30):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=150) + 7 * (rng.random(150) < 0.4) + rng.uniform(-20, 20)
        start = np.array([y[0], y[0], rng.uniform(0, 3)])
        solution = minimize(loss, start, y, hessian_free=hessian_free)
        assert solution.converged and abs(solution.params[0] - solution.params[1]) > 6, seed


@pytest.mark.parametrize("angle", [0, 0.6])
def test_a_saddle_that_rises_along_every_line_and_is_reached_through_convex_ground(angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

    def loss(p):  # 1 at the origin, and lower along the parabola y = −x²
        x, y = turn @ p
        return jnp.cosh(y) + jnp.expm1(y) - y + x**2 * jnp.tanh(y) * 2 + x**4 / 10 + x**6

    solution = minimize(loss, np.array([0, 0.02]) @ turn)
    assert solution.converged and solution.value < 0.999
