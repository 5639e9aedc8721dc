"""The dense Hessian equals `jax.hessian`."""

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

from jaxfsn._tracing.hessian import dense_hessian

pytestmark = pytest.mark.quick


def test_hessian_in_blocks_equals_jax_hessian():
    def fn(p):
        return jnp.sum(jnp.cumsum(p) ** 4)

    point = jnp.linspace(-1, 1, 301) / 50
    assert_allclose(dense_hessian(fn, point), jax.hessian(fn)(point))
