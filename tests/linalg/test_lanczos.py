"""Ritz pairs against NumPy's eigenvalues."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfsn._linalg.lanczos import ritz_pairs


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("size", [1, 6, 200])
def test_the_lowest_pair_is_found(xp, size):
    rng = np.random.default_rng(size)
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    matrix = turn * np.append(-1, rng.uniform(0.5, 3, size - 1)) @ turn.T
    with np.errstate(invalid="ignore", divide="ignore"):
        values, vectors = ritz_pairs(lambda v: matrix @ v, xp.asarray(rng.normal(size=size)), 20)
    assert_allclose([values[0], abs(vectors[0] @ turn[:, 0])], [-1, 1], atol=1e-6)
