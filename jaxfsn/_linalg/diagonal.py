"""A diagonal matrix as an operator."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxfsn._core.backend import constant, namespace
from jaxfsn._core.types import Count, Flag, LinearMap, Mask, Scalar, Vector
from jaxfsn._linalg.by_products import ByProducts
from jaxfsn._linalg.factor import DiagonalFactor, search_shift
from jaxfsn._linalg.operator import Curved
from jaxfsn._linalg.probes import estimate_diagonals

# One batch's Q is noisy, so a closer solve would not give a better step.
_CG_STEPS, _CG_TOLERANCE = 10, 1e-3


class Diagonal(NamedTuple):
    """Both `Stored` and a `Sketch`."""

    array: Vector

    @property
    def effort(self) -> tuple[int, float]:
        return _CG_STEPS, _CG_TOLERANCE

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

    def restricted(self, free: Mask | None) -> "Diagonal":
        """No coordinate depends on another, so there is nothing to leave out."""
        return self

    def solver(self) -> LinearMap:
        return lambda v: v / self.array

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

    def observe(self, loss: Curved, point: Vector, seed: Count) -> ByProducts:
        times = loss.hessian_map(point)
        return ByProducts(
            times, Diagonal(jnp.abs(estimate_diagonals(times, self.array, seed).mean(0)))
        )
