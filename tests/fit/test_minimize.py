import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose

from benchmarks import coverage, large, problems
from jaxfsn import Status, minimize
from tests.support import synthetic

PROBLEM = synthetic("binomial")


@pytest.fixture(params=["eager", "jit", "by rows"])
def fit(request):
    """`minimize`: driven from Python, compiled whole, and as it is on large data."""
    if request.param == "by rows":
        request.getfixturevalue("by_rows")

    def compiled(loss, params, data, **settings):
        return jax.jit(lambda p, d: minimize(loss, p, d, **settings))(params, data)

    return compiled if request.param == "jit" else minimize


@pytest.mark.optimized
@pytest.mark.parametrize("name", problems.NAMES)
@pytest.mark.parametrize("x64", [True, False])
def test_real_problems_sorted_by_label(name, x64):
    problem = problems.load(name)
    order = np.argsort(problem.y)
    with jax.enable_x64(x64):
        solution = minimize(problem.loss, 0 * problem.optimum, (problem.x[order], problem.y[order]))
    assert solution.status is Status.CONVERGED
    assert problem.excess(solution.params) <= 1e-3


@pytest.mark.optimized
@pytest.mark.parametrize("seed", [3, 8])
def test_a_sorted_stream_converges_in_float32(seed, float32):
    problem = problems.load("flights")
    order = np.random.default_rng(seed).permutation(len(problem.y))
    order = order[np.argsort(problem.y[order], kind="stable")]
    batch = problem.x[order].astype("f"), problem.y[order].astype("f")
    solution = minimize(problem.loss, 0 * problem.optimum, [batch])
    assert solution.converged
    assert problem.excess(solution.params) <= 1e-4


def test_chunks_add_up_without_loss_in_float32(fit, float32):
    """Each chunk's sum is exact, and the running sum is too large to hold it."""
    values = np.repeat(np.float32([4097, -4095]), 2**19)
    values[::512] += 1
    solution = fit(lambda p, v: jnp.mean(p**2 / 2 - p * v), 0.0, values)
    assert_allclose(solution.params, 1 + 1 / 512, rtol=1e-4)


@pytest.mark.parametrize(("rows", "size"), [(1, 1), (513, 2), (1025, 20), (60_001, 20)])
def test_every_row_counts_once(fit, rows, size):
    data = np.random.default_rng(0).exponential(size=(rows, size))
    solution = fit(lambda p, b: jnp.mean(jnp.exp(p) - b * p), np.zeros(size), data, tolerance=1e-14)
    assert solution.converged
    assert_allclose(np.exp(solution.params), data.mean(0), rtol=1e-9)
    assert_allclose(solution.value, np.mean(data.mean(0) - data * np.log(data.mean(0))))


@pytest.mark.parametrize("hessian_free", [False, True])
def test_fewer_rows_than_parameters_with_a_penalty(fit, hessian_free):
    x, y = synthetic("gaussian", 10, 40).data

    def loss(p, batch):
        return problems.gaussian_loss(p, batch) + 0.01 * p @ p / 2

    solution = fit(loss, np.zeros(40), (x, y), hessian_free=hessian_free)
    assert solution.converged
    assert_allclose(
        solution.params, np.linalg.solve(x.T @ x + 0.1 * np.eye(40), x.T @ y), atol=1e-6
    )


def test_a_pytree_and_a_robust_loss_far_from_its_minimum(fit):
    x, y = synthetic("gaussian", 300).data

    def loss(p, batch):
        return optax.huber_loss(batch["x"] @ p["w"] + p["b"], batch["y"]).mean()

    data = {"x": x[:, 1:], "y": y + 1000}
    solution = fit(loss, {"w": np.zeros(2), "b": 0.0, "none": None}, data)
    scalar = jax.jit(jax.value_and_grad(lambda v: loss({"b": v[0], "w": v[1:]}, data)))
    expected = scipy.optimize.minimize(scalar, [1000, 0, 0], jac=True, tol=1e-10).x
    assert solution.converged
    assert_allclose(np.append(solution.params["b"], solution.params["w"]), expected, atol=1e-5)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_the_rule_has_no_units(factor):
    columns = np.array([1e-7, 1, 1e7])
    scaled = minimize(
        lambda *a: factor * PROBLEM.loss(*a), np.zeros(3), (PROBLEM.x * columns, PROBLEM.y)
    )
    assert scaled.converged
    assert scaled.passes == minimize(PROBLEM.loss, np.zeros(3), PROBLEM.data).passes
    assert_allclose(scaled.params * columns, PROBLEM.optimum, atol=1e-8)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("truth", [[1.0, 2.0, 3.0], [0.0, 0.0, 0.0]])
