"""The dense Hessian equals `jax.hessian`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfsn._tracing.hessian import dense_hessian

pytestmark = pytest.mark.quick


def test_hessian_in_blocks_equals_jax_hessian():
    def fn(p):
        return jnp.sum(jnp.cumsum(p) ** 4)

    point = jnp.linspace(-1, 1, 301) / 50
    assert_allclose(dense_hessian(fn, point), jax.hessian(fn)(point))


def _constant_matrices():
    """Some only resemble the basis that `jax.hessian` starts from."""
    eye = np.eye(5)
    return [eye, 2 * eye, eye[::-1], np.eye(5, 7, 1), np.eye(5, 7, 3), np.eye(5, 3), 0 * eye]


HESSIAN_LOSSES = {
    "right": lambda p, x: jnp.sum(jnp.tanh(x @ p)),
    "left": lambda p, x: jnp.sum(jnp.tanh(p @ x.T)),
    "intercept": lambda p, x: jnp.sum(jnp.tanh(p[0] + x[:, 1:] @ p[1:])),
    "middle": lambda p, x: jnp.sum(jnp.tanh(x[:, :2] @ p[1:3]) * p[4]),
    "reversed": lambda p, x: jnp.sum(jnp.tanh(x @ p[::-1])),
    "strided": lambda p, x: jnp.sum(jnp.tanh(x[:, :3] @ p[::2])),
    "matrix": lambda p, x: jnp.sum(jnp.tanh(x[:, :2] @ p[:4].reshape(2, 2).T) ** 3),
    "stacked": lambda p, x: jnp.sum(jnp.tanh(jnp.einsum("adb,d->ba", x.reshape(2, 5, 3), p))),
    "constants": lambda p, x: sum(jnp.sum(jnp.tanh(x * p @ m)) for m in _constant_matrices()),
    "linear": lambda p, x: jnp.sum(x @ p),
}


@pytest.mark.parametrize("name", HESSIAN_LOSSES)
def test_the_hessian_without_its_products_by_the_identity(name):
    x, point = np.random.default_rng(0).normal(size=(6, 5)), jnp.linspace(-1, 2, 5)

    @jax.jit
    def both(x, point):
        def fn(p):
            return HESSIAN_LOSSES[name](p, x)

        return dense_hessian(fn, point), jax.hessian(fn)(point)

    assert_allclose(*both(x, point), atol=1e-12)


def test_that_hessian_has_fewer_products():
    def fn(p):
        return HESSIAN_LOSSES["intercept"](p, jnp.ones((6, 5)))

    ours, plain = (
        str(jax.make_jaxpr(hessian)(jnp.ones(5))).count("dot_general")
        for hessian in (lambda p: dense_hessian(fn, p), jax.hessian(fn))
    )
    assert ours == plain - 1
