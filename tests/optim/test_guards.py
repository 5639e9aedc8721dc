"""Bad batches, bad curvature, awkward types and wrong calls."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfsn
from tests.support import OPTIMIZERS, VARIANTS, split, step, synthetic

PROBLEM = synthetic("binomial", 1000)
ORIGIN = {"a": np.zeros(2), "b": np.zeros(())}


def bowl(p):
    return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(p))


@pytest.mark.parametrize("name", VARIANTS)
def test_non_finite_batches_are_skipped_and_leave_other_trials_alone(name):
    x, y = split(PROBLEM.data, 100)

    @jax.jit
    @jax.vmap
    def trials(x, y):
        return jaxfsn.run(VARIANTS[name](), PROBLEM.loss, np.zeros(3), (x, y))

    order = [9, 0, 1, 2, 8, 3, 4, 5, 6, 7]
    spoiled = x[order]
    spoiled[0, 0, 0], spoiled[4, 5, 1] = np.nan, np.inf
    path = trials(np.stack([x, spoiled, x * np.nan]), np.stack([y, y[order], y]))
    assert np.flatnonzero(path.info.skipped[1]).tolist() == [0, 4]
    assert_allclose(path.params[1, -1], path.params[0, 7], atol=1e-12)
    assert path.info.skipped[2].all() and not path.params[2].any()
    assert_array_equal(path.params[0], trials(np.stack([x] * 3), np.stack([y] * 3)).params[0])
    chex.assert_tree_all_finite(path.state)


@pytest.mark.parametrize("name", [*OPTIMIZERS, "robust"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_batches_smaller_than_the_dimension(name, family):
    problem = synthetic(family, 1200, 6)
    y = problem.y if family == "binomial" else problem.x @ np.arange(6)
    path = jaxfsn.run(VARIANTS[name](), problem.loss, np.zeros(6), split((problem.x, y), 3))
    chex.assert_tree_all_finite(path.params)
    assert not path.info.skipped.any()
    assert path.info.repaired.all() == (name in ("stochastic", "filtered"))
    if family == "gaussian":
        assert_allclose(path.params[-1], np.arange(6), atol=0.15)


def test_a_loss_with_no_curvature_still_descends(factory):
    def loss(p, batch):
        return optax.huber_loss(p, batch).mean()

    path = jaxfsn.run(factory(), loss, 0.0, np.full((300, 2), 50.0))
    assert path.info.loss[-1] < 0.01 * path.info.loss[0]


def on_rosenbrock(optimizer, start):
    def loss(p, _):
        return (1 - p[0]) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2

    return jaxfsn.run(optimizer, loss, np.array(start), np.zeros((1000, 256)))


@pytest.mark.parametrize("name", VARIANTS)
def test_rosenbrock_from_an_indefinite_hessian(name):
    losses = on_rosenbrock(VARIANTS[name](), [0.0, 1.0]).info.loss
    assert losses.max() == losses[0] and losses[-1] < 0.002 * losses[0]
    if name in ("stochastic", "filtered"):
        assert (np.diff(losses) <= 1e-12).all()


def test_rosenbrock_from_its_usual_start():
    for optimizer in (
        jaxfsn.stochastic_newton(),
        jaxfsn.filtered_newton(beta=1e3),
        jaxfsn.tracking_newton(forgetting=0.5),
    ):
        assert_allclose(on_rosenbrock(optimizer, [-1.2, 1.0]).params[-1], 1, atol=1e-3)
    for optimizer in (jaxfsn.filtered_newton(robust=True), jaxfsn.tracking_newton()):
        losses = on_rosenbrock(optimizer, [-1.2, 1.0]).info.loss
        assert losses.max() == losses[0] and losses[-1] < 0.1 * losses[0]
    # Q here is positive definite and far above S, so Algorithm 2 as printed overshoots.
    printed = on_rosenbrock(jaxfsn.filtered_newton(guard=False), [-1.2, 1.0])
    assert printed.info.fallback[1]
    chex.assert_tree_all_finite(printed)
    guarded = on_rosenbrock(jaxfsn.filtered_newton(), [-1.2, 1.0]).info
    assert guarded.repaired[1] and guarded.loss[-1] < 0.1 * guarded.loss[0]


@pytest.mark.parametrize("name", VARIANTS)
def test_a_small_network_learns(name, float32):
    def loss(p, x):
        return jnp.mean((jnp.tanh(x[:, None] * p[0] + p[1]) @ p[2] - jnp.sin(2 * x)) ** 2)

    x = jnp.linspace(-2, 2, 256)
    params = list(jax.random.normal(jax.random.key(0), (3, 6)))
    batches = jaxfsn.draw_batches(jax.random.key(1), x, 64, 400)
    path = jaxfsn.run(VARIANTS[name](), loss, params, batches, keep="last")
    hessian = jax.jit(jax.hessian(loss))(np.stack(params), x).reshape(18, 18)
    assert np.linalg.eigvalsh(hessian)[0] < 0
    assert loss(path.params, x) < min(0.1 * loss(params, x), 0.1)


@pytest.mark.parametrize("name", [*OPTIMIZERS, "robust"])
def test_float32_rounding_does_not_stop_progress(name, float32):
    def loss(p, batch):  # the constant hides every late change of the loss
        return 1e4 + PROBLEM.loss(p, batch)

    batches = jaxfsn.index_batches(PROBLEM.data, np.tile(np.arange(1000), (400, 1)))
    path = jaxfsn.run(VARIANTS[name](), loss, np.zeros(3), batches)
    assert_allclose(path.params[-1], PROBLEM.optimum, atol=1e-3)


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize(
    ("x64", "dtypes", "loss_dtype"),
    [
        (False, ["float32", "weak"], "float32"),
        (True, ["weak", "weak"], "float64"),
        (True, ["float32", "float32"], "float64"),
        (False, ["bfloat16", "bfloat16"], "bfloat16"),
        (True, ["bfloat16", "float64"], "float32"),
    ],
)
def test_types_are_stable(name, x64, dtypes, loss_dtype):
    def value_fn(p):
        return bowl(jax.tree.map(lambda leaf: jnp.asarray(leaf, loss_dtype), p))

    def types(tree):
        return jax.tree.map(lambda a: (a.shape, a.dtype, a.weak_type), tree)

    with jax.enable_x64(x64):
        params = [jnp.asarray(0.0) if t == "weak" else jnp.zeros(2, t) for t in dtypes]
        optimizer = VARIANTS[name]()
        state = optimizer.init(params)
        updates, new = jax.eval_shape(lambda p, s: step(optimizer, value_fn, p, s), params, state)
    assert types(new) == types(state)
    assert [u.dtype for u in updates] == [p.dtype for p in params]
    assert all(leaf.dtype != jnp.bfloat16 for leaf in jax.tree.leaves(state))


def test_mixed_leaves_converge_and_compile_once(factory, compilations):
    optimizer, params = factory(), {"a": jnp.zeros(2, "bfloat16"), "b": jnp.zeros((), "float32")}

    @jax.jit
    def train(params, state):
        updates, state = step(optimizer, bowl, params, state)
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    compilations.clear()
    for _ in range(100):
        params, state = train(params, state)
    assert len(compilations) == 1
    assert bowl(params) < 0.01


def test_called_as_adam_it_shows_the_call(factory):
    optimizer, params = factory(), jnp.zeros(2)
    state = optimizer.init(params)
    with pytest.raises(TypeError, match=r"(?s)params and value_fn are missing.*opt\.update\("):
        optimizer.update(params, state)
    with pytest.raises(TypeError, match=r"^value_fn is missing"):
        optimizer.update(params, state, params)


def test_keywords_reach_value_fn_only_if_it_takes_them(factory):
    optimizer, params = factory(), jnp.zeros(2)

    def update(value_fn, **extra):
        return optimizer.update(
            params - 6, optimizer.init(params), params, value_fn=value_fn, **extra
        )[0]

    expected = update(lambda p: 3 * bowl(p))
    assert_allclose(update(lambda p, *, weight: weight * bowl(p), weight=3, metric="x"), expected)
    assert_allclose(update(lambda p, **rest: rest["weight"] * bowl(p), weight=3, p=0), expected)


def direction_with(optimizer):
    """The first update on a bowl, as a function of the Hessian that is supplied."""

    @jax.jit
    def direction(hessian):
        update = step(optimizer, bowl, ORIGIN, hessian=hessian)[0]
        return jnp.append(update["a"], update["b"])

    return direction


def test_a_supplied_hessian_replaces_autodiff(factory):
    direction = direction_with(factory())
    expected = direction(None)
    assert_allclose(direction(2 * np.eye(3)), expected)
    assert not np.allclose(direction(np.diag([2.0, 3, 9])), expected, rtol=1e-6)
    with pytest.raises(ValueError, match=r"hessian= must have shape \(3, 3\)"):
        direction(np.eye(2))


@pytest.mark.parametrize("name", ["filtered", "tracking"])  # one of each family
def test_a_hessian_may_be_a_pytree_or_a_function(name):
    def steeper(p):
        return bowl(p) + 3 * p["b"] ** 2

    direction, hessian = direction_with(OPTIMIZERS[name]()), jax.hessian(steeper)
    for given in hessian(ORIGIN), jax.tree_util.Partial(hessian):
        assert_allclose(direction(given), direction(np.diag([2.0, 2, 8])))


def test_refusals(factory):
    params = jnp.zeros(2)
    dense = {"hessian_free": False} if factory is jaxfsn.adaptive_newton else {}
    with pytest.raises(TypeError, match=r"params\['n'\] is int"):
        factory().init({"n": jnp.arange(2)})
    with pytest.raises(TypeError, match="complex"):
        factory().init(jnp.zeros(2, complex))
    with pytest.raises(ValueError, match=r"must be a scalar.*shape \(2,\)"):
        factory().update(params, factory().init(params), params, value_fn=jnp.square)
    with pytest.raises(ValueError, match=r"8e\+03 GB.*max_dense=4,096.*hessian_free=True"):
        factory(**dense).init(jnp.zeros(10**6))
    with pytest.raises(ValueError, match="max_dense=1 "):
        factory(max_dense=1, **dense).init(params)


@pytest.mark.parametrize(
    "settings",
    [{"alpha": -0.1}, {"alpha": 1.0}, {"alpha": np.nan}, {"beta": 0}, {"beta": jnp.array(-1.0)}],
)
def test_settings_out_of_range(settings):
    with pytest.raises(ValueError, match=f"{next(iter(settings))} must be"):
        jaxfsn.filtered_newton(**settings)
