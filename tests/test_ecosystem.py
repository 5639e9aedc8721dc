import runpy

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import optimistix as optx
import pytest
from numpy.testing import assert_allclose

import jaxfsn
from tests.support import OPTIMIZERS, ROOT, VARIANTS, python, step, synthetic

PROBLEM = synthetic("gaussian", 200)
FULL = jaxfsn.index_batches(PROBLEM.data, np.tile(np.arange(200), (300, 1)))


def final(optimizer, loss=PROBLEM.loss, start=(0.0, 0.0, 0.0)):
    start = np.array(start) if isinstance(start, tuple) else start
    return jaxfsn.run(optimizer, loss, start, FULL, keep="last")


def test_clipping_before_and_a_schedule_after(factory):
    schedule = optax.scale_by_schedule(optax.linear_schedule(1, 0.5, 100))
    path = final(optax.chain(optax.clip_by_global_norm(0.3), factory(), schedule))
    assert_allclose(path.params, PROBLEM.optimum, atol=5e-3)


def test_weight_decay_before_gives_ridge_regression(factory):
    x, y = PROBLEM.data
    path = final(optax.chain(optax.add_decayed_weights(0.2), factory()))
    assert_allclose(path.params, np.linalg.solve(x.T @ x + 40 * np.eye(3), x.T @ y), atol=2e-3)


def test_inject_hyperparams_and_apply_if_finite_change_nothing(factory):
    optimizer = optax.apply_if_finite(optax.inject_hyperparams(factory)(), 3)
    assert_allclose(jax.jit(lambda: final(optimizer).params)(), final(factory()).params, atol=1e-12)


def test_masked_and_partition(factory):
    def loss(p, batch):
        return PROBLEM.loss(jnp.append(p["bias"], p["w"]), batch)

    start = {"bias": 0.0, "w": np.zeros(2)}
    parts = optax.partition({"n": factory(), "s": optax.sgd(0.2)}, {"bias": "s", "w": "n"})
    params = final(parts, loss, start).params
    assert_allclose(np.append(params["bias"], params["w"]), PROBLEM.optimum, atol=5e-3)
    masked = optax.masked(factory(), {"bias": False, "w": True})
    with pytest.raises(TypeError, match="all_params=params"):
        step(masked, lambda p: loss(p, PROBLEM.data), start)


@pytest.mark.parametrize("name", VARIANTS)
def test_tree_get_and_repr(name):
    state = VARIANTS[name]().init(jnp.zeros(20))
    assert optax.tree.get(state, "count") == optax.tree.get(state, "step_length") == 0
    assert not optax.tree.get(state, "skipped")
    assert len(repr(state)) < 500


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize(
    "search", [optax.scale_by_zoom_linesearch, optax.scale_by_backtracking_linesearch]
)
def test_optax_line_searches_after_our_directions(name, search):
    direction = getattr(jaxfsn, f"scale_by_{name}_newton")()
    path = final(optax.chain(direction, optax.scale(-1), search(15)))
    assert_allclose(path.params, PROBLEM.optimum, atol=5e-3)


def test_flax_nnx(factory, nnx):
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, factory(), wrt=nnx.Param)

    @nnx.jit
    def train(model, optimizer):
        graph, params = nnx.split(model)

        def value_fn(p):
            return jnp.mean((nnx.merge(graph, p)(PROBLEM.x[:, 1:])[:, 0] - PROBLEM.y) ** 2) / 2

        optimizer.update(model, jax.grad(value_fn)(params), value_fn=value_fn)

    for _ in range(150):
        train(model, optimizer)
    assert_allclose(np.append(model.bias[...], model.kernel[...]), PROBLEM.optimum, atol=1e-3)


def test_equinox_with_none_leaves(factory):
    model = eqx.nn.MLP(2, "scalar", 1, 0, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_array)

    def loss(p, batch):
        return jnp.mean((jax.vmap(eqx.combine(p, static))(batch[0][:, 1:]) - batch[1]) ** 2) / 2

    for fitted in (final(factory(), loss, params), jaxfsn.minimize(loss, params, PROBLEM.data)):
        layer = fitted.params.layers[0]
        assert_allclose(np.append(layer.bias, layer.weight), PROBLEM.optimum, atol=1e-3)


def test_optimistix(factory):
    solver = optx.OptaxMinimiser(factory(), rtol=1e-6, atol=1e-6)
    solution = optx.minimise(PROBLEM.loss, solver, jnp.zeros(3), PROBLEM.data, max_steps=1000)
    assert_allclose(solution.value, PROBLEM.optimum, atol=1e-3)


def test_orbax_resumes_bit_for_bit_in_a_new_process(tmp_path):
    script = ROOT / "examples" / "checkpoint.py"
    saved, resumed = (python(script, tmp_path).splitlines() for _ in range(2))
    assert len(resumed) == 3 and all("resumed" in line for line in resumed)
    assert [line.split(" at ")[1] for line in saved] == [line.split(" at ")[1] for line in resumed]


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_chain_example(float32):
    errors = example("chain")["errors"]
    assert errors["filtered_newton"] < 2 and errors["stochastic_newton"] < 6


def test_flax_example(float32, nnx):
    assert_allclose(example("flax_nnx")["model"].kernel[...].ravel(), [1, 0.02, 300], rtol=1e-3)


@pytest.mark.optimized
def test_pinn_example(nnx):
    _, curves = example("pinn")["main"](seconds=1e4, steps=150)
    plt.close()
    assert curves["minimize on squares"][-1][1] < min(curves["Adam"][-1][1] / 10, 1e-4)


def test_penalty_example(float32):
    assert (np.diff(example("tune_penalty")["losses"]) < 0).all()


def test_plots_show_the_data():
    _, (first, second, third) = plt.subplots(3)
    jaxfsn.plot.convergence([[1, 2], [3, 6], [5, 7]], band="range", ax=first)
    assert first.lines[0].get_ydata().tolist() == [3, 6]
    jaxfsn.plot.paths(np.ones((2, 5, 2)), start=[0, 0], ax=second)
    assert [len(line.get_xdata()) for line in second.lines] == [6, 6]
    jaxfsn.plot.momentum(np.tile(np.eye(2), (4, 3, 1, 1)), 0.5, 0.75, ax=third)
    assert_allclose(third.lines[0].get_xydata(), [[2, 0.5], [3, 0.5]])
    plt.close()


def test_importing_changes_nothing_and_loads_no_extras():
    script = """
import sys, os, jax
before = dict(jax.config.values), dict(os.environ)
import jaxfsn
assert before == (dict(jax.config.values), dict(os.environ))
print([name for name in ("matplotlib", "pandas", "tqdm") if name in sys.modules])
"""
    assert python("-c", script) == "[]\n"
