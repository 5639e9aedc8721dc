"""The inverse Hessian of preconditioned L-BFGS, and its direction within bounds."""

from typing import NamedTuple, Self

from jaxfsn._core.backend import namespace, select
from jaxfsn._core.bounds import Box, masked, moved
from jaxfsn._core.types import LinearMap, Mask, Scalar, Vector
from jaxfsn._linalg.products import inner

_PAIRS = 6  # few are needed, as lengths that are nearly exact keep the directions conjugate


class InverseHessian(NamedTuple):
    """What L-BFGS has learnt, on top of the preconditioner."""

    pairs: tuple[tuple[Vector, Vector], ...]  # (s, y) scaled to sᵀy = 1, the newest first
    scale: Scalar  # of the preconditioner's inverse

    @classmethod
    def blank(cls, like: Vector, pairs: int = _PAIRS) -> Self:
        zeros = namespace(like).zeros_like(like)
        return cls(((zeros, zeros),) * pairs, like.dtype.type(1))

    def times(self, v: Vector, precondition: LinearMap) -> Vector:
        """The two-loop recursion."""
        weights = []
        for s, y in self.pairs:
            weights.append(inner(s, v))
            v = v - weights[-1] * y
        result = self.scale * precondition(v)
        for (s, y), weight in zip(self.pairs[::-1], weights[::-1], strict=True):
            result = result + (weight - inner(y, result)) * s
        return result

    def rescaled(self, precondition: LinearMap) -> Self:
        """For another preconditioner, so that it agrees with the newest pair."""
        _, y = self.pairs[0]
        return self._replace(scale=select(y.any(), 1 / inner(y, precondition(y)), self.scale))

    def updated(self, s: Vector, y: Vector, precondition: LinearMap) -> Self:
        """After a step s that changed the gradient by y. Without curvature, steps lengthen."""
        curvature = inner(s, y)
        root = namespace(s).sqrt(curvature)
        learnt = type(self)(
            ((s / root, y / root), *self.pairs[:-1]), curvature / inner(y, precondition(y))
        )
        return select(curvature > 0, learnt, self._replace(scale=4 * self.scale))


def projected_direction(
    box: Box | None,
    point: Vector,
    gradient: Vector,
    inverse: InverseHessian,
    precondition: LinearMap,
    diagonal: Vector,
) -> tuple[Vector, Mask | None]:
    """The step, and which coordinates it treats as free.

    As in Bertsekas's projected Newton method, one that is about to be pressed against a bound
    goes there by itself. Otherwise the others would count on a move that it cannot make.
    """
    if box is None:
        return -inverse.times(gradient, precondition), None
    xp, alone = namespace(point), -inverse.scale * gradient / diagonal
    free = box.free(moved(box, point, alone), gradient)
    step = -inverse.times(masked(free, gradient), precondition)
    step = xp.where(free, step, box.around(point).project(alone))
    return masked(box.free(point, -step), step), free
