"""Models as textbooks write them, in float32."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from jax import lax
from numpy.testing import assert_allclose

from benchmarks import textbook
from jaxfsn import Status, minimize, squares
from jaxfsn._tracing.strong_zeros import as_value, with_strong_zeros

pytestmark = pytest.mark.usefixtures("float32")


@pytest.mark.parametrize("name", textbook.DEVELOPED_ON)
def test_rough_starts_in_any_units(name):
    with warnings.catch_warnings(action="ignore"):  # SciPy's
        outcomes = list(textbook.outcomes(textbook.DEVELOPED_ON[name], seed=50))
    ours, theirs, wrong = np.sum([list(outcome.values()) for outcome in outcomes], 0)
    assert ours >= max(theirs, 0.9 * len(outcomes)) and wrong == 0


@pytest.mark.parametrize("name", ["logistic", "Hill", "Lorentzian"])
@pytest.mark.parametrize("by_hand", [False, True])
def test_the_same_in_a_sweep(name, by_hand):
    curve = textbook.DEVELOPED_ON[name]
    truths, ys, starts = map(np.array, zip(*textbook.problems(curve, 7), strict=True))
    starts = np.where(by_hand, 1.05 * truths - 0.05 * truths * (name == "Lorentzian"), starts)

    def residuals(params, rows):
        return curve.model(jnp, rows[0], *params) - rows[1]

    loss_fn = (lambda p, rows: jnp.mean(residuals(p, rows) ** 2)) if by_hand else squares(residuals)
    fits = jax.vmap(lambda start, y: minimize(loss_fn, start, (curve.x, y)))(starts, ys)
    assert fits.converged.all()
    for params, truth, y in zip(np.array(fits.params, float), truths, ys, strict=True):
        found, true = (np.sum((curve.model(np, curve.x, *p) - y) ** 2) for p in (params, truth))
        assert found <= true


@pytest.mark.quick
@pytest.mark.parametrize(
    ("fn", "point", "slope"),
    [
        (lambda x: x + 1 / (1 + jnp.exp(x)), 100.0, 1),
        (lambda x: x + (0 * x) ** 0.5, 2.0, 1),
        (lambda x: jnp.where(x > 0, x**2, x * jnp.nan), 3.0, 6),
        (lambda x: x - jax.scipy.special.xlogy(0.0, x), 0.0, 1),
        (jnp.sqrt, 0.0, np.inf),
        (lambda x: x * jnp.nan, 0.0, np.nan),
    ],
)
def test_zero_times_infinity_is_zero_in_a_slope_and_never_in_a_value(fn, point, slope):
    point = jnp.float32(point)

    def marked(x):
        return as_value(fn(x))

    backward = with_strong_zeros(jax.value_and_grad(marked))(point)
    forward = with_strong_zeros(lambda x: jax.jvp(marked, (x,), (1.0,)))(point)
    assert_allclose([backward, forward], [[fn(point), slope]] * 2)


@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
def test_counts_on_a_background_at_its_bound_of_zero(transform):
    x = np.arange(-20.0, 21)
    counts = 1.0 * np.random.default_rng(0).poisson(50 * np.exp(-(x**2) / 2))

    def loss_fn(params, rows):
        mean = params[0] * jnp.exp(-((rows[0] / params[1]) ** 2) / 2) + params[2]
        return jnp.mean(mean - jax.scipy.special.xlogy(rows[1], mean))

    found = transform(
        lambda y: minimize(loss_fn, jnp.array([30, 2, 1.0]), (x, y), bounds=(0, None))
    )(counts)
    width = np.sqrt(counts @ x**2 / counts.sum())  # by moments, as for any Gaussian
    assert found.converged
    assert_allclose(found.params, [counts.sum() / width / np.sqrt(2 * np.pi), width, 0], rtol=1e-3)


def cube_root(value):
    def error(root):
        return root**3 - value

    def improve(root):
        return root - error(root) / (3 * root**2)

    return lax.while_loop(lambda root: abs(error(root)) > 1e-6 * value, improve, value)


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_model_with_a_while_loop_and_the_derivative_of_its_fit(by_hand):
    def residual(params, y):
        return cube_root(jnp.exp(params)) - y

    loss_fn = (lambda p, y: jnp.mean(residual(p, y) ** 2)) if by_hand else squares(residual)
    y = jnp.array([1.5, 2.0, 2.5])
    assert_allclose(minimize(loss_fn, 1.0, y).params, 3 * np.log(2), rtol=1e-4)
    assert_allclose(jax.grad(lambda y: minimize(loss_fn, 1.0, y).params)(y), [0.5] * 3, rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-12, 1e-19, 1e-30])
def test_residuals_whose_squares_underflow(unit):
    t = np.linspace(0, 5, 30)
    y = np.random.default_rng(0).normal(3 * np.exp(-0.7 * t), 0.05)
    params, covariance = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y)
    loss_fn = squares(lambda p, row: p[0] * jnp.exp(-p[1] * row[0]) - row[1])
    fit = minimize(loss_fn, jnp.array([2 * unit, 1]), (t, y * unit), covariance="model")
    assert fit.converged
    assert_allclose(fit.params, params * [unit, 1], rtol=1e-4)
    variances = np.diagonal(fit.covariance) / [unit**2, 1] / np.diagonal(covariance)
    assert_allclose(variances[np.isfinite(variances)], 1, rtol=0.01)
    assert np.isfinite(variances[0]) == (unit == 1e-12)


def test_a_curve_that_has_left_its_data_has_not_converged():
    x = np.linspace(5000, 5014, 60)
    loss_fn = squares(lambda centre, row: jnp.exp(-((row[0] - centre) ** 2)) - row[1])
    dip = -1e5 * np.exp(-((x - 5007) ** 2) / 50)
    assert minimize(loss_fn, 5008.0, (x, dip)).status != Status.CONVERGED


@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
def test_a_slope_of_zero_times_infinity_does_not_hold_a_fit_at_its_bound(transform):
    def loss_fn(p):
        return jnp.cos(jnp.sqrt(p)) + 0.1 * p

    found = transform(lambda start: minimize(loss_fn, start, bounds=(0, 20)))(0.0)
    root = scipy.optimize.brentq(lambda r: np.sin(r) - 0.2 * r, 1, 3)
    assert found.converged
    assert_allclose(found.params, root**2, rtol=1e-4)


def test_a_tall_line_that_starts_beside_its_data():
    def line(x, centre, area, width):
        return area * width / ((x - centre) ** 2 + width**2)

    x = np.linspace(10, 11, 300)
    y = np.random.default_rng(0).normal(line(x, 10.6, 2e7, 0.02), 1e7)
    loss_fn = squares(lambda params, row: line(row[0], *params) - row[1])
    found = minimize(loss_fn, jnp.array([10.4, 1, 0.03]), (x, y))
    assert found.converged
    assert_allclose(abs(found.params), [10.6, 2e7, 0.02], rtol=0.02)
