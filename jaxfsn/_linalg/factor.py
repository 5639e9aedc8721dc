"""The factor of a dense symmetric matrix, with the shift that mends a deficient one.

The factor is the *whitener* W = L⁻¹ with A = LLᵀ, so that A⁻¹ = WᵀW and a solve is two products.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxfsn._core.backend import loop_for, namespace, when
from jaxfsn._core.types import Flag, Matrix, Scalar, Vector
from jaxfsn._linalg.cholesky import MAX_UNROLLED, inverse_factor
from jaxfsn._linalg.products import (
    add_diagonal,
    column_sums,
    congruence,
    diagonal,
    positive_scale,
    product,
)

_LAST_RUNG = (
    20  # of the search for a shift: 4¹¹ times the matrix, far more than any finite one needs
)


def _whitener_tangent(whitener: Matrix, tangent: Matrix) -> Matrix:
    """dW = −Φ(W dA Wᵀ) W, where Φ keeps the lower triangle and halves the diagonal."""
    change = congruence(whitener, (tangent + tangent.T) / 2)
    return -product(jnp.tril(change) - jnp.diag(diagonal(change)) / 2, whitener)


@jax.custom_jvp
def whiten(a: Matrix) -> tuple[Matrix, Flag]:
    """The whitener of `a`, and whether `a` is positive definite. If not, W is not finite."""
    return inverse_factor(jnp.asarray(a))


@whiten.defjvp
def _whiten_jvp(primals: Any, tangents: Any) -> Any:
    whitener, positive = whiten(*primals)
    # A failed factor is never used, and must not put NaN into the gradient of what is.
    tangent = _whitener_tangent(jnp.where(positive, whitener, 0), *tangents)
    return (whitener, positive), (tangent, np.zeros((), jax.dtypes.float0))


def reaches(a: Matrix, bound: Scalar) -> Flag:
    """Whether bound·I − a fails to be positive definite, for a positive definite `a`."""
    a, bound = lax.stop_gradient((a, bound))

    def by_factoring(_: Any = None) -> Array:
        return ~whiten(add_diagonal(-a, bound))[1]

    if len(a) <= MAX_UNROLLED:
        return by_factoring()
    # A Rayleigh quotient and Gershgorin's discs bracket the top eigenvalue, and often settle it.
    above = jnp.any(column_sums(a**2) >= bound * diagonal(a))
    below = jnp.all(column_sums(jnp.abs(a)) < bound)
    return when(~above & ~below, by_factoring, above)


@jax.jit
def eigenvalues(stack: Array) -> Array:
    """Of symmetric matrices (..., d, d), ascending; one at a time, so that none can deadlock."""
    return sequential_vmap(_eigenvalues)(stack)


def _eigenvalues(stack: Array) -> Array:
    flat = lax.map(jnp.linalg.eigvalsh, stack.reshape(-1, *stack.shape[-2:]))
    return flat.reshape(stack.shape[:-1])


def inflation(a: Matrix, whitener: Matrix) -> Vector:
    """A_ii (A⁻¹)_ii, the variance inflation factors: a condition number with no units."""
    return column_sums(whitener**2) * diagonal(a)


def resolution(a: Array) -> float:
    """The smallest eigenvalue of a unit-diagonal matrix that rounding leaves distinct from 0."""
    # Double precision can afford a wide margin, so that no redundant column goes unnoticed.
    return max((8 + len(a) ** 0.5) * float(jnp.finfo(a.dtype).eps), (8 + len(a)) * 1e-14)


class DenseFactor(NamedTuple):
    """The whitener of A + diag(shift)."""

    whitener: Matrix
    shift: Vector  # zero unless A is singular or indefinite
    indefinite: Flag

    @property
    def repaired(self) -> Flag:
        return self.shift[0] > 0

    def whiten(self, v: Vector) -> Vector:
        return product(self.whitener, v)

    def unwhiten(self, v: Vector) -> Vector:
        return product(self.whitener.T, v)

    def solve(self, b: Vector) -> Vector:
        return self.unwhiten(self.whiten(b))

    def inverse(self) -> Matrix:
        return product(self.whitener.T, self.whitener)


def search_shift(
    attempt: Callable[[Vector], tuple[Any, Flag]],
    first: tuple[Any, Flag],
    entries: Vector,
    magnitude: Callable[[], Scalar],
    ridge: float,
) -> tuple[Any, Vector, Flag]:
    """Shift a matrix's diagonal `entries` until `attempt(shift)` gives (whitener, True).

    Returns:
        The whitener, the shift, and whether the matrix was indefinite.
    """
    xp, floor = namespace(entries), resolution(entries)

    # Rungs 1 and 2 mend a singular matrix in its own units. The rest mend an indefinite one; the
    # first that works is doubled, to stay well clear of singular.
    def retry(search: Any) -> Any:
        _, rung, worked, _ = search
        relative = xp.where(rung > 1, max(ridge, 128 * floor), max(ridge, 4 * floor))
        level = (rung > 2) * xp.where(worked, 0.5, 1) * 4.0 ** (rung - 9) * magnitude()
        shift = (relative * positive_scale(entries) + level).astype(entries.dtype)
        whitener, works = attempt(shift)
        done = (works & (worked | (rung < 3))) | (rung > _LAST_RUNG) | ~xp.isfinite(level)
        return (whitener, shift, rung > 2), rung + 1, works, done

    (whitener, works), no = first, xp.zeros((), bool)

    def climb(failed: Any) -> Any:
        start = failed, xp.int32(1), no, works
        return loop_for(entries)(lambda search: ~search[3], retry, start)[0]

    return when(~works, climb, (whitener, xp.zeros_like(entries), no))


def _mended(a: Matrix, ridge: float) -> DenseFactor:
    def attempt(shifted: Matrix) -> tuple[Matrix, Flag]:
        whitener, _ = inverse_factor(shifted)
        return whitener, (inflation(shifted, whitener) * resolution(a) < 1).all()

    found = search_shift(
        lambda shift: attempt(add_diagonal(a, shift)),
        attempt(a),
        diagonal(a),
        lambda: abs(a).sum() / len(a),
        ridge,
    )
    return DenseFactor(*found)


_factor = jax.custom_jvp(_mended, nondiff_argnums=(1,))


@_factor.defjvp
def _factor_jvp(ridge: float, primals: Any, tangents: Any) -> Any:
    result = _factor(primals[0], ridge)
    tangent = _whitener_tangent(jnp.nan_to_num(result.whitener, posinf=0, neginf=0), *tangents)
    constant = jnp.zeros_like(result.shift), np.zeros((), jax.dtypes.float0)
    return result, DenseFactor._make((tangent, *constant))


_compiled_factor = jax.jit(_factor, static_argnums=1)


def factor(a: Matrix, ridge: float = 0.0) -> DenseFactor:
    """Factor `a`, shifting its diagonal only if it is singular or indefinite.

    A singular matrix gets `ridge` times its own diagonal, or what rounding needs if that is more.
    """
    if namespace(a) is jnp:
        return _compiled_factor(a, ridge)
    with np.errstate(all="ignore"):
        return _mended(a, ridge)
