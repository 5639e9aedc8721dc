"""`squares`, against SciPy, NIST's certified values and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxfsn
from benchmarks import pinns
from jaxfsn import Status, minimize, squares
from jaxfsn._curvature import gauss_newton
from tests.support import VARIANTS, memory_of, split, step

START = np.array([1.0, 0.3, 0.0])


def curve(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


DECAY = squares(lambda p, row: curve(p, row[0]) - row[1])


def observations(seed=0, rows=60):
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 5, rows)
    return t, 3 * np.exp(-0.8 * t) + 1 + rng.normal(size=rows) / 5


def scipys(t, y, **settings):
    def model(t, a, b, c):
        return a * np.exp(-b * t) + c

    return scipy.optimize.curve_fit(model, t, y, START, ftol=1e-14, xtol=1e-14, **settings)


def test_it_is_an_ordinary_loss():
    t, y = observations()
    assert_allclose(DECAY(START, (t, y)), np.mean((curve(START, t) - y) ** 2) / 2)
    assert_allclose(squares(lambda p: p - np.array([1.0, 3]))(0.0), 5)
    both = squares({"a": lambda p, row: p - row, "b": lambda p, row: p * row * np.array([1, 1j])})
    assert_allclose(jax.grad(both)(2.0, {"a": np.ones(3), "b": np.ones(5)}), 1 + 4)
    path = jaxfsn.run(optax.adam(0.1), DECAY, START, split((t, y), 6))
    assert DECAY(path.params[-1], (t, y)) < DECAY(START, (t, y))


FORMS = {
    "rows": lambda t, y: minimize(DECAY, START, (t, y), covariance="model"),
    "jit": jax.jit(lambda t, y: minimize(DECAY, START, (t, y), covariance="model")),
    "jitted loss": lambda t, y: minimize(jax.jit(DECAY), START, (t, y), covariance="model"),
    "no data": lambda t, y: minimize(squares(lambda p: curve(p, t) - y), START, covariance="model"),
    "frame": lambda t, y: minimize(
        DECAY, START, pd.DataFrame({"t": t, "y": y}), covariance="model"
    ),
    "wrapped": lambda t, y: minimize(
        lambda p, b: DECAY(p, (b["t"], b["y"])), START, {"t": t, "y": y}, covariance="model"
    ),
    "Hessian-free": lambda t, y: minimize(
        DECAY, START, (t, y), covariance="model", hessian_free=True
    ),
    "stream": lambda t, y: minimize(DECAY, START, Batches(t, y), covariance="model"),
}


class Batches:
    def __init__(self, *data):
        self.data = data

    def __iter__(self):
        return zip(*split(self.data, 20), strict=True)


@pytest.mark.parametrize("form", FORMS)
def test_the_fit_and_its_covariance_are_those_of_curve_fit(form):
    end, (params, covariance) = FORMS[form](*observations()), scipys(*observations())
    assert end.converged
    assert_allclose(end.params, params, rtol=1e-4)
    assert_allclose(end.covariance, covariance, rtol=1e-3)


# From NIST's Statistical Reference Datasets. Most solvers lose its rate on a plateau.
BOXBOD = np.array([1.0, 2, 3, 5, 7, 10]), np.array([109.0, 149, 149, 191, 213, 224])


def test_nists_boxbod_from_its_far_start():
    loss = squares(lambda b, row: b[0] * (1 - jnp.exp(-b[1] * row[0])) - row[1])
    end = minimize(loss, np.ones(2), BOXBOD, covariance="model")
    assert_allclose(end.params, [213.80940889, 0.54723748542], rtol=1e-6)
    assert_allclose(np.diag(end.covariance) ** 0.5, [12.354515176, 0.10455993237], rtol=1e-5)


def test_many_fits_within_bounds_in_float32(float32):
    t, y = np.stack([observations(seed) for seed in range(12)], 1)
    lower, upper = np.array([0, 0, 1.0]), np.array([5, 0.8, 5])
    fit = jax.jit(
        jax.vmap(lambda *data: minimize(DECAY, np.float32(START), data, bounds=(lower, upper)))
    )
    ends = fit(t, y)
    assert ends.converged.all()
    for end, data in zip(ends.params, zip(t, y, strict=True), strict=True):
        expected = scipy.optimize.least_squares(
            lambda p, t, y: p[0] * np.exp(-p[1] * t) + p[2] - y,
            (lower + upper) / 2,
            bounds=(lower, upper),
            args=data,
            ftol=1e-13,
        )
        assert_allclose(end, expected.x, rtol=1e-3)


def test_derivatives_are_exact_where_the_residuals_do_not_vanish():
    t, y = observations()
    slope = jax.grad(lambda y: minimize(DECAY, START, (t, y)).params[1])(y)
    nudge = 1e-4 * np.random.default_rng(1).normal(size=len(y))
    change = (scipys(t, y + nudge)[0] - scipys(t, y - nudge)[0])[1] / 2
    assert_allclose(slope @ nudge, change, rtol=2e-3)


def test_each_term_has_its_own_variance():
    rng = np.random.default_rng(0)
    data = rng.normal(size=400), 1 + 10 * rng.normal(size=100)
    loss = squares((lambda p, y: p - y, lambda p, y: p - y))
    end = minimize(loss, 0.0, data, covariance="model")
    assert_allclose(end.params, (data[0].mean() + data[1].mean()) / 2)
    expected = sum(np.mean((y - end.params) ** 2) / (len(y) - 0.5) for y in data) / 4
    assert_allclose(end.covariance, [[expected]])


def test_the_sandwich_is_built_on_the_jacobian():
    t, y = observations()
    end = minimize(DECAY, START, (t, y), covariance="sandwich")
    jacobian, residuals = jax.jacfwd(curve)(end.params, t), curve(end.params, t) - y
    influence = np.linalg.pinv(jacobian) * residuals
    assert_allclose(end.covariance, influence @ influence.T, rtol=1e-6)


@pytest.mark.parametrize("name", ["stochastic", "filtered", "tracking", "adaptive_free"])
def test_optimizers_take_the_gauss_newton_step(name):
    data, optimizer = observations(), VARIANTS[name]()
    jacobian = jax.jacfwd(curve)(START, data[0])

    def linearized(p):
        return jnp.mean((curve(START, data[0]) + jacobian @ (p - START) - data[1]) ** 2) / 2

    def first_state(value_fn):
        return step(optimizer, value_fn, START)[1][0]

    if name in ("stochastic", "filtered"):
        ours, plain = (step(optimizer, f, START)[0] for f in (lambda p: DECAY(p, data), linearized))
        assert_allclose(ours / np.linalg.norm(ours), plain / np.linalg.norm(plain), rtol=1e-6)
    else:  # these step again from where they land, and JᵀJ is never indefinite there
        assert not first_state(lambda p: DECAY(p, data)).repaired
        rows = 27_000 if name == "adaptive_free" else 9000  # it needs more steps
        path = jaxfsn.run(optimizer, DECAY, START, split(observations(rows=rows), 30))
        assert_allclose(path.params[-1], [3, 0.8, 1], rtol=0.03)


@pytest.mark.parametrize("hessian_free", [False, True])
def test_no_second_derivative_is_taken(hessian_free):
    @jax.custom_jvp
    def slope(x):
        return jnp.exp(x)

    slope.defjvp(lambda x, t: (slope(*x), np.nan * t[0]))
    exp = jax.custom_jvp(jnp.exp)
    exp.defjvp(lambda x, t: (exp(*x), slope(*x) * t[0]))
    loss, y = squares(lambda p, y: exp(p) - y), np.array([2.0, 3, 7])
    end = minimize(loss, 0.0, y, hessian_free=hessian_free)
    assert end.converged
    assert_allclose(end.params, np.log(4))
    path = jaxfsn.run(jaxfsn.adaptive_newton(hessian_free), loss, 1.0, np.tile(y, (50, 1)))
    assert_allclose(path.params[-1], np.log(4), rtol=1e-2)


def test_residuals_with_only_reverse_mode():
    times = np.linspace(0, 4, 9)

    def residuals(p):
        path = odeint(lambda y, t, p: p[0] * y * (1 - y / p[1]), 1.0, times, p)
        return path - 5 / (1 + 4 * np.exp(-1.3 * times))

    assert_allclose(minimize(squares(residuals), np.array([0.5, 3.0])).params, [1.3, 5], rtol=1e-5)


@pytest.mark.parametrize("entries", [2, 50])
def test_blocks_of_rows_add_up_to_the_whole(entries, monkeypatch):
    monkeypatch.setattr(gauss_newton, "_BLOCK_ENTRIES", entries)
    data = observations(rows=61 + entries)  # a length of its own, so that it compiles anew
    assert_allclose(FORMS["rows"](*data).covariance, scipys(*data)[1], rtol=1e-4)


def test_the_jacobian_of_many_rows_is_never_held():
    loss = squares(lambda p, x: p[(200 * x).astype(int)] - 1)
    update = jax.jit(
        lambda x: jaxfsn.scale_by_stochastic_newton().update(
            np.ones(200), state, np.ones(200), value_fn=lambda p: loss(p, x), value=1.0
        )[0]
    )
    state = jaxfsn.scale_by_stochastic_newton().init(np.ones(200))
    whole = 200 * 200_000 * 8
    hessian = memory_of(update.lower(np.zeros(200_000))).temp_size_in_bytes
    assert hessian < whole / 2


def test_with_fewer_residuals_than_parameters_the_solve_is_in_their_space():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(20, 6000)) / 80, rng.normal(size=20)
    end = minimize(squares(lambda p, row: jnp.sinh(row[0] @ p) - row[1]), np.zeros(6000), (x, y))
    assert end.converged and end.passes < 60
    assert_allclose(x @ end.params, np.arcsinh(y), atol=1e-9)


@pytest.mark.parametrize(
    ("residuals", "start", "least"),
    [
        (lambda p: jnp.stack([p[0] * p[1] - 2]), [0.0, 0.0], 0),
        (lambda p: jnp.stack([p[0], p[0] ** 2 - 5, p[1] - 1]), [0.0, 0.0], 4.75 / 2),
        (lambda p: jnp.exp(-p[:, None] * np.arange(9)).sum(0) - 0.5 ** np.arange(9) - 1, [1, 1], 0),
    ],
)
def test_a_symmetric_start_does_not_end_at_a_saddle(residuals, start, least):
    end = minimize(squares(residuals), np.array(start, float))
    assert end.converged
    assert_allclose(end.value, least, atol=1e-10)


def test_what_has_no_answer_says_so():
    t, y = observations()
    assert minimize(DECAY, START, (t, y * np.nan)).status is Status.NON_FINITE
    asymptote = squares(lambda p: jnp.stack([jnp.exp(-p[0]), p[1] - 1, p[1] + 1]))
    assert minimize(asymptote, np.zeros(2)).status is Status.UNBOUNDED
    redundant = squares(lambda p, row: (p[0] + p[1]) * row[0] + p[2] - row[1])
    end = minimize(redundant, START, (t, y), covariance="model")
    assert end.converged and np.isnan(np.diag(end.covariance)).tolist() == [True, True, False]
    assert_allclose(end.covariance[2, 2], np.polyfit(t, y, 1, cov=True)[1][1, 1], rtol=1e-4)


@pytest.mark.parametrize(
    ("residual_fn", "data", "message"),
    [
        (3.0, None, "must be a function"),
        (lambda p, row: (p, None), np.ones(3), "arrays of residuals; got NoneType"),
        (lambda p, row: p > row, np.ones(3), "floating-point residuals"),
        (lambda p, row: p * row[:0], np.ones((3, 2)), "empty"),
        (lambda p, row: p - row[:, 0], np.ones((3, 2)), "one row"),
        (lambda p, row: p - row[0], (np.ones(3), np.ones(4)), "one length"),
        ((jnp.subtract, jnp.subtract), np.ones((2, 3)), "does not match"),
        ({"a": jnp.subtract}, {"b": np.ones(3)}, "does not match"),
    ],
)
def test_bad_input_is_named(residual_fn, data, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        minimize(squares(residual_fn), 0.0, data)


@pytest.mark.optimized
def test_a_physics_informed_network_gets_five_digits():
    equation = pinns.EQUATIONS["Poisson"]
    loss = squares((equation.inside, equation.edge))
    end = minimize(loss, pinns.layers(12), equation.points(0), max_steps=200)
    assert equation.error(end.params) < 3e-5


@pytest.mark.parametrize("rate", [0.85, 0.9])
def test_slow_linear_convergence_is_not_taken_for_rounding(float32, rate):
    # With residuals x + 1 and rate·x² + x - 1, each step nears the minimum at 0 by `rate`.
    loss = squares(lambda x, row: x + row[0] * x**2 + row[1])
    rows = np.tile(np.float32([0, rate]), 20), np.tile(np.float32([1, -1]), 20)
    fit = minimize(loss, np.float32(1), rows, bounds=(-0.05, 2.0))
    assert fit.converged
    assert abs(fit.params) < 0.002
