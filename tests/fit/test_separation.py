"""Separated rows and their look-alikes, where the steps are not Newton's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.special import expit

from benchmarks.problems import binomial_loss
from jaxfsn import Status, glm, minimize, squares

TAILS = {
    "logistic": lambda margin: jax.nn.softplus(-margin),
    "probit": lambda margin: -jax.scipy.special.log_ndtr(margin),
}
FLOORS = {
    "squared hinge": lambda margin: jax.nn.relu(1 - margin) ** 2,
    "cubed hinge": lambda margin: jax.nn.relu(1 - margin) ** 3,
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("kind", TAILS | FLOORS)
def test_with_more_columns_than_rows_only_a_floor_has_a_minimum(kind, x64):
    def loss(p, signed_rows):
        return (TAILS | FLOORS)[kind](signed_rows @ p).mean()

    for seed in range(4):
        rng = np.random.default_rng(seed)
        signed_rows = rng.normal(size=(100, 1001)) * 10 ** rng.uniform(-1, 1, 1001)
        with jax.enable_x64(x64):
            end = minimize(loss, np.zeros(1001), signed_rows)
        assert end.status is (Status.UNBOUNDED if kind in TAILS else Status.CONVERGED), seed
        assert (signed_rows @ end.params).min() > 0.999


def test_one_level_in_a_thousand_has_only_zero_counts():
    def loss(p, rows):
        log_rate = p["base"] + jnp.append(0, p["levels"])[rows[0]]
        return jnp.mean(jnp.exp(log_rate) - rows[1] * log_rate)

    start = {"base": 0.0, "levels": np.zeros(1000)}
    for seed in range(4):
        rng, level = np.random.default_rng(seed), np.arange(20_020) % 1001
        counts = rng.poisson(np.exp(1 + rng.normal(size=1001) / 3)[level])
        assert minimize(loss, start, (level, counts)).converged, seed
        assert minimize(loss, start, (level, counts * (level != 7))).status is Status.UNBOUNDED


def one_pure_group(seed):
    rng, group = np.random.default_rng(seed), np.arange(300) < 20
    x = np.column_stack([np.ones(300), rng.normal(size=(300, 3)), group])
    return x, 1.0 * (x[:, 1] > rng.logistic(size=300)) * ~group


def test_a_separated_reference_level():
    for seed in range(6):
        x, y = one_pure_group(seed)
        x[:, -1] = 1 - x[:, -1]
        end = minimize(binomial_loss, np.zeros(5), (x, y), hessian_free=True)
        assert end.status is Status.UNBOUNDED, seed


@pytest.mark.parametrize("depth", [40, 150, 900])
def test_a_start_beyond_the_separated_rows(depth):
    start = np.array([0.0, 0, 0, 0, -depth])
    for seed in range(4):
        end = minimize(binomial_loss, start, one_pure_group(seed), hessian_free=True)
        assert end.status is Status.UNBOUNDED, seed


@pytest.mark.parametrize("penalty", [1e-14, 1e-12, 1e-9])
def test_a_tiny_penalty_holds_a_hessian_free_fit(penalty, float32):
    def loss(p, rows):
        return binomial_loss(p, rows) + penalty * p @ p

    for seed in range(6):
        assert minimize(loss, np.zeros(5), one_pure_group(seed), hessian_free=True).converged, seed


@pytest.mark.parametrize("size", [1e8, 1e10, 1e12])
def test_a_far_value_hides_nothing_from_a_hessian_free_fit(size, float32):
    for seed in range(6):
        x, y = (a[20:] for a in one_pure_group(seed))
        x[0, 1], y[0] = size, 1
        end = minimize(binomial_loss, np.zeros(4), (x[:, :4], y), hessian_free=True)
        assert end.converged, seed
        assert_allclose(end.params[1:], glm.fit(x[1:, 1:4], y[1:], "binomial").coef, atol=0.01)


def test_a_tiny_penalty_holds_a_sum_of_squares(float32):
    def fit(weight):
        def residuals(p, row):
            return jnp.append(jax.nn.sigmoid(row[0] @ p) - row[1], weight * p[-1])

        return minimize(squares(residuals), np.zeros(5), (x, y))

    def slope(effect):
        shares = expit(x[:20, :4] @ np.array(held.params[:4], float) + effect)
        return (shares**2 * (1 - shares)).sum() + len(x) * 1e-14 * effect

    x, y = one_pure_group(0)
    held = fit(1e-7)
    assert held.converged and fit(0.0).status is Status.UNBOUNDED
    assert_allclose(held.params[-1], scipy.optimize.brentq(slope, -30, -1), atol=0.5)
