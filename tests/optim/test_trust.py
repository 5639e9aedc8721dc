"""`adaptive_newton` is right on awkward losses, or `tracked_health` says that it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxfsn
from benchmarks import objectives, population
from benchmarks.problems import gaussian_loss
from jaxfsn import tracked_covariance, tracked_health
from tests.support import split, step, synthetic

ADAPTIVE = jaxfsn.adaptive_newton()


def distance(params, batch):
    return jnp.mean((params - batch) ** 2) / 2


def ends(loss_fn, start, streams):
    """The last parameters and their variances, for each stream."""

    def one(batches):
        path = jaxfsn.run(ADAPTIVE, loss_fn, start, batches, keep="last")
        return path.params, jnp.diag(tracked_covariance(path.state))

    return jax.jit(lambda streams: lax.map(one, streams))(streams)


@pytest.mark.optimized
@pytest.mark.parametrize("kind", ["logistic", "gaussian", "growth", "quantile", "coins", "moments"])
def test_a_slice_of_the_population(kind):
    outcomes = [population.outcome(kind, 2, index) for index in range(16)]
    scores, settled = (np.array(a) for a in zip(*(each[1:3] for each in outcomes), strict=True))
    assert np.median(scores) < 2.5 and (scores > 100).sum() <= 2
    assert (scores[settled] < 100).all() and settled.sum() >= 11
    assert np.concatenate([each.covered for each in outcomes]).mean() > 0.75


def test_a_rare_label_is_not_forgotten_between_its_events(float32):
    labels = np.random.default_rng(0).random((6, 2500, 20)) < 2e-3
    odds, _ = ends(lambda p, y: jnp.mean(jax.nn.softplus(p) - y * p), 0.0, np.float32(labels))
    assert_allclose(odds, np.log(labels.mean((1, 2))), atol=0.4)  # a standard error is 0.1


def test_a_median_beside_a_tiny_ridge_and_its_standard_error():
    streams = 7 + np.random.default_rng(0).laplace(size=(8, 1000, 16))
    medians, variances = ends(lambda p, y: jnp.mean(abs(y - p)) + 1e-9 * p**2, 0.0, streams)
    assert_allclose(medians, 7, atol=4 / np.sqrt(16_000))
    assert 0.7 < np.median(variances) * 16_000 < 5


def test_a_score_function_gradient_and_a_frozen_parameter():
    def surrogate(p, noise):
        actions = lax.stop_gradient(p[0] + noise)
        costs = (actions - 4 - lax.stop_gradient(p[1])) ** 2
        return -jnp.mean((costs - 1) * (actions - p[0]) ** 2) / 2

    params, _ = ends(surrogate, jnp.ones(2), np.random.default_rng(0).normal(size=(6, 600, 16)))
    assert_allclose(params[:, 0], 5, atol=0.1)
    assert (params[:, 1] == 1).all()


def test_a_weak_direction_is_not_held_back_by_the_damping():
    rng = np.random.default_rng(0)
    x = np.vander(rng.uniform(95, 105, 16_000), 3)
    y = (x[:, 1] - 100) ** 2 / 10 + rng.normal(size=16_000)
    end = jaxfsn.run(ADAPTIVE, gaussian_loss, np.zeros(3), split((x, y), 16), keep="last")
    gap = x @ (end.params - np.linalg.lstsq(x, y)[0])
    assert gap @ gap < 30 and tracked_health(end.state).settled  # the sampling error is 3


@pytest.mark.optimized
@pytest.mark.parametrize("as_squares", [False, True])
def test_intervals_in_a_curved_valley(as_squares):
    def residual(p, row):
        return p[0] * jnp.exp(-p[1] * row[0]) + p[2] * jnp.sin(row[0]) + p[3] - row[1]

    rng, truth = np.random.default_rng(0), np.array([2, 0.7, 0.5, 1])
    times = rng.uniform(0, 5, (50, 2000, 32))
    streams = times, residual(truth, (times, rng.normal(size=times.shape) / 2))
    loss_fn = jaxfsn.squares(residual) if as_squares else lambda *a: jnp.mean(residual(*a) ** 2)
    params, variances = ends(loss_fn, jnp.array([1, 1.5, 0, 0]), streams)
    assert np.isfinite(variances).mean() > 0.85
    assert ((params - truth) ** 2 > 1.96**2 * variances).mean() < 0.15


def test_a_ruinous_batch_is_forgotten_whole():
    stream = np.random.default_rng(0).normal(size=(600, 8))
    weights = np.where(np.arange(600) == 5, 1e30, 1)
    stream[5] += 50
    path = jaxfsn.run(ADAPTIVE, lambda p, b: b[1] * distance(p, b[0]), 0.0, (stream, weights))
    assert abs(path.params[-1]) < 0.1 and tracked_health(path.state).settled


@pytest.mark.parametrize("factory", [jaxfsn.adaptive_newton, jaxfsn.tracking_newton])
@pytest.mark.parametrize("hessian_free", [False, True])
def test_health_in_a_chain_and_under_vmap(factory, hessian_free):
    optimizer = optax.chain(optax.clip(1e9), factory(hessian_free))
    still = np.random.default_rng(0).normal(size=(300, 8))
    streams = np.stack([still, still + np.arange(300)[:, None], still * np.nan])

    def state_after(stream):
        return jaxfsn.run(optimizer, distance, 0.0, stream, keep="last").state

    states = jax.jit(jax.vmap(state_after))(streams)
    health = jax.jit(jax.vmap(tracked_health))(states)
    assert (
        health.settled.tolist() == tracked_health(states).settled.tolist() == [True, False, False]
    )
    assert "1 of 3: Settled" in health.message and "not finite" in health.message
    assert "Too early" in tracked_health(optimizer.init(0.0)).message


def test_no_covariance_is_given_for_what_is_not_known(float32):
    x, y = synthetic("gaussian", 8000).data
    designs = np.stack([x, x[:, [0, 1, 1]], x + np.array([0, 0, 3000]), x, 1e9 * x])
    responses = np.stack([y, y, y, y + np.arange(8000) / 8, 1e9 * y])
    streams = jax.vmap(lambda *data: split(data, 16))(designs, responses)
    params, variances = ends(gaussian_loss, jnp.zeros(3), streams)
    assert_allclose(variances[0], 1 / 8000, rtol=0.3)
    assert np.isnan(variances[1]).tolist() == [False, True, True]
    assert not (variances < 0).any() and np.isnan(variances[3]).all()
    assert_allclose(params[4], params[0], atol=0.02)  # although its squares overflow


def test_run_warns_of_a_runaway_and_not_of_a_drift():
    noise = np.random.default_rng(0).normal(size=(300, 4))
    jaxfsn.run(ADAPTIVE, distance, 0.0, noise + np.arange(300)[:, None])
    with pytest.warns(RuntimeWarning, match="run off|contradict"):
        jaxfsn.run(ADAPTIVE, lambda p, b: -jnp.log1p(p**2) * (1 + b.mean() / 10), 1.0, noise)


@pytest.mark.parametrize("factory", [jaxfsn.adaptive_newton, jaxfsn.tracking_newton])
def test_replicas_on_a_named_vmap_axis_take_the_step_of_the_whole_batch(factory):
    rows = np.random.default_rng(0).normal(size=(3, 4))

    def replica(own):
        def value_fn(p):
            return lax.pmean(distance(p, own), "rows")

        return step(factory(), value_fn, 1.0, batch_size=12)[0]

    whole, _ = step(factory(), lambda p: distance(p, rows), 1.0, batch_size=12)
    assert_allclose(jax.vmap(replica, axis_name="rows")(rows), whole)


def test_a_forward_derivative_leaves_constants_alone():
    stream = np.random.default_rng(0).normal(size=(5, 3)), np.tile([0.0, 1, 4], (5, 1))

    def end(pull):
        def loss_fn(p, batch):
            return jnp.mean(jnp.sqrt(batch[1]) * (p - batch[0]) ** 2) + (p - pull) ** 2

        return jaxfsn.run(ADAPTIVE, loss_fn, 0.0, stream).params[-1]

    assert_allclose(jax.jvp(end, (1.0,), (1.0,))[1], (end(1.001) - end(0.999)) / 0.002, rtol=1e-3)


def test_a_misnamed_keyword_gets_its_own_advice():
    with pytest.raises(TypeError, match=r"needs rows.*given: batch"):
        ADAPTIVE.update(
            jnp.ones(2),
            ADAPTIVE.init(jnp.ones(2)),
            jnp.ones(2),
            value_fn=lambda p, rows: 0.0,
            batch=1,
        )


def _message(optimizer, loss_fn, start, stream):
    final = jax.jit(lambda stream: jaxfsn.run(optimizer, loss_fn, start, stream, keep="last").state)
    return tracked_health(final(stream)).message


def test_each_finding_has_its_own_advice():
    noise, tracking = np.random.default_rng(0).normal(size=(1000, 8)), jaxfsn.tracking_newton()
    steps = np.arange(1000)[:, None]
    assert "one way" in _message(ADAPTIVE, distance, 0.0, noise + steps)
    assert "forgotten" in _message(
        ADAPTIVE, distance, 0.0, noise + 9 * (steps // 30 % 2) * (steps < 965)
    )
    assert "redundant" in _message(ADAPTIVE, lambda p, b: distance(p.sum(), b), jnp.zeros(2), noise)
    assert "one way" in _message(tracking, distance, 0.0, noise + steps / 100)
    assert "Settled" in _message(tracking, distance, 0.0, 100 * noise)
    heavy = noise[:24], np.where(np.arange(24) == 20, 100, 1)  # early, when every step is full
    assert "A few batches" in _message(
        ADAPTIVE, lambda p, b: b[1] * distance(p, 0 * b[0]), 0.0, heavy
    )


@pytest.mark.optimized
@pytest.mark.parametrize("times_log", [lambda y, rate: y * jnp.log(rate), jax.scipy.special.xlogy])
def test_a_batch_with_no_events_adds_no_curvature_to_a_rate(times_log):
    counts = np.random.default_rng(0).poisson(0.03, (60, 600, 32)).astype(float)
    rates, variances = ends(lambda p, y: jnp.mean(p - times_log(y, p)), 1.0, counts)
    assert np.mean(abs(rates - 0.03) < 1.96 * variances[:, 0] ** 0.5) > 0.8
    assert_allclose(np.nanmedian(variances), 0.03 / counts[0].size, rtol=0.3)


@pytest.mark.optimized
def test_a_custom_rule_that_hides_its_kink_still_finds_the_median():
    size = jax.custom_jvp(jnp.abs)
    size.defjvp(lambda x, t: (size(*x), jnp.sign(*x) * t[0]))
    draws = 5000 + 1000 * np.random.default_rng(0).laplace(size=(20, 600, 8))
    medians, _ = ends(lambda p, y: size(p - y).mean(), 0.0, draws)
    assert np.mean((medians - 5000) ** 2) < 3 * 1000**2 / draws[0].size


def test_a_step_that_raises_the_loss_onto_a_plateau_is_not_taken_for_its_slopes():
    """With the knee far below every row, the curve is zero whatever the parameters."""
    objective = objectives.power_law()

    def first_knee(key):
        batches = jaxfsn.draw_batches(key, objective.rows, 64, 1)
        return jaxfsn.run(jaxfsn.adaptive_newton(), objective.loss, np.ones(3), batches).params[
            0, 2
        ]

    assert jax.lax.map(first_knee, jax.random.split(jax.random.key(0), 200)).min() > -15
