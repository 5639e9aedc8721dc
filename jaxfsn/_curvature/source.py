"""The interface of a source of curvature Q, and its two plainest kinds."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfsn._core.types import LinearMap, Matrix, PerRow, Scalar, Vector
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.products import inner
from jaxfsn._tracing.hessian import columns_of, dense_hessian, taylor_terms
from jaxfsn._tracing.program import Program


class Summands(NamedTuple):
    """A loss as a sum over rows, which are zero where they are only padding."""

    total: Callable[[Vector], Scalar]
    losses: Callable[[Vector], PerRow]
    each: Callable[[Callable[..., Array]], PerRow]
    """Stacks `fn(*row)` over the rows, for an `fn` that was traced beside the loss."""

    @classmethod
    def whole(cls, loss: Callable[[Vector], Scalar]) -> Self:
        """A loss that is not split is one row, with no arguments."""
        return cls(loss, lambda point: loss(point)[None], lambda fn: fn()[None])


class CurvatureSource:
    """A stand-in Q for a loss's Hessian. A subclass is a pytree, and needs only `hessian_map`."""

    is_exact = False  # whether Q is the Hessian itself

    def hessian_map(self, loss: Summands, point: Vector) -> LinearMap:
        """v ↦ Qv."""
        raise NotImplementedError

    def hessian(self, loss: Summands, point: Vector) -> Matrix:
        return columns_of(self.hessian_map(loss, point), point)

    def expansion(self, loss: Summands, point: Vector) -> tuple[Scalar, Vector, Matrix]:
        """The value, the gradient and Q."""
        return *jax.value_and_grad(loss.total)(point), self.hessian(loss, point)

    def along(self, loss: Summands, point: Vector, direction: Vector) -> Array:
        """Parts that add up to δᵀQδ: one for each row, if they are known."""
        return inner(direction, self.hessian_map(loss, point)(direction))[None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Autodiff(CurvatureSource):
    """`jax.hessian`."""

    is_exact = True

    def hessian_map(self, loss: Summands, point: Vector) -> LinearMap:
        return jax.linearize(jax.grad(loss.total), point)[1]

    def hessian(self, loss: Summands, point: Vector) -> Matrix:
        return dense_hessian(loss.total, point)

    def expansion(self, loss: Summands, point: Vector) -> tuple[Scalar, Vector, Matrix]:
        return taylor_terms(loss.total, point)

    def along(self, loss: Summands, point: Vector, direction: Vector) -> PerRow:
        def slopes(at: Vector) -> PerRow:
            return jax.jvp(loss.losses, (at,), (direction,))[1]

        return jax.jvp(slopes, (point,), (direction,))[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Given(CurvatureSource):
    """The caller's `hessian=`, averaged over the axes on which devices share the loss."""

    matrix: Program
    replicas: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def hessian_map(self, loss: Summands, point: Vector) -> LinearMap:
        return Dense(self.hessian(loss, point)).times

    def hessian(self, loss: Summands, point: Vector) -> Matrix:
        matrices = loss.each(functools.partial(self.matrix, point))
        return lax.pmean(jnp.sum(matrices, 0), self.replicas)
