"""What the dense form calls settled is right, and so are its error bars."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxfsn
from benchmarks.problems import binomial_loss, gaussian_loss
from jaxfsn import tracked_covariance, tracked_health
from tests.support import split, step

ADAPTIVE, TRACKING = jaxfsn.adaptive_newton(), jaxfsn.tracking_newton()


def distance(params, batch):
    return jnp.mean((params - batch) ** 2) / 2


def standard_errors(path):
    return tracked_covariance(path.state, diagonal=True) ** 0.5


@pytest.mark.parametrize(("order", "factor"), [("drawn", 26), ("shuffled", 25), ("given", 25)])
def test_error_bars_do_not_shrink_with_epochs(order, factor):
    y, key = np.random.default_rng(0).normal(size=1000), jax.random.key(0)
    batches = jaxfsn.draw_batches(key, y, 20, 1250, replace=order == "drawn")
    if order == "given":
        batches = jaxfsn.index_batches(y, np.tile(np.arange(1000).reshape(50, 20), (25, 1)))
    path = jaxfsn.run(ADAPTIVE, distance, 0.0, batches, keep="last")
    assert_allclose(standard_errors(path), y.std() * (factor / 25_000) ** 0.5, rtol=0.15)


def test_tracking_newton_has_the_error_bars_of_a_sum_of_squares():
    y = 7 * np.random.default_rng(0).normal(size=(400, 20))
    path = jaxfsn.run(TRACKING, jaxfsn.squares(lambda p, row: p - row), 0.0, y, keep="last")
    assert_allclose(standard_errors(path), 7 / y.size**0.5, rtol=0.15)


def test_tracking_newton_does_not_freeze_after_a_far_start():
    y = 50 + 3 * np.random.default_rng(0).normal(size=(500, 4))

    def loss(p, y):
        return distance(p[0], y) * jnp.exp(-2 * p[1]) + p[1]

    path = jaxfsn.run(TRACKING, loss, np.zeros(2), y, keep="last")
    assert_allclose(path.params, [y.mean(), np.log(y.std())], rtol=0.01, atol=0.06)


def test_a_chosen_memory_is_settled_and_has_its_own_error_bars():
    y = np.random.default_rng(0).normal(size=(4000, 16))
    path = jaxfsn.run(jaxfsn.tracking_newton(forgetting=0.01), distance, 0.0, y, keep="last")
    assert_allclose(standard_errors(path), (0.01 / 2 / 16) ** 0.5, rtol=0.25)


def test_a_long_float32_run_far_from_zero_keeps_its_history(float32):
    y = np.float32(100 + np.random.default_rng(0).normal(size=(100_000, 8)))
    path = jaxfsn.run(ADAPTIVE, distance, 0.0, y, keep="last")
    assert_allclose(standard_errors(path), y.size**-0.5, rtol=0.3)
    assert abs(path.params - y.mean(dtype=float)) < 2 * y.size**-0.5


def test_sorted_labels_are_not_called_settled():
    def settled(key):
        column, noise = jax.random.normal(key, (2, 4000))
        order = jnp.argsort(column + 1.8 * noise > 0, stable=True)
        x = jnp.column_stack([jnp.ones(4000), column])
        batches = split((x[order], 1.0 * (column + 1.8 * noise > 0)[order]), 20)
        return tracked_health(jaxfsn.run(ADAPTIVE, binomial_loss, np.zeros(2), batches).state)

    assert not lax.map(settled, jax.random.split(jax.random.key(0), 20)).settled.any()


def test_a_jump_is_followed_in_a_column_whose_spread_has_fallen():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6000, 1, 3))
    x[:1000, :, 0] *= 100
    y = x.sum(-1) + 0.1 * rng.normal(size=(6000, 1))
    y[1000:] += 2 * x[1000:, :, 0]
    path = jaxfsn.run(ADAPTIVE, gaussian_loss, np.zeros(3), (x, y), keep="last")
    assert_allclose(path.params, [3, 1, 1], atol=0.05)


@pytest.mark.optimized
def test_a_policy_whose_rollouts_were_collected_before_the_update():
    best = np.array([1.0, -2])

    def advance(carry, key):
        draws = jax.random.normal(key, (32, 3))
        seen, actions = draws[:, :2], draws[:, :2] @ carry[0] + draws[:, 2] / 2
        costs = (actions - seen @ best) ** 2

        def surrogate(gains):
            return -2 * jnp.mean((costs - costs.mean()) * (actions - seen @ gains) ** 2)

        updates, state = step(ADAPTIVE, surrogate, *carry)
        return (carry[0] + updates, state), None

    def trained(trial):
        key, start = trial
        return lax.scan(advance, (start, ADAPTIVE.init(start)), jax.random.split(key, 1000))[0]

    # From the last starts, the gradient's noise all but hides its mean.
    starts = np.repeat([[0.0, 0], [100, 0]], [300, 20], axis=0)
    gains, states = lax.map(trained, (jax.random.split(jax.random.key(0), len(starts)), starts))
    is_near, settled = abs(gains - best).max(1) < 0.1, tracked_health(states).settled
    assert is_near[:10].all() and settled[:10].sum() >= 8
    assert is_near[:300].mean() > 0.98 and not (settled & ~is_near)[:300].any()
    assert (settled & ~is_near)[300:].mean() <= 0.25


@pytest.mark.parametrize(
    ("loss", "is_doubted"),
    [
        (lambda p, y: jnp.linalg.solve(jnp.exp(p) * jnp.eye(1), y[None] ** 2).mean() + p, False),
        (lambda p, y: jnp.mean(jnp.stack([p - y, y - p]).max(0)), True),
    ],
    ids=["solve", "max pooling"],
)
def test_a_hessian_is_doubted_for_what_the_gradient_does(loss, is_doubted):
    path = jaxfsn.run(ADAPTIVE, loss, 1.0, np.random.default_rng(0).normal(size=(500, 16)))
    assert path.state[0].is_doubted == is_doubted and abs(path.params[-1]) < 0.07


@pytest.mark.optimized
def test_a_drifting_network_takes_few_hessians(float32):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 32, 4))
    y = np.sin(x[..., 0] + np.arange(3000)[:, None] / 300) + 0.1 * rng.normal(size=(3000, 32))
    start = rng.normal(size=(4, 16)) / 2, np.zeros(16), rng.normal(size=16) / 4, 0.0

    def loss(p, batch):
        return distance(jnp.tanh(batch[0] @ p[0] + p[1]) @ p[2] + p[3], batch[1])

    path = jaxfsn.run(ADAPTIVE, loss, start, (x, y), keep="last")
    assert path.state[0].full_steps < 300 and path.info.loss[-300:].mean() < 0.1
