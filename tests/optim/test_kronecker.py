import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import jaxfsn
from jaxfsn._linalg import axis_bases

pytestmark = pytest.mark.quick
# Columns that are strongly correlated, which a diagonal cannot undo.
X = (
    np.random.default_rng(0).normal(size=(200, 32, 12))
    @ np.linalg.cholesky(0.99 + np.eye(12) / 100).T
)
TRUTH = np.random.default_rng(1).normal(size=(12, 4)) / 4
BATCHES = X, X @ TRUTH


def loss(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def train(optimizer, batches=BATCHES, start=0 * TRUTH):
    return jaxfsn.run(optimizer, loss, start, batches, keep="last")


@pytest.mark.parametrize("length", [6, 300])
def test_a_basis_stays_orthogonal_and_finds_the_leading_eigenvectors(length):
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(length, length)))[0]
    root = turn * 0.7 ** np.arange(length)

    @jax.jit
    def improve(bases, carried):
        bases = axis_bases.observe(bases, axis_bases.rotate(bases, root), 0.0)
        return axis_bases.refresh(bases, carried, jnp.ones_like(root))

    bases = axis_bases.first_bases(root.shape, np.dtype(float))[0], None
    carried = axis_bases.rotate(bases, root)
    for _ in range(25):
        bases, carried, diagonal = improve(bases, carried)
    matrix = axis_bases.rotate(bases, np.eye(length), back=True)
    assert_allclose(matrix.T @ matrix, np.eye(length), atol=1e-12)
    assert_allclose(abs(turn.T @ matrix)[:5, :5], np.eye(5), atol=1e-5)
    assert_allclose(axis_bases.rotate(bases, carried, back=True), root, atol=1e-12)
    assert_allclose(diagonal, 1)


def test_on_a_scalar_it_is_adam_with_nesterovs_momentum():
    rng = np.random.default_rng(0)
    grads, optimizer = rng.normal(size=30), jaxfsn.scale_by_kronecker_newton()
    state, mean, square = optimizer.init(0.0), 0, 0
    for t, g in enumerate(grads, 1):
        update, state = optimizer.update(g, state)
        mean, square = 0.95 * mean + 0.05 * g, 0.96 * square + 0.04 * g**2
        ahead = 0.95 * mean / (1 - 0.95**t) + 0.05 * g
        assert_allclose(update, ahead / np.sqrt(square / (1 - 0.96**t)), rtol=1e-7)


def test_it_beats_every_rate_of_adam_on_correlated_columns():
    def error(optimizer):
        return jnp.linalg.norm(train(optimizer).params - TRUTH)

    adam = jax.vmap(lambda rate: error(optax.adam(optax.linear_schedule(rate, 0, 200))))
    # The margin is 1.7, with Adam's rate chosen in hindsight and ours left at the default. That
    # default is for networks, and should not be tuned to widen the margin on one regression.
    assert error(jaxfsn.kronecker_newton(200)) < adam(np.logspace(-2, -1, 4)).min() / 1.5


def test_a_batch_that_is_not_finite_loses_nothing_under_vmap():
    poisoned = tuple(np.insert(a[:60], [0, 7, 31], np.nan, 0) for a in BATCHES)
    padded = tuple(np.insert(a[:60], [60] * 3, np.inf, 0) for a in BATCHES)
    both = jax.tree.map(lambda *a: np.stack(a), poisoned, padded)
    paths = jax.vmap(lambda b: train(jaxfsn.kronecker_newton(60), b))(both)
    clean = train(jaxfsn.kronecker_newton(60), tuple(a[:60] for a in BATCHES))
    assert paths.info.skipped.sum() == 6 and (paths.state.count == 60).all()
    assert_allclose(paths.params[0], paths.params[1], atol=1e-12)
    assert_allclose(paths.params[0], clean.params, atol=1e-6)


def test_every_kind_of_array_descends_and_keeps_its_type(float32):
    rng = np.random.default_rng(0)
    shapes = {"scalar": (), "empty": (0, 3), "embedding": (3000, 4), "kernel": (3, 1, 2, 5)}
    params = {name: jnp.full(shape, 0.3) for name, shape in shapes.items()}
    params |= {
        "half": jnp.full((4, 3), 0.3, jnp.bfloat16),
        "unused": jnp.ones((2, 2)),
        "none": None,
    }

    def squares(p, rows):
        p = p | {"embedding": p["embedding"][rows], "unused": None}
        return sum(jnp.sum(a.astype("float32") ** 2) for a in jax.tree.leaves(p))

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        rows = rng.integers(100, 120, (200, 16))
        end = jaxfsn.run(jaxfsn.kronecker_newton(200), squares, params, rows, keep="last").params
    chex.assert_trees_all_equal_shapes_and_dtypes(end, params)
    assert squares(end, rows[0]) < squares(params, rows[0]) / 20
    assert (end["unused"] == 1).all()


def test_the_state_of_ten_million_parameters_is_under_four_copies():
    shapes = [
        (20_000, 256),
        (256, 1024),
        (1024, 256),
        (3, 3, 128, 128),
        (10**6,),
        (10**6, 3),
        (128, 128),
    ]
    params = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    state = jax.eval_shape(jaxfsn.kronecker_newton(10).init, params)
    own, theirs = (sum(leaf.size for leaf in jax.tree.leaves(tree)) for tree in (state, params))
    assert theirs > 9.5e6 and own < 4 * theirs


