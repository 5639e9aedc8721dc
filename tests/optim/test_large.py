"""The large form of `adaptive_newton`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfsn
from benchmarks import large_losses
from benchmarks.problems import gaussian_loss
from examples import lectures
from jaxfsn import tracked_covariance, tracked_health
from tests.support import split

ADAPTIVE, SIZE = jaxfsn.adaptive_newton(), 150


def regression(rows, correlation=0.3):
    rng = np.random.default_rng(0)
    lags = abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
    x = rng.normal(size=(rows, SIZE)) @ np.linalg.cholesky(correlation**lags).T
    truth = rng.normal(size=SIZE)
    return x, x @ truth + rng.normal(size=rows), truth


@jax.jit
def ended(x, y, factor=1.0):
    def loss(p, batch):
        return factor * gaussian_loss(p, batch)

    return jaxfsn.run(ADAPTIVE, loss, np.zeros(SIZE), split((x, y), 32), keep="last")


def test_the_form_follows_the_number_of_parameters():
    def is_dense(size, **settings):
        return hasattr(jaxfsn.adaptive_newton(**settings).init(np.zeros(size))[0], "precision")

    assert is_dense(128) and not is_dense(129) and not is_dense(9, max_dense=8)
    assert is_dense(129, hessian_free=False) and not is_dense(2, hessian_free=True)


@pytest.mark.optimized
def test_it_nears_the_limit_in_any_units_and_its_intervals_cover():
    x, y, truth = regression(160_000)
    units = 10 ** np.random.default_rng(1).uniform(-3, 3, SIZE)
    exact = np.diag(np.linalg.inv(x.T @ x))
    for columns, factor in (np.ones(SIZE), 1.0), (units, 1e6), (1 / units, 1e-6):
        path = ended(x * columns, y, factor)
        errors = path.params * columns - truth
        assert np.sum((x @ errors) ** 2) < 2 * SIZE
        variances = np.diag(tracked_covariance(path.state)) * columns**2
        assert 0.8 < np.nanmedian(variances / exact) < 2.5
        assert np.mean(errors**2 < 1.96**2 * variances) > 0.85
        assert_allclose(tracked_covariance(path.state, diagonal=True) * columns**2, variances)


@pytest.mark.optimized
def test_it_follows_a_jump_and_says_when_it_creeps_or_lags():
    x, y, truth = regression(160_000)
    later = np.arange(len(y)) > 60_000
    assert_allclose(ended(x, y + later * x[:, 0]).params, truth + np.eye(SIZE)[0], atol=0.03)
    drifting = ended(x, y + np.linspace(0, 3, len(y)) * x.sum(1))
    assert np.mean(drifting.params - truth) > 2.8 and not tracked_health(drifting.state).settled
    creeping = ended(*regression(160_000, correlation=0.9995)[:2])
    assert np.isnan(tracked_covariance(creeping.state)).all()


@pytest.mark.optimized
def test_thousands_of_means_near_the_limit_and_few_batches_take_a_step():
    size, steps = 20_000, 4000

    def loss(p, key):
        return jnp.mean((p - 1 - jax.random.normal(key, (size,), jnp.float32)) ** 2)

    keys = jax.random.split(jax.random.PRNGKey(0), steps)
    path = jaxfsn.run(ADAPTIVE, loss, np.zeros(size, np.float32), keys, keep="last")
    assert steps * np.mean((path.params - 1) ** 2) < 1.5
    assert path.state[0].count == steps and path.state[0].gain.steps < steps / 3
    assert tracked_health(path.state).settled
    assert 0.7 < steps * np.nanmedian(tracked_covariance(path.state, diagonal=True)) < 2.5


@pytest.mark.optimized
@pytest.mark.parametrize("period", [8, 15])
def test_a_cycle_of_batches_hides_no_parameter_from_the_steps(period):
    """Each batch of the cycle has parameters of its own."""
    rng, steps = np.random.default_rng(0), 6000
    truth = rng.normal(size=(period, 20))
    turns = np.arange(steps) % period
    draws = truth[turns] + rng.normal(size=(steps, 20))

    def loss(p, batch):
        return jnp.mean((p[batch[0]] - batch[1]) ** 2)

    path = jaxfsn.run(ADAPTIVE, loss, np.zeros_like(truth), (turns, draws), keep="last")
    assert path.state[0].gain.steps < 0.8 * steps
    assert steps / period * np.mean((path.params - truth) ** 2) < 2


@pytest.mark.optimized
def test_a_pixel_that_only_a_penalty_has_touched_does_not_run_off(float32):
    rays = large_losses.rays()

    def loss(image, key):
        return rays.loss(image, key, rays.arrays)

    def last(key):
        keys = jax.random.split(key, 300)
        return jaxfsn.run(ADAPTIVE, loss, rays.start, keys, keep="last").params

    ends = jax.lax.map(last, jax.random.split(jax.random.key(0), 8))
    assert max(rays.expected(end, rays.arrays) for end in ends) < 900  # from 1,000; 834 is best


def test_a_hundred_thousand_parameters_have_variances_and_no_matrix():
    state = ADAPTIVE.init(np.zeros(100_000))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 34 * 100_000
    assert tracked_covariance(state, diagonal=True).shape == (100_000,)
    with pytest.raises(ValueError, match="diagonal=True"):
        tracked_covariance(state)


def test_it_keeps_to_where_the_loss_is_finite():
    def loss(scale, batch):
        return jnp.mean(batch / scale + jnp.log(scale))

    stream = np.random.default_rng(0).exponential(0.01, size=(1000, 8, 5))
    path = jaxfsn.run(jaxfsn.adaptive_newton(True), loss, np.ones(5), stream)
    assert path.params.min() > 0
    assert_allclose(path.params[-1], 0.01, rtol=0.1)


@pytest.mark.optimized
def test_the_lectures_example(tmp_path, float32):
    curves = lectures.compare(lengths=[3000])
    lectures.plot(curves, tmp_path)
    ours, *adams = (points[0][1] for points in curves.values())
    assert ours < min(adams) + 0.005 and (tmp_path / "lectures.png").exists()
