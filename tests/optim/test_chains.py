"""The filter among other links of an optax chain: each row of the table in `ecosystem.md`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxfsn
from benchmarks.problems import gaussian_loss
from tests.support import split

TRUTH = np.array([3.0, -2, 1, 0])
FORMS = {"dense": False, "large": True}


@pytest.fixture(params=FORMS)
def newton(request):
    return jaxfsn.adaptive_newton(FORMS[request.param])


def table(rows=48_000):
    """Two columns are correlated, and the last repeats the first."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 3)) @ np.array([[1, 0.8, 0], [0, 0.6, 0.3], [0, 0, 1]])
    x = np.column_stack([x, x[:, 0]])
    return x, x @ TRUTH + 0.3 * rng.normal(size=rows)


def ended(optimizer, data, start=(1.0, 1.0, 1.0, -1.0), loss=gaussian_loss):
    start = np.array(start) if isinstance(start, tuple) else start
    return jaxfsn.run(optimizer, loss, start, split(data, 32), keep="last")


def assert_same_fit(params, exact, x, atol=0.01):
    """Of repeated columns, only the sum is determined. A standard error is 0.003."""
    assert np.sqrt(np.mean((x @ (params - exact)) ** 2)) < atol


def least_squares(x, y):
    return np.linalg.lstsq(x, y)[0]


@pytest.mark.parametrize("decay", [1e-2, 1.0])
def test_weight_decay_before_reaches_the_ridge_fit(newton, decay):
    x, y = table()
    path = ended(optax.chain(optax.add_decayed_weights(decay), newton), (x, y))
    exact = np.linalg.solve(x.T @ x + len(x) * decay * np.eye(4), x.T @ y)
    assert_allclose(path.params, exact, atol=0.02)


def test_a_masked_decay_counts_in_the_error_bars():
    x, y = table()
    decay = optax.add_decayed_weights(0.5, {"free": False, "shrunk": True})
    path = ended(
        optax.chain(decay, jaxfsn.adaptive_newton()),
        (x, y),
        {"free": np.zeros(1), "shrunk": np.zeros(3)},
        lambda p, batch: gaussian_loss(jnp.append(p["free"], p["shrunk"]), batch),
    )
    inverse = np.linalg.inv(x.T @ x + len(x) * np.diag([0, 0.5, 0.5, 0.5]))
    exact = inverse @ x.T @ y
    assert_allclose(np.append(*path.params.values()), exact, atol=0.01)
    scores = x * (x @ exact - y)[:, None]
    variances = np.diag(inverse @ np.cov(scores.T) @ inverse) * len(x)
    assert_allclose(np.diag(jaxfsn.tracked_covariance(path.state))[:3], variances[:3], rtol=0.3)


def test_weight_decay_before_does_not_blow_up_a_network(newton, float32):
    rng = np.random.default_rng(0)
    start = np.float32(rng.normal(size=(4, 16)) / 2), np.float32(rng.normal(size=16) / 4)
    x = rng.normal(size=(6400, 4))
    loss = jaxfsn.squares(lambda p, row: jnp.tanh(row[0] @ p[0]) @ p[1] - row[1])
    data = x, np.tanh(x[:, 0]) + 0.1 * rng.normal(size=len(x))
    path = ended(optax.chain(optax.add_decayed_weights(1e-2), newton), data, list(start), loss)
    assert loss(path.params, data) < 0.01 and abs(path.params[0]).max() < 2


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (optax.clip_by_global_norm(0.3), optax.identity()),
        (optax.identity(), optax.clip(0.02)),
        (optax.identity(), optax.clip_by_global_norm(0.05)),
        (
            optax.identity(),
            optax.scale_by_schedule(optax.warmup_cosine_decay_schedule(0, 1, 9, 1500)),
        ),
    ],
    ids=["clip before", "clip after", "norm after", "schedule"],
)
def test_clipping_and_schedules_leave_the_minimum_where_it_is(newton, before, after):
    x, y = table()
    assert_same_fit(
        ended(optax.chain(before, newton, after), (x, y)).params, least_squares(x, y), x
    )


def test_a_schedule_that_ends_at_zero_leaves_the_error_bars(float32):
    x, y = table()
    decay = optax.scale_by_schedule(optax.cosine_decay_schedule(1, 1500))
    path = ended(optax.chain(jaxfsn.adaptive_newton(), decay), (x[:, :3], y), np.zeros(3))
    exact = 0.3**2 * np.diag(np.linalg.inv(x[:, :3].T @ x[:, :3]))
    assert_allclose(np.diag(jaxfsn.tracked_covariance(path.state)), exact, rtol=0.3)


def test_a_mask_after_reaches_the_minimum_over_the_rest(newton):
    (x, y), free = table(), np.array([True, False, True, False])
    path = ended(optax.chain(newton, optax.stateless(lambda u, _: u * free)), (x, y))
    assert_array_equal(path.params[~free], [1, -1])
    assert_allclose(path.params[free], least_squares(x[:, free], y - x[:, 1] + x[:, 3]), atol=0.03)
    variances = jaxfsn.tracked_covariance(path.state, diagonal=True)
    assert (variances[free] > 0).all() and not variances[~free].any()


