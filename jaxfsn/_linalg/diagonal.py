"""Hessian-free operators: a stored diagonal, and Q as exact products beside such a diagonal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxfsn._core.backend import bounded_loop, constant, namespace
from jaxfsn._core.types import Count, Flag, LinearMap, Scalar, Vector
from jaxfsn._linalg.cg import conjugate_gradient
from jaxfsn._linalg.factor import search_shift
from jaxfsn._linalg.operator import Curved, Factor
from jaxfsn._linalg.probes import estimate_diagonals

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

    def solve(self, b: Vector) -> Vector:
        return self.inverse() * b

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
        xp, entries = namespace(self.array), constant(self.array)

        def attempt(shift: ArrayLike) -> tuple[None, Flag]:
            return None, xp.all(entries + shift > 0)

        _, found = search_shift(attempt, attempt(0), entries, ridge)
        shift = found.entries(self.array)
        return DiagonalFactor(1 / xp.sqrt(self.array + shift), shift, found.indefinite)

    def reaches(self, bound: Scalar) -> Flag:
        return ~jnp.all(self.array < bound)

    def observe(self, loss: Curved, point: Vector, seed: Count) -> "MatrixFree":
        times = loss.hessian_map(point)
        return MatrixFree(
            times, Diagonal(jnp.abs(estimate_diagonals(times, self.array, seed).mean(0)))
        )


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
        loop = bounded_loop(_CG_STEPS)
        end = conjugate_gradient(
            mended.times, b, lambda v: v / mended.diagonal(), _CG_STEPS, _CG_TOLERANCE, loop
        )
        return end.x, factor._replace(indefinite=end.flat)
