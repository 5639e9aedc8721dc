"""Derivatives and error bars are right, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from jaxfsn import glm, minimize, squares

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_a_median_has_no_derivative_by_its_curvature(transform):
    def median(scale, y):
        return minimize(lambda p, y: jnp.mean(abs(p - y)), 0.0, scale * y).params

    slope = jax.jit(transform(median))
    assert np.isnan(slope(1.0, np.array([1.0, 2, 4, 7, 11, 12, 13, 14])))  # a flat interval
    assert np.isnan(slope(1.0, np.array([1.0, 2, 4, 7, 7, 12, 13, 14])))  # a kink


def test_a_failed_fit_that_is_masked_out_contributes_nothing():
    y = np.random.default_rng(0).exponential(size=(3, 10))
    y[1, 4] = np.nan

    def total(scale, is_masked):
        ends = jax.vmap(
            lambda y: minimize(lambda p, y: jnp.mean(jnp.exp(p) - scale * y * p), 0.0, y)
        )(y)
        return jnp.where(ends.converged | ~is_masked, ends.params, 0).sum()

    slope = jax.jit(jax.grad(total))
    assert_allclose(slope(4.0, True), 2 / 4)  # each is log(scale · mean)
    assert np.isnan(slope(4.0, False))


def test_a_parameter_without_effect_has_a_derivative_of_zero():
    slopes = jax.jacrev(lambda a: minimize(lambda p: (p[0] - 3 * a) ** 2, np.ones(2)).params)(1.0)
    assert_allclose(slopes, [3, 0])


def test_the_derivative_of_a_trend_over_years_is_right_or_nan(float32):
    u = jnp.arange(11.0)

    def slope(trend, first_year):
        def loss(p, rows):
            return jnp.mean((p[0] + p[1] * rows[0] - rows[1]) ** 2)

        return minimize(loss, jnp.zeros(2), (first_year + u, trend * u + jnp.sin(3 * u))).params[1]

    years = np.geomspace(100, 30_000, 24).round()
    found = jax.jit(jax.vmap(jax.grad(slope), (None, 0)))(0.3, years)
    assert np.isfinite(found[years < 1000]).all()
    assert_allclose(found[np.isfinite(found)], 1, rtol=0.01)


def test_a_second_derivative_inside_a_scan():
    def fit(a):
        return minimize(lambda x: (x - a * a) ** 2, 0.0).params

    second = jax.jit(jax.hessian(lambda a: jnp.sum(jax.lax.map(fit, a) ** 2)))(np.ones(1))
    assert_allclose(second, [[12]])  # of a⁴


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_glm_and_its_errors_have_derivatives(family):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 2))
    y = 1.0 * (x[:, 0] > rng.logistic(size=60))

    def total(l2):
        fit = glm.fit(x, y, family, l2=l2)
        return fit.coef[0] + fit.stderr[1]

    assert_allclose(jax.grad(total)(0.1), (total(0.1001) - total(0.0999)) / 2e-4, rtol=1e-4)


LINE = squares(lambda p, row: p * row[0] - row[1])


def noisy_line():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    return x, 2 * x + rng.normal(size=200) / 20


@pytest.mark.parametrize(
    "loss",
    [
        lambda p, rows: LINE(p, rows) + 1e-8 * p**2,
        lambda p, rows: 7 * LINE(p, rows),
        jax.jit(lambda p, rows: LINE(p, rows) + 1e-8 * p**2),
    ],
    ids=["penalty", "factor", "jit"],
)
def test_squares_keep_their_error_bars_in_a_larger_loss(loss):
    x, y = noisy_line()
    end = minimize(loss, 0.0, (x, y), covariance="model")
    assert_allclose(end.covariance[0] ** 0.5, sm.OLS(y, x).fit().bse, rtol=1e-4)


def test_squares_that_an_inner_jit_hides_have_no_model_covariance():
    hidden = jax.jit(LINE)
    hidden(0.0, noisy_line())  # so that it is not traced again
    with pytest.raises(ValueError, match="hides them"):
        minimize(lambda p, rows: hidden(p, rows), 0.0, noisy_line(), covariance="model")


def test_a_ref_is_read_or_refused():
    ref = jax.new_ref(jnp.array([1.0, 2]))

    def fit(start):
        return minimize(lambda p: jnp.sum((p - ref[...]) ** 2), start).params

    assert_allclose(fit(np.zeros(2)), [1, 2])
    with pytest.raises(TypeError, match="Read it first"):
        jax.jit(fit)(np.zeros(2))
