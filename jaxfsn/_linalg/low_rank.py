"""A diagonal plus a matrix of low rank, as JᵀJ is for few residuals."""

from collections.abc import Callable
from typing import NamedTuple

from jax.typing import ArrayLike

from jaxfsn._core.backend import namespace
from jaxfsn._core.bounds import masked
from jaxfsn._core.types import Flag, Mask, Vector, Vectors
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import DenseFactor
from jaxfsn._linalg.products import column_squares


class LowRank(NamedTuple):
    """diag(entries) + UᵀU."""

    entries: Vector
    vectors: Vectors  # U

    def times(self, v: Vector) -> Vector:
        return self.entries * v + (self.vectors @ v) @ self.vectors

    def diagonal(self) -> Vector:
        return self.entries + column_squares(self.vectors)

    def shifted(self, entries: ArrayLike) -> "LowRank":
        return self._replace(entries=self.entries + entries)

    def restricted(self, free: Mask | None) -> "LowRank":
        return self._replace(vectors=masked(free, self.vectors))

    def solve(self, b: Vector) -> tuple[Vector, "WoodburyFactor"]:
        found = self._woodbury(Dense.factor)
        return found.solve(b), found

    def cholesky(self) -> "WoodburyFactor":
        """As `Dense.cholesky`."""
        return self._woodbury(Dense.cholesky)

    def _woodbury(self, factor: Callable[[Dense], DenseFactor]) -> "WoodburyFactor":
        roots = self.entries**0.5
        scaled = self.vectors / roots
        core = factor(Dense(scaled @ scaled.T).shifted(1))
        return WoodburyFactor(roots, scaled, core, namespace(roots).zeros_like(roots))


class WoodburyFactor(NamedTuple):
    """The inverse of R(I + SᵀS)R, for a diagonal R, by a solve in the space of S's rows."""

    roots: Vector  # R
    scaled: Vectors  # S
    core: DenseFactor  # of I + SSᵀ
    shift: Vector

    @property
    def indefinite(self) -> Flag:
        return self.core.indefinite

    @property
    def repaired(self) -> Flag:
        return self.shift[0] > 0

    def variances(self) -> Vector:
        """An upper bound on the diagonal of the inverse, or NaN if the factor has failed."""
        return self.roots**-2 + 0 * self.core.whitener[-1, -1]

    def least_squares(self, targets: Vector) -> Vector:
        """`solve(targets @ U)`, without the difference that would lose its digits."""
        return self.core.solve(targets) @ self.scaled / self.roots

    def solve(self, b: Vector) -> Vector:
        b = b / self.roots
        return (b - self.core.solve(self.scaled @ b) @ self.scaled) / self.roots
