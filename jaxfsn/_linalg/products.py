"""Products of vectors and dense matrices, in forms that fuse under vmap."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfsn._core.backend import namespace
from jaxfsn._core.bounds import masked
from jaxfsn._core.types import LinearMap, Mask, Matrix, Vector

_MAX_UNROLLED_PRODUCT, _MAX_UNROLLED_SUM = 8, 16  # measured on sweeps of 1000 trials
_THREADED_DOT = 10_000  # entries, from which OpenBLAS shares a dot product among threads


def product(a: Matrix, b: Array) -> Array:
    """a @ b. Small products are written out: under vmap they then fuse, and a dot does not."""
    return inner(a.T, b)


def inner(u: Array, v: Array) -> Array:
    """uᵀv, for vectors or matrices."""
    if namespace(u, v) is np:
        # For long vectors BLAS would start threads, which then spin through the next pass.
        long = u.ndim == v.ndim == 1 and len(u) > _THREADED_DOT
        return np.einsum("i,i", u, v) if long else u.T @ v
    if len(u) > _MAX_UNROLLED_PRODUCT:
        return jnp.matmul(u.T, v, precision="highest")
    rows = u[..., None] if u.ndim == v.ndim == 2 else u
    return functools.reduce(operator.add, (rows[k] * v[k] for k in range(len(v))))


def column_sums(a: Matrix, of: Callable[[Any], Any]) -> Vector:
    """of(a).sum(0). Written out it is one loop, where XLA's sum over axis 0 is slow."""
    if namespace(a) is np or len(a) > _MAX_UNROLLED_SUM:
        return of(a).sum(0)
    return functools.reduce(operator.add, (of(a[k]) for k in range(len(a))))


def column_squares(a: Matrix) -> Vector:
    """The diagonal of AᵀA."""
    if (xp := namespace(a)) is np:  # with no copy
        return xp.einsum("ij,ij->j", a, a)
    return column_sums(a, lambda entries: entries * entries)


def diagonal(a: Matrix) -> Vector:
    """The diagonal, in a form that fuses where `jnp.diagonal` would gather."""
    if namespace(a) is np:
        return a.diagonal()
    return a.ravel()[:: len(a) + 1]


def add_diagonal(a: Matrix, entries: ArrayLike) -> Matrix:
    """a + diag(entries), for a vector or a scalar."""
    if namespace(a, entries) is jnp:
        return a + jnp.where(jnp.eye(len(a), dtype=bool), entries, 0)
    result: Any = np.array(a)
    result.flat[:: len(a) + 1] += entries
    return result


def congruence(m: Matrix, a: Matrix) -> Matrix:
    """M A Mᵀ for a symmetric A."""
    return product(m, product(m, a).T)


def restricted_map(times: LinearMap, free: Mask | None) -> LinearMap:
    """The product with a matrix's block of free coordinates."""
    return lambda v: masked(free, times(masked(free, v)))


def positive_scale(entries: Vector) -> Vector:
    """|entries|, with zeros replaced by a typical entry, or by 1 if there is none."""
    xp = namespace(entries)
    size = xp.abs(entries)
    typical = size.mean()
    return xp.where(size > 0, size, xp.where(typical > 0, typical, 1))
