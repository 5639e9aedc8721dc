import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfsn
from tests.support import VARIANTS, memory_of, split, synthetic

PROBLEM = synthetic("gaussian", 400)
BATCHES = split(PROBLEM.data, 20)


def rows_drawn(key=0, **settings):
    """With this rate and loss, the iterate is the batch itself."""
    batches = jaxfsn.draw_batches(jax.random.key(key), np.arange(10.0), 3, **settings)
    return jaxfsn.run(
        optax.sgd(1), lambda p, b: jnp.sum((p - b) ** 2) / 2, np.zeros(3), batches
    ).params


def test_without_replacement_each_epoch_is_a_new_shuffle():
    epochs = np.reshape(rows_drawn(steps=12, replace=False), (4, 9)).tolist()
    assert all(len(set(epoch)) == 9 for epoch in epochs)
    assert len(set(map(tuple, epochs))) == 4


def test_with_replacement_rows_are_uniform_and_set_by_the_key():
    rows = rows_drawn(steps=2000)
    assert_allclose(np.bincount(rows.ravel().astype(int)), [600] * 10, rtol=0.15)
    assert_array_equal(rows_drawn(steps=5), rows[:5])
    assert (rows_drawn(1, steps=5) != rows[:5]).any()


def test_a_long_run_does_not_hold_its_batches():
    def long_run(key, data):
        batches = jaxfsn.draw_batches(key, data, 200, 100_000)
        return jaxfsn.run(
            jaxfsn.filtered_newton(), PROBLEM.loss, np.zeros(3), batches, keep="last"
        ).params

    memory = memory_of(jax.jit(long_run).lower(jax.random.key(0), PROBLEM.data))
    assert memory.temp_size_in_bytes < 2e6  # the rows would take 640 MB


def test_going_on_from_a_state_equals_one_run(factory):
    @jax.jit
    def go(params, state, batches):
        return jaxfsn.run(factory(), PROBLEM.loss, params, batches, state=state)

    first = go(jnp.zeros(3), factory().init(np.zeros(3)), [a[:10] for a in BATCHES])
    second = go(first.params[-1], first.state, [a[10:] for a in BATCHES])
    assert_array_equal(second.params, go(np.zeros(3), None, BATCHES).params[10:])
    assert "step_length=float64[10]" in repr(second)


def test_vmap_over_keys_starts_data_alpha_and_beta():
    def trial(key, start, y, alpha, beta):
        batches = jaxfsn.draw_batches(key, (PROBLEM.x, y), 20, 10, replace=False)
        return jaxfsn.run(jaxfsn.filtered_newton(alpha, beta), PROBLEM.loss, start, batches).params

    keys, ys = jax.random.split(jax.random.key(0)), np.stack([PROBLEM.y, -PROBLEM.y])
    inputs = keys, np.eye(3)[:2], ys, np.array([0.5, 0.9]), np.array([0.7, 0.2])
    single = jax.jit(trial)
    expected = [single(*(values[i] for values in inputs)) for i in range(2)]
    assert_allclose(jax.jit(jax.vmap(trial))(*inputs), expected, atol=1e-12)