@pytest.mark.filterwarnings("ignore::DeprecationWarning:orbax")
def test_chains_masks_schedules_equinox_and_orbax(tmp_path, float32):
    import orbax.checkpoint as ocp

    model = eqx.nn.MLP(12, 4, 8, 1, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_array)
    schedule = optax.cosine_decay_schedule(0.02, 200)
    optimizer = optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.masked(
            jaxfsn.scale_by_kronecker_newton(), lambda p: jax.tree.map(lambda a: a.ndim > 1, p)
        ),
        optax.add_decayed_weights(1e-4),
        optax.scale_by_learning_rate(schedule),
    )

    @jax.jit
    def go(params, state, batches):
        def fn(p, b):
            return jnp.mean((jax.vmap(eqx.combine(p, static))(b[0]) - b[1]) ** 2)

        return jaxfsn.run(optimizer, fn, params, batches, state=state, keep="last")

    early = go(params, optimizer.init(params), tuple(a[:100] for a in BATCHES))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", early.state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", optimizer.init(params))
    late, again = (
        go(early.params, s, tuple(a[100:] for a in BATCHES)) for s in (early.state, restored)
    )
    chex.assert_trees_all_equal(late.params, again.params)
    assert late.info.loss[-1] < early.info.loss[0] / 30


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_sharded_parameters_stay_sharded(axis_type):
    rng = np.random.default_rng(0)
    sharding = jax.NamedSharding(jax.make_mesh((4,), ("model",), (axis_type,)), jax.P("model"))
    optimizer, grads = jaxfsn.kronecker_newton(None, 0.1), rng.normal(size=(3, 8, 8))
    plain, split = (optimizer.init(p) for p in (grads[0], jax.device_put(grads[0], sharding)))
    for g in grads:
        expected, plain = optimizer.update(g, plain)
        update, split = jax.jit(optimizer.update)(jax.device_put(g, sharding), split)
    assert_allclose(update, expected, atol=1e-6)
    assert split.mean.sharding.is_equivalent_to(sharding, 2)


def test_refusals():
    with pytest.raises(ValueError, match="steps=None"):
        jaxfsn.kronecker_newton(10, optax.constant_schedule(0.1))
    with pytest.raises(ValueError, match="steps must be"):
        jaxfsn.kronecker_newton(0)
    with pytest.raises(TypeError, match=r"params\['n'\] is int"):
        jaxfsn.kronecker_newton(10).init({"n": jnp.arange(3)})


def test_weight_decay_is_that_of_adamw_and_skips_with_the_batch():
    settings = {"weight_decay": 0.5, "mask": {"w": True, "b": False}}
    optimizer, peer = jaxfsn.kronecker_newton(None, 0.1, **settings), optax.adamw(0.1, **settings)
    params = {"w": jnp.ones((2, 2)), "b": jnp.ones(2)}
    zeros, nans = (optax.tree.full_like(params, value) for value in (0.0, np.nan))
    found, expected = (o.update(zeros, o.init(params), params)[0] for o in (optimizer, peer))
    chex.assert_trees_all_close(found, expected)
    chex.assert_trees_all_equal(optimizer.update(nans, optimizer.init(params), params)[0], zeros)


def test_it_reaches_a_vector_a_few_units_away():
    target = 3 * np.random.default_rng(1).normal(size=100)
    batches = np.broadcast_to(target, (2000, 100))
    path = jaxfsn.run(
        jaxfsn.kronecker_newton(2000), lambda p, b: jnp.mean((p - b) ** 2), 0 * target, batches
    )
    assert abs(path.params[-1] - target).max() < 0.3


def test_meta_gradients_are_finite_where_a_layer_has_had_no_gradient(float32):
    def product_loss(p, batch):
        return loss(p[0] @ p[1], batch)

    def outer(shift):
        start, batches = (jnp.zeros((12, 4)), jnp.eye(4) + shift), (X[:8], BATCHES[1][:8])
        path = jaxfsn.run(jaxfsn.kronecker_newton(None), product_loss, start, batches)
        return path.info.loss[-1]

    assert np.isfinite(jax.grad(outer)(0.05))


def _first_decay(**settings):
    optimizer, params = jaxfsn.kronecker_newton(None, 0.5, **settings), {"a": 2.0, "b": 4.0}
    return optimizer.update(optax.tree.zeros_like(params), optimizer.init(params), params)[0]


def test_weight_decay_may_be_a_schedule():
    updates = _first_decay(
        weight_decay=optax.linear_schedule(0.1, 0, 9), mask={"a": True, "b": False}
    )
    assert_allclose([updates["a"], updates["b"]], [-0.1, 0], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("weight_decay", None),
        ("weight_decay", np.inf),
        ("mask", {"a": True}),
        ("mask", {"a": "yes", "b": "no"}),
        ("mask", lambda params: {"a": np.ones(2, bool), "b": True}),
    ],
)
def test_a_bad_decay_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        _first_decay(**{"weight_decay": 0.1, name: value})
