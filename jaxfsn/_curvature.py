"""The batch Hessian Q of eq. 2b: a dense matrix, or products and an estimated diagonal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfsn import _linalg as linalg

_COLUMNS_AT_ONCE = 128
_PROBES = 4
_CG_STEPS = 10


def dense_hessian(fn: Callable[[Array], Array], point: Array) -> Array:
    """`jax.hessian`, a block of columns at a time so that its temporaries stay small."""
    size = len(point)
    if size <= _COLUMNS_AT_ONCE:
        return jax.hessian(fn)(point)
    blocks = -(-size // _COLUMNS_AT_ONCE)
    width = -(-size // blocks)
    _, times = jax.linearize(jax.grad(fn), point)
    columns = lax.map(
        lambda index: jax.vmap(times)(jax.nn.one_hot(index, size, dtype=point.dtype)),
        jnp.arange(blocks * width).reshape(blocks, width),
    )
    return columns.reshape(-1, size)[:size]


def random_signs(key: Array, count: int, like: Array) -> Array:
    """Up to 32 vectors of ±1 from one draw: a draw for each costs far more time and memory."""
    bits = jax.random.bits(key, like.shape, jnp.uint32) >> np.arange(count, dtype="uint32")[:, None]
    return 2 * (bits & 1).astype(like.dtype) - 1


def estimate_diagonal(times: Callable[[Array], Array], known: Array, seed: Any) -> Array:
    """Hutchinson's estimate of a matrix's diagonal, exact if the matrix is diagonal.

    Probes are scaled by `known`, the diagonal as estimated so far, so that large entries do not
    drown small ones.
    """
    scale = jnp.sqrt(linalg.positive_scale(known))
    signs = random_signs(jax.random.fold_in(jax.random.key(0), seed), _PROBES, known)
    return (signs * jax.vmap(times)(signs / scale)).mean(0) * scale


class Curvature(NamedTuple):
    """Q at one point."""

    matrix: Array  # what a filter remembers of Q: all of it, or its diagonal
    times: Callable[[Array], Array]  # the exact product with a vector


def dense(matrix: Array) -> Curvature:
    """Curvature from a (d, d) matrix."""
    return Curvature(matrix, lambda v: linalg.product(matrix, v))


def matrix_free(fn: Callable[[Array], Array], point: Array, known: Array, seed: Any) -> Curvature:
    """Curvature from Hessian-vector products alone."""
    _, times = jax.linearize(jax.grad(fn), point)
    return Curvature(jnp.abs(estimate_diagonal(times, known, seed)), times)


def solve(system: Curvature, b: Array, ridge: float = 0.0) -> tuple[Array, linalg.Factor]:
    """Solve Q x = b, by conjugate gradients if Q is matrix-free, and factor the stored matrix."""
    factor = linalg.factor(system.matrix, ridge)
    if system.matrix.ndim == 2:
        return linalg.solve(factor.whitener, b), factor

    def times(v: Array) -> Array:
        return system.times(v) + factor.shift * v

    def iterate(_: Any, b: Array) -> tuple[Array, Array]:
        diagonal = system.matrix + factor.shift
        x, _, flat, _ = linalg.conjugate_gradient(times, b, diagonal, _CG_STEPS, 1e-3)
        return x, flat.astype(b.dtype)

    x, flat = lax.custom_linear_solve(times, b, iterate, symmetric=True, has_aux=True)
    return x, factor._replace(indefinite=flat > 0)
