"""Λ, the curvature that the filter remembers: dense, or sketched if Hessian-free."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn._core.backend import all_finite, is_due, namespace, when
from jaxfsn._core.bounds import masked
from jaxfsn._core.types import FALSE, Count, Flag, Mask, Scalar, Vector, Vectors
from jaxfsn._linalg.by_products import ByProducts
from jaxfsn._linalg.cg import conjugate_gradient
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.diagonal import Diagonal
from jaxfsn._linalg.factor import DenseFactor, DiagonalFactor, eigh
from jaxfsn._linalg.low_rank import LowRank
from jaxfsn._linalg.operator import Curved, Factor
from jaxfsn._linalg.probes import random_signs
from jaxfsn._linalg.products import congruence, positive_scale, product

# These were chosen on the one-pass benchmarks.
_DENSE_DAMPING = 1e-3  # of Λ's diagonal after one batch; enough to hold back a separated level
_SKETCH_DAMPING = 4  # batches' worth, for good, as most of Λ's off-diagonal is left out
_SKETCH_FORGETTING = 2.5  # a diagonal overstates what is known where columns are correlated
_RANK = 10  # columns that are not centred put much of the curvature in a few directions
_LEAST_KEPT = 0.5  # of the curvature in any direction, after a batch whose own is negative
_ROUNDS = 30  # with doubling lengths, enough for any exponential
_EARLY = 8  # batches that get a second round where d exceeds their rows; more gained nothing
_EXPLORE_EVERY = 16  # batches, once the sketch has settled, where d exceeds their rows
_SEARCH_STEPS, _NEGLIGIBLE = 12, 0.01  # for negative curvature, in the first batch
_LEVEL_FLOOR = 30  # times the mean curvature, if some is found


class BatchPosition(NamedTuple):
    """Where a batch stands in the sequence."""

    count: Count  # type: ignore[assignment]
    rows: Scalar
    earlier_rows: Scalar  # behind the history


@dataclasses.dataclass(frozen=True)
class History:
    """Λ, and what is known of each coordinate. Each subclass is a kind of operator."""

    operator: Any
    diagonal_norm: Vector  # the root sum of squares of the batches' parts of Λ's diagonal
    floor: Vector  # under the damping; set when a coordinate is first seen, before it is fitted

    @classmethod
    def empty(cls, like: Vector) -> Self:
        """Λ = 0, a flat prior, for parameter vectors such as `like`."""
        raise NotImplementedError

    @classmethod
    def load(cls, state: Any) -> Self:
        """From the state of either optimizer."""
        raise NotImplementedError

    def fields(self) -> dict[str, Any]:
        """The inverse of `load`."""
        raise NotImplementedError

    def stored(self) -> Dense | Diagonal:
        """The part of Λ that can be factored."""
        raise NotImplementedError

    def convexified(
        self, total: Any, prior: Self, damping: Vector, units: Vector
    ) -> tuple[Self, Any, Flag]:
        """The results of `prior.plus`, without negative curvature, and whether there was some.

        `units` is a diagonal that gives the scales while the prior is flat, and is zero later.
        """
        raise NotImplementedError

    def misprediction(
        self, factor: Factor, actual: Vector, predicted: Callable[[], Vector]
    ) -> tuple[Scalar, Scalar]:
        """The squared error of a predicted change of the gradient, and that change's square."""
        raise NotImplementedError

    def max_rounds(self, batch: BatchPosition) -> Count | int:
        """How many Newton steps to allow on this batch."""
        raise NotImplementedError

    def forgetting_power(self, t: Scalar, curvature_change: Scalar) -> Array:
        """p in the default retention (1 − 1/t)^p."""
        raise NotImplementedError

    def plus(self, loss: Curved, point: Vector, batch: BatchPosition) -> tuple[Self, Any]:
        """The history with rows·Q added, and that sum exactly, to be `shifted` and to `solve`."""
        raise NotImplementedError

    def blank_factor(self) -> Factor:
        """Any factor of the type that `plus` leads to, for a loop to start from."""
        raise NotImplementedError

    def _damping(self, total: Vector, batches: Vector, left: Vector | float) -> Vector:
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

    def repeated(self, times: Scalar) -> Self:
        """The history of so many `times` as many batches."""
        diagonal_norm = namespace(times).sqrt(times) * self.diagonal_norm
        return type(self)(self.operator.scaled(times), diagonal_norm, self.floor)

    def with_floor(self, fixed: Vector, least: Vector, share: Scalar) -> Self:
        """Keep the floor that is `fixed`. Other coordinates get a `share` of their curvature.

        A few rows can be fitted so well that their curvature vanishes, and the damping with it.
        """
        xp = namespace(fixed)
        new = xp.maximum(xp.maximum(least, self.floor), share * abs(self.operator.diagonal()))
        return dataclasses.replace(self, floor=xp.where(fixed > 0, fixed, new))

    def with_faded_floor(self, retention: Scalar) -> Self:
        """Discount the floor too, though never to zero, which marks a coordinate as unseen."""
        xp = namespace(self.floor)
        smallest = xp.minimum(self.floor, jnp.finfo(self.floor.dtype).tiny)
        return dataclasses.replace(self, floor=xp.maximum(retention * self.floor, smallest))

    def damping(self, left: Vector | float = 1.0) -> Vector:
        """A diagonal that holds back each coordinate, and fades as batches inform it.

        Of the part that is only there for the first batches, a share is `left`.
        """
        xp, total, batches = namespace(self.floor), abs(self.operator.diagonal()), self.batches()
        return xp.where(
            (total > 0) | (self.floor > 0),
            self._damping(total, batches, left),
            positive_scale(total),
        )

    def _fields(self, precision: Array, low_rank: Vectors | None) -> dict[str, Any]:
        return {
            "precision": precision,
            "low_rank": low_rank,
            "spread": self.diagonal_norm,
            "floor": self.floor,
        }

    def _with(self, operator: Any, added: Vector) -> Self:
        return type(self)(operator, namespace(added).hypot(self.diagonal_norm, added), self.floor)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseHistory(History):
    @classmethod
    def empty(cls, like: Vector) -> Self:
        xp = namespace(like)
        nothing = Dense(xp.zeros((len(like), len(like)), like.dtype))
        return cls(nothing, xp.zeros_like(like), xp.zeros_like(like))

    @classmethod
    def load(cls, state: Any) -> Self:
        return cls(Dense(state.precision), state.spread, state.floor)

    def fields(self) -> dict[str, Any]:
        return self._fields(self.operator.array, low_rank=None)

    def unresolved(self, left: float, free: Mask | None = None) -> Mask:
        """The coordinates whose variance would be set by the damping, and not by Λ."""
        damping = self.damping(left)
        factor = self.operator.restricted(free).shifted(damping).factor()
        inverse = Dense(factor.inverse())
        held = inverse.array**2 @ (damping + factor.shift)
        return masked(free, (held > inverse.diagonal() / 4) & (self.operator.diagonal() != 0)) > 0

    def stored(self) -> Dense:
        return self.operator

    def convexified(
        self, total: Dense, prior: Self, damping: Vector, units: Vector
    ) -> tuple[Self, Dense, Flag]:
        """Where a batch would take away over half of the curvature, it adds as much instead.

        A shift of the diagonal would also hold back every other direction.
        """
        before, after = prior.operator.shifted(damping), total.shifted(damping)

        def reflect(total: Dense) -> Dense:
            metric = before.shifted(units)
            whitener = metric.cholesky().whitener
            ratios, axes = eigh(congruence(whitener, after.shifted(units).array))
            root = metric.times(product(whitener.T, axes))
            raised = product(
                root
                * (jnp.where(ratios < jnp.where(units.any(), 1, _LEAST_KEPT), 2 - 2 * ratios, 0)),
                root.T,
            )
            return total.plus(Dense(jnp.where(all_finite(raised), raised, 0)))

        is_concave = ~all_finite(after.plus(before.scaled(-_LEAST_KEPT)).cholesky().whitener[-1])
        total = when(is_concave, reflect, total)
        return dataclasses.replace(self, operator=total), total, is_concave

    def misprediction(
        self, factor: Factor, actual: Vector, predicted: Callable[[], Vector]
    ) -> tuple[Scalar, Scalar]:
        change = predicted()
        return (factor.whiten(actual - change) ** 2).sum(), (factor.whiten(change) ** 2).sum()

    def max_rounds(self, batch: BatchPosition) -> int:
        return _ROUNDS

    def forgetting_power(self, t: Scalar, curvature_change: Scalar) -> Scalar:
        return 2 * curvature_change

    def plus(self, loss: Curved, point: Vector, batch: BatchPosition) -> tuple[Self, Dense]:
        added = Dense(batch.rows * loss.hessian(point))
        total = self.operator.plus(added)
        return self._with(total, added.diagonal()), total

    def blank_factor(self) -> Factor:
        return DenseFactor(self.operator.array, self.floor, self.floor[0] < 0)

    def _damping(self, total: Vector, batches: Vector, left: Vector | float) -> Vector:
        xp, epsilon = namespace(batches), float(jnp.finfo(batches.dtype).eps)
        early = xp.maximum(_DENSE_DAMPING / batches**2 * total, self.floor / batches)
        # Stay above Λ's rounding errors, which can be negative along redundant columns.
        rounding = 8 * epsilon * xp.sqrt(len(batches) * batches) * total
        return xp.maximum(xp.where(total > 0, left * early, early), rounding)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SketchedHistory(History):
    @classmethod
    def empty(cls, like: Vector) -> Self:
        xp = namespace(like)
        vectors = xp.zeros((min(_RANK, len(like)), len(like)), like.dtype)
        return cls(LowRank(xp.zeros_like(like), vectors), xp.zeros_like(like), xp.zeros_like(like))

    @classmethod
    def load(cls, state: Any) -> Self:
        return cls(LowRank(state.precision, state.low_rank), state.spread, state.floor)

    def fields(self) -> dict[str, Any]:
        return self._fields(*self.operator)

    def stored(self) -> Diagonal:
        return Diagonal(self.operator.entries)

    def convexified(
        self, total: ByProducts, prior: Self, damping: Vector, units: Vector
    ) -> tuple[Self, ByProducts, Flag]:
        """A sketch is positive, and conjugate gradients stop at negative curvature."""
        return self, total, FALSE

    def misprediction(
        self, factor: Factor, actual: Vector, predicted: Callable[[], Vector]
    ) -> tuple[Scalar, Scalar]:
        """None is known, as a change in the curvature cannot be told from a sketch's noise."""
        return jnp.zeros((), actual.dtype), jnp.zeros((), actual.dtype)

    def max_rounds(self, batch: BatchPosition) -> Count:
        return jnp.where(len(self.floor) > batch.rows, 1 + (batch.count < _EARLY), _ROUNDS)

    def forgetting_power(self, t: Scalar, curvature_change: Scalar) -> Vector:
        return _SKETCH_FORGETTING * self.batches() / t  # hardly any where few batches inform

    def plus(self, loss: Curved, point: Vector, batch: BatchPosition) -> tuple[Self, ByProducts]:
        times, count, rows = loss.hessian_map(point), batch.count, batch.rows
        explore = is_due(count, _EXPLORE_EVERY) | (len(point) <= rows)
        share = rows / jnp.maximum(batch.earlier_rows, rows)
        total, added = self.operator.plus(lambda v: rows * times(v), count, share, explore)
        exact = ByProducts(lambda v: rows * times(v) + self.operator.times(v), total)
        history = self._with(total, added)

        def level_floor(floor: Vector) -> Vector:
            # In a network, a unit that is nearly idle on one batch would be sent anywhere.
            typical = positive_scale(added).mean()
            probe = random_signs(1, 1, floor)[0]
            slightly_shifted = lambda v: rows * times(v) + _NEGLIGIBLE * typical * v  # noqa: E731
            end = conjugate_gradient(slightly_shifted, probe, lambda v: v, _SEARCH_STEPS, 0)
            return jnp.where(end.flat, _LEVEL_FLOOR * jnp.maximum(typical, added), floor)

        floor = when((count == 0) & (len(point) > rows), level_floor, history.floor)
        return dataclasses.replace(history, floor=floor), exact

    def blank_factor(self) -> Factor:
        return DiagonalFactor(self.floor, self.floor, self.floor[0] < 0)

    def _damping(self, total: Vector, batches: Vector, left: Vector | float) -> Vector:
        return jnp.maximum(_SKETCH_DAMPING / batches * total, self.floor / batches)
