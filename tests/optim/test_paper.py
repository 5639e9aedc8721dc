"""The paper's algorithms, against its figures, its equations and a NumPy transcription."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxfsn
from benchmarks import plain
from examples import paper
from jaxfsn import diagnostics
from tests.support import python, random_covariance, split, step, synthetic

pytestmark = pytest.mark.quick


def test_example_prints_table_1_and_draws_the_figures(tmp_path):
    output = " ".join(python(paper.__file__, tmp_path).split())
    assert "unfiltered 0.041 0.050 0.081 0.178 0.408" in output
    assert " filtered 0.041 0.043 0.060 0.093 0.231" in output
    assert "t > 5: 0.798" in output
    assert "unfiltered: 1.871, 0.547" in output
    assert " filtered: 0.437, 0.228" in output
    assert all((tmp_path / f"figure{k}.png").stat().st_size > 10_000 for k in (1, 2))


@pytest.mark.parametrize("filtered", [False, True])
def test_every_iterate_of_the_experiment_matches_the_transcription(filtered):
    data, start, indices = paper.draw_problem()
    optimizer = jaxfsn.filtered_newton() if filtered else jaxfsn.stochastic_newton()
    path = paper.sweep(optimizer, data, start, indices)
    assert_allclose(path.params, plain.numpy_sweep(*data, start, indices, filtered), atol=1e-9)
    assert not path.info.repaired.any() and not path.info.skipped.any()
    assert path.info.fallback.any() == filtered
    assert (path.info.step_length == 1 / 16).all() != filtered


@pytest.mark.parametrize(("size", "alpha", "beta"), [(1, 0.5, 0.9), (5, 0.8, 0.9), (22, 0.9, 0.2)])
def test_other_sizes_and_settings_match_the_transcription(size, alpha, beta):
    data, start = synthetic("gaussian", size=size).data, np.zeros(size)
    indices = np.random.default_rng(0).integers(2000, size=(4, 15, 4 * size))
    path = paper.sweep(jaxfsn.filtered_newton(alpha, beta), data, start, indices)
    expected = plain.numpy_sweep(*data, start, indices, alpha=alpha, beta=beta)
    assert_allclose(path.params, expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_equations_18_and_21(seed):
    rng = np.random.default_rng(seed)
    alpha, beta = rng.uniform(0.5, 0.95), rng.uniform(0.5, 1)
    x, y = split(synthetic("gaussian", 240, seed=seed).data, 20)
    x = x / 2  # so that Q stays below S, and is never replaced
    path = jaxfsn.run(
        jaxfsn.filtered_newton(alpha, beta),
        paper.loss,
        np.zeros(3),
        (x, y),
        record=lambda p, s: s[0],
    )
    assert not path.info.fallback.any()
    sigma, mean = path.recorded.covariance, path.recorded.mean
    direction = np.linalg.solve(sigma, mean[..., None])[..., 0]
    newton = np.vstack([np.zeros(3), path.params[:-1]]) - plain.times(np.linalg.pinv(x), y)
    m = np.asarray(diagnostics.momentum_matrix(sigma, alpha, beta))  # m[t] weighs direction[t]
    assert_allclose(direction[1:], newton[1:] + plain.times(m[:-1], direction[:-1]), atol=1e-10)
    weight, total = np.eye(3), newton[-1]
    for i in reversed(range(len(x) - 1)):
        weight = weight @ m[i]
        total = total + weight @ newton[i]
    assert_allclose(direction[-1], total, atol=1e-10)


def test_proposition_1():
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(20):
        alpha, beta = rng.uniform(0.05, [1, 3])
        sigmas = np.array([random_covariance(rng, 3) for _ in range(6)])
        radii = np.abs(np.linalg.eigvals(diagnostics.momentum_matrix(sigmas, alpha, beta))).max(1)
        assert_allclose(diagnostics.momentum_radius(sigmas, alpha, beta), radii)
        holds, bound = diagnostics.momentum_bound(sigmas, alpha, beta)
        spectra = np.linalg.eigvalsh(sigmas)
        assert holds == (alpha * spectra.max() < alpha**2 * spectra.min() + beta)
        assert radii.max() <= bound
        assert diagnostics.momentum_bound(sigmas, 0.5, spectra.max()).holds
        outcomes.add(bool(holds))
    assert outcomes == {True, False}


def test_angular_error():
    assert_allclose(diagnostics.angular_error([[0, 2], [1, -1]], [1, 0]), [np.pi / 2, -np.pi / 4])
    assert_allclose(diagnostics.angular_error([1, 0, 1e-9], [3, 0, 0]), 1e-9)


@pytest.mark.parametrize(
    ("direction", "settings", "length"),
    [
        (-0.05, {}, 1),
        (-0.3, {}, 1 / 4),
        (-1, {}, 1 / 16),
        (-100, {}, 1 / 16),
        (1, {}, 1 / 16),
        (-1, {"slope_fraction": 0.1}, 1),
        (-100, {"shrink": 0.1, "max_trials": 3}, 0.01),
    ],
)
def test_algorithm_1(direction, settings, length):
    search = jaxfsn.scale_by_armijo(**settings)
    update, state = search.update(float(direction), search.init(1.0), 1.0, value_fn=jnp.square)
    assert_allclose([state.step_length, update], [length, length * direction])


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(("edge", "length"), [(0.99, 1 / 128), (1.0, 0)])
def test_a_non_finite_trial_is_never_accepted(bad, edge, length):
    def value_fn(p):
        return jnp.where(p >= edge, p**2, bad)

    search = jaxfsn.scale_by_armijo()
    update, _ = search.update(-1.0, search.init(1.0), 1.0, value_fn=value_fn)
    assert_allclose(update, -length, atol=1e-16)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_algorithm_2_on_glms(family):
    problem, loss = synthetic(family), getattr(jaxfsn.glm, family).loss
    batches = jaxfsn.draw_batches(jax.random.key(0), problem.data, 200, 200)
    path = jaxfsn.run(jaxfsn.filtered_newton(), loss, np.zeros(3), batches)
    assert_allclose(path.params[50:].mean(0), problem.optimum, atol=0.03)


@pytest.mark.parametrize("robust", [False, True])
def test_diagonal_filter_equals_the_dense_one_on_a_separable_problem(robust):
    def loss(p, counts):
        return jnp.mean(jnp.exp(p) * counts[:, :1] / 2 - counts * p, 0).sum()

    counts = 1.0 + np.random.default_rng(0).poisson([0.2, 0.5, 1, 0.1], (30, 8, 4))
    dense, free = (
        jaxfsn.run(jaxfsn.filtered_newton(robust=robust, hessian_free=f), loss, -np.ones(4), counts)
        for f in (False, True)
    )
    assert_allclose(free.params, dense.params, atol=1e-9)
    assert optax.tree.get(free.state, "covariance").shape == (4,)


def test_the_optimizers_are_chains_of_their_public_parts():
    def value_fn(p):
        return jnp.sum(jnp.cosh(p))

    chain = optax.chain(
        jaxfsn.scale_by_filtered_newton(), optax.scale(-1), jaxfsn.scale_by_armijo()
    )
    assert_allclose(step(chain, value_fn, jnp.ones(2))[0], -np.tanh(1) / 16)
