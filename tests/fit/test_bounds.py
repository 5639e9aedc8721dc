"""`minimize` within bounds, and the Laplace covariance. SciPy's bounded least squares judges."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.problems import gaussian_loss
from jaxfsn import Status, minimize
from tests.support import boxed_regression, split, synthetic

both_forms = pytest.mark.parametrize("hessian_free", [False, True])


@both_forms
@pytest.mark.parametrize("size", [4, 30])
def test_random_boxes_around_correlated_least_squares(size, hessian_free):
    for seed in range(8):
        data, bounds, exact = boxed_regression(seed, size)
        start = 3 * np.random.default_rng(seed).normal(size=size)  # mostly outside
        solution = minimize(gaussian_loss, start, data, bounds=bounds, hessian_free=hessian_free)
        assert solution.converged
        assert_allclose(solution.params, exact, atol=1e-4)
        for side in bounds:
            assert_array_equal(solution.params == side, np.isclose(exact, side, 0, 1e-12))


@both_forms
def test_the_loss_is_never_called_outside(hessian_free):
    seen = []

    def loss(p):  # with a saddle at the start, a flat direction and a slope that never ends
        jax.debug.callback(lambda p: seen.append(np.array(p)), p)
        return -(p[0] ** 2) + (p[1] * p[2] - 1) ** 2 + jnp.exp(-p[3])

    lower, upper = np.array([-0.3, 0, 0, -1]), np.array([0.3, 2, 0.1, 7])
    solution = minimize(loss, np.zeros(4), bounds=(lower, upper), hessian_free=hessian_free)
    assert solution.converged
    assert_array_equal(abs(solution.params), upper)
    assert (np.array(seen) >= lower).all() and (np.array(seen) <= upper).all()


@both_forms
def test_an_infinite_slope_at_a_bound(hessian_free):
    def loss(p):
        return jnp.sqrt(p[0]) + (p[1] - p[0] - 1) ** 2

    solution = minimize(loss, np.array([0.1, 3]), bounds=(0, None), hessian_free=hessian_free)
    assert solution.converged
    assert_allclose(solution.params, [0, 1], atol=1e-6)


def test_a_bound_stops_separation_only_on_its_own_side():
    x = np.random.default_rng(0).normal(size=(100, 1))

    def fit(bounds):
        return minimize(lambda p, x: jax.nn.softplus(-abs(x) @ p).mean(), x[0], x, bounds=bounds)

    assert fit((None, 40.0)).converged and fit((None, 40.0)).params == 40
    assert fit((-40.0, None)).status is Status.UNBOUNDED


def test_prefixes_equal_bounds_and_float32(float32):
    def loss(p):
        return jnp.sum((p["w"] - 2) ** 2) + (p["b"][0] - p["w"].sum()) ** 2 + (p["b"][1] + 5) ** 2

    start = {"w": np.zeros((2, 2), "float32"), "b": (0.0, 0.0)}
    bounds = {"w": None, "b": (None, 0.1)}, {"w": np.array([0.7, np.inf]), "b": (None, 0.1)}
    solution = minimize(loss, start, bounds=bounds)
    assert solution.converged and solution.params["b"][1] == np.float32(0.1)
    assert_allclose(solution.params["w"], [[0.7, 2], [0.7, 2]], rtol=1e-5)


def test_a_module_with_functions_in_it():
    model = eqx.nn.MLP(2, "scalar", 1, 0, use_final_bias=False, key=jax.random.key(0))
    solution = minimize(lambda m: jnp.sum((m.layers[0].weight + 1) ** 2), model, bounds=(0, 1))
    assert solution.converged and not solution.params.layers[0].weight.any()


def test_streams():
    data, bounds, exact = boxed_regression(1, 5, rows=4000)
    batches = list(zip(*split(data, 500), strict=True))
    assert_allclose(minimize(gaussian_loss, 0 * exact, batches, bounds=bounds).params, exact, 1e-6)
    once = minimize(gaussian_loss, 0 * exact, iter(batches), bounds=bounds, covariance="model")
    assert once.status is Status.ONE_PASS
    assert_allclose(once.params, exact, atol=2e-3)
    assert_array_equal(np.diag(once.covariance) == 0, np.isclose(exact, bounds).any(0))


@both_forms
def test_traced_bounds_and_their_derivatives(hessian_free):
    x, y = synthetic("gaussian", 300).data  # whose second coefficient is negative

    def fit(lower, scale):
        settings = {"bounds": (lower, None), "hessian_free": hessian_free}
        solution = minimize(gaussian_loss, np.zeros(3), (x, scale * y), **settings)
        return jnp.append(solution.params, solution.value)

    def exact(lower, scale):
        end = scipy.optimize.lsq_linear(x, scale * y, (lower, np.inf), "bvls")
        return np.append(end.x, end.cost / len(y))

    lowers = np.array([-5.0, -0.1])
    by_lower, by_scale = jax.jit(jax.vmap(jax.jacrev(fit, (0, 1)), (0, None)))(lowers, 1.0)
    for k, lower in enumerate(lowers):
        assert_allclose(by_lower[k], (exact(lower + 1e-6, 1) - exact(lower, 1)) / 1e-6, atol=1e-4)
        assert_allclose(by_scale[k], (exact(lower, 1 + 1e-6) - exact(lower, 1)) / 1e-6, atol=1e-4)


def test_traced_bounds_that_cross_have_a_status():
    fit = jax.vmap(lambda lower: minimize(lambda p: p**2, 0.0, bounds=(lower, 2.0)))
    solutions = fit(jnp.array([1.0, 3.0, np.nan]))
    assert solutions.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.NON_FINITE]


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((1, 0), r"params\['w'\].*crossed.*lower 1 and upper 0"),
        ((None, {"w": np.array([1, np.nan])}), "NaN.*entry 1"),
        ((np.inf, None), "no finite number"),
        ((np.zeros(3), None), r"shape \(3,\).*\(2,\)"),
        (({"v": 0}, None), "no prefix"),
        ([(0, 1), (0, 1)], "not a pair for each parameter"),
        (({"w": (0, 1)}, None), "a scalar or an array"),
        (0, r"a tuple \(lower, upper\)"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        minimize(lambda p: p["w"] @ p["w"], {"w": np.ones(2)}, bounds=bounds)


@pytest.mark.parametrize("kind", ["model", "sandwich", "laplace"])
def test_a_parameter_at_a_bound_has_no_variance(kind):
    x, y = synthetic("gaussian", 300).data
    held = minimize(gaussian_loss, np.ones(3), (x, y), bounds=(0, None), covariance=kind)
    without = minimize(gaussian_loss, np.ones(2), (x[:, ::2], y), covariance=kind)
    assert not held.covariance[1].any() and not held.covariance[:, 1].any()
    assert_allclose(held.covariance[::2, ::2], without.covariance, rtol=1e-6)


def test_the_laplace_covariance_is_the_inverse_hessian_as_written():
    x, y = data = synthetic("gaussian", 300).data
    summed = minimize(
        lambda p: jnp.sum((x @ p - y) ** 2) / 2 + p @ p, np.zeros(3), covariance="laplace"
    )
    assert_allclose(summed.covariance, np.linalg.inv(x.T @ x + 2 * np.eye(3)))
    for source in data, list(zip(*split(data, 100), strict=True)):
        mean = minimize(gaussian_loss, np.zeros(3), source, covariance="laplace")
        assert_allclose(mean.covariance, np.linalg.inv(x.T @ x / 300))
