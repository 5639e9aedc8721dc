"""What users of JAX, optax and Flax take for granted."""

import functools
import pickle

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfsn
from jaxfsn import diagnostics, dkf, glm
from tests.support import VARIANTS, random_covariance, split, step, synthetic

PROBLEM = synthetic("poisson", 320, 4)
BATCHES, START = split(PROBLEM.data, 40), np.zeros(4)


def test_a_python_loop_compiles_once(factory, compilations):
    optimizer, params = factory(), jnp.zeros(4)
    state = optimizer.init(params)
    for number, batch in enumerate(zip(*BATCHES, strict=True)):
        compilations.clear()
        fn = lambda p, b=batch, k=number: PROBLEM.loss(p, b) + 0.1 / (k + 1) * p @ p  # noqa: E731
        updates, state = step(optimizer, fn, params, state)
        params += updates
        assert number < 2 or not compilations


def test_fits_with_a_changing_float_compile_once(compilations):
    for number, shift in enumerate([0.3, 0.7, 1.1]):
        compilations.clear()
        solution = jaxfsn.minimize(lambda p, y, s=shift: jnp.mean((p - y - s) ** 2), 0.0, PROBLEM.y)
        assert number == 0 or not compilations
        assert_allclose(solution.params, PROBLEM.y.mean() + shift)


def through_run(name):
    def end(scale):
        batches = BATCHES[0][:4], scale * BATCHES[1][:4]
        return jaxfsn.run(VARIANTS[name](), PROBLEM.loss, START, batches).params[-1]

    return end


def through_the_filter(scale):
    model = dkf.model(scale * np.eye(4) / 2, SIGMA)
    return dkf.update(dkf.init(model), scale * np.ones(4), SIGMA**2 * scale / 9, model).mean


