"""Newton's step within bounds.

Clipping the step is not enough: the other coordinates were chosen on the assumption that the
clipped ones would move. So those are held at their bounds, and the rest are solved for again.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxfsn._core.backend import loop_for, namespace, select
from jaxfsn._core.bounds import Box, masked
from jaxfsn._core.types import Count, LinearMap, Mask, Scalar, Vector
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.products import inner

_MAX_SOLVES = 30  # each is a factorization, and the step is downhill whenever it stops


class _Round(NamedTuple):
    step: Vector  # within the bounds
    target: Vector  # the minimum over the free coordinates, which may be outside
    free: Mask
    solves: Count


def bounded_step(
    times: LinearMap,
    solve: Callable[[Mask, Vector], Vector],
    gradient: Vector,
    newton_step: Vector,
    free: Mask,
    room: Box,
) -> Vector:
    """A step s within `room` that lowers gᵀs + ½ sᵀAs, for a positive definite A.

    `solve(free, b)` solves A's free block, and `newton_step` is the minimum over `free`.
    """
    xp, gradient = namespace(newton_step), masked(free, gradient)

    def model(step: Vector) -> Scalar:
        return inner(step, gradient + times(step) / 2)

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
        correction = masked(free, solve(free, masked(free, gradient + times(step))))
        return _Round(step=step, target=step - correction, free=free, solves=last.solves + 1)

    end = loop_for(newton_step)(
        lambda last: crosses(last.target).any() & (last.solves < _MAX_SOLVES),
        hold_more,
        _Round(xp.zeros_like(newton_step), masked(free, newton_step), free, xp.int32(0)),
    )
    return select(crosses(end.target).any(), end.step, end.target)


def dense_bounded_step(
    matrix: Dense, gradient: Vector, newton_step: Vector, free: Mask, room: Box
) -> Vector:
    def solve(free: Mask, b: Vector) -> Vector:
        return matrix.restricted(free).factor().solve(b)

    return bounded_step(matrix.times, solve, gradient, newton_step, free, room)