def test_data_without_noise(x64, truth):
    with jax.enable_x64(x64):
        solution = minimize(problems.gaussian_loss, np.ones(3), (PROBLEM.x, PROBLEM.x @ truth))
    assert solution.converged
    assert_allclose(solution.params, truth, atol=1e-5)


def separated(kind, rows, size):
    x, y = synthetic("binomial", rows, size).data
    if kind == "complete":
        return x, 1.0 * (x[:, 1] > 0.3)
    x[:, -1] = np.arange(rows) % 97 == 0
    y[x[:, -1] == 1] = kind == "ones"
    if kind == "baseline":
        x[:, -1] = 1 - x[:, -1]
    return x, y


@pytest.mark.optimized
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("rows", "size"), [(300, 3), (60_000, 20)])
def test_separation_is_unbounded(x64, rows, size):
    for kind in ("complete", "zeros", "ones", "baseline"):
        with jax.enable_x64(x64):
            solution = minimize(PROBLEM.loss, np.zeros(size), separated(kind, rows, size))
        assert solution.status is Status.UNBOUNDED, kind
        assert "penalty" in solution.message


@pytest.mark.parametrize("penalty", [1e-3, 1e-9])
def test_a_small_penalty_bounds_it(penalty):
    for kind in ("complete", "zeros"):
        data = separated(kind, 300, 3)
        assert minimize(
            lambda p, b: PROBLEM.loss(p, b) + penalty * p @ p, np.zeros(3), data
        ).converged


@pytest.mark.parametrize(
    ("loss", "status"),
    [
        (lambda p, b: jnp.mean(b * p[0] + p[1] ** 2), Status.UNBOUNDED),
        (lambda p, b: jnp.mean(-b * jnp.log(p[0]) + p[1] ** 2), Status.UNBOUNDED),
        (lambda p, b: jnp.mean(jnp.log(-b * p[0])), Status.NON_FINITE),
        (lambda p, b: jnp.mean(jnp.exp(60 * p.sum() - 60) - b * p.sum()), Status.CONVERGED),
        (lambda p, b: jnp.mean(b * (p[0] - 1) ** 2 - (p[1] - 1) ** 2), Status.UNBOUNDED),
    ],
)
def test_statuses(loss, status):
    assert minimize(loss, np.ones(2), np.arange(1.0, 5)).status is status


def test_out_of_budget(fit):
    solution = fit(PROBLEM.loss, np.zeros(3), PROBLEM.data, max_steps=1)
    assert solution.status is Status.OUT_OF_BUDGET and not solution.converged
    assert "max_steps" in repr(solution) and str(solution.status) == "OUT_OF_BUDGET"
    assert solution.value < np.log(2)


def test_float32_that_cannot_resolve_the_answer_does_not_claim_to(float32):
    rng = np.random.default_rng(0)
    year = rng.uniform(2000, 2020, 5000)
    x, y = np.vander(year, 3), (year - 2010) ** 2 / 50 + rng.normal(size=5000)
    status = minimize(problems.gaussian_loss, np.zeros(3), (x, y)).status
    assert status in (Status.STALLED, Status.OUT_OF_BUDGET)


def test_a_stream_or_covariance_of_a_loss_that_is_not_a_mean_is_refused():
    data = PROBLEM.y, np.random.default_rng(0).exponential(size=2000)

    def normalized(p, batch):
        return jnp.average((p - batch[0]) ** 2, weights=batch[1])

    for given, kind in (data, "model"), ([data], None), (iter([data]), None):
        with pytest.raises(ValueError, match="not the mean"):
            minimize(normalized, 0.0, given, covariance=kind)
    traced = jax.jit(lambda: minimize(normalized, 0.0, data, covariance="sandwich"))()
    assert traced.status is Status.NOT_A_MEAN


def test_refusals():
    for message, (loss, data, settings) in {
        "must be a scalar": (lambda p, b: b[0] @ p, PROBLEM.data, {}),
        "one length": (PROBLEM.loss, (PROBLEM.x, PROBLEM.y[1:]), {}),
        "empty": (PROBLEM.loss, (PROBLEM.x[:0], PROBLEM.y[:0]), {}),
        "covariance must be": (PROBLEM.loss, PROBLEM.data, {"covariance": True}),
        "max_dense=2": (PROBLEM.loss, PROBLEM.data, {"covariance": "model", "max_dense": 2}),
    }.items():
        with pytest.raises(ValueError, match=message):
            minimize(loss, np.zeros(3), data, **settings)


