"""A (d, d) matrix as an operator."""

from typing import NamedTuple

from jax.typing import ArrayLike

from jaxfsn._core.backend import epsilon_of, namespace
from jaxfsn._core.types import Count, Flag, Mask, Matrix, Scalar, Vector
from jaxfsn._linalg import products
from jaxfsn._linalg.cholesky import inverse_factor
from jaxfsn._linalg.factor import DenseFactor, factor, reaches, whiten
from jaxfsn._linalg.operator import Curved, Factor


class Dense(NamedTuple):
    """Both `Stored` and `Observed`."""

    array: Matrix

    @classmethod
    def identity(cls, like: Vector) -> "Dense":
        return cls(namespace(like).eye(len(like), dtype=like.dtype))

    def times(self, v: Vector) -> Vector:
        return products.product(self.array, v)

    def diagonal(self) -> Vector:
        return products.diagonal(self.array)

    def shifted(self, entries: ArrayLike) -> "Dense":
        return Dense(products.add_diagonal(self.array, entries))

    def scaled(self, factor: ArrayLike) -> "Dense":
        return Dense(self.array * factor)

    def plus(self, other: "Dense") -> "Dense":
        return Dense(self.array + other.array)

    def restricted(self, free: Mask | None) -> "Dense":
        """The block of the free coordinates. The others keep only a positive diagonal."""
        if free is None:
            return self
        xp, own = namespace(self.array), abs(self.diagonal())
        own = xp.where((own > 0) & xp.isfinite(own), own, epsilon_of(own) ** 2)
        block = Dense(xp.where(free & free[:, None], self.array, 0))
        return block.shifted(xp.where(free, 0, own))

    def inverse(self) -> "Dense":
        whitener, _ = whiten(self.array)
        return Dense(products.inner(whitener, whitener))

    def factor(self, ridge: float = 0.0) -> DenseFactor:
        return factor(self.array, ridge)

    def cholesky(self) -> DenseFactor:
        """The factor with no mending. It is not finite unless this is positive definite."""
        xp, (whitener, _) = namespace(self.array), inverse_factor(self.array)
        return DenseFactor(whitener, xp.zeros(len(whitener), whitener.dtype), xp.zeros((), bool))

    def reaches(self, bound: Scalar) -> Flag:
        return reaches(self.array, bound)

    def solve(self, b: Vector, ridge: float = 0.0) -> tuple[Vector, DenseFactor]:
        found = self.factor(ridge)
        return found.solve(b), found

    def stored(self) -> "Dense":
        return self

    def whitened(self, factor: Factor) -> "Dense":
        return Dense(factor.whiten(factor.whiten(self.array).T))

    def observe(self, loss: Curved, point: Vector, seed: Count) -> "Dense":
        return Dense(loss.hessian(point))
