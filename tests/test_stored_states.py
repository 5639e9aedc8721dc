"""States saved by a release must load in every later one. Never regenerate these files."""

import dataclasses
import json
import pickle
import shutil

import chex
import flax.serialization
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfsn
from tests.support import ROOT, VARIANTS

pytestmark = pytest.mark.quick
STORED = json.loads((ROOT / "tests" / "states" / "format1.json").read_text())
FOLDER = ROOT / "tests" / "states" / "format1"
NEXT = np.float32(STORED["next_x"]), np.float32(STORED["next_y"])
LOSS = jaxfsn.glm.poisson.loss


def load(saved, like):
    """The saved leaves in the structure of `like`, whose own leaves they must match."""
    leaves, structure = jax.tree.flatten_with_path(like)
    fresh = {jax.tree_util.keystr(path): leaf for path, leaf in leaves}
    loaded = {key: np.array(leaf["value"], leaf["dtype"]) for key, leaf in saved.items()}
    assert {k: (v.shape, v.dtype) for k, v in loaded.items()} == {
        k: (v.shape, v.dtype) for k, v in fresh.items()
    }
    return structure.unflatten([loaded[key] for key in fresh])


def test_format_1_of_a_one_pass_fit():
    def fit(**settings):
        batches = zip(STORED["next_x"], STORED["next_y"], strict=True)
        return jaxfsn.glm.fit(batches, family="poisson", **settings)

    state = load(STORED["stream"]["state"], fit().state)
    assert_allclose(fit(state=state).coef, STORED["stream"]["next_coef"], atol=1e-3)


@pytest.mark.parametrize("name", STORED["optimizers"])
def test_format_1_loads_whole_and_goes_on(name, float32):
    saved, optimizer = STORED["optimizers"][name], VARIANTS[name]()
    params = np.float32(saved["params"])
    state = load(saved["state"], optimizer.init(params))
    batches = np.float32(STORED["next_x"]), np.float32(STORED["next_y"])
    path = jaxfsn.run(optimizer, jaxfsn.glm.poisson.loss, params, batches, state=state)
    assert_allclose(path.params[-1], saved["next_params"], atol=1e-3)


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def from_flax(name, like):
    saved = flax.serialization.msgpack_restore((FOLDER / "states.msgpack").read_bytes())
    return flax.serialization.from_state_dict(like, saved[name])


def expected_next(name):
    return json.loads((FOLDER / "next.json").read_text())[name]


@pytest.mark.parametrize("name", STORED["optimizers"])
def test_pickled_and_flax_states_of_format_1(name, float32):
    optimizer, saved = VARIANTS[name](), unpickled("states")[name]
    like = {"params": saved["params"], "state": optimizer.init(saved["params"])}
    chex.assert_trees_all_equal(from_flax(name, like), saved)
    path = jaxfsn.run(optimizer, LOSS, saved["params"], NEXT, state=saved["state"])
    assert_allclose(path.params[-1], expected_next(name), atol=1e-3)


def test_pickled_and_flax_streams_of_format_1():
    def fit(state):
        return jaxfsn.glm.fit(zip(*NEXT, strict=True), family="poisson", state=state)

    pickled, failed = unpickled("states")["stream"], unpickled("results")["error"].state
    for state in (pickled, failed, from_flax("stream", fit(None).state)):
        assert_allclose(fit(state).coef, expected_next("stream"), atol=1e-3)


def test_pickled_results_of_format_1(float32):
    saved, optimizer = unpickled("results"), jaxfsn.filtered_newton()
    path = jaxfsn.run(optimizer, LOSS, np.zeros(2), saved["batches"])
    chex.assert_trees_all_close(saved["path"], from_flax("path", path), path, atol=1e-4)
    solution = jaxfsn.minimize(LOSS, np.zeros(2), saved["data"], covariance="model")
    assert saved["solution"].converged and saved["status"] is jaxfsn.Status.UNBOUNDED
    assert_allclose(saved["solution"].params, solution.params, atol=1e-4)
    assert_allclose(saved["solution"].covariance, solution.covariance, rtol=1e-3)
    assert "Converged" in repr(jax.device_put(saved["solution"]))


def results():
    x, y = NEXT[0].reshape(-1, 2), NEXT[1].ravel()
    solution = jaxfsn.minimize(LOSS, np.zeros(2), (x, y), covariance="model")
    return {"solution": solution, "fit": jaxfsn.glm.fit(x[:, 1:], y, "poisson")}


