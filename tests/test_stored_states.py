"""States saved by a release must load in every later one. Never regenerate these files."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfsn
from tests.support import ROOT, VARIANTS

STORED = json.loads((ROOT / "tests" / "states" / "format1.json").read_text())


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


@pytest.mark.parametrize("name", VARIANTS)
def test_format_1_loads_whole_and_goes_on(name, float32):
    saved, optimizer = STORED["optimizers"][name], VARIANTS[name]()
    params = np.float32(saved["params"])
    state = load(saved["state"], optimizer.init(params))
    batches = np.float32(STORED["next_x"]), np.float32(STORED["next_y"])
    path = jaxfsn.run(optimizer, jaxfsn.glm.poisson.loss, params, batches, state=state)
    assert_allclose(path.params[-1], saved["next_params"], atol=1e-3)
