"""No verdict depends on units or on the start: the answer moves as it should, or says not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from benchmarks import verdicts
from jaxfsn import Status, minimize, squares

both_precisions = pytest.mark.parametrize("x64", [False, True])


def decay(p, row):
    return p[0] * jnp.exp(-p[1] * row[0]) + p[2] - row[1]


def line(p, row):
    return p[0] + p[1] * row[0] - row[1]


def by_hand(residual):
    return lambda p, rows: jnp.mean(residual(p, rows) ** 2) / 2


both_losses = pytest.mark.parametrize("loss_of", [squares, by_hand])


def observations(seed):
    """Also SciPy's estimates, and their standard errors."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 5, 60)
    y = 3 * np.exp(-0.7 * t) + 1 + rng.normal(size=60) / 20
    best, covariance = scipy.optimize.curve_fit(
        lambda t, a, b, c: a * np.exp(-b * t) + c, t, y, [3, 0.7, 1], ftol=1e-14
    )
    return t, y, best, np.diag(covariance) ** 0.5


def is_near(found, best, errors):
    return (abs(np.asarray(found, float) - best) < errors / 20).all()


@both_precisions
@both_losses
def test_scaling_the_response_and_the_column(loss_of, x64):
    loss, rng, from_ones = loss_of(decay), np.random.default_rng(0), 0
    for seed in range(20):
        t, y, best, errors = observations(seed)
        y_unit, t_unit = 10 ** rng.uniform([-9, -3], [9, 3])
        units, data = np.array([y_unit, 1 / t_unit, y_unit]), (t * t_unit, y * y_unit)
        with jax.enable_x64(x64):
            scaled, ones = (minimize(loss, p, data, max_steps=200) for p in (units, np.ones(3)))
        assert scaled.converged and is_near(scaled.params / units, best, errors), seed
        assert not ones.converged or is_near(ones.params / units, best, errors), seed
        from_ones += ones.converged
    assert from_ones >= 10


@both_precisions
@both_losses
def test_shifting_a_column(loss_of, x64):
    rng, t = np.random.default_rng(0), np.arange(50.0)
    y = 1 + t / 16 + rng.normal(size=50) / 10
    best, covariance = np.polyfit(t, y, 1, cov=True)
    for shift in np.round(np.geomspace(1, 3e6, 14)):
        with jax.enable_x64(x64):
            end = minimize(loss_of(line), np.zeros(2), (t + shift, y))
        assert end.converged or (shift > 3000 and not x64), shift
        assert not end.converged or is_near(end.params[1], best[0], covariance[0, 0] ** 0.5), shift


@both_precisions
def test_scaling_the_loss_and_adding_a_constant(x64):
    rng = np.random.default_rng(0)
    for seed in range(20):
        t, y, best, errors = observations(seed)
        least = by_hand(decay)(best, (t, y))
        factor = 10 ** rng.uniform(-9, 9)
        constant = float(
            rng.choice([-least, 10 ** rng.uniform(-2, 6), -(10 ** rng.uniform(-2, 6))])
        )

        def loss(p, rows, factor=factor, constant=constant):
            return factor * (by_hand(decay)(p, rows) + constant)

        with jax.enable_x64(x64):
            end = minimize(loss, 1.2 * best, (t, y))
        assert end.converged and is_near(end.params, best, errors), (seed, constant)


@both_precisions
@both_losses
def test_repeating_the_rows(loss_of, x64):
    t, y, best, errors = observations(0)
    with jax.enable_x64(x64):
        end = minimize(loss_of(decay), np.ones(3), (np.tile(t, 50), np.tile(y, 50)))
    assert end.converged and is_near(end.params, best, errors / 50**0.5)


@both_precisions
def test_scipy_goes_no_lower_from_a_converged_end(x64):
    ends = list(verdicts.outcomes(["peak", "growth", "gamma", "Student"], 2, 3, x64))
    assert not any(is_wrong for *_, is_wrong in ends)
    assert all(end.converged for _, start, end, _ in ends if start == "near")


def test_a_direction_that_float32_has_lost_gives_no_verdict_and_no_error_bar(float32):
    x = np.float32(1.7e6 + np.linspace(0, 1e3, 50))
    u = (x - 1.7e6) / 1e3
    y = 1 + 2 * u + u**2 + np.random.default_rng(0).normal(size=50) / 10
    loss = squares(lambda p, row: jnp.polyval(p, row[0]) - row[1])
    end = minimize(loss, np.zeros(3), (x, y), covariance="model")
    assert end.status is Status.STALLED and "float32" in end.message
    assert np.isnan(end.covariance).all()


@both_precisions
@both_losses
def test_a_start_on_a_plateau_is_no_minimum(loss_of, x64):
    loss = loss_of(lambda p, row: p[0] * jnp.exp(-p[1] * row[0]) - row[1])
    for first in 30, 100, 1000, 1e5:
        t = first * np.linspace(1, 50, 50)
        with jax.enable_x64(x64):
            end = minimize(loss, np.ones(2), (t, 3 * np.exp(-0.07 * t / first)))
        assert not end.converged or np.allclose(end.params, [3, 0.07 / first], 1e-3, 0), first


