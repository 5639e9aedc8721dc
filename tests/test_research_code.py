"""Habits of research code, and features of JAX whose meaning must not change."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax import lax
from numpy.testing import assert_allclose

import jaxfsn
from tests.support import VARIANTS, python, split, step, synthetic

PROBLEM = synthetic("gaussian", 240)
BATCHES = split(PROBLEM.data, 24)
START = np.zeros(3)


@pytest.mark.parametrize("hessian_free", [False, True])
def test_parameters_behind_stop_gradient_stay(hessian_free):
    def loss(p, batch):
        slopes = jnp.where(np.array([True, True, False]), p["w"], lax.stop_gradient(p["w"]))
        return PROBLEM.loss(slopes, (batch[0], batch[1] - lax.stop_gradient(jnp.exp(p["shift"]))))

    start = {"w": np.ones(3), "shift": 0.0}
    solution = jaxfsn.minimize(loss, start, PROBLEM.data, hessian_free=hessian_free)
    expected = np.linalg.lstsq(PROBLEM.x[:, :2], PROBLEM.y - 1 - PROBLEM.x[:, 2])[0]
    assert solution.converged and solution.params["shift"] == 0
    assert_allclose(solution.params["w"], [*expected, 1], atol=1e-4)


def with_rule(fn, backward):
    """`fn`, whose cotangent is `backward(x, g)`."""
    wrapped = jax.custom_vjp(fn)
    wrapped.defvjp(lambda x: (wrapped(x), x), lambda x, g: (backward(x, g),))
    return wrapped


@pytest.mark.parametrize("guard", [jnp.nan_to_num, lambda g: jnp.clip(g, -1e6, 1e6)])
def test_a_guard_does_not_discard_a_rule(guard):
    opaque = with_rule(
        lambda x: jnp.sinh(lax.stop_gradient(x)), lambda x, g: guard(g * jnp.cosh(x))
    )
    solution = jaxfsn.minimize(lambda x: (opaque(x) - 1) ** 2 + x**2 / 10, 0.0)
    exact = scipy.optimize.minimize_scalar(lambda x: (np.sinh(x) - 1) ** 2 + x**2 / 10).x
    assert solution.converged and abs(solution.params - exact) < 1e-4


def test_it_converges_only_where_the_users_gradient_vanishes():
    clipped = with_rule(lambda x: x, lambda _, g: jnp.clip(g, -1, 1))
    targets = jnp.array([0.0, 0, 0, 30])
    solution = jaxfsn.minimize(lambda p: jnp.sum((clipped(jnp.full(4, p)) - targets) ** 2), 0.0)
    # The clipped gradient is 6p − 1. The loss itself is least at 7.5.
    assert solution.converged and abs(solution.params - 1 / 6) < 1e-6


def test_a_rule_inside_a_checkpoint():
    square = with_rule(jnp.square, lambda x, g: 2 * x * g)
    loss = jax.checkpoint(lambda p: square(PROBLEM.x @ p - PROBLEM.y).mean())
    assert_allclose(jaxfsn.minimize(loss, START).params, PROBLEM.optimum, atol=1e-6)


@pytest.mark.parametrize(("unit", "start"), [(1, START), (1, np.ones(3)), (1e-7, np.ones(3))])
def test_a_callback_with_a_rule(unit, start):
    def outside(fn, x):
        return jax.pure_callback(fn, x, x, vmap_method="expand_dims")

    sinh = with_rule(lambda x: outside(np.sinh, x), lambda x, g: g * outside(np.cosh, x))
    solution = jaxfsn.minimize(
        lambda p: jnp.sum((sinh(p / unit) - jnp.arange(3)) ** 2), unit * start
    )
    assert solution.converged
    assert_allclose(solution.params / unit, np.arcsinh(np.arange(3)), atol=1e-6)


def test_a_loss_keeps_its_kind_of_random_bits():
    def target(partitionable):
        with jax.threefry_partitionable(partitionable):
            return jax.random.normal(jax.random.key(0), (3,))

    for kind in (True, False):
        solution = jaxfsn.minimize(lambda p, kind=kind: jnp.sum((p - target(kind)) ** 2), START)
        assert_allclose(solution.params, target(kind), atol=1e-6)


def test_many_trials_keep_a_nan_that_is_multiplied_by_zero():
    def loss(p, batch):
        return PROBLEM.loss(p, batch) + 0.0 * jnp.linalg.norm(p)

    trial = jax.vmap(lambda start: jaxfsn.run(optax.sgd(0.1), loss, start, BATCHES).params)
    assert np.isnan(trial(jnp.zeros((64, 3)))).all()


def test_complex_parameters():
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((40, 3), (40,)))

    def loss(z, batch):
        residuals = batch[0] @ z - batch[1]
        return jnp.mean(residuals.real**2 + residuals.imag**2)

    solution = jaxfsn.minimize(loss, np.zeros(3, complex), (a, b))
    assert_allclose(solution.params, np.linalg.lstsq(a, b)[0], atol=1e-5)


@pytest.mark.parametrize("hessian_free", [False, True])
@pytest.mark.parametrize("power", [2.0, 1.5])
def test_a_start_at_which_only_the_hessian_is_not_finite(power, hessian_free):
    def loss(z):
        return jnp.sum(abs(z - 1j) ** 2 + abs(z) ** power)

    solution = jaxfsn.minimize(loss, np.zeros(2, complex), hessian_free=hessian_free)
    height = scipy.optimize.brentq(lambda y: 2 * (y - 1) + power * y ** (power - 1), 0, 1)
    assert solution.converged
    assert_allclose(solution.params, 1j * height, atol=1e-5)


def test_a_minimum_at_which_only_the_hessian_is_not_finite():
    solution = jaxfsn.minimize(lambda z: jnp.sum(abs(z - 1j) ** 2), np.ones(2, complex))
    assert solution.converged
    assert_allclose(solution.params, 1j, atol=1e-12)


def test_a_module_keeps_its_functions_and_integers_are_still_refused():
    model = eqx.nn.MLP(3, "scalar", 1, 0, use_final_bias=False, key=jax.random.key(0))
    solution = jaxfsn.minimize(
        lambda m, batch: jnp.mean((jax.vmap(m)(batch[0]) - batch[1]) ** 2), model, PROBLEM.data
    )
    assert solution.params.activation is model.activation
    assert_allclose(solution.params.layers[0].weight[0], PROBLEM.optimum, atol=1e-5)
    with pytest.raises(TypeError, match=r"count.* is int"):
        jaxfsn.minimize(lambda p: 0.0, {"count": 3, "fn": jnp.sin})


def test_run_compiles_once_and_still_sees_what_the_loss_closes_over(compilations):
    def final(start, target):
        def loss(p, batch):
            return jnp.mean((p - target - batch) ** 2)

        batches = np.zeros((5, 300, 1))
        return np.asarray(jaxfsn.run(jaxfsn.tracking_newton(), loss, start, batches).params)[-1]

    assert_allclose(final(np.zeros(2), np.ones(2)), 1, atol=1e-3)
    compilations.clear()
    assert_allclose(final(np.ones(2), np.full(2, 4.0)), 4, atol=1e-3)
    assert not compilations
    assert_allclose([final(START, 2.0), final(START, 3.0)], [[2] * 3, [3] * 3], atol=1e-3)


def test_run_takes_arrays_of_other_lengths_and_raw_keys():
    batches = BATCHES, jax.random.split(jax.random.PRNGKey(0), 10), np.zeros((10, 5))
    path = jaxfsn.run(jaxfsn.tracking_newton(), lambda p, b: PROBLEM.loss(p, b[0]), START, batches)
    assert_allclose(path.params[-1], PROBLEM.optimum, atol=1e-3)
    assert_allclose(path.state[0].rows, 240)


def test_run_explains_a_list_of_batches():
    with pytest.raises(ValueError, match="stack it first"):
        jaxfsn.run(optax.sgd(0.1), PROBLEM.loss, START, list(zip(*BATCHES, strict=True)))


def test_run_stacks_aux():
    def loss(p, batch):
        return PROBLEM.loss(p, batch), p

    path = jaxfsn.run(optax.sgd(0.1), loss, START, BATCHES, has_aux=True, record=lambda p, _: p)
    after, before = path.recorded
    assert_allclose(after, path.params)
    assert_allclose(before, [START, *path.params[:-1]])
    with pytest.raises(ValueError, match="pair"):
        jaxfsn.run(optax.sgd(0.1), PROBLEM.loss, START, BATCHES, has_aux=True)


def test_run_gives_a_line_search_the_loss_at_its_own_precision():
    run = jax.make_jaxpr(lambda p: jaxfsn.run(jaxfsn.stochastic_newton(), PROBLEM.loss, p, BATCHES))
    text = str(run(START))
    assert text.count("precision=(Precision.HIGHEST") == text.count("dot_general[") > 0


def test_a_loss_averaged_under_pmap_takes_the_step_of_the_whole_batch(factory):
    def update(p, batch):
        return step(factory(), lambda p: lax.pmean(PROBLEM.loss(p, batch), "i"), p)[0]

    halves = split(PROBLEM.data, 120)
    whole = step(factory(), lambda p: PROBLEM.loss(p, PROBLEM.data), START)[0]
    assert_allclose(jax.pmap(update, "i")(np.zeros((2, 3)), halves), [whole, whole], atol=1e-9)


def test_an_eager_update_does_not_wait_for_the_device(factory, monkeypatch):
    waits, data = [], jax.device_put(PROBLEM.data)
    monkeypatch.setattr(jax, "block_until_ready", waits.append)
    with jax.transfer_guard_device_to_host("disallow"):
        step(factory(), lambda p: PROBLEM.loss(p, data) + 0.1 * p @ p, jnp.zeros(3))
    assert not any(waits)


@pytest.mark.parametrize("name", [*VARIANTS, "kronecker"])
def test_map_params_works_on_every_state(name):
    optimizer = VARIANTS[name]() if name in VARIANTS else jaxfsn.kronecker_newton(10)
    state = optimizer.init({"w": jnp.ones((4, 4))})
    mapped = optax.tree.map_params(optimizer, jnp.ones_like, state)
    assert jax.tree.structure(mapped) == jax.tree.structure(state)
    assert name in VARIANTS or (mapped.mean["w"] == 1).all()


def test_flax_is_not_imported_and_still_saves_results_once_it_is():
    script = """if True:
        import sys, jaxfsn
        print([name for name in ("flax", "matplotlib", "tqdm", "pandas") if name in sys.modules])
        import flax.serialization
        print(sorted(flax.serialization.to_state_dict(jaxfsn.Solution(0, 1, None, 2.0, 3.0, None))))
    """
    expected = "[]\n['code', 'covariance', 'params', 'passes', 'state', 'value']\n"
    assert python("-c", script) == expected


def test_a_fit_on_a_thread_that_outlives_the_main_one():
    script = """if True:
        import threading, numpy as np, jaxfsn
        x = np.random.default_rng(0).normal(size=(300_000, 2))
        def fit():
            threading.main_thread().join()
            print(jaxfsn.glm.fit(x, x.sum(1) + np.sin(np.arange(len(x)))).coef.round(1))
        threading.Thread(target=fit).start()
    """
    assert python("-c", script) == "[1. 1.]\n"


def test_a_loss_may_read_a_ref():
    target = jax.new_ref(jnp.array([1.0, 2.0]))
    optimizer = optax.chain(jaxfsn.scale_by_stochastic_newton(), optax.scale(-1.0))
    path = jaxfsn.run(optimizer, lambda p, _: jnp.sum((p - target[...]) ** 2), np.zeros(2), BATCHES)
    assert_allclose(path.params[-1], [1, 2])


def test_forward_derivatives_of_a_fit_ignore_the_slope_of_a_constant():
    weights = jnp.arange(3.0)

    def fit(penalty):
        def loss(p):
            return jnp.sum((jnp.sqrt(weights) * (p - 1)) ** 2) + penalty * p @ p

        return jaxfsn.minimize(loss, START).params

    assert_allclose(jax.jacfwd(fit)(0.5), -weights / (weights + 0.5) ** 2, atol=1e-6)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:orbax")
def test_orbax_saves_results_as_they_are(tmp_path):
    import orbax.checkpoint as ocp

    results = {
        "solution": jaxfsn.minimize(
            lambda p: (jnp.sum((p - 1) ** 2), p.sum()), START, has_aux=True
        ),
        "fit": jaxfsn.glm.fit(PROBLEM.x[:, 1:], PROBLEM.y),
    }
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", results)
        restored = checkpointer.restore(tmp_path / "saved", jax.tree.map(np.zeros_like, results))
    jax.tree.map(np.testing.assert_array_equal, restored, results)
    assert restored["fit"].converged and restored["solution"].aux is not None
