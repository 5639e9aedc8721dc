"""A matrix that is known by its products, beside a sketch of it that preconditions them."""

from typing import Any, NamedTuple, Protocol

from jax.typing import ArrayLike

from jaxfsn._core.backend import bounded_loop
from jaxfsn._core.types import LinearMap, Vector
from jaxfsn._linalg.cg import conjugate_gradient
from jaxfsn._linalg.factor import DiagonalFactor
from jaxfsn._linalg.operator import Factor, Operator


class Sketch(Operator, Protocol):
    """An approximation that is quick to solve with."""

    @property
    def effort(self) -> tuple[int, float]:
        """The steps of conjugate gradients that it needs, and their tolerance."""

    def solver(self) -> LinearMap: ...
    def factor(self, ridge: float = 0.0) -> DiagonalFactor:
        """Of its diagonal part."""


class ByProducts(NamedTuple):
    times: LinearMap
    sketch: Sketch

    def diagonal(self) -> Vector:
        return self.sketch.diagonal()

    def shifted(self, entries: ArrayLike) -> "ByProducts":
        return ByProducts(lambda v: self.times(v) + v * entries, self.sketch.shifted(entries))

    def scaled(self, factor: ArrayLike) -> "ByProducts":
        return ByProducts(lambda v: self.times(v) * factor, self.sketch.scaled(factor))

    def stored(self) -> Any:
        """The sketch, for a filter that can remember its kind."""
        return self.sketch

    def whitened(self, factor: Factor) -> "ByProducts":
        return ByProducts(
            lambda v: factor.whiten(self.times(factor.unwhiten(v))),
            self.sketch.scaled(factor.inverse()),
        )

    def solve(self, b: Vector, ridge: float = 0.0) -> tuple[Vector, DiagonalFactor]:
        factor, (steps, tolerance) = self.sketch.factor(ridge), self.sketch.effort
        mended = self.shifted(factor.shift)
        end = conjugate_gradient(
            mended.times, b, mended.sketch.solver(), steps, tolerance, bounded_loop(steps)
        )
        return end.x, factor._replace(indefinite=end.flat)
