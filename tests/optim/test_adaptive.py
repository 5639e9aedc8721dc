"""`adaptive_newton`: the check, cheap steps, and error bars."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import jaxfsn
from benchmarks import noisy, objectives
from examples import variational
from jaxfsn._sweeps.branching import only_if
from tests.support import slow, split, step, synthetic

ADAPTIVE = jaxfsn.adaptive_newton()


def squares(params, batch):
    return jnp.mean((batch[0] @ params - batch[1]) ** 2) / 2


def distance(params, batch):
    return jnp.mean(jnp.sum((params - batch) ** 2, -1)) / 2


def inefficiencies(objective, seeds, steps=1000):
    @jax.jit
    def last(key):
        batches = jaxfsn.draw_batches(key, objective.rows, objective.batch_size, steps)
        return jaxfsn.run(ADAPTIVE, objective.loss, objective.start, batches, keep="last").params

    return [objective.inefficiency(last(jax.random.key(seed)), steps) for seed in range(seeds)]


@pytest.mark.parametrize(
    "name", [slow("control"), "valley", slow("vi_regression"), "cauchy", "weibull"]
)
def test_it_nears_the_statistical_limit_from_a_far_start(name):
    scores = inefficiencies(getattr(objectives, name)(), seeds=60)
    assert np.median(scores) < 4 and np.quantile(scores, 0.9) < 30
    assert max(scores) < 1000


def test_on_a_still_stream_it_is_the_running_mean_and_mostly_cheap():
    stream = np.random.default_rng(0).normal(size=(100, 3000, 64, 1))
    paths = jax.vmap(lambda s: jaxfsn.run(ADAPTIVE, distance, np.zeros(1), s, keep="last"))(stream)
    state = paths.state[0]
    calm = np.asarray(state.alarms == 0)
    assert calm.mean() > 0.7 and np.median(state.full_steps) < 300
    assert_allclose(paths.params[calm], stream.mean((1, 2))[calm], atol=1e-6)
    assert_allclose(state.rows[calm], 3000 * 64)
    assert np.mean(paths.params**2) * 3000 * 64 < 1.5  # so false alarms cost little


def test_it_follows_a_jump_and_settles_again(float32):
    rng = np.random.default_rng(0)
    truth = np.repeat([[1.0, 1, 1], [0, 2, -1]], 500, 0)
    stream = truth[:, None] + rng.normal(size=(1000, 32, 3))
    path = jaxfsn.run(ADAPTIVE, distance, np.zeros(3), stream, record=lambda _, s: s[0].rows)
    errors = np.sum((path.params - truth) ** 2, 1)
    assert errors[499] < 0.002 and errors[540] < 0.1 and errors[999] < 0.002
    assert path.recorded[540] < 0.1 * path.recorded[499] and path.state[0].alarms > 0


def test_it_follows_a_drift_nearly_as_well_as_the_best_kalman_filter():
    rng, drift = np.random.default_rng(0), 0.02
    truth = np.cumsum(drift * rng.normal(size=(5000, 3)), 0)
    stream = (truth + rng.normal(size=truth.shape))[:, None]
    path = jaxfsn.run(ADAPTIVE, distance, np.zeros(3), stream)
    # The steady-state variance of the filter that knows both variances is their geometric mean.
    assert np.mean((path.params - truth)[1000:] ** 2) < 2.5 * drift


def test_one_draw_a_step_in_an_eager_loop(float32):
    loss, params, excess, noise = noisy.chain_of_gaussians(4, 0.4)
    state = ADAPTIVE.init(params)
    for key in jax.random.split(jax.random.key(0), 500):
        updates, state = step(ADAPTIVE, lambda p, key=key: loss(p, key), params, state)
        params = optax.apply_updates(params, updates)
    assert excess(params) < 10 * noise / (2 * 500)


def test_the_large_form_nears_the_limit_in_units_that_span_four_decades():
    loss, start, excess, noise = noisy.chain_of_gaussians(500, 0.25)
    keys = jax.random.split(jax.random.key(0), (600, 1))
    path = jaxfsn.run(ADAPTIVE, lambda p, k: loss(p, k[0]), start, keys, keep="last")
    assert excess(path.params) < 5 * noise / (2 * 600)


def test_a_coordinate_at_a_maximum_does_not_hold_back_the_others():
    stream = 3 + np.random.default_rng(0).normal(size=(300, 4, 1))
    path = jaxfsn.run(ADAPTIVE, lambda p, b: distance(p[:1], b) - p[1] ** 2, np.zeros(2), stream)
    assert_allclose(path.params[-1], [stream.mean(), 0], atol=0.03)


def test_trials_under_vmap_are_those_run_alone():
    problem = synthetic("poisson", size=4)

    def trial(key):
        batches = jaxfsn.draw_batches(key, problem.data, 4, 400)
        return jaxfsn.run(ADAPTIVE, problem.loss, np.zeros(4), batches, keep="last")

    keys = jax.random.split(jax.random.key(0), 12)
    alone = jax.lax.map(trial, keys)
    assert len(set(alone.state[0].full_steps.tolist())) > 1
    chex.assert_trees_all_close(jax.vmap(trial)(keys).state, alone.state, rtol=1e-6, atol=1e-8)


def test_a_rare_branch_runs_for_few_trials_under_vmap():
    seen = []

    def on_host(x):
        seen.append(x)
        return x**2

    def square(x):  # one that printed would have to run for every trial
        return jax.pure_callback(on_host, x, x, vmap_method="sequential")

    values = jnp.arange(100.0)
    results = jax.vmap(lambda x: only_if(x % 40 == 2, square, (x,), otherwise=-x))(values)
    assert_array_equal(results, np.where(values % 40 == 2, values**2, -values))
    assert len(seen) <= 10


def test_a_bad_batch_among_cheap_steps_changes_nothing():
    problem = synthetic("gaussian", 3200)
    x, y = split(problem.data, 8)
    spoiled = (
        np.insert(x, [300, 350], x[0], 0),
        np.insert(y, [300, 350], [[np.nan], [np.inf]], 0),
    )
    clean, path = (jaxfsn.run(ADAPTIVE, squares, np.zeros(3), b) for b in ((x, y), spoiled))
    assert np.flatnonzero(path.info.skipped).tolist() == [300, 351]
    chex.assert_trees_all_close(path.state, clean.state, atol=1e-12)


def test_it_comes_back_from_where_the_loss_is_not_finite():
    def loss(scale, batch):  # an exponential's, which needs a positive scale
        return jnp.mean(batch / scale + jnp.log(scale))

    stream = np.random.default_rng(0).exponential(2.0, size=(400, 4))
    state = jaxfsn.run(ADAPTIVE, loss, 1.0, stream[:5]).state
    path = jaxfsn.run(ADAPTIVE, loss, -1.0, stream[5:], state=state)
    assert not path.info.skipped.any() and abs(path.params[-1] - 2) < 0.2


def test_a_level_that_appears_late_gets_its_own_curvature():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(40_000), 1e-4 * (np.arange(40_000) // 100 == 351)])
    y = x @ [1, 1e3] + rng.normal(size=40_000)
    path = jaxfsn.run(ADAPTIVE, squares, np.zeros(2), split((x[:35_200], y[:35_200]), 100))
    exact = np.linalg.lstsq(x[:35_200], y[:35_200])[0]
    assert 0.4 < path.params[-1, 1] / exact[1] <= 1  # its floor holds back up to half


def test_a_shortened_step_loses_no_information():
    batches = split(synthetic("gaussian", 16_000).data, 16)
    lagging = optax.chain(ADAPTIVE, optax.scale(0.05))
    whole, slow = (jaxfsn.run(o, squares, np.zeros(3), batches) for o in (ADAPTIVE, lagging))
    assert_allclose(optax.tree.get(slow.state, "mean"), whole.params[-1], atol=3e-3)


def test_a_loss_with_all_its_curvature_in_kinks():
    x, y = synthetic("gaussian", 10_000).data
    median = sm.QuantReg(y + 9, x).fit()

    @jax.jit
    def standard_errors_off(scale):
        loss = lambda p, b: abs(b[0] @ p - b[1]).mean()  # noqa: E731
        path = jaxfsn.run(ADAPTIVE, loss, np.zeros(3), split((x, scale * (y + 9)), 10))
        return jnp.max(abs(path.params[-1] / scale - median.params) / median.bse)

    assert max(map(standard_errors_off, [1e-3, 1.0, 1e7])) < 2


def noisy_squares(key):
    """Least squares whose noise grows with a column, so that Λ⁻¹ is no covariance."""
    x, noise = jnp.split(jax.random.normal(key, (1000, 8, 3)), [2], -1)
    return squares, (x, x @ jnp.array([1.0, -2.0]) + 3 * x[..., 0] * noise[..., 0])


def counts(key):
    x = jax.random.normal(key, (1000, 8, 2)) / 3
    y = jax.random.poisson(jax.random.fold_in(key, 1), jnp.exp(x @ jnp.array([1.0, -2.0])))
    return jaxfsn.glm.poisson.loss, (x, y.astype(float))


@pytest.mark.parametrize("model", [noisy_squares, slow(counts)])
def test_intervals_cover_the_truth(model):
    def covered(key):
        loss, batches = model(key)
        path = jaxfsn.run(ADAPTIVE, loss, np.zeros(2), batches, keep="last")
        stderr = jnp.sqrt(jnp.diag(jaxfsn.tracked_covariance(path.state)))
        return abs(path.params - jnp.array([1.0, -2.0])) < 1.96 * stderr

    coverage = jax.jit(jax.vmap(covered))(jax.random.split(jax.random.key(0), 500)).mean(0)
    assert (coverage > 0.92).all() and (coverage < 0.98).all()


def test_the_sandwich_needs_no_batch_size_and_agrees_with_statsmodels():
    _, (x, y) = noisy_squares(jax.random.key(0))

    def advance(carry, batch):
        updates, state = step(ADAPTIVE, lambda p: squares(p, batch), *carry)
        return (carry[0] + updates, state), None

    (_, state), _ = jax.lax.scan(advance, (jnp.zeros(2), ADAPTIVE.init(jnp.zeros(2))), (x, y))
    exact = sm.OLS(np.ravel(y), np.reshape(np.array(x), (-1, 2))).fit(cov_type="HC0")
    assert_allclose(np.sqrt(np.diag(jaxfsn.tracked_covariance(state))), exact.bse, rtol=0.2)


@pytest.mark.optimized
def test_the_variational_example(tmp_path):
    curves = variational.compare(lengths=[3000], rates=[0.1, 1.0])
    variational.plot(curves, tmp_path)
    ours, *adams = (points[0][1] for points in curves.values())
    assert 0 < ours < 3 < min(adams) and (tmp_path / "variational.png").exists()


def test_a_chance_alarm_leaves_most_of_a_history_of_noisy_hessians():
    def loss(p, batch):  # a quarter of the Hessians are negative
        return jnp.sum((1 + 1.5 * batch[0, 0]) * p**2 / 2 - batch[0, 1] * p)

    def remembered(key):
        noise = jax.random.normal(key, (2000, 1, 2))
        path = jaxfsn.run(ADAPTIVE, loss, 1.0, noise, record=lambda _, state: state[0].rows)
        return path.recorded

    rows = jax.jit(jax.vmap(remembered))(jax.random.split(jax.random.key(0), 300))[:, 500:]
    had_an_alarm = (rows[:, 1:] < 0.8 * rows[:, :-1]).any(1)
    assert had_an_alarm.sum() >= 3
    assert np.median(rows.min(1)[had_an_alarm]) > 100
