"""The loss at ever greater lengths along a direction, for what derivatives cannot tell."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxfsn._core.backend import epsilon_of, loop_for, namespace
from jaxfsn._core.types import Count, Mask, Scalar, Vector, Vectors
from jaxfsn._fit.problem import Sums
from jaxfsn._fit.search import Iterate, Task

RUNGS = 16


class Ladder(NamedTuple):
    lengths: np.ndarray
    values: Vector  # infinite on the rungs that were not reached
    base: Sums  # at length 0

    def falls(self, allowance: Scalar | float = 0.0) -> Mask:
        """Whether each rung is no higher than the one before, give or take the `allowance`."""
        before = namespace(self.values).append(self.base.value, self.values[:-1])
        return (self.values <= before + self.base.rounding + allowance) & (self.values < np.inf)


def losses_along(
    task: Task, point: Vector, directions: Vectors, lengths: Array | np.ndarray
) -> Array:
    """The loss at each length along each direction, by one pass."""
    arrays = (a.astype(point.dtype) for a in (directions, lengths))
    return task.source.total(task.problem.ladders, point, *arrays)


class _Climb(NamedTuple):
    passes: Count
    going: Mask  # for each direction
    top: Vector  # the last value along each
    values: Array


def climb(
    task: Task, iterate: Iterate, directions: Vectors, allowance: Scalar
) -> tuple[list[Ladder], Count]:
    """A ladder along each direction, from 1 to 1/ε times its length, and the passes taken.

    Each ends at its first rise of more than `allowance`. Farther out, a user's loss can take for
    ever or raise, as an ODE does when it turns stiff. A GLM is safe, and takes one pass.
    """
    xp, sums = namespace(directions), iterate.sums
    lengths = np.geomspace(1, 1 / epsilon_of(directions), RUNGS)
    width = RUNGS if task.problem.convex else 1
    blocks, block_of_rung = xp.asarray(lengths.reshape(-1, width)), np.arange(RUNGS) // width

    def next_block(last: _Climb) -> _Climb:
        going = last.going[:, None]
        found = losses_along(task, iterate.point, directions * going, blocks[last.passes])
        fell = found[:, -1] <= last.top + allowance + sums.rounding
        reached = going & (block_of_rung == last.passes)[None]
        return _Climb(
            passes=last.passes + 1,
            going=last.going & fell,
            top=found[:, -1],
            values=xp.where(reached, xp.tile(found, len(blocks)), last.values),
        )

    first = _Climb(
        passes=xp.int32(0),
        going=directions.any(1),
        top=xp.full(len(directions), sums.value, directions.dtype),
        values=xp.full((len(directions), RUNGS), np.inf, directions.dtype),
    )
    end = loop_for(directions)(
        lambda last: (last.passes < len(blocks)) & last.going.any(), next_block, first
    )
    return [Ladder(lengths, row, sums) for row in end.values], end.passes
