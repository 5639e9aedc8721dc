"""Newton's step within bounds.

Clipping the step is not enough: the other coordinates were chosen on the assumption that the
clipped ones would move. So those are held at their bounds, and the rest are solved for again.
"""

from typing import NamedTuple, Protocol, Self

from jaxfsn._core.backend import loop_for, namespace, select
from jaxfsn._core.bounds import Box, masked
from jaxfsn._core.types import Count, LinearMap, Mask, Scalar, Vector
from jaxfsn._linalg.products import inner

_MAX_SOLVES = 30  # each is a factorization, and the step is downhill whenever it stops


class Restrictable(Protocol):
    """A matrix that can be solved over some of its coordinates."""

    @property
    def times(self) -> LinearMap: ...
    def restricted(self, free: Mask) -> Self: ...
    def solve(self, b: Vector) -> tuple[Vector, object]:
        """The solution, and whatever else the solve has found."""


class _Round(NamedTuple):
    step: Vector  # within the bounds
    target: Vector  # the minimum over the free coordinates, which may be outside
    free: Mask
    solves: Count


def bounded_step(
    matrix: Restrictable, gradient: Vector, newton_step: Vector, free: Mask, room: Box
) -> Vector:
    """A step s within `room` that lowers gᵀs + ½ sᵀAs, for a positive definite `matrix` A.

    `newton_step` is the minimum over the `free` coordinates.
    """
    xp, gradient = namespace(newton_step), masked(free, gradient)

    def model(step: Vector) -> Scalar:
        return inner(step, gradient + matrix.times(step) / 2)

    def crosses(target: Vector) -> Mask:
        return (target < room.lower) | (target > room.upper)

    def hold_more(last: _Round) -> _Round:
        # Going as far as the first bound always lowers the model. Clipping often does better.
        clipped, crossing = room.project(last.target), crosses(last.target)
        shares = (clipped - last.step) / xp.where(crossing, last.target - last.step, 1)
        share = xp.where(crossing, shares, 1).min()
        first = crossing & (shares <= share)
        partway = xp.where(first, clipped, last.step + share * (last.target - last.step))
        step, held = select(model(clipped) <= model(partway), (clipped, crossing), (partway, first))

        free = last.free & ~held
        correction, _ = matrix.restricted(free).solve(masked(free, gradient + matrix.times(step)))
        target = step - masked(free, correction)
        return _Round(step=step, target=target, free=free, solves=last.solves + 1)

    end = loop_for(newton_step)(
        lambda last: crosses(last.target).any() & (last.solves < _MAX_SOLVES),
        hold_more,
        _Round(xp.zeros_like(newton_step), masked(free, newton_step), free, xp.int32(0)),
    )
    return select(crosses(end.target).any(), end.step, end.target)
