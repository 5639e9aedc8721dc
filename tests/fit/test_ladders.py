"""What the loss far along a direction says of a runaway search, or of a flat direction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfsn import minimize
from jaxfsn._fit.ladder import RUNGS, Ladder
from jaxfsn._fit.problem import Sums
from jaxfsn._fit.runaway import falls_without_end, is_separated, next_stretch

pytestmark = pytest.mark.quick


def ladder(loss):
    lengths = np.geomspace(1, 2.0**52, RUNGS)
    base = Sums.zero(lengths)._replace(value=loss(0.0), magnitude=abs(loss(0.0)))
    return Ladder(lengths, loss(lengths), base)


def asymptote(t):
    return 1 + np.exp(-t)


def test_what_falls_without_end():
    assert falls_without_end(ladder(lambda t: 1 - t), convex=np.False_)
    assert falls_without_end(ladder(asymptote), convex=np.True_)
    assert not falls_without_end(ladder(asymptote), convex=np.False_)
    assert not falls_without_end(ladder(lambda t: (t - 1e9) ** 2), convex=np.True_)
    hidden_rise = ladder(lambda t: 1e40 * np.exp(-t) + t)
    assert hidden_rise.falls().all() and not falls_without_end(hidden_rise, convex=np.True_)


def test_separation_allows_a_small_error_in_the_rest_of_the_step():
    def loss(error):
        return ladder(lambda t: 1 + 1e-9 * np.exp(-t) + (error * t) ** 2)

    assert is_separated(loss(1e-9), decrement=1e-9)
    assert not is_separated(loss(1e-6), decrement=1e-9)
    assert not is_separated(ladder(asymptote), decrement=1.0)  # too much is left to gain


def test_the_next_stretch():
    stretch, distant = next_stretch(ladder(lambda t: (t / 1e6 - 1) ** 2), decrement=2e-6)
    assert distant and 1e4 < stretch < 1e6
    stretch, distant = next_stretch(ladder(lambda t: np.exp(-t)), decrement=1.0)
    assert not distant and 2 < stretch < 11
    assert next_stretch(ladder(lambda t: 1 + (t - 1) ** 2), decrement=2.0) == (1, False)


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
