"""A symmetric matrix by its eigenvalues, in the units of a diagonal. It may be indefinite."""

from typing import NamedTuple, Self

from jaxfsn._core.backend import namespace
from jaxfsn._core.types import Matrix, Vector
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import eigh
from jaxfsn._linalg.products import positive_scale


class Spectrum(NamedTuple):
    """The matrix R V diag(values) Vᵀ R, where R is diagonal."""

    root: Vector
    values: Vector
    vectors: Matrix

    @classmethod
    def of(cls, hessian: Dense, diagonal: Vector) -> Self:
        """With R the root of this `diagonal`."""
        xp = namespace(diagonal)
        root = xp.sqrt(positive_scale(diagonal))
        scaled = xp.nan_to_num(hessian.array / root / root[:, None], posinf=0, neginf=0)
        return cls(root, *eigh(scaled))

    def solve(self, b: Vector) -> Vector:
        return self.vectors @ ((b / self.root) @ self.vectors / self.values) / self.root

    def matrix(self) -> Dense:
        columns = self.root[:, None] * self.vectors
        return Dense((columns * self.values) @ columns.T)