@both_precisions
def test_a_mixture_with_a_part_of_weight_zero_is_no_minimum(x64):
    def loss(p, y):
        parts = jax.scipy.stats.norm.logpdf(y[:, None], p[1:3], jnp.exp(p[3:]))
        return -jax.nn.logsumexp(parts + jax.nn.log_sigmoid(p[0] * np.array([1, -1])), 1).mean()

    for seed in range(4):
        y = 50 + 10 * (np.arange(300) % 2) + np.random.default_rng(seed).normal(size=300)
        for start in np.zeros(5), np.array([40.0, 55, 0, 1.6, 0]):
            with jax.enable_x64(x64):
                end = minimize(loss, start, y)
            assert not end.converged or np.allclose(np.sort(end.params[1:3]), [50, 60], 0.01), seed


@both_precisions
def test_a_separated_reference_among_a_thousand_levels(x64):
    def loss(p, rows):
        eta = p[0] + jnp.where(rows[0] > 0, p[rows[0]], 0)
        return jnp.mean(jax.nn.softplus(eta) - rows[1] * eta)

    level = np.arange(6006) // 6
    for seed in range(3):
        y = 1.0 * (np.random.default_rng(seed).random(len(level)) < 0.5)
        y[0::6], y[1::6] = 0, 1
        with jax.enable_x64(x64):
            assert minimize(loss, np.zeros(1001), (level, y)).converged, seed
            assert not minimize(loss, np.zeros(1001), (level, y * (level > 0))).converged, seed


@both_precisions
def test_a_loss_of_a_normalized_vector_has_a_minimum_at_any_length(x64):
    for seed in range(6):
        root = np.random.default_rng(seed).normal(size=(8, 5))
        matrix = root.T @ root
        with jax.enable_x64(x64):
            quotient = minimize(lambda v, a=matrix: v @ a @ v / (v @ v), np.ones(5))
            cosine = minimize(lambda v, u=root[0]: -v @ u / jnp.linalg.norm(v), np.ones(5))
        assert quotient.converged and cosine.converged, seed
        assert_allclose(quotient.value, np.linalg.eigvalsh(matrix)[0], rtol=1e-4)
        assert_allclose(cosine.value, -np.linalg.norm(root[0]), rtol=1e-4)


@both_precisions
def test_an_exact_fit_of_distances_may_turn_and_shift(x64):
    i, j = np.triu_indices(6, 1)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        places = rng.normal(size=(6, 2))
        known = np.linalg.norm(places[i] - places[j], axis=1)
        loss = squares(lambda q, known=known: jnp.linalg.norm(q[i] - q[j], axis=1) - known)
        with jax.enable_x64(x64):
            end = minimize(loss, places + rng.normal(size=(6, 2)) / 10)
        assert end.converged and end.value < 1e-11, seed


def test_a_hessian_that_overflows_excuses_nothing(float32):
    y = 1e-8 * np.random.default_rng(0).normal(size=50)
    end = minimize(lambda p: -jax.scipy.stats.norm.logpdf(y, 0, p).mean(), 1.3e-8)
    if end.converged:  # as on JAX 0.12, whose derivatives here do not overflow
        assert_allclose(end.params, np.mean(y**2) ** 0.5, rtol=1e-4)
    else:
        assert end.status is Status.NON_FINITE and "units" in end.message


def test_a_rough_start_does_not_fling_a_step_out_of_sight():
    loss = squares(lambda p, row: p[0] + p[1] * jax.nn.sigmoid(p[2] * (row[0] - p[3])) - row[1])
    rng, t = np.random.default_rng(0), np.linspace(0, 5, 100)
    for _ in range(30):
        truth = [1, 3, 2.5, 3] * np.exp(rng.normal(size=4) / 10)
        y = truth[0] + truth[1] / (1 + np.exp(truth[2] * (truth[3] - t)))
        end = minimize(loss, np.array([0.0, 1, 1, 2]), (t, y + rng.normal(size=100) / 10))
        assert end.converged and end.value < 0.01


def test_residuals_that_are_symmetric_in_other_units_leave_their_saddle():
    def residuals(p):
        a, b = p[0], p[1] / 1000
        return jnp.array([a - 1, b - 1, 3 * (a * b + 4)])

    end = minimize(squares(residuals), np.array([1.0, 1000]))
    assert end.converged
    assert_allclose(end.value, 40 / 9)


def test_a_curved_valley_is_no_minimum_under_a_loss_that_is_mostly_a_constant(float32):
    """A decay turns into a line as its amplitude and its background cancel without limit."""
    for seed in range(8):
        rng = np.random.default_rng(seed)
        with jax.enable_x64():
            case = verdicts.generate("photons", "near", rng)
        start = np.array([-5000, -0.0025, 5067]) * case.units
        end = minimize(verdicts.loss_of("photons"), start, case.data)
        assert not end.converged or verdicts.shortfall(case, end.params) < 0.05, seed