SIGMA = random_covariance(np.random.default_rng(0), 4)
DIFFERENTIABLE = {
    **{name: through_run(name) for name in VARIANTS},
    "dkf": through_the_filter,
    "radius": lambda s: diagnostics.momentum_radius(SIGMA + s * np.eye(4), 0.9 * s, 0.2),
    "bound": lambda s: diagnostics.momentum_bound(s * SIGMA[None], 0.9, s).bound,
    "matrix": lambda s: diagnostics.momentum_matrix(s * SIGMA, 0.9, 0.2),
    "angle": lambda s: diagnostics.angular_error(SIGMA[0] + s, SIGMA[1]),
    "glm": lambda s: glm.fit(PROBLEM.x[:, 1:], PROBLEM.y + s, "poisson").stderr,
    "minimize": lambda s: jaxfsn.minimize(PROBLEM.loss, START, (PROBLEM.x, PROBLEM.y + s)).params,
}


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_forward_derivatives_match_finite_differences(name):
    both = jax.jit(lambda at: jax.jvp(DIFFERENTIABLE[name], (at,), (1.0,)))
    for at in np.random.default_rng(0).uniform(0.8, 1.05, 3):
        expected = (both(at + 1e-6)[0] - both(at - 1e-6)[0]) / 2e-6
        assert_allclose(both(at)[1], expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", ["filtered", "radius"])
def test_second_derivatives_match_finite_differences(name):
    def fn(at):
        return DIFFERENTIABLE[name](at).sum()

    slope = jax.jit(lambda at: jax.jacfwd(lambda s: (jax.grad(fn)(s),) * 2, has_aux=True)(at)[::-1])
    assert_allclose(slope(0.9)[1], (slope(0.9 + 1e-6)[0] - slope(0.9 - 1e-6)[0]) / 2e-6, rtol=1e-4)


def test_reverse_mode_through_the_tracking_filter_is_refused():
    with pytest.raises(ValueError, match="Reverse-mode"):
        jax.jacrev(DIFFERENTIABLE["tracking"])(1.0)


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.parametrize("name", VARIANTS)
def test_optimizers_under_strict_promotion(name, strict):
    batches = jaxfsn.draw_batches(jax.random.key(0), PROBLEM.data, 40, replace=False)
    path = jaxfsn.run(VARIANTS[name](), glm.poisson.loss, START, batches)
    assert PROBLEM.value(path.params[-1]) < PROBLEM.value(START)
    if name in ("tracking", "tracking_free"):
        batches = jaxfsn.draw_batches(jax.random.key(0), PROBLEM.data, 40, 3000)
        state = jaxfsn.run(VARIANTS[name](), glm.poisson.loss, START, batches).state
        chex.assert_tree_all_finite(jaxfsn.tracked_covariance(state))


def test_the_other_entries_under_strict_promotion(strict):
    for name in ("dkf", "radius", "bound", "matrix", "angle"):
        chex.assert_tree_all_finite(DIFFERENTIABLE[name](0.9))
    labels = 1 * (PROBLEM.y > 1)
    for family in (glm.binomial, glm.multinomial(2)):
        fit = glm.fit(PROBLEM.x[:, 1:], labels, family, covariance="sandwich")
        assert fit.converged and np.isfinite(fit.predict(PROBLEM.x[:, 1:])).all()
    chex.assert_tree_all_finite(jax.hessian(glm.binomial.loss)(START, (PROBLEM.x, labels)))
    for free in (False, True):
        solution = jaxfsn.minimize(PROBLEM.loss, START, PROBLEM.data, hessian_free=free)
        assert_allclose(solution.params, PROBLEM.optimum, atol=1e-5)
    assert_allclose(jax.jacrev(DIFFERENTIABLE["minimize"])(1.0)[0], 0.4, atol=0.1)


def test_products_ask_for_full_precision():
    optimizer = jaxfsn.filtered_newton()
    data = synthetic("poisson", 50, 20).data
    grads, fn = np.ones(20), functools.partial(PROBLEM.loss, batch=data)
    update = jax.jit(lambda p: optimizer.update(grads, optimizer.init(p), p, value_fn=fn))
    lines = update.lower(np.zeros(20)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_a_loss_prints_once_for_each_evaluation(capsys):
    def loss(p, batch):
        jax.debug.print("{}", p[0])
        return PROBLEM.loss(p, batch)

    solution = jaxfsn.minimize(loss, START, PROBLEM.data)
    jax.effects_barrier()
    assert_allclose(solution.params, PROBLEM.optimum)
    assert 0 < len(capsys.readouterr().out.splitlines()) < 10 * solution.passes


def test_wrappers():
    def loss(p, batch):
        return PROBLEM.loss(p["w"], batch)

    tracking, start = jaxfsn.tracking_newton(), {"w": START}
    unused = optax.partition({"a": jaxfsn.filtered_newton(), "b": tracking}, {"w": "b"})
    expected = jaxfsn.run(tracking, loss, start, BATCHES).params
    for optimizer in (optax.flatten(tracking), unused, optax.MultiSteps(tracking, 1)):
        chex.assert_trees_all_close(jaxfsn.run(optimizer, loss, start, BATCHES).params, expected)
    with pytest.raises(TypeError, match=r"optax\.lookahead"):
        slow = optax.LookaheadParams.init_synced(START)
        wrapped = optax.lookahead(tracking, 2, 0.5)
        wrapped.update(START, wrapped.init(slow), slow)


def test_results_survive_pickle_and_flax():
    x = pd.DataFrame(PROBLEM.x[:, 1:], columns=list("abc"))
    for result in (
        jaxfsn.minimize(PROBLEM.loss, START, PROBLEM.data),
        glm.fit(x, PROBLEM.y, "poisson"),
    ):
        chex.assert_trees_all_equal(pickle.loads(pickle.dumps(result)), result)
        blank = jax.tree.map(np.zeros_like, result)
        restored = flax.serialization.from_bytes(blank, flax.serialization.to_bytes(result))
        chex.assert_trees_all_equal(restored, result)


def test_the_covariance_of_an_nnx_optimizer(nnx):
    model = nnx.Linear(4, 1, use_bias=False, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, jaxfsn.tracking_newton(), wrt=nnx.Param)
    problem = synthetic("gaussian", 6000, 4)

    @nnx.jit
    def train(model, optimizer, x, y):
        graph, params = nnx.split(model)

        def value_fn(p):
            return jnp.mean((nnx.merge(graph, p)(x)[:, 0] - y) ** 2) / 2

        optimizer.update(model, jax.grad(value_fn)(params), value_fn=value_fn, batch_size=20)

    for batch in zip(*split(problem.data, 20), strict=True):
        train(model, optimizer, *batch)
    expected = np.diag(np.linalg.inv(problem.x.T @ problem.x))
    assert_allclose(np.diag(jaxfsn.tracked_covariance(optimizer.opt_state)), expected, rtol=0.25)


def test_run_is_done_with_a_buffer_when_it_returns():
    raw = np.zeros(2_000_016)
    buffer = raw[-raw.ctypes.data % 64 // 8 :][:2_000_000].reshape(2000, 1000)  # JAX would share it
    path = jaxfsn.run(optax.sgd(0.1), lambda p, b: jnp.mean(jnp.cosh(p - b)), 0.0, buffer)
    buffer[:] = 1
    assert not np.any(path.params)
