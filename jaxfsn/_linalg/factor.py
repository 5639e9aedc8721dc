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
from jaxfsn._core.compiling import lenient
from jaxfsn._core.pytrees import zero_tangent
from jaxfsn._core.types import FALSE, Count, Flag, Matrix, Scalar, Vector
from jaxfsn._linalg.cholesky import MAX_UNROLLED, inverse_factor
from jaxfsn._linalg.products import (
    add_diagonal,
    column_squares,
    column_sums,
    congruence,
    diagonal,
    positive_scale,
    product,
)

_LAST_RUNG = 40  # of the search for a shift: 4³¹ times the diagonal, as that may be near zero


def _whitener_tangent(whitener: Matrix, tangent: Matrix) -> Matrix:
    """dW = −Φ(W dA Wᵀ) W, where Φ keeps the lower triangle and halves the diagonal."""
    change = congruence(whitener, (tangent + tangent.T) / 2)
    return -product(jnp.tril(change) - jnp.diag(diagonal(change)) / 2, whitener)


@jax.custom_jvp
def whiten(a: Matrix) -> tuple[Matrix, Flag]:
    """The whitener of `a`, and whether `a` is positive definite. If not, W is not finite."""
    return inverse_factor(jnp.asarray(a))


@whiten.defjvp
@lenient()
def _whiten_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> Any:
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
    above = jnp.any(column_squares(a) >= bound * diagonal(a))
    below = jnp.all(column_sums(a, abs) < bound)
    return when(~above & ~below, by_factoring, above)


def eigh(a: Matrix) -> tuple[Vector, Matrix]:
    """Eigenvalues, ascending, and eigenvectors."""
    found: Any = np.linalg.eigh(a) if namespace(a) is np else _eigh(a)
    return tuple(found)


@jax.custom_jvp
def _eigh(a: Matrix) -> Any:
    # Under vmap it takes one matrix at a time, so that none can deadlock.
    return sequential_vmap(lambda matrix: tuple(jnp.linalg.eigh(matrix)))(a)


@_eigh.defjvp
@lenient()
def _eigh_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> Any:
    values, vectors = eigh(*primals)
    moved = congruence(vectors.T, (tangents[0] + tangents[0].T) / 2)
    gaps = values - values[:, None]
    turn = moved * jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), (diagonal(moved), product(vectors, turn))


def inflation(a_diagonal: Vector, whitener: Matrix) -> Vector:
    """A_ii (A⁻¹)_ii, the variance inflation factors: a condition number with no units."""
    return column_squares(whitener) * a_diagonal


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

    def variances(self) -> Vector:
        """The diagonal of the inverse."""
        return column_squares(self.whitener)

    def inverse(self) -> Matrix:
        return product(self.whitener.T, self.whitener)


class DiagonalFactor(NamedTuple):
    whitener: Vector
    shift: Vector
    indefinite: Flag

    @property
    def repaired(self) -> Flag:
        return self.shift[0] > 0

    def whiten(self, v: Vector) -> Vector:
        return self.whitener * v

    def unwhiten(self, v: Vector) -> Vector:
        return self.whiten(v)

    def solve(self, b: Vector) -> Vector:
        return self.inverse() * b

    def inverse(self) -> Vector:
        return self.whitener**2


class Shift(NamedTuple):
    """How much of a matrix's own diagonal to add to it."""

    ratio: Scalar  # zero unless it is singular or indefinite
    indefinite: Flag

    def entries(self, diagonal: Vector) -> Vector:
        return self.ratio * positive_scale(diagonal)


class _Attempt(NamedTuple):
    whitener: Matrix | None
    shift: Shift
    rung: Count
    works: Flag
    done: Flag


def search_shift(
    attempt: Callable[[Vector], tuple[Matrix | None, Flag]],
    first: tuple[Matrix | None, Flag],
    entries: Vector,
    ridge: float,
) -> tuple[Any, Shift]:
    """Shift a matrix's diagonal `entries` until `attempt(shift)` gives (whitener, True)."""
    xp, floor = namespace(entries), resolution(entries)

    # Rungs 1 and 2 mend a singular matrix. The rest mend an indefinite one; the first that works
    # is doubled, to stay well clear of singular.
    def retry(last: _Attempt) -> _Attempt:
        rung, indefinite = last.rung, last.rung > 2
        relative = xp.where(rung > 1, max(ridge, 128 * floor), max(ridge, 4 * floor))
        level = xp.where(indefinite, xp.where(last.works, 0.5, 1) * 4.0 ** (rung - 9), 0)
        shift = Shift((relative + level).astype(entries.dtype), indefinite)
        whitener, works = attempt(shift.entries(entries))
        hopeless = (rung > _LAST_RUNG) | ~xp.isfinite(entries).all()
        done = (works & (last.works | ~indefinite)) | hopeless
        return _Attempt(whitener, shift, rung + 1, works, done)

    def climb(failed: tuple[Matrix | None, Shift]) -> tuple[Matrix | None, Shift]:
        start = _Attempt(*failed, rung=xp.int32(1), works=FALSE, done=works)
        end = loop_for(entries)(lambda last: ~last.done, retry, start)
        return end.whitener, end.shift

    whitener, works = first
    return when(~works, climb, (whitener, Shift(xp.zeros((), entries.dtype), xp.zeros((), bool))))


def _mend(a: Matrix, ridge: float) -> tuple[Matrix, Shift]:
    def attempt(shifted: Matrix) -> tuple[Matrix, Flag]:
        whitener, _ = inverse_factor(shifted)
        return whitener, (inflation(diagonal(shifted), whitener) * resolution(a) < 1).all()

    return search_shift(
        lambda shift: attempt(add_diagonal(a, shift)), attempt(a), diagonal(a), ridge
    )


_mend_smoothly = jax.custom_jvp(_mend, nondiff_argnums=(1,))


@_mend_smoothly.defjvp
@lenient()
def _mend_jvp(ridge: float, primals: tuple[Matrix], tangents: tuple[Matrix]) -> Any:
    whitener, shift = _mend_smoothly(primals[0], ridge)
    _, moved = jax.jvp(lambda a: add_diagonal(a, shift.entries(diagonal(a))), primals, tangents)
    tangent = _whitener_tangent(jnp.where(jnp.isfinite(whitener), whitener, 0), moved)
    return (whitener, shift), (tangent, jax.tree.map(zero_tangent, shift))


@lenient()
def _factor(a: Matrix, ridge: float) -> DenseFactor:
    whitener, shift = (_mend if namespace(a) is np else _mend_smoothly)(a, ridge)
    return DenseFactor(whitener, shift.entries(diagonal(a)), shift.indefinite)


_compiled_factor = jax.jit(_factor, static_argnums=1)


def factor(a: Matrix, ridge: float = 0.0) -> DenseFactor:
    """Factor `a`, shifting its diagonal only if it is singular or indefinite.

    A singular matrix gets `ridge` times its own diagonal, or what rounding needs if that is more.
    """
    if namespace(a) is jnp:
        return _compiled_factor(a, ridge)
    with np.errstate(all="ignore"):
        return _factor(a, ridge)
