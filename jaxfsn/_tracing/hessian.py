"""The dense Hessian of eq. 2b."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxfsn._core.meshes import varying_like
from jaxfsn._core.types import LinearMap, Matrix, Scalar, Vector

_COLUMNS_AT_ONCE = 128  # each needs its own copy of the loss's temporaries


def dense_hessian(fn: Callable[[Vector], Scalar], point: Vector) -> Matrix:
    """`jax.hessian`, a block of columns at a time so that its temporaries stay small."""
    if len(point) <= _COLUMNS_AT_ONCE:
        return jax.hessian(fn)(point)
    return columns_of(jax.linearize(jax.grad(fn), point)[1], point)


def taylor_terms(fn: Callable[[Vector], Scalar], point: Vector) -> tuple[Scalar, Vector, Matrix]:
    """The value and gradient too, which `jax.hessian` computes on its way and throws away."""
    if len(point) > _COLUMNS_AT_ONCE:
        return *jax.value_and_grad(fn)(point), dense_hessian(fn, point)

    def gradient_and_terms(at: Vector) -> tuple[Vector, tuple[Scalar, Vector]]:
        value, gradient = jax.value_and_grad(fn)(at)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(gradient_and_terms, has_aux=True)(point)
    return value, gradient, hessian


def columns_of(times: LinearMap, like: Vector) -> Matrix:
    """A symmetric matrix from its products with vectors such as `like`."""
    size = len(like)
    blocks = -(-size // _COLUMNS_AT_ONCE)
    width = -(-size // blocks)
    columns = lax.map(
        lambda index: jax.vmap(times)(jax.nn.one_hot(index, size, dtype=like.dtype)),
        varying_like(jnp.arange(blocks * width).reshape(blocks, width), like),
    )
    return columns.reshape(-1, size)[:size]