@pytest.mark.filterwarnings("ignore::DeprecationWarning:orbax")
def test_results_of_format_1_in_orbax(tmp_path, float32):
    import orbax.checkpoint as ocp

    shutil.unpack_archive(FOLDER / "orbax.zip", tmp_path)
    expected = results()
    expected["fit"] = dataclasses.replace(expected["fit"], details=None)
    with ocp.StandardCheckpointer() as checkpointer:
        restored = checkpointer.restore(tmp_path, jax.tree.map(np.zeros_like, expected))
    assert restored["fit"].converged and restored["fit"].aic is None
    for name, fields in {"solution": ("params", "covariance"), "fit": ("coef", "stderr")}.items():
        for field in fields:
            assert_allclose(getattr(restored[name], field), getattr(expected[name], field), 1e-3)


SECOND = ROOT / "tests" / "states" / "format2"


def test_kronecker_state_of_format_2(float32):
    saved, optimizer = (
        pickle.loads((SECOND / "all.pickle").read_bytes()),
        jaxfsn.kronecker_newton(40),
    )
    like = optimizer.init(saved["grads"])
    flaxed = flax.serialization.from_bytes(like, (SECOND / "kronecker.msgpack").read_bytes())
    chex.assert_trees_all_equal(flaxed, saved["state"])
    chex.assert_trees_all_equal_shapes_and_dtypes(like, saved["state"])
    chex.assert_trees_all_close(
        optimizer.update(saved["grads"], flaxed)[0], saved["next"], atol=1e-4
    )


def test_pickled_results_of_format_2():
    saved = pickle.loads((SECOND / "all.pickle").read_bytes())
    assert_allclose(saved["solution"].aux, 6, rtol=1e-5)
    fit = saved["fit"]
    assert fit.classes == ("no", "yes") and fit.names == ("x0[b]",)
    assert_allclose(fit.predict(["b", "a"]), [2 / 3, 1 / 3])
    assert_allclose(fit.log_likelihood, 2 * np.log(4 / 27))


THIRD = ROOT / "tests" / "states" / "format3"


@pytest.mark.parametrize("name", ["adaptive", "adaptive_free"])
def test_adaptive_state_of_format_3(name, float32):
    everything, optimizer = pickle.loads((THIRD / "all.pickle").read_bytes()), VARIANTS[name]()
    saved, like = everything[name], optimizer.init(everything[name]["params"])
    packed = flax.serialization.msgpack_restore((THIRD / "all.msgpack").read_bytes())
    flaxed = flax.serialization.from_state_dict(like, packed[name]["state"])
    chex.assert_trees_all_equal(flaxed, saved["state"])
    chex.assert_trees_all_equal_shapes_and_dtypes(like, saved["state"])
    path = jaxfsn.run(optimizer, LOSS, saved["params"], everything["batches"], state=flaxed)
    assert_allclose(path.params[-1], saved["next"], atol=1e-3)


def test_expectation_solution_of_format_3():
    solution = pickle.loads((THIRD / "all.pickle").read_bytes())["solution"]
    packed = flax.serialization.msgpack_restore((THIRD / "all.msgpack").read_bytes())
    blank = jax.tree.map(np.zeros_like, solution)
    chex.assert_trees_all_equal(
        flax.serialization.from_state_dict(blank, packed["solution"]), solution
    )
    assert solution.converged and solution.draws > 0 and abs(solution.params - 3) < 0.05


FOURTH = ROOT / "tests" / "states" / "format4"


@pytest.mark.filterwarnings("ignore::DeprecationWarning:orbax")
def test_results_and_state_of_format_4(tmp_path, float32):
    import orbax.checkpoint as ocp

    saved = pickle.loads((FOURTH / "all.pickle").read_bytes())
    blank = jax.tree.map(np.zeros_like, saved) | {"state": VARIANTS["adaptive"]().init(0.0)}
    flaxed = flax.serialization.from_bytes(blank, (FOURTH / "all.msgpack").read_bytes())
    shutil.unpack_archive(FOURTH / "orbax.zip", tmp_path)
    with ocp.StandardCheckpointer() as checkpointer:
        chex.assert_trees_all_equal(saved, flaxed, checkpointer.restore(tmp_path, blank))
    assert saved["health"].settled and jaxfsn.tracked_health(flaxed["state"]).settled
    assert saved["guide"].converged and abs(saved["guide"].params["mean"] - 3) < 0.1
    assert_allclose(saved["squares"].covariance, [[1 / 3]], rtol=1e-5)
