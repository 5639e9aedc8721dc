"""Λ, the curvature that the tracking filter remembers: dense, or sketched if Hessian-free."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn._core.backend import namespace
from jaxfsn._core.types import Count, Scalar, Vector, Vectors
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.diagonal import Diagonal, DiagonalFactor, MatrixFree
from jaxfsn._linalg.factor import DenseFactor
from jaxfsn._linalg.low_rank import LowRank
from jaxfsn._linalg.operator import Curvature, Curved, Factor
from jaxfsn._linalg.products import positive_scale

# These were chosen on the one-pass benchmarks.
_DENSE_DAMPING = 1e-3  # of Λ's diagonal after one batch; enough to hold back a separated level
_SKETCH_DAMPING = 4  # batches' worth, for good, as most of Λ's off-diagonal is left out
_SKETCH_FORGETTING = 2.5  # a diagonal overstates what is known where columns are correlated
_RANK = 10  # columns that are not centred put much of the curvature in a few directions


@dataclasses.dataclass(frozen=True)
class History:
    """Λ, and what is known of each coordinate. Each subclass is a kind of operator."""

    operator: Any
    diagonal_norm: Vector  # the root sum of squares of the batches' parts of Λ's diagonal
    floor: Vector  # under the damping; set when a coordinate is first seen, before it is fitted

    # Whether the default forgetting follows how much the curvature still changes.
    adaptive = False

    @staticmethod
    def empty(like: Vector) -> tuple[Array, Vectors | None]:
        """The state's `precision` and `low_rank` for Λ = 0, a flat prior."""
        raise NotImplementedError

    @classmethod
    def load(cls, precision: Array, low_rank: Any, *rest: Vector) -> Self:
        raise NotImplementedError

    def arrays(self) -> tuple[Array, Vectors | None]:
        """The state's `precision` and `low_rank`."""
        raise NotImplementedError

    def forgetting_power(self, t: Scalar, curvature_change: Scalar) -> Array:
        """p in the default retention (1 − 1/t)^p."""
        raise NotImplementedError

    def plus(
        self, loss: Curved, point: Vector, rows: Scalar, seed: Count
    ) -> tuple[Self, Curvature]:
        """The history with rows·Q added, and that sum exactly."""
        raise NotImplementedError

    def blank_factor(self) -> Factor:
        """Any factor of the type that `plus` leads to, for a loop to start from."""
        raise NotImplementedError

    def _damping_share(self, batches: Vector) -> Vector:
        raise NotImplementedError

    def batches(self) -> Vector:
        """The effective number of batches that have informed each coordinate."""
        xp, seen = namespace(self.floor), self.diagonal_norm > 0
        ratio = self.operator.diagonal() / xp.where(seen, self.diagonal_norm, 1)
        return xp.where(seen, xp.maximum(ratio**2, 1), 1)

    def discounted(self, retention: Array) -> Self:
        """ρΛ."""
        return type(self)(
            self.operator.scaled(retention), retention * self.diagonal_norm, self.floor
        )

    def shifted(self, entries: Vector) -> Self:
        return dataclasses.replace(self, operator=self.operator.shifted(entries))

    def with_floor(self, known: Vector, share: Scalar) -> Self:
        """Keep the `known` floor, and give each coordinate that is new a `share` of its curvature.

        A few rows can be fitted so well that their curvature vanishes, and the damping with it.
        """
        floor = namespace(known).where(known > 0, known, share * abs(self.operator.diagonal()))
        return dataclasses.replace(self, floor=floor)

    def with_faded_floor(self, retention: Scalar) -> Self:
        """Discount the floor too, though never to zero, which marks a coordinate as unseen."""
        xp = namespace(self.floor)
        smallest = xp.minimum(self.floor, jnp.finfo(self.floor.dtype).tiny)
        return dataclasses.replace(self, floor=xp.maximum(retention * self.floor, smallest))

    def damping(self) -> Vector:
        """A diagonal that holds back each coordinate, and fades as batches inform it."""
        xp, total, batches = namespace(self.floor), abs(self.operator.diagonal()), self.batches()
        return xp.where(
            (total > 0) | (self.floor > 0),
            xp.maximum(self._damping_share(batches) * total, self.floor / batches),
            positive_scale(total),
        )

    def _with(self, operator: Any, added: Vector) -> Self:
        return type(self)(operator, namespace(added).hypot(self.diagonal_norm, added), self.floor)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseHistory(History):
    adaptive = True

    @staticmethod
    def empty(like: Vector) -> tuple[Array, None]:
        return 0 * Dense.identity(like).array, None

    @classmethod
    def load(cls, precision: Array, low_rank: None, *rest: Vector) -> Self:
        return cls(Dense(precision), *rest)

    def arrays(self) -> tuple[Array, None]:
        return self.operator.array, None

    def forgetting_power(self, t: Scalar, curvature_change: Scalar) -> Scalar:
        return 2 * curvature_change

    def plus(self, loss: Curved, point: Vector, rows: Scalar, seed: Count) -> tuple[Self, Dense]:
        added = Dense(rows * loss.hessian(point))
        total = self.operator.plus(added)
        return self._with(total, added.diagonal()), total

    def blank_factor(self) -> Factor:
        return DenseFactor(self.operator.array, self.floor, self.floor[0] < 0)

    def _damping_share(self, batches: Vector) -> Vector:
        # Stay above Λ's rounding errors, which can be negative along redundant columns.
        xp, epsilon = namespace(batches), float(jnp.finfo(batches.dtype).eps)
        return xp.maximum(
            _DENSE_DAMPING / batches**2, 8 * epsilon * xp.sqrt(len(batches) * batches)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SketchedHistory(History):
    @staticmethod
    def empty(like: Vector) -> tuple[Vector, Vectors]:
        xp = namespace(like)
        return xp.zeros_like(like), xp.zeros((min(_RANK, len(like)), len(like)), like.dtype)

    @classmethod
    def load(cls, precision: Vector, low_rank: Vectors, *rest: Vector) -> Self:
        return cls(LowRank(precision, low_rank), *rest)

    def arrays(self) -> tuple[Vector, Vectors]:
        return self.operator

    def forgetting_power(self, t: Scalar, curvature_change: Scalar) -> Vector:
        return _SKETCH_FORGETTING * self.batches() / t  # hardly any where few batches inform

    def plus(
        self, loss: Curved, point: Vector, rows: Scalar, seed: Count
    ) -> tuple[Self, MatrixFree]:
        times = loss.hessian_map(point)
        total, added = self.operator.plus(lambda v: rows * times(v), seed)
        exact = MatrixFree(
            lambda v: rows * times(v) + self.operator.times(v), Diagonal(total.diagonal())
        )
        return self._with(total, added), exact

    def blank_factor(self) -> Factor:
        return DiagonalFactor(self.floor, self.floor, self.floor[0] < 0)

    def _damping_share(self, batches: Vector) -> Vector:
        return _SKETCH_DAMPING / batches
