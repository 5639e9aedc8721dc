"""Hessian-free operators: a stored diagonal, and Q as exact products beside such a diagonal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxfsn._core.backend import namespace
from jaxfsn._core.types import Count, Flag, LinearMap, Scalar, Vector
from jaxfsn._linalg.cg import conjugate_gradient
from jaxfsn._linalg.factor import search_shift
from jaxfsn._linalg.operator import Curved, Factor
from jaxfsn._linalg.probes import estimate_diagonal

# One batch's Q is noisy, so a closer solve would not give a better step.
_CG_STEPS, _CG_TOLERANCE = 10, 1e-3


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

    def inverse(self) -> Vector:
        return self.whitener**2


class Diagonal(NamedTuple):
    """`Stored`."""

    array: Vector

    @classmethod
    def identity(cls, like: Vector) -> "Diagonal":
        return cls(namespace(like).ones_like(like))

    def times(self, v: Vector) -> Vector:
        return self.array * v

    def diagonal(self) -> Vector:
        return self.array

    def shifted(self, entries: ArrayLike) -> "Diagonal":
        return Diagonal(self.array + entries)

    def scaled(self, factor: ArrayLike) -> "Diagonal":
        return Diagonal(self.array * factor)

    def plus(self, other: "Diagonal") -> "Diagonal":
        return self.shifted(other.array)

    def inverse(self) -> "Diagonal":
        return Diagonal(namespace(self.array).where(self.array > 0, 1 / self.array, jnp.nan))

    def factor(self, ridge: float = 0.0) -> DiagonalFactor:
        xp = namespace(self.array)
        entries = lax.stop_gradient(self.array) if xp is jnp else self.array

        def attempt(shift: ArrayLike) -> tuple[None, Flag]:
            return None, xp.all(entries + shift > 0)

        _, shift, indefinite = search_shift(attempt, attempt(0), entries, abs(entries).max, ridge)
        return DiagonalFactor(1 / xp.sqrt(self.array + shift), shift, indefinite)

    def reaches(self, bound: Scalar) -> Flag:
        return ~jnp.all(self.array < bound)

    def observe(self, loss: Curved, point: Vector, seed: Count) -> "MatrixFree":
        times = loss.hessian_map(point)
        return MatrixFree(times, Diagonal(jnp.abs(estimate_diagonal(times, self.array, seed))))


class MatrixFree(NamedTuple):
    """`Curvature`."""

    apply: LinearMap
    estimate: Diagonal

    def times(self, v: Vector) -> Vector:
        return self.apply(v)

    def diagonal(self) -> Vector:
        return self.estimate.array

    def shifted(self, entries: ArrayLike) -> "MatrixFree":
        return MatrixFree(lambda v: self.times(v) + v * entries, self.estimate.shifted(entries))

    def scaled(self, factor: ArrayLike) -> "MatrixFree":
        return MatrixFree(lambda v: self.times(v) * factor, self.estimate.scaled(factor))

    def stored(self) -> Diagonal:
        return self.estimate

    def whitened(self, factor: Factor) -> "MatrixFree":
        return MatrixFree(
            lambda v: factor.whiten(self.times(factor.unwhiten(v))),
            self.estimate.scaled(factor.inverse()),
        )

    def solve(self, b: Vector, ridge: float = 0.0) -> tuple[Vector, DiagonalFactor]:
        factor = self.estimate.factor(ridge)
        mended = self.shifted(factor.shift)

        def iterate(_: LinearMap, b: Vector) -> tuple[Vector, Scalar]:
            end = conjugate_gradient(mended.times, b, mended.diagonal(), _CG_STEPS, _CG_TOLERANCE)
            return end.x, end.flat.astype(b.dtype)

        x, flat = lax.custom_linear_solve(mended.times, b, iterate, symmetric=True, has_aux=True)
        return x, factor._replace(indefinite=flat > 0)
