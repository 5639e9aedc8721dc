import chex
import jax
import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

from jaxfsn import dkf
from tests.support import random_covariance

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("size", [1, 3, 6])
def test_linear_gaussian_observations_give_the_kalman_filter(size):
    rng = np.random.default_rng(size)
    a = rng.normal(size=(size, size))
    a *= 0.95 / np.abs(np.linalg.eigvals(a)).max()
    gamma, noise = random_covariance(rng, size), random_covariance(rng, size + 1)
    h = rng.normal(size=(size + 1, size))
    model, s = dkf.model(a, gamma), solve_discrete_lyapunov(a, gamma)
    assert_allclose(model.stationary, s)

    q = inv(inv(s) + h.T @ inv(noise) @ h)
    state, mean, cov, update = dkf.init(model), np.zeros(size), s, jax.jit(dkf.update)
    for observation in rng.normal(size=(20, size + 1)):
        mean, cov = a @ mean, a @ cov @ a.T + gamma
        gain = cov @ h.T @ inv(h @ cov @ h.T + noise)
        mean, cov = mean + gain @ (observation - h @ mean), cov - gain @ h @ cov
        state = update(state, q @ h.T @ inv(noise) @ observation, q, model)
        assert_allclose(state.mean, mean, atol=1e-9)
        assert_allclose(state.covariance, cov, atol=1e-9)


def test_fallback_replaces_q_in_the_mean_too():
    model = dkf.model(0.5 * np.eye(2), np.eye(2), stationary=2 * np.eye(2))
    f, q = np.array([1.0, 2.0]), np.array([[3.0, 0.5], [0.5, 1.0]])
    state = dkf.update(dkf.State(np.ones(2), np.eye(2)), f, q, model)
    covariance = inv(inv(q) + np.eye(2) / 1.25)
    assert_allclose(state.covariance, covariance)
    assert_allclose(state.mean, covariance @ (inv(q) @ f + f / 2 + 0.5 / 1.25))


def test_a_non_finite_observation_is_missing():
    model = dkf.model([[0.5]], [[1]])
    state = dkf.update(dkf.State(np.ones(1), np.eye(1)), [np.nan], [[1]], model)
    assert_allclose([state.mean[0], state.covariance[0, 0]], [0.5, 1.25])


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_the_first_observation_is_the_posterior(self):
        model, means = dkf.model(np.eye(2) / 2, np.eye(2)), np.arange(6.0).reshape(3, 2)

        def first(mean):
            return dkf.update(dkf.init(model), mean, np.eye(2) / 2, model)

        expected = dkf.State(means, np.stack([np.eye(2) / 2] * 3))
        chex.assert_trees_all_close(self.variant(jax.vmap(first))(means), expected, atol=1e-12)


def test_refusals():
    with pytest.raises(ValueError, match="unit circle"):
        dkf.model(np.eye(2), np.eye(2))
    with pytest.raises(ValueError, match="square"):
        dkf.model(np.eye(2), np.eye(3))
    model = dkf.model(np.eye(2) / 2, np.eye(2))
    with pytest.raises(ValueError, match="shape"):
        dkf.update(dkf.init(model), np.ones(3), np.eye(2), model)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-8), (False, 3e-3)])
def test_partial_and_missing_observations_give_the_kalman_filter(x64, tolerance):
    for seed in range(30):
        rng, size = np.random.default_rng(seed), 2 + seed % 3
        units = 10 ** rng.uniform(-3, 3, size)
        a = rng.normal(size=(size, size))
        a *= 0.9 / np.abs(np.linalg.eigvals(a)).max()
        gamma = random_covariance(rng, size)
        s = solve_discrete_lyapunov(a, gamma)
        with jax.enable_x64(x64):
            model = dkf.model(units[:, None] * a / units, np.outer(units, units) * gamma)
            state, mean, cov = dkf.init(model), np.zeros(size), s
            for y in np.where(rng.random(12) < 0.2, np.nan, rng.normal(size=12)):
                h = rng.normal(size=size)  # one sensor, whose noise has a variance of 1
                mean, cov = a @ mean, a @ cov @ a.T + gamma
                if np.isfinite(y):
                    gain = cov @ h / (h @ cov @ h + 1)
                    mean, cov = mean + gain * (y - h @ mean), cov - np.outer(gain, h @ cov)
                q = inv(inv(s) + np.outer(h, h))
                observed = units * (q @ h * y), np.outer(units, units) * q
                state = jax.jit(dkf.update)(state, *observed, model)
        deviations = np.sqrt(np.diag(cov))
        assert (abs(np.asarray(state.mean) / units - mean) < tolerance * deviations).all(), seed
        assert_allclose(np.diag(state.covariance) / units**2, np.diag(cov), rtol=tolerance)


def test_the_gradient_is_finite_across_a_missing_observation():
    def predicted(decay):
        model = dkf.model(decay * np.eye(1), np.eye(1))
        return dkf.update(dkf.State(np.ones(1), np.eye(1)), [np.nan], [[np.nan]], model)

    assert_allclose(np.concatenate(jax.jacrev(predicted)(0.5), None), [1, 1])