def test_compiled_code_is_reused_but_never_stale(compilations):
    target = {"shift": 1.0, "vector": np.zeros(2)}

    def solve():
        return minimize(
            lambda p, b: jnp.mean((p - b - target["shift"] - target["vector"]) ** 2),
            np.zeros(2),
            np.zeros((3, 2)),
        ).params

    assert_allclose(solve(), 1)
    compilations.clear()
    assert_allclose(solve(), 1)
    assert not compilations
    target["shift"] = 1 + 1e-9
    assert_allclose(solve(), 1 + 1e-9, rtol=1e-12)
    target["vector"] = np.ones(2)
    assert_allclose(solve(), 2)


def test_vmap_over_weights_and_penalties_with_one_failing_trial():
    x, y = synthetic("gaussian", 600).data
    weights = np.random.default_rng(0).poisson(1, (3, 600)).astype(float)
    weights[2, 7] = np.nan

    def solve(w, penalty):
        def loss(p, b):
            return jnp.mean(b[2] * (b[0] @ p - b[1]) ** 2) + penalty * p @ p

        return minimize(loss, np.zeros(3), (x, y, w))

    solutions = jax.jit(jax.vmap(solve))(weights, np.array([0.0, 0.5, 0.5]))
    assert solutions.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.NON_FINITE]
    assert "2 of 3: Converged" in solutions.message
    for w, penalty, params in zip(weights, (0, 0.5), solutions.params, strict=False):
        assert_allclose(
            params, np.linalg.solve(x.T * w @ x + 600 * penalty * np.eye(3), x.T * w @ y)
        )


@pytest.mark.parametrize(("kind", "cov_type"), [("model", "nonrobust"), ("sandwich", "HC0")])
def test_covariance_equals_statsmodels(fit, kind, cov_type):
    expected = sm.Logit(PROBLEM.y, PROBLEM.x).fit(cov_type=cov_type, disp=False).cov_params()
    solution = fit(PROBLEM.loss, np.zeros(3), PROBLEM.data, covariance=kind)
    assert_allclose(solution.covariance, expected, rtol=1e-6)


def test_intervals_cover():
    for name, share in coverage.study().items():
        assert 0.93 <= share <= 0.97, name


@pytest.mark.parametrize("hessian_free", [False, True])
def test_implicit_gradient_matches_finite_differences(hessian_free):
    held_out = synthetic("binomial", seed=1).data

    def validation(inputs):
        def loss(p, batch):
            return PROBLEM.loss(p, batch) + inputs[0] * p @ p

        data = PROBLEM.x + inputs[1], PROBLEM.y.astype(int)
        solution = minimize(loss, np.zeros(3), data, tolerance=1e-14, hessian_free=hessian_free)
        return PROBLEM.loss(solution.params, held_out) + solution.value

    at, fn = np.array([0.05, 0.2]), jax.jit(jax.value_and_grad(validation))
    expected = [(fn(at + h)[0] - fn(at - h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert_allclose(fn(at)[1], expected, rtol=1e-5)


@pytest.mark.optimized
def test_many_parameters_go_hessian_free_and_meet_the_rule():
    loss, start, data = large.insteval()  # over the dense limit
    solution = minimize(loss, start, data)
    assert solution.converged
    # The penalty bounds H below by 2/n, and so gᵀH⁻¹g above.
    gradient, rows = jax.grad(loss)(solution.params, data), len(data[1])
    assert rows * (gradient @ gradient) * rows / 2 < 1e-3


def test_a_softmax_needs_few_hessian_free_passes():
    loss, start, data = large.multinomial(5000, 40)
    dense, free = (minimize(loss, start, data, hessian_free=form) for form in (False, True))
    flat = minimize(lambda p, b: loss(p.reshape(40, 10), b), start.ravel(), data, hessian_free=True)
    assert dense.converged and free.converged and flat.converged
    assert_allclose([free.params.ravel(), flat.params], [dense.params.ravel()] * 2, atol=1e-5)
    assert free.passes < flat.passes / 2  # only the shape tells which parameters are alike


def test_hessian_free_on_raw_columns():
    problem = problems.load("default")
    solution = minimize(problem.loss, np.zeros(4), problem.data, hessian_free=True)
    assert solution.converged and problem.excess(solution.params) < 1e-3


def test_hessian_free_sees_a_separated_group():
    for seed in range(12):
        rng, group = np.random.default_rng(seed), np.arange(300) < 3 + seed
        x = np.column_stack([np.ones(300), rng.normal(size=(300, 2)), group])
        data = x, 1.0 * (rng.random(300) < 0.5) * ~group
        solution = minimize(PROBLEM.loss, np.zeros(4), data, hessian_free=True)
        assert solution.status is Status.UNBOUNDED and solution.params[3] > -50, seed
