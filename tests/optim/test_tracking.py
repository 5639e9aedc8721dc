"""The tracking filter and the robust Algorithm 2."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxfsn
from benchmarks import large, problems
from tests.support import VARIANTS, memory_of, split, step, synthetic


def one_pass(optimizer, problem, batch_size, shuffles):
    @jax.jit
    def final(key, data):
        batches = jaxfsn.draw_batches(key, data, batch_size, replace=False)
        start = jnp.zeros(data[0].shape[1])
        return jaxfsn.run(optimizer, problem.loss, start, batches, keep="last").params

    return [problem.excess(final(jax.random.key(s), problem.data)) for s in range(shuffles)]


@pytest.mark.parametrize("name", ["fertility", "diamonds", "randhie", "default"])
@pytest.mark.parametrize("batch_size", [64, 1024])
def test_one_pass_over_real_data(name, batch_size):
    excess = one_pass(jaxfsn.tracking_newton(), problems.load(name), batch_size, 5)
    assert np.median(excess) <= 0.3 and max(excess) <= 1


@pytest.mark.parametrize("name", ["fertility", "randhie"])
def test_one_pass_in_float32(name, float32):
    assert np.median(one_pass(jaxfsn.tracking_newton(), problems.load(name), 64, 3)) <= 0.1


@pytest.mark.optimized
def test_one_pass_with_rare_levels_and_batches_smaller_than_d():
    flights, rows = problems.load("flights"), np.random.default_rng(0).permutation(327_009)[:60_000]
    problem = problems.Problem("binomial", flights.x[rows], flights.y[rows])
    assert max(one_pass(jaxfsn.tracking_newton(), problem, 64, 3)) < 1


def test_one_pass_with_extreme_rows():
    assert np.median(one_pass(jaxfsn.tracking_newton(), problems.load("movies"), 256, 5)) < 10


@pytest.mark.optimized
@pytest.mark.parametrize("name", problems.NAMES[:5])
def test_robust_algorithm_2_on_real_data(name):
    problem = problems.load(name)
    excess = one_pass(jaxfsn.filtered_newton(robust=True), problem, 256, 3)
    assert max(excess) < 0.02 * problem.excess(0 * problem.optimum)


@pytest.mark.parametrize("name", ["robust", "tracking", "adaptive"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_path_does_not_depend_on_units(name, family):
    problem = synthetic(family, size=5)
    problem.x[:, -1] = np.arange(2000) % 400 == 399  # a level that most batches miss

    @jax.jit
    def path(columns, factor):
        batches = split((problem.x * columns, problem.y), 50)
        run = jaxfsn.run(
            VARIANTS[name](), lambda *a: factor * problem.loss(*a), np.zeros(5), batches
        )
        return run.params * columns

    expected, rng = path(np.ones(5), 1.0), np.random.default_rng(0)
    for _ in range(5):
        columns = 10 ** rng.uniform(-6, 6, 5) * rng.choice([-1, 1], 5)
        assert_allclose(path(columns, 10 ** rng.uniform(-8, 8)), expected, atol=1e-7)


def test_unequal_batches_give_least_squares_and_its_curvature():
    problem, optimizer = synthetic("gaussian", 900), jaxfsn.tracking_newton()

    @jax.jit
    def train(params, state, batch):
        size = len(batch[1])
        updates, state = step(
            optimizer, lambda p: problem.loss(p, batch), params, state, batch_size=size
        )
        return params + updates, state

    params = jnp.zeros(3)
    state = optimizer.init(params)
    for rows in np.split(np.arange(900), np.cumsum([10, 290] * 3)[:-1]):
        params, state = train(params, state, (problem.x[rows], problem.y[rows]))
    assert_allclose(params, problem.optimum, atol=1e-4)
    assert_allclose(state[0].precision, problem.x.T @ problem.x)


def test_there_is_no_covariance_after_one_batch_or_without_a_filter():
    _, state = step(jaxfsn.tracking_newton(), jnp.square, 1.0)
    assert np.isnan(jaxfsn.tracked_covariance(state)).all()
    with pytest.raises(ValueError, match="no tracking_newton"):
        jaxfsn.tracked_covariance(optax.adam(1).init(1.0))


def test_constant_forgetting_is_an_exponential_average():
    stream = np.repeat([0.0, 1.0], 50)[:, None]
    optimizer = jaxfsn.tracking_newton(forgetting=0.1)
    path = jaxfsn.run(optimizer, lambda p, b: jnp.mean((p - b) ** 2), 0.0, stream)
    assert_allclose(
        path.params[59], np.average(stream[:60, 0], weights=0.9 ** -np.arange(60)), 1e-4
    )
    with pytest.raises(ValueError, match="forgetting"):
        jaxfsn.tracking_newton(forgetting=1)


def test_duplicate_columns_do_not_drift_in_a_long_float32_run(float32):
    problem = synthetic("binomial", 64_000)
    x = np.column_stack([problem.x, 1 - problem.x[:, 1]])
    path = jaxfsn.run(
        jaxfsn.tracking_newton(), problem.loss, np.zeros(4), split((x, problem.y), 16)
    )
    assert_allclose(x @ path.params[-1], problem.x @ problem.optimum, atol=0.02)
    assert abs(path.params[-1, 0] - path.params[200, 0]) < 0.015


@pytest.mark.optimized
def test_hessian_free_nears_the_minimum_on_insteval():
    loss, start, data = large.insteval()
    batches = jaxfsn.draw_batches(jax.random.key(0), data, 256, 4000, replace=False)
    path = jaxfsn.run(jaxfsn.tracking_newton(hessian_free=True), loss, start, batches, keep="last")
    assert loss(path.params, data) < 0.6  # from 0.693, where the minimum is 0.596


@pytest.mark.parametrize("name", ["tracking_free", "adaptive_free", "filtered_free"])
def test_a_million_parameters_need_linear_memory(name):
    def final(params, batches):
        return jaxfsn.run(
            VARIANTS[name](), lambda p, b: jnp.cosh(p[b] - 1).mean(), params, batches, keep="last"
        )

    shapes = jax.ShapeDtypeStruct((10**6,), float), jax.ShapeDtypeStruct((9, 256), int)
    memory = memory_of(jax.jit(final).lower(*shapes))
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 1.5e9


def standard_errors_off(loss, start, data, best, stderr):
    batches = jaxfsn.draw_batches(jax.random.key(0), data, 200, replace=False)
    end = jaxfsn.run(jaxfsn.tracking_newton(), loss, start, batches, keep="last").params
    return jnp.max(abs(end - best) / stderr)


def test_one_pass_with_a_free_scale_far_from_its_start():
    problem = synthetic("gaussian", 10_000)
    spread = np.std(problem.residuals(problem.optimum))

    def loss(p, batch):
        return problem.loss(p[1:], batch) * jnp.exp(-2 * p[0]) + p[0]

    @jax.jit
    def off(scale):
        best = jnp.append(jnp.log(scale * spread), scale * problem.optimum)
        stderr = jnp.array([0.7, scale, scale, scale]) / 100
        return standard_errors_off(loss, np.zeros(4), (problem.x, scale * problem.y), best, stderr)

    assert max(map(off, [1e-3, 30.0, 1e3, 1e6])) < 1


def test_one_pass_from_a_saturated_start():
    problem = synthetic("binomial", 10_000)
    stderr = np.sqrt(np.diag(np.linalg.inv(problem.hessian(problem.optimum)))) / 100
    off = jax.jit(
        lambda s: standard_errors_off(problem.loss, s, problem.data, problem.optimum, stderr)
    )
    assert max(off(np.array([level, 1, 0])) for level in (-30.0, 80.0, 400.0)) < 2


def test_one_pass_of_a_robust_loss_on_widely_spread_data():
    x, y = synthetic("gaussian", 10_000).data
    median = sm.QuantReg(y + 9, x).fit()

    @jax.jit
    def off(scale):
        loss = lambda p, b: optax.huber_loss(b[0] @ p, b[1]).mean()  # noqa: E731
        best, stderr = scale * median.params, scale * median.bse
        return standard_errors_off(loss, np.zeros(3), (x, scale * (y + 9)), best, stderr)

    assert max(map(off, [1e2, 1e4, 1e7])) < 3


def test_a_relu_network_never_rises_far(float32):
    rng = np.random.default_rng(0)
    x = rng.random((2560, 200)) ** np.geomspace(1, 3000, 200)  # some inputs are nearly always zero
    data = x, np.argmax((x - x.mean(0)) @ rng.normal(size=(200, 5)), 1)
    start = rng.normal(size=(200, 48)) / 14, np.zeros(48), rng.normal(size=(48, 5)) / 7

    def loss(p, batch):
        logits = jax.nn.relu(batch[0] @ p[0] + p[1]) @ p[2]
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    batches = jaxfsn.draw_batches(jax.random.key(0), data, 128, 400, replace=False)
    path = jaxfsn.run(VARIANTS["tracking_free"](), loss, start, batches, keep="last")
    assert path.info.loss.max() < 2 * path.info.loss[0]
    assert loss(path.params, data) < 0.5 * loss(start, data)


@pytest.mark.parametrize(("family", "effect"), [("poisson", -3), ("binomial", -4), ("gamma", -3)])
def test_one_pass_with_a_group_of_low_rate(family, effect):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = np.column_stack([rng.normal(size=30_000), rng.random(30_000) < 1 / 3])
        rate = np.exp(x @ [0.3, effect])
        y = {
            "poisson": rng.poisson(rate),
            "binomial": rng.binomial(1, rate / (1 + rate)),
            "gamma": rng.exponential(rate),
        }[family]
        exact = jaxfsn.glm.fit(x, y, family)
        streamed = jaxfsn.glm.fit(zip(np.split(x, 30), np.split(y, 30), strict=True), family=family)
        assert np.max(abs(streamed.coef - exact.coef) / exact.stderr) < 1


def test_curvature_that_rises_in_one_group_and_falls_in_another_is_noticed():
    # From the pooled rate, the two groups' errors cancel in the slope along the first step.
    group = np.arange(256) % 3 == 0
    x = np.column_stack([np.ones(256), group])
    y = np.where(group, np.exp(-3), 1.0)
    start, loss = np.array([np.log(y.mean()), 0]), jaxfsn.glm.poisson.loss
    updates, _ = step(jaxfsn.tracking_newton(), lambda p: loss(p, (x, y)), start, batch_size=256)
    assert_allclose(start + updates, [0, -3], atol=0.05)


def test_a_history_that_is_concave_does_not_send_the_parameters_away():
    optimizer, loss = jaxfsn.tracking_newton(), lambda p: jnp.sum(jnp.sin(p))
    state, scaling = optimizer.init(jnp.zeros(2))
    precision = jnp.array([[1.0, 1.1], [1.1, 1.0]])
    state = state._replace(count=jnp.int32(9), precision=precision, rows=jnp.array(9.0))
    state = state._replace(spread=jnp.full(2, 1 / 3), floor=jnp.full(2, 0.01))
    updates, _ = step(optimizer, loss, jnp.array([-1.0, 0.5]), (state, scaling), batch_size=1)
    assert abs(updates).max() < 100
