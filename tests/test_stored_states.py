"""States saved by a release must load in every later one. Never regenerate these files."""

import dataclasses
import json
import pickle
import shutil

import chex
import flax.serialization
import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxfsn
from jaxfsn import _saved
from tests.support import ROOT, VARIANTS

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:orbax")
STORED = json.loads((ROOT / "tests" / "states" / "format1.json").read_text())
FOLDER = ROOT / "tests" / "states" / "format1"
NEXT = np.float32(STORED["next_x"]), np.float32(STORED["next_y"])
LOSS, SQUARES = jaxfsn.glm.poisson.loss, jaxfsn.glm.gaussian.loss


def regression(steps):
    """More of the stream on which the states of formats 2, 4 and 5 were saved."""
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(steps, 8, 3)) * [0, 1, 1] + [1, 0, 0])
    return x, np.float32(x @ [1, -2, 0.5] + rng.normal(size=(steps, 8)))


def going_on(name, saved, steps):
    optimizer, batches = VARIANTS[name](), regression(steps)
    return jaxfsn.run(optimizer, SQUARES, saved["params"], batches, state=saved["state"])


def load(saved, like):
    """The saved leaves in the structure of `like`, whose own leaves they must match."""
    leaves, structure = jax.tree.flatten_with_path(like)
    fresh = {jax.tree_util.keystr(path): leaf for path, leaf in leaves}
    loaded = {key: np.array(leaf["value"], leaf["dtype"]) for key, leaf in saved.items()}
    assert {k: (v.shape, v.dtype) for k, v in loaded.items()} == {
        k: (v.shape, v.dtype) for k, v in fresh.items()
    }
    return structure.unflatten([loaded[key] for key in fresh])


@pytest.mark.parametrize("name", [name for name in STORED["optimizers"] if "tracking" not in name])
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
    if name == "tracking_free":  # the large form goes on from the same point in its own way
        assert path.state[0].count == saved["state"][0].count + len(NEXT[0])
        assert_allclose(path.params[0], saved["params"])
    else:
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


@pytest.mark.parametrize("name", ["robust", "tracking"])
def test_pickled_states_of_format_2_go_on(name, float32):
    saved = pickle.loads((SECOND / "states.pickle").read_bytes())[name]
    like = VARIANTS[name]().init(saved["params"])
    chex.assert_trees_all_equal_shapes_and_dtypes(saved["state"], like)
    end = going_on(name, saved, 20)
    assert optax.tree.get(end.state, "count") == 170
    assert_allclose(end.params[-1], [1, -2, 0.5], atol=0.3)


def test_a_pickled_stream_of_format_2_goes_on(float32):
    state = pickle.loads((SECOND / "states.pickle").read_bytes())["stream"]["state"]
    end = jaxfsn.minimize(
        SQUARES, np.zeros(3, "float32"), zip(*regression(20), strict=True), state=state
    )
    assert end.state.rows == 8 * 170
    assert_allclose(end.params, [1, -2, 0.5], atol=0.1)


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
    assert path.state[0].count == saved["state"][0].count + len(path.params)
    if name == "adaptive":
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


def test_results_and_state_of_format_4(tmp_path, float32):
    import orbax.checkpoint as ocp

    saved = pickle.loads((FOURTH / "all.pickle").read_bytes())
    blank = jax.tree.map(np.zeros_like, saved) | {"state": VARIANTS["adaptive"]().init(0.0)}
    flaxed = flax.serialization.from_bytes(blank, (FOURTH / "all.msgpack").read_bytes())
    shutil.unpack_archive(FOURTH / "orbax.zip", tmp_path)
    with ocp.StandardCheckpointer() as checkpointer:
        restored = jaxfsn.upgrade_state(checkpointer.restore(tmp_path), blank)
    chex.assert_trees_all_equal(saved, flaxed, restored)
    assert saved["health"].settled and jaxfsn.tracked_health(flaxed["state"]).settled
    assert saved["guide"].converged and abs(saved["guide"].params["mean"] - 3) < 0.1
    assert_allclose(saved["squares"].covariance, [[1 / 3]], rtol=1e-5)


def test_every_finding_of_format_4_has_its_message():
    saved = pickle.loads((FOURTH / "findings.pickle").read_bytes())
    assert saved.code.tolist() == list(range(11)) and saved.settled.sum() == 1
    assert "far longer than the curvature" in saved.message and "not steady" in saved.message


@pytest.fixture(scope="module")
def fourth(tmp_path_factory):
    """What pickle, Flax and Orbax make of format 4's states, before any has a target."""
    import orbax.checkpoint as ocp

    folder = tmp_path_factory.mktemp("orbax")
    shutil.unpack_archive(FOURTH / "states_orbax.zip", folder)
    with jax.enable_x64(False), ocp.StandardCheckpointer() as checkpointer:
        return (
            pickle.loads((FOURTH / "states.pickle").read_bytes()),
            flax.serialization.msgpack_restore((FOURTH / "states.msgpack").read_bytes()),
            checkpointer.restore(folder),
        )


def loaded_three_ways(fourth, name, like):
    pickled, packed, restored = (each[name]["state"] for each in fourth)
    flaxed = flax.serialization.from_state_dict(like, packed)
    chex.assert_trees_all_equal(pickled, flaxed, jaxfsn.upgrade_state(restored, like))
    return flaxed