@pytest.mark.parametrize(("size", "robust"), [(2, False), (5, False), (2, True)])
def test_gradient_in_alpha_and_beta_matches_finite_differences(size, robust):
    problem = synthetic("binomial", 400, size)

    def final_loss(settings):
        optimizer = jaxfsn.filtered_newton(*settings, robust=robust)
        path = jaxfsn.run(optimizer, problem.loss, np.zeros(size), split(problem.data, 40))
        return problem.loss(path.params[-1], problem.data)

    at, fn = np.array([0.8, 0.1]), jax.jit(jax.value_and_grad(final_loss))
    expected = [(fn(at + h)[0] - fn(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert_allclose(fn(at)[1], expected, rtol=1e-5)


def test_progress_is_shown_only_when_asked(capsys):
    jaxfsn.run(optax.adam(0.1), PROBLEM.loss, np.zeros(3), BATCHES)
    jaxfsn.minimize(PROBLEM.loss, np.zeros(3), PROBLEM.data)
    assert capsys.readouterr() == ("", "")
    jaxfsn.run(optax.adam(0.1), PROBLEM.loss, np.zeros(3), BATCHES, progress=True)
    assert "20/20" in capsys.readouterr().err
    jaxfsn.minimize(PROBLEM.loss, np.zeros(3), PROBLEM.data, progress=True)
    assert "loss=" in capsys.readouterr().err


def test_refusals():
    key, (x, y) = jax.random.key(0), BATCHES

    def go(batches, **settings):
        jaxfsn.run(optax.sgd(0.1), PROBLEM.loss, np.zeros(3), batches, **settings)

    for message, call in {
        r"batches\[0\]: 20, batches\[1\]: 19": lambda: go((x, y[1:])),
        "keep must be": lambda: go(BATCHES, keep="first"),
        "without replacement": lambda: jaxfsn.draw_batches(key, y, 21, replace=False),
        "must be positive": lambda: jaxfsn.draw_batches(key, y, 0),
        "empty": lambda: jaxfsn.draw_batches(key, y[:0], 1),
        r"lie in \[0, 20\)": lambda: jaxfsn.index_batches(y, np.array([[20]])),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("name", ["filtered", "robust_free", "tracking"])
def test_a_large_sweep_of_a_tiny_problem_equals_its_single_runs(name):
    """These run entry by entry. Some batches are singular, and some are not finite."""
    x, y = synthetic("poisson", 30, 2).data
    x[:12, 1], y[29] = 0, np.nan

    def loss(p, batch):
        return (
            jaxfsn.glm.poisson.loss(jnp.append(p["b"], p["w"]), batch) + jnp.sum(p["w"] ** 2) / 1e9
        )

    def trial(key, start):
        batches = jaxfsn.draw_batches(key, (x, y), 4, 6)
        path = jaxfsn.run(VARIANTS[name](), loss, {"b": start, "w": jnp.zeros(1)}, batches)
        return path.params, path.info.skipped

    inputs = jax.random.split(jax.random.key(0), 64), np.linspace(0, 1, 64)
    swept, single = jax.jit(jax.vmap(trial))(*inputs), jax.lax.map(lambda a: trial(*a), inputs)
    assert 0 < swept[1].mean() < 0.3
    chex.assert_trees_all_close(swept, single, rtol=1e-5, atol=1e-6)


def test_a_sweep_of_a_middling_problem_equals_its_single_runs():
    problem = synthetic("gaussian", 200, 24)

    def trial(key, start):
        batches = jaxfsn.draw_batches(key, problem.data, 50, 3)
        return jaxfsn.run(jaxfsn.stochastic_newton(), problem.loss, start * np.ones(24), batches)

    inputs = jax.random.split(jax.random.key(0), 67), np.linspace(0, 1, 67)
    single = jax.lax.map(lambda a: trial(*a), inputs)
    chex.assert_trees_all_close(jax.jit(jax.vmap(trial))(*inputs), single, atol=1e-9)


@pytest.mark.parametrize("size", [2, 24])
def test_trials_that_share_a_loss_by_the_name_of_their_axis(size):
    def loss(p, batch):
        return jnp.sum((p - jax.lax.pmean(batch.mean(), "trials")) ** 2) / 2

    def trial(batches):
        return jaxfsn.run(optax.sgd(1), loss, np.zeros(size), batches, keep="last").params

    ends = jax.vmap(trial, axis_name="trials")(np.arange(201.0).reshape(201, 1, 1))
    assert_allclose(ends, 100)


def test_derivatives_through_a_sweep_by_entries():
    problem = synthetic("gaussian", 50, 2)

    def total(alpha):
        def trial(key):
            batches = jaxfsn.draw_batches(key, problem.data, 5, 4)
            return jaxfsn.run(
                jaxfsn.filtered_newton(alpha), problem.loss, np.ones(2), batches
            ).params

        return jax.vmap(trial)(jax.random.split(jax.random.key(0), 64)).sum()

    both = jax.jit(jax.value_and_grad(total))
    assert_allclose(both(0.8)[1], (both(0.8 + 1e-7)[0] - both(0.8 - 1e-7)[0]) / 2e-7, rtol=1e-5)
