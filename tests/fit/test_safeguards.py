"""Small cases, each of which goes wrong without one of the solver's constants."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from benchmarks.problems import binomial_loss, gaussian_loss
from jaxfsn import Status, minimize
from tests.fit.test_quasi_newton import string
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


def kinked(p):
    return 1 + 10 * abs(p[0] - p[1] ** 2) + (p[1] - 3) ** 2


def test_without_hessians_a_kink_is_not_a_minimum():
    for start in np.random.default_rng(0).normal(size=(5, 2)):
        solution = minimize(kinked, start, hessian_free=True, max_steps=20)
        assert not solution.converged or solution.value < 1 + 1e-6


@pytest.mark.usefixtures("by_rows")
def test_rows_that_agree_with_the_real_call_only_at_their_own_minimum():
    y = np.random.default_rng(0).normal(size=100)
    y -= y.mean()

    def loss(p, y):  # a single row has no variance, and so misses the second term
        return jnp.mean((p - y) ** 2) - 3 * jnp.var(y) * jnp.tanh(p) ** 2

    solution = minimize(loss, 0.5, y)
    assert solution.converged and abs(solution.params) > 0.5


def test_a_parameter_that_starts_without_curvature_is_not_flung():
    t = np.linspace(1, 4, 30)

    def loss(p):  # from these starts the curve has died away before the first point
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) - 2 * np.exp(-1.3 * t)) ** 2)

    solutions = [minimize(loss, np.array([1.0, rate])) for rate in (10, 20)]
    assert_allclose([solution.params for solution in solutions], [[2, 1.3]] * 2)
    assert sum(solution.passes for solution in solutions) < 130


def test_a_frequency_is_kept_while_the_amplitude_is_zero():
    t = np.linspace(0, 3, 30)

    def loss(p):
        return jnp.sum((p[0] * jnp.sin(p[1] * t) - 2 * np.sin(1.3 * t)) ** 2)

    solution = minimize(loss, np.array([1e-9, 1.0]))
    assert_allclose(solution.params, [2, 1.3])


def test_separation_is_seen_before_rounding_hides_it(float32):
    for seed in range(16):
        rng, group = np.random.default_rng(seed), np.arange(300) < 3 + seed
        x = np.column_stack([np.ones(300), rng.normal(size=300), group])
        data = x, 1.0 * (rng.random(300) < 0.5) * ~group
        assert minimize(binomial_loss, np.array([0, 0, -25.0]), data).status is Status.UNBOUNDED


def test_a_long_crawl_in_float32_does_not_converge_by_chance(float32):
    fit = jax.jit(lambda data: minimize(gaussian_loss, np.zeros(3), data))
    for seed in range(6):
        rng = np.random.default_rng(seed)
        year = rng.uniform(690, 710, 300)
        x, y = np.float32(np.vander(year, 3)), (year - 700) ** 2 / 50 + rng.normal(size=300)
        solution, least = fit((x, y)), np.linalg.lstsq(np.float64(x), y, rcond=0)[1]
        squares = np.sum((np.float64(x) @ np.array(solution.params, float) - y) ** 2)
        assert not solution.converged or squares - least < 0.01, seed  # the sampling error is 3


def test_without_hessians_an_easy_fit_is_short_and_polished():
    problem = synthetic("poisson", 400, size=20)
    solution = minimize(problem.loss, np.zeros(20), problem.data, hessian_free=True)
    assert solution.passes < 45
    assert_allclose(solution.params, problem.optimum, rtol=0, atol=5e-10)


def test_without_hessians_max_steps_still_limits_the_work():
    solution = minimize(string, np.zeros(1200), max_steps=7)
    assert solution.status is Status.OUT_OF_BUDGET and solution.passes < 7 * 80


def test_a_softmax_whose_classes_have_unlike_shapes():
    rng = np.random.default_rng(0)
    labels = rng.integers(5, size=3000)
    shapes = rng.normal(size=(5, 20, 20)) * np.geomspace(1, 0.01, 20)[:, None]
    x = np.einsum("nij,ni->nj", shapes[labels], rng.normal(size=(3000, 20)))
    x += rng.normal(size=(5, 20))[labels]

    def loss(w, batch):
        fit = optax.softmax_cross_entropy_with_integer_labels(batch[0] @ w, batch[1]).mean()
        return fit + 1e-5 * jnp.sum(w**2)

    solution = minimize(loss, np.zeros((20, 5)), (x, labels), hessian_free=True)
    assert solution.converged and solution.passes < 170


@pytest.mark.parametrize("constant", [1e9, 1e13])
def test_a_large_constant_does_not_slow_the_damped_steps(constant):
    def loss(p):  # concave in the first parameter at the start
        return constant + 1e6 * (p[0] ** 2 - 1) ** 2 + (p[1] - 40) ** 2 + 3 * (p[2] + p[1]) ** 2

    solution = minimize(loss, np.array([0.1, 0, 0]))
    assert solution.converged and solution.passes < 50
    assert_allclose(abs(solution.params), [1, 40, 40], rtol=1e-3)


def test_a_kink_stalls_before_the_budget_is_spent():
    for start in np.random.default_rng(0).normal(size=(3, 2)):
        assert minimize(kinked, start, max_steps=300).status is Status.STALLED


def test_the_preconditioner_is_renewed_while_the_minimum_is_far():
    rates = np.geomspace(1e-3, 1e3, 1100)
    solution = minimize(lambda p: jnp.sum(jnp.exp(p) - rates * p), np.zeros(1100))
    assert solution.converged and solution.passes < 130


def test_negative_curvature_does_not_fling_a_peak_away_from_its_data():
    def peak(p, x):
        return p[0] / p[1] * jnp.exp(-(((x - p[2]) / p[1]) ** 2) / 2)

    def loss(p, rows):
        return jnp.mean((peak(p, rows[0]) - rows[1]) ** 2)

    x = np.r_[400:436:5, 436.5:464:1.5, 465:501:5]  # the design of NIST's Eckerle4
    y = peak([1.55, 4.1, 451.5], x) + 0.15 / (16 + (x - 451.5) ** 2)  # with faint tails
    jitter = np.random.default_rng(0).normal(size=(20, 3))
    starts = [1, 10, 500] * (1 + [0.05, 0.05, 0.002] * jitter)
    ends = np.array([minimize(loss, start, (x, y)).params for start in starts])
    assert np.sum(abs(ends[:, 2] - 451.5) < 0.2) >= 18