@pytest.mark.parametrize("name", VARIANTS)
def test_states_of_format_4_load_whole(name, fourth, float32):
    like = VARIANTS[name]().init(np.zeros(3, "float32"))
    state = loaded_three_ways(fourth, name, like)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, like)
    assert optax.tree.get(state, "count") == 150


@pytest.mark.parametrize("name", ["adaptive", "tracking", "adaptive_free", "tracking_free"])
def test_filters_of_format_4_go_on_and_settle(name, fourth, float32):
    path = going_on(name, fourth[0][name], 3000)
    assert abs(path.params - np.array([1, -2, 0.5])).max() < 0.25
    assert_allclose(path.params[-1], [1, -2, 0.5], atol=0.03)
    variances = np.diag(jaxfsn.tracked_covariance(path.state))
    assert_allclose(variances**0.5, (8 * 3150) ** -0.5, rtol=0.8 if "free" in name else 0.15)


def test_a_dense_state_stays_dense_where_the_default_is_now_large(fourth, float32):
    like = VARIANTS["adaptive_free"]().init(np.zeros(3, "float32"))
    state = loaded_three_ways(fourth, "adaptive", like)
    assert_allclose(state[0].precision, fourth[1]["adaptive"]["state"]["0"]["precision"])
    again = flax.serialization.from_bytes(like, flax.serialization.to_bytes(state))
    chex.assert_trees_all_equal(again, state, pickle.loads(pickle.dumps(state)))


@pytest.mark.parametrize("name", ["stream", "stream_free"])
def test_streams_of_format_4_go_on(name, fourth, float32):
    def fit(state):
        batches, start = zip(*regression(600), strict=True), np.zeros(3, "float32")
        return jaxfsn.minimize(SQUARES, start, batches, hessian_free="free" in name, state=state)

    end = fit(loaded_three_ways(fourth, name, fit(None).state))
    assert end.state.rows == 8 * 750
    assert_allclose(end.params, [1, -2, 0.5], atol=0.1)


def test_a_status_and_a_path_of_format_4(fourth):
    path = fourth[0]["path"]
    assert fourth[0]["status"] is jaxfsn.Status.ONE_PASS
    assert path.state[0].count == len(path.params) == 4
    assert_allclose(path.state[0].mean, path.params[-1])


FIFTH = ROOT / "tests" / "states" / "format5"


def test_format_5_opens_alike_from_pickle_flax_and_orbax(tmp_path, float32):
    import orbax.checkpoint as ocp

    saved = pickle.loads((FIFTH / "all.pickle").read_bytes())
    blank = jax.tree.map(np.zeros_like, saved)
    for name in set(saved) & set(VARIANTS):
        blank[name]["state"] = VARIANTS[name]().init(np.zeros(3, "float32"))
    flaxed = flax.serialization.from_bytes(blank, (FIFTH / "all.msgpack").read_bytes())
    shutil.unpack_archive(FIFTH / "orbax.zip", tmp_path)
    with ocp.StandardCheckpointer() as checkpointer:
        chex.assert_trees_all_equal(saved, flaxed, checkpointer.restore(tmp_path, blank))
    assert jaxfsn.tracked_health(flaxed["adaptive"]["state"]).settled


def test_the_results_of_format_5_still_say_what_they_said():
    saved, (x, y) = pickle.loads((FIFTH / "all.pickle").read_bytes()), regression(150)
    assert saved["health"].settled and saved["path"].state[0].count == 4
    assert saved["too_few"].status is jaxfsn.Status.TOO_FEW_ROWS
    assert_allclose(saved["absolute"].covariance, np.linalg.inv(x[0].T @ x[0]), rtol=1e-4)
    assert saved["expectation"].converged and abs(saved["expectation"].params - 3) < 0.05
    assert_allclose(saved["guide"].params["mean_auto_loc"], 9 / 3.01, atol=0.03)
    assert_allclose(saved["guide"].losses[-1], saved["guide"].value, atol=0.1)
    assert_allclose(saved["fit"].coef, np.linalg.lstsq(x[0], y[0])[0][1:], atol=1e-4)
    with pytest.raises(ValueError, match="offset"):
        saved["fit"].predict(x[0, :, 1:])


@pytest.mark.parametrize("name", ["adaptive", "adaptive_free", "stream", "stream_free"])
def test_states_of_format_5_go_on(name, float32):
    saved = pickle.loads((FIFTH / "all.pickle").read_bytes())[name]
    if name in VARIANTS:
        end = going_on(name, saved, 3000).params[-1]
    else:
        batches, settings = zip(*regression(600), strict=True), {"hessian_free": "free" in name}
        end = jaxfsn.minimize(SQUARES, np.zeros(3), batches, **settings, **saved).params
    assert_allclose(end, [1, -2, 0.5], atol=0.1)


def test_every_alias_is_named_by_a_stored_pickle():
    stored = b"".join(path.read_bytes() for path in FOLDER.parent.glob("*/*.pickle"))
    names = (f"jaxfsn.{old}".encode() for old in _saved._MOVED)
    # A pickle gives each name after its length.
    assert [name for name in names if bytes([len(name)]) + name not in stored] == []