def test_a_parameter_that_is_released_catches_up(newton):
    def thawing(updates, count, _=None):
        return updates.at[1].multiply(count > 300), count + 1

    x, y = table()
    optimizer = optax.chain(newton, optax.GradientTransformation(lambda _: 0, thawing))
    assert_same_fit(ended(optimizer, (x, y)).params, least_squares(x, y), x)


def test_a_projection_after_reaches_the_constrained_minimum(newton):
    x, y = table()
    path = ended(optax.chain(newton, optax.keep_params_nonnegative()), (x, y), (1.0, 1, 1, 1))
    assert_same_fit(path.params, scipy.optimize.nnls(x, y)[0], x, atol=0.03)


def test_a_projection_that_couples_the_parameters_is_not_called_settled(newton):
    onto_ball = optax.stateless(lambda u, p: optax.projections.projection_l2_ball(p + u) - p)
    x, y = table()
    path = ended(optax.chain(newton, onto_ball), (x[:, :3], y), np.zeros(3))
    assert not jaxfsn.tracked_health(path.state).settled


def test_flatten_and_partition(newton):
    def loss(p, batch):
        return gaussian_loss(jnp.append(p["a"], p["b"]), batch)

    (x, y), start = table(), {"a": np.zeros(3), "b": np.ones(1)}
    labels = {"a": "newton", "b": "frozen"}
    parts = optax.partition({"newton": newton, "frozen": optax.set_to_zero()}, labels)
    for optimizer in optax.flatten(newton), parts:
        params = ended(optimizer, (x, y), start, loss).params
        assert_same_fit(np.append(params["a"], params["b"]), least_squares(x, y), x)


@pytest.mark.parametrize("factory", [jaxfsn.adaptive_newton, jaxfsn.tracking_newton])
def test_multi_steps_gives_the_fit_and_the_error_bars_of_all_rows(factory):
    x, y = table()
    path = ended(optax.MultiSteps(factory(), 4), (x, y))
    assert_same_fit(path.params, least_squares(x, y), x)
    exact = 0.3**2 * np.diag(np.linalg.inv(x[:, :3].T @ x[:, :3]))
    variances = np.diag(jaxfsn.tracked_covariance(path.state))
    assert_allclose(variances[1:3], exact[1:], rtol=0.35)
    assert np.isnan(variances[[0, 3]]).all()


def test_multi_steps_around_the_large_form():
    x, y = table()
    path = ended(optax.MultiSteps(jaxfsn.adaptive_newton(True), 2), (x, y))
    assert_same_fit(path.params, least_squares(x, y), x)


def test_empty_batches_change_nothing(newton):
    x, y = split(table(12_800), 32)
    places = np.sort(np.random.default_rng(0).integers(0, 400, 3000))
    padded = np.insert(x, places, 0, 0), np.insert(y, places, 0, 0)
    clean, path = (jaxfsn.run(newton, gaussian_loss, np.ones(4), b) for b in ((x, y), padded))
    assert_allclose(path.params[-1], clean.params[-1], atol=1e-9)
    assert path.state[0].count == 400 and not path.info.skipped.any()


def test_a_loss_in_float16_is_fitted(newton, float32):
    def loss(p, batch):
        fitted = batch[0].astype(jnp.float16) @ p.astype(jnp.float16)
        return jnp.mean((fitted.astype(jnp.float32) - batch[1]) ** 2) / 2

    x, y = table()
    x = x[:, :3] * [500, 1, 1]
    assert_same_fit(ended(newton, (x, y), np.zeros(3), loss).params, least_squares(x, y), x, 0.02)


def test_kronecker_newton_freezes_entries_between_two_masks():
    rng = np.random.default_rng(0)
    x, free = table()[0][:, :3], np.array([[1, 0], [0, 1], [1, 1]], bool)
    y = x @ rng.normal(size=(3, 2)) * 3 + 0.3 * rng.normal(size=(len(x), 2))
    mask = optax.stateless(lambda u, _: u * free)
    optimizer = optax.chain(mask, jaxfsn.kronecker_newton(1500), mask)
    params = ended(optimizer, (x, y), np.zeros((3, 2))).params
    for column, kept in enumerate(free.T):
        assert_allclose(params[kept, column], least_squares(x[:, kept], y[:, column]), atol=0.05)
    assert not params[~free].any()


def test_an_injected_kronecker_newton_needs_no_parameters_unless_it_decays():
    def updates(decay):
        optimizer = optax.inject_hyperparams(jaxfsn.kronecker_newton)(9, weight_decay=decay)
        return jax.jit(optimizer.update)(np.ones(2), optimizer.init(np.ones(2)))[0]

    assert (updates(0.0) < 0).all() and np.isnan(updates(0.1)).all()
