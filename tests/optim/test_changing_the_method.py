"""The paper's method with its guard, and as a researcher would change it."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose, assert_array_equal

import jaxfsn
from benchmarks import plain
from examples import follow_up, paper
from jaxfsn import diagnostics, dkf, filtered_newton, run, stochastic_newton
from tests.support import random_covariance, split, step, synthetic

BATCHES = split(synthetic("gaussian", 400).data, 20)


@pytest.mark.quick
@pytest.mark.parametrize("factory", [filtered_newton, stochastic_newton])
def test_the_guard_changes_no_digit_of_the_papers_experiment(factory):
    guarded, printed = (paper.sweep(factory(guard=g), *paper.draw_problem()) for g in (True, False))
    assert_array_equal(guarded.params, printed.params)


@pytest.mark.parametrize("hessian_free", [False, True])
@pytest.mark.parametrize(("family", "unit", "gain"), [("poisson", 1, 40), ("gaussian", 300, 1)])
def test_the_default_does_not_run_away(family, unit, gain, hessian_free):
    problem = synthetic(family)
    problem.x, problem.y = problem.x * [1, unit, 1], gain * problem.y

    def ends(optimizer):
        def trial(key):
            batches = jaxfsn.draw_batches(key, problem.data, 64, 150)
            return run(optimizer, problem.loss, np.zeros(3), batches, keep="last")

        paths = jax.vmap(trial)(jax.random.split(jax.random.key(0), 20))
        return np.array(list(map(problem.excess, paths.params))), paths.info.repaired

    excess, flags = ends(filtered_newton(hessian_free=hessian_free))
    assert excess.max() < problem.excess(np.zeros(3)) / 10 and flags.any(1).all()
    assert np.median(ends(filtered_newton(guard=False))[0]) > problem.excess(np.zeros(3))


def test_a_newton_step_that_would_overshoot_is_shortened():
    def value_fn(log_rate):
        return jnp.exp(log_rate) - 1000 * log_rate

    printed, _ = step(stochastic_newton(guard=False), value_fn, 0.0)
    guarded, state = step(stochastic_newton(), value_fn, 0.0)
    assert printed == 999 / 16 and value_fn(guarded) < value_fn(0.0) and state[0].repaired


@pytest.mark.parametrize("when", [0, 1, 50])
@pytest.mark.parametrize("units", [1e4, [1, 1e4, 1], 1e-4])
def test_the_robust_form_recovers_from_a_batch_in_other_units(units, when):
    rng, truth = np.random.default_rng(0), np.array([1, -2, 0.5])
    x = rng.normal(size=(2000, 8, 3))
    x[when] *= units
    y = x @ truth + rng.normal(size=(2000, 8))
    end = run(filtered_newton(robust=True), paper.loss, np.zeros(3), (x, y), keep="last")
    assert_allclose(end.params, truth, atol=0.07)


def test_a_model_of_scalars_gives_the_papers_iterates():
    data, start, indices = paper.draw_problem()
    optimizer = filtered_newton(model=dkf.model(0.9 * np.eye(2), 0.2 * np.eye(2)))
    path = paper.sweep(optimizer, data, start, indices[:40])
    assert_allclose(path.params, plain.numpy_sweep(*data, start, indices[:40]), atol=1e-9)


def test_a_general_model_follows_equations_10_and_18():
    rng = np.random.default_rng(0)
    a, gamma = rng.normal(size=(3, 3)) / 3, 3 * np.eye(3) + random_covariance(rng, 3)
    model = dkf.model(a, gamma)

    def record(params, state, grad, hessian):
        return grad, hessian, state[0].mean, state[0].covariance

    path = run(filtered_newton(model=model), paper.loss, np.zeros(3), BATCHES, record=record)
    f, q, mu, sigma = map(np.asarray, path.recorded)
    r_inverse = inv(a @ sigma[:-1] @ a.T + gamma)
    assert not path.info.fallback.any()
    assert_allclose(q, BATCHES[0].swapaxes(1, 2) @ BATCHES[0] / 20)
    assert_allclose(sigma[1:], inv(inv(q[1:]) + r_inverse - inv(model.stationary)))
    directions, momentum = plain.times(inv(sigma), mu), diagnostics.momentum_matrix(sigma, model)
    carried = plain.times(momentum[:-1], directions[:-1])
    assert_allclose(directions[1:], plain.times(inv(q), f)[1:] + carried)
    radii = abs(np.linalg.eigvals(momentum)).max(1)
    assert_allclose(diagnostics.momentum_radius(sigma, model), radii)


@pytest.mark.quick
def test_settings_that_cannot_be_meant_are_refused():
    model = dkf.model(np.eye(2) / 2, np.eye(2))
    with pytest.raises(ValueError, match="takes the place of alpha"):
        filtered_newton(0.5, model=model)
    with pytest.raises(ValueError, match="for 2 parameters"):
        filtered_newton(model=model).init(np.zeros(3))
    with pytest.raises(ValueError, match="alpha must"):
        filtered_newton(lambda count: 2.0)
    with pytest.raises(ValueError, match="would ignore it"):
        run(optax.sgd(0.1), paper.loss, np.zeros(3), BATCHES, hessian=lambda p, b: np.eye(3))
    with pytest.raises(TypeError, match="own alpha and beta"):
        diagnostics.momentum_radius(np.eye(2), 0.9)
    with pytest.raises(TypeError, match=r"'hesian'\. Did you mean 'hessian'"):
        step(filtered_newton(), jnp.square, 1.0, hesian=np.eye(1))
    assert step(filtered_newton(), jnp.square, 1.0, for_another_link=0)[0] < 0


def test_a_q_of_ones_own_is_used_and_recorded():
    path = run(
        stochastic_newton(),
        paper.loss,
        np.zeros(3),
        BATCHES,
        hessian=lambda params, batch: (20 + batch[1][0] ** 2) * jnp.eye(3),
        record=lambda params, state, hessian, grad: grad / hessian[0, 0],
    )
    moves = np.diff(path.params, axis=0, prepend=0)
    assert_allclose(moves, -path.info.step_length[:, None] * path.recorded)
    assert_allclose(
        path.recorded[0], -BATCHES[1][0] @ BATCHES[0][0] / 20 / (20 + BATCHES[1][0, 0] ** 2)
    )


def test_schedules_and_no_memory():
    def path(optimizer, params=(0.0,) * 3, steps=slice(None), state=None):
        batches = jax.tree.map(lambda a: a[steps], BATCHES)
        return run(optimizer, paper.loss, np.array(params), batches, state=state)

    def beta(count):
        return jnp.where(count < 8, 9.0, 0.3)

    scheduled = path(filtered_newton(lambda count: 0.8 * (count >= 8), beta))
    early = path(filtered_newton(0, 9.0), steps=slice(8))
    late = path(filtered_newton(0.8, 0.3), early.params[-1], slice(8, None), early.state)
    assert_allclose(scheduled.params, np.concatenate([early.params, late.params]))
    assert_allclose(early.params, path(stochastic_newton(), steps=slice(8)).params)


@pytest.mark.parametrize(
    "search",
    [optax.scale_by_backtracking_linesearch(9, slope_rtol=0.9), optax.scale_by_zoom_linesearch(9)],
)
def test_the_step_length_is_that_of_an_optax_line_search(search):
    optimizer = optax.chain(jaxfsn.scale_by_filtered_newton(), optax.scale(-9.0), search)
    path = run(optimizer, paper.loss, np.zeros(3), BATCHES, record=lambda p, s: s[0].direction)
    moves = np.diff(path.params, axis=0, prepend=0)
    assert_allclose(moves, -9 * path.info.step_length[:, None] * path.recorded, atol=1e-12)


@pytest.mark.quick
def test_a_wild_trial_does_not_hide_the_quantiles():
    values = np.tile(np.arange(101.0)[:, None], 3)
    values[-2:] = [[1e30], [np.nan]]
    ax = jaxfsn.plot.convergence(values, band="quantiles", ax=plt.figure().gca())
    ends = [np.unique(band.get_paths()[0].vertices[:, 1]) for band in ax.collections]
    assert_array_equal(ax.lines[0].get_ydata(), [50] * 3)
    assert_array_equal(ends, [[5, 95], [25, 75]])
    plt.close("all")


def test_the_example_of_a_follow_up(float32, tmp_path):
    results = follow_up.sweep(seeds=10, steps=40)
    early = {name: np.median(excess[:, 9]) for name, (excess, _) in results.items()}
    assert early["both"] < early["the paper's"]
    follow_up.plot(results, tmp_path)
    assert (tmp_path / "follow_up.png").exists()


@pytest.mark.parametrize("trials", [4, 30, 70])  # with 30, the axes of trials and steps look alike
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_sweep_has_the_derivative_of_its_transcription(mode, trials):
    data, start, indices = paper.draw_problem()
    indices = indices[:trials]

    def ends(alpha):
        return paper.sweep(filtered_newton(alpha), data, start, indices).params[:, -1].sum(0)

    low, high = (
        plain.numpy_sweep(*data, start, indices, alpha=0.9 + h)[:, -1].sum(0) for h in (-1e-8, 1e-8)
    )
    assert_allclose(mode(ends)(0.9), (high - low) / 2e-8, rtol=1e-4)


@pytest.mark.parametrize("factory", [filtered_newton, stochastic_newton])
def test_a_step_does_not_run_along_a_loss_that_levels_off(factory):
    """Newton's step on a saturated logistic row is e³⁰ long, and does lower the loss."""
    assert -30 < step(factory(), jax.nn.softplus, 30.0)[0] < 15
