"""No wrong CONVERGED or UNBOUNDED, any loss that has a gradient, and what the message says."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from jax.scipy.special import gammainc
from numpy.testing import assert_allclose

from benchmarks.problems import binomial_loss, gaussian_loss
from jaxfsn import Status, glm, minimize, squares

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("constant", [0, 1e-6])
@pytest.mark.parametrize(("x64", "lower"), [(False, 1e-8), (False, 1e-16), (True, 1e-100)])
def test_a_pole_beside_a_bound_is_no_minimum(x64, lower, constant):
    with jax.enable_x64(x64):
        end = minimize(lambda p: p * jnp.log(p) + 2 * p + constant, 0.9, bounds=(lower, None))
        assert end.converged
        assert_allclose(end.params, np.exp(-3), rtol=1e-2)


SHAPES = [
    lambda z: z * jnp.log(z),
    lambda z: (z - 1) ** 4,
    lambda z: jnp.log1p((z - 2) ** 2),
    lambda z: z - jnp.sqrt(z),
    lambda z: jnp.exp(-z) + z / 50,
    lambda z: 1 / z + jnp.sin(3 * z),
]


def generated(point, shape, units, offset, coupling):
    z = point / units
    parts = jnp.stack([fn(z) for fn in SHAPES])[shape, np.arange(3)]
    return offset + parts.sum() + coupling * jnp.sum(jnp.diff(z) ** 2)


@pytest.mark.parametrize("hessian_free", [False, True])
@pytest.mark.optimized
def test_scipy_finds_nothing_lower_near_any_converged_end(hessian_free):
    both, converged = jax.jit(jax.value_and_grad(generated)), 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        shape, units = rng.integers(len(SHAPES), size=3), 10 ** rng.uniform(-4, 4, 3)
        offset, coupling = rng.choice([0.0, 1, -1e4]), rng.choice([0, 1e-3, 1])
        lower, upper = 10 ** rng.uniform(-16, -0.5, 3), rng.uniform(0.5, 30, 3)
        given = shape, units, offset, coupling
        end = minimize(
            lambda p, given=given: generated(p, *given),
            units * rng.uniform(lower, upper),
            bounds=(units * lower, units * upper),
            hessian_free=hessian_free,
        )
        z = np.asarray(end.params) / units
        near = np.column_stack([np.maximum(z - 0.05, lower), np.minimum(z + 0.05, upper)])
        plain = shape, np.ones(3), 0.0, coupling
        best = scipy.optimize.minimize(both, z, plain, "L-BFGS-B", True, bounds=near).fun
        assert not end.converged or both(z, *plain)[0] < best + 1e-6, seed
        converged += end.converged
    assert converged >= 54


def test_a_gaussian_process_is_not_left_on_the_plateau_of_pure_noise():
    def loss(p, t, y):
        signal = jnp.exp(2 * p[0] - ((t[:, None] - t) / jnp.exp(p[1])) ** 2 / 2)
        kernel = signal + jnp.exp(2 * p[2]) * jnp.eye(len(t))
        return -jax.scipy.stats.multivariate_normal.logpdf(y, jnp.zeros(len(t)), kernel)

    rng = np.random.default_rng(11)
    t = np.sort(rng.uniform(0, 10, 20))
    y = (np.cos(1.5 * t) * np.exp(-t / 10) + rng.normal(size=20) / 20) / 1e4
    best = scipy.optimize.minimize(jax.jit(loss), [-10, 0, -12], (t, y), "Nelder-Mead").fun
    assert minimize(lambda p: loss(p, t, y), np.zeros(3)).value < best + 1e-3


def separated_rows():
    rng, group = np.random.default_rng(0), np.arange(200) < 10
    x = np.column_stack([np.ones(200), rng.normal(size=200), group])
    return x, 1.0 * (rng.random(200) < 0.5) * ~group


@pytest.mark.parametrize("penalty", [1e-15, 1e-12, 1e-9, 1e-6])
def test_a_tiny_penalty_bounds_a_separated_group(penalty):
    end = minimize(
        lambda p, b: binomial_loss(p, b) + penalty * p @ p, np.zeros(3), separated_rows()
    )
    assert end.converged
    odds = separated_rows()[0][:10] @ end.params
    assert_allclose(jax.nn.sigmoid(odds).sum() / 200, -2 * penalty * end.params[2], rtol=0.3)


@pytest.mark.parametrize("size", [1e5, 1e8, 1e11])
def test_one_far_value_is_not_separation(size):
    x, y = (a[10:] for a in separated_rows())
    x, y = x[:, :2].copy(), np.where(np.arange(190) % 3, x[:, 1] > 0, y)
    x[0, 1], y[0] = size, 1
    end = minimize(binomial_loss, np.zeros(2), (x, y))
    assert end.converged
    assert_allclose(end.params, minimize(binomial_loss, np.zeros(2), (x[1:], y[1:])).params, 1e-3)


def margin_loss(p, rows):
    """Its slope keeps its digits however well a row is fitted."""
    return jax.nn.softplus((1 - 2 * rows[1]) * (rows[0] @ p)).mean()


@pytest.mark.parametrize("form", ["whole", "by rows", "jit"])
def test_separation_is_told_from_its_look_alikes_in_float32(form, float32, request):
    def fit(start, rows, penalty):
        return minimize(lambda p, b: margin_loss(p, b) + penalty * p @ p, start, rows)

    fit = jax.jit(fit) if form == "jit" else fit
    if form == "by rows":
        request.getfixturevalue("by_rows")
    x, y = separated_rows()
    for depth in 0, 30, 100, 1000:
        assert fit(np.array([0.0, 0, -depth]), (x, y), 0.0).status is Status.UNBOUNDED
    reference = np.column_stack([x[:, :2], 1 - x[:, 2]])
    assert fit(np.array([-60.0, 0, 60]), (reference, y), 0.0).status is Status.UNBOUNDED

    for penalty in 1e-15, 1e-12, 1e-9:
        end = fit(np.zeros(3), (x, y), penalty)
        pull = jax.nn.sigmoid(x[:10] @ end.params).sum() / 200
        assert end.converged
        assert_allclose(pull, -2 * penalty * end.params[2], rtol=0.3)

    x[:, 2] = np.random.default_rng(1).normal(size=200) + y
    for size in 1e6, 1e8, 1e12:
        x[0, 2], y[0] = size, 1
        end = fit(np.zeros(3), (x, y), 0.0)
        assert end.converged
        assert_allclose(end.params[1:], glm.fit(x[1:, 1:], y[1:], "binomial").coef, atol=1e-3)


@pytest.mark.parametrize("form", ["whole", "by rows"])
@pytest.mark.optimized
def test_the_redundant_shift_of_a_softmax_is_no_runaway(form, float32, request):
    def loss(p, rows):
        return optax.softmax_cross_entropy_with_integer_labels(rows[0] @ p, rows[1]).mean()

    if form == "by rows":
        request.getfixturevalue("by_rows")
    statuses = []
    for seed in range(20):
        rng, size = np.random.default_rng(seed), 200 if form == "whole" else 20_000
        x = np.column_stack([np.ones(size), rng.normal(size=(size, 2))])
        labels = (x @ rng.normal(size=(3, 3)) + rng.gumbel(size=(size, 3))).argmax(1)
        x[:, 1:] = (x[:, 1:] + 3) * 10 ** rng.uniform(-1, 1, 2)
        end = minimize(loss, np.zeros((3, 3)), (x, labels))
        errors = scipy.special.softmax(x @ end.params, 1) - np.eye(3)[labels]
        assert abs(x.T @ errors / size / x.std(0).clip(1)[:, None]).max() < 1e-3
        statuses.append(end.status)
    # On many rows the tolerance is near the rounding along the shift, which can outlast it.
    assert set(statuses) <= {Status.CONVERGED, Status.STALLED}
    assert statuses.count(Status.STALLED) <= (form == "by rows")


def test_the_last_step_does_not_leave_a_flat_region():
    def loss(p):  # beyond 5 only the penalty slopes, and Newton's step for it goes to 0
        return 1 + jnp.sum(jax.nn.relu(5 - p) ** 2 + 1e-20 * p**2)

    end = minimize(loss, np.array([9.0]))
    assert end.converged and loss(end.params) < 1 + 1e-9


@pytest.mark.parametrize(("x64", "stiffness"), [(False, 1e14), (True, 1e32)])
def test_a_stiff_parameter_does_not_end_the_search_for_the_others(x64, stiffness):
    with jax.enable_x64(x64):
        end = minimize(lambda p: stiffness * (p[0] - 1) ** 2 + jnp.cosh(p[1] - 5), np.zeros(2))
    assert end.converged
    assert_allclose(end.params, [1, 5], rtol=1e-4)


def test_a_zero_with_an_indefinite_hessian_is_a_minimum_unless_the_loss_falls():
    def squares(p):
        return (p[0] * p[1]) ** 2 + jnp.sum(p**4) / 100

    start = np.array([3.0, 2.9])
    assert minimize(squares, start).converged
    assert minimize(lambda p: p[0] * p[1] + jnp.sum(p**4) / 4, np.ones(2)).value < -0.499


@pytest.mark.parametrize("offset", [2000, 5000])
def test_nearly_collinear_columns_are_neither_separated_nor_solved_by_chance(offset, float32):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        z = rng.normal(size=(2000, 2))
        x = np.float32(np.column_stack([np.ones(2000), z + np.array([offset, 0])]))
        y = z.sum(1) > rng.logistic(size=2000)
        end = minimize(margin_loss, np.zeros(3), (x, y))
        assert end.status in (Status.CONVERGED, Status.STALLED), seed
        if end.converged:
            best = glm.fit(np.float64(x[:, 1:]), y, "binomial")
            assert_allclose(end.params[1:], best.coef, atol=0.1 * best.stderr.min())


def years_and_labels(seed, spread=10):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(12_000, 2))
    x = np.float32(np.column_stack([np.ones(len(z)), 2000 + spread * z[:, 0], z[:, 1]]))
    return x, np.float32(z.sum(1) / 2 > rng.logistic(size=len(z)))


@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
@pytest.mark.optimized
def test_the_rounding_of_a_long_sum_does_not_move_the_slope_of_a_year(transform, float32):
    def loss(p, rows):  # each product has a long sum of its own in the gradient
        return jnp.mean(jax.nn.softplus(rows[0] @ p) - rows[1] * (rows[0] @ p))

    fit = transform(lambda rows: minimize(loss, np.zeros(3), rows))
    for seed in range(4):
        x, y = years_and_labels(seed)
        end, best = fit((x, y)), glm.fit(np.float64(x[:, 1:]), y, "binomial")
        assert end.converged and abs(end.params[1] - best.coef[0]) < 0.02 * best.stderr[0], seed

        x, y = years_and_labels(seed, spread=2)  # which float32 can hardly resolve
        end, best = fit((x, y)), glm.fit(np.float64(x[:, 1:]), y, "binomial")
        assert not end.converged or abs(end.params[1] - best.coef[0]) < 0.3 * best.stderr[0], seed


def test_rows_do_not_refine_a_loss_that_is_not_their_mean(float32):
    def loss(p, rows):
        each, weights = jax.nn.softplus((1 - 2 * rows[1]) * (rows[0] @ p)), 1 + rows[1]
        return each @ weights / weights.sum()

    x, y = years_and_labels(0)
    best = glm.fit(np.float64(x[:, 1:]), y, "binomial", weights=1 + y)
    assert_allclose(minimize(loss, np.zeros(3), (x, y)).params[1:], best.coef, rtol=2e-3)


def test_a_hessian_that_is_mostly_rounding_is_not_believed(float32):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        z = rng.normal(size=(2000, 3))
        x = np.float32(np.column_stack([np.ones(2000), 10 * z + np.array([1e5, 0, 0])]))
        y = np.float32(z.sum(1) / 2 + rng.normal(size=2000))
        end, least = (
            minimize(gaussian_loss, np.zeros(4), (x, y)),
            np.linalg.lstsq(np.float64(x), y)[1],
        )
        squares = np.sum((np.float64(x) @ np.array(end.params, float) - y) ** 2)
        assert not end.converged or squares - least < 0.02, seed  # the sampling error is 4


def test_a_large_constant_does_not_loosen_a_whole_fit(float32):
    """With counts of a million, the loss is about −10⁷."""
    rng = np.random.default_rng(0)
    x = np.float32(np.column_stack([np.ones(1000), rng.normal(size=(1000, 19))])).astype(float)
    fit = jax.jit(
        lambda y: minimize(lambda p: jnp.mean(jnp.exp(x @ p) - y * (x @ p)), np.zeros(20))
    )
    for _ in range(8):
        y = np.float32(rng.poisson(np.exp(14 + x[:, 1:] @ rng.normal(size=19) / 4.5)))
        end = fit(y)
        means = np.exp(x @ np.array(end.params, float))
        gradient = x.T @ (means - y)
        assert end.converged and gradient @ np.linalg.solve(x.T * means @ x, gradient) / 20 < 1e-3


def test_a_callback_that_stops_a_second_try_gets_the_better_point():
    values = []

    def stop_on_a_rise(_, value):
        values.append(value)
        return value > min(values) + 0.01

    end = minimize(margin_loss, np.array([0, 0, -900.0]), separated_rows(), callback=stop_on_a_rise)
    assert end.status is Status.STOPPED and values[-1] > end.value
    assert_allclose([end.value, margin_loss(end.params, separated_rows())], min(values))


@pytest.mark.parametrize("hessian_free", [False, True])
def test_a_loss_that_jax_differentiates_only_once(hessian_free):
    edges = np.array([1.0, 2, 3, 5, 8])
    shares = np.diff(scipy.stats.gamma.cdf(edges, 2.5, scale=1.5), prepend=0, append=1)

    def loss(p):
        below = gammainc(jnp.exp(p[0]), edges / jnp.exp(p[1]))
        return -shares @ jnp.log(jnp.diff(below, prepend=0, append=1))

    end = minimize(loss, np.zeros(2), hessian_free=hessian_free, covariance="laplace")
    assert end.converged and (np.linalg.eigvalsh(end.covariance) > 0).all()
    assert_allclose(np.exp(end.params), [2.5, 1.5], rtol=1e-4)


@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
def test_a_power_of_zero_in_one_row(transform):
    doses = np.linspace(0, 4, 9)

    def loss(p, rows):
        return jnp.mean(((rows[0] / p[0]) ** p[1] - rows[1]) ** 2)

    end = transform(lambda y: minimize(loss, np.array([1.8, 1.7]), (doses, y)))((doses / 2) ** 1.4)
    assert end.converged
    assert_allclose(end.params, [2, 1.4], rtol=1e-6)


def test_a_long_loss_compiles_no_second_derivative():
    exp = jax.custom_jvp(jnp.exp)
    once = jax.custom_jvp(jnp.exp)
    exp.defjvp(lambda x, t: (exp(*x), once(*x) * t[0]))
    once.defjvp(lambda x, t: (once(*x), 1e9 * t[0]))  # a Hessian would be far off

    def loss(p):
        return exp(p) + sum((p - k / 400) ** 2 / 400 for k in range(400))

    end = minimize(loss, 3.0)
    assert end.converged and end.passes < 15
    assert_allclose(np.exp(end.params) + 2 * end.params, 399 / 400)


def test_a_callback_with_no_rule_for_vmap():
    cosh = jax.custom_jvp(lambda x: jax.pure_callback(np.cosh, x, x))
    cosh.defjvp(lambda x, t: (cosh(*x), jnp.sinh(*x) * t[0]))
    end = minimize(lambda p, y: cosh(p[0] + p[1] - y).mean(), np.zeros(2), np.array([1.0, 3]))
    assert end.converged
    assert_allclose(end.params.sum(), 2)


def test_bounds_round_inwards_and_are_named(float32):
    start = {"a": np.full(2, 0.5), "b": 0.0, "c": 0.0}
    lower, upper = {"a": 0.1, "b": None, "c": 0.3}, {"a": 1 - 1e-9, "b": None, "c": 0.3}

    def loss(p):
        return (p["a"][0] + 1) ** 2 + (p["a"][1] - 2) ** 2 + (p["b"] - p["c"]) ** 2

    end = minimize(loss, start, bounds=(lower, upper))
    assert float(end.params["a"][0]) >= 0.1 and float(end.params["a"][1]) <= 1 - 1e-9
    assert end.message.endswith("no variance: params['a'][0], params['a'][1], params['c'].")


@pytest.mark.parametrize("x64", [False, True])
def test_float32_is_blamed_only_in_float32(x64):
    with jax.enable_x64(x64):
        end = minimize(jnp.cosh, 5.0, max_steps=1)
    assert end.status is Status.OUT_OF_BUDGET and ("float32" in end.message) != x64


def test_under_jit_a_loss_that_is_no_mean_has_a_status_of_its_own():
    fit = jax.jit(lambda y: minimize(lambda p, y: ((p - y) ** 2).sum(), 0.0, y, covariance="model"))
    assert fit(np.arange(9.0)).status is Status.NOT_A_MEAN


def test_gauss_newton_ends_where_its_full_steps_would_swing():
    """With large residuals, each would land nearly as far beyond the minimum as it began."""

    def residuals(x):  # Dennis and Schnabel's example: the error changes by the factor −0.999
        return jnp.array([x + 1, -0.999 * x**2 + x - 1])

    solution = minimize(squares(residuals), 1.0)
    assert solution.converged
    assert abs(solution.params) < 1e-4
    assert solution.passes < 40
