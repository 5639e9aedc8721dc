"""The inverse Cholesky factor W = L⁻¹, in the arrangement that is fastest for its size."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from scipy.linalg import get_lapack_funcs

from jaxfsn._core.backend import namespace
from jaxfsn._core.compiling import lenient
from jaxfsn._core.types import Flag, Matrix

# Crossovers, measured on sweeps of 1000 trials.
MAX_UNROLLED = 3
_MAX_VECTORIZED = 15
_MAX_BLOCKED = 64
# At these sizes BLAS would start threads that gain nothing and hold up XLA's own.
_SPLIT_INVERSE = range(32, 125)

_times = functools.partial(jnp.matmul, precision="highest")


def inverse_factor(a: Matrix) -> tuple[Matrix, Flag]:
    """W, and whether the matrix is positive definite."""
    if namespace(a) is np:
        return _on_host(a)
    return _unrolled(a) if len(a) <= MAX_UNROLLED else _large(a)


def _unrolled(a: Matrix) -> tuple[Matrix, Flag]:
    """Cholesky elimination on scalars, which XLA fuses into one loop over the trials."""
    size = len(a)
    rest = [[a[i, j] for j in range(i + 1)] for i in range(size)]
    rows = [[jnp.asarray(i == j, a.dtype) for j in range(size)] for i in range(size)]
    positive = jnp.ones((), bool)
    for k in range(size):
        positive &= rest[k][k] > 0
        reciprocal = 1 / rest[k][k]
        for i in range(k + 1, size):
            multiplier = rest[i][k] * reciprocal
            for j in range(k + 1):
                rows[i][j] -= multiplier * rows[k][j]
            for j in range(k + 1, i + 1):
                rest[i][j] -= multiplier * rest[j][k]
        scale = jnp.sqrt(rest[k][k]) * reciprocal
        rows[k][: k + 1] = [entry * scale for entry in rows[k][: k + 1]]
    # Choosing each entry fuses better than stacking them does.
    places, whitener = np.arange(a.size).reshape(a.shape), jnp.zeros_like(a)
    for j, i in itertools.combinations_with_replacement(range(size), 2):
        whitener = jnp.where(places == places[i, j], rows[i][j], whitener)
    return whitener, positive


def _vectorized(stack: Array) -> tuple[Array, Array]:
    """The same elimination in place, with the trials on the last axis for SIMD."""
    index = jnp.arange(stack.shape[-1])[:, None]

    def pivot(k: Array, a: Array) -> tuple[Array, Array]:
        scale = 1 / jnp.sqrt(a[k, k])
        return jnp.where(index == k, 1, a[k]) * scale, jnp.where(index > k, a[:, k] * scale, 0)

    def eliminate(k: Array, a: Array) -> Array:
        # XLA fuses nothing across a branch. Fused with these reads, the update would copy `a`.
        row, multiplier = lax.cond(k >= 0, pivot, lambda _, a: (a[0], a[0]), k, a)
        below = jnp.where(index == k, 0, a) - multiplier[:, None] * row
        return jnp.where(index[:, None] == k, row, below)

    done = lax.fori_loop(0, len(index), eliminate, jnp.moveaxis(stack, 0, -1))
    return jnp.tril(jnp.moveaxis(done, -1, 0)), jnp.isfinite(done[-1, -1])


def _join(top: Array, lower: Array, bottom: Array) -> Array:
    """L⁻¹ from the inverses of L's diagonal blocks, and the block of L between them."""
    corner = -_times(_times(bottom, lower), top)
    return jnp.block([[top, jnp.zeros_like(lower.mT)], [corner, bottom]])


def _blocked(stack: Array) -> tuple[Array, Array]:
    """By halves, so that most of the work is in batched products."""
    half = stack.shape[-1] // 2
    if stack.shape[-1] <= _MAX_VECTORIZED:
        return _vectorized(stack)
    top, _ = _blocked(stack[:, :half, :half])
    lower = _times(stack[:, half:, :half], top.mT)
    bottom, positive = _blocked(stack[:, half:, half:] - _times(lower, lower.mT))
    return _join(top, lower, bottom), positive


def _invert_lower(lower: Array) -> Array:
    size, half = len(lower), len(lower) // 2
    if size not in _SPLIT_INVERSE:
        eye = jnp.eye(size, dtype=lower.dtype)
        return lax.linalg.triangular_solve(lower, eye, left_side=True, lower=True)
    top, bottom = _invert_lower(lower[:half, :half]), _invert_lower(lower[half:, half:])
    return _join(top, lower[half:, :half], bottom)


def _lapack(a: Matrix) -> tuple[Matrix, Flag]:
    lower = lax.linalg.cholesky(a, symmetrize_input=False)
    return _invert_lower(lower), lower[-1, -1] > 0


def _on_host(a: Any) -> tuple[Array, Array]:
    """The same LAPACK routine for a NumPy array, which spares a first fit its compilation."""
    cholesky, triangular_inverse = get_lapack_funcs(("potrf", "trtri"), (a,))
    lower, failed = cholesky(a.T, lower=True)  # which is in LAPACK's order already
    whitener = a * np.nan if failed else triangular_inverse(lower, lower=True, overwrite_c=True)[0]
    return whitener, whitener[-1, -1] > 0


_large = custom_vmap(lenient()(_lapack))


@_large.def_vmap
@lenient()
def _of_trials(trials: int, batched: Any, stack: Array) -> Any:
    if not batched[0]:  # only its tangent is, where older JAX has lost `whiten`'s own rule
        return _lapack(stack), (False, False)

    # Two batched LAPACK calls that run at once can deadlock XLA's CPU thread pool, each waiting
    # for the other's thread. So on a CPU no batched call is ever made, nested vmaps included.
    @custom_vmap
    @lenient()
    def whiten(stack: Array) -> tuple[Array, Array]:
        if stack.shape[-1] <= _MAX_BLOCKED:
            return _blocked(stack)
        return lax.platform_dependent(
            stack, cpu=lambda s: lax.map(_lapack, s), default=jax.vmap(_lapack)
        )

    @whiten.def_vmap
    def merge_axes(outer: int, batched: Any, stacks: Array) -> Any:
        merged, _ = _of_trials(outer * trials, batched, stacks.reshape(-1, *stack.shape[1:]))
        return (merged[0].reshape(stacks.shape), merged[1].reshape(outer, trials)), (True, True)

    return whiten(stack), (True, True)
