"""The loss at growing distances along some rays, for what derivatives at one point cannot tell."""

from typing import NamedTuple

import numpy as np

from jaxfsn._core.backend import loop_for, namespace
from jaxfsn._core.bounds import moved
from jaxfsn._core.types import Count, Flag, Mask, Scalar, Vector, Vectors
from jaxfsn._fit.records import Descent, Task
from jaxfsn._fit.verdicts.precision import inherited_rounding, rounding_floor

FIRST_RUNG = 4.0**-6  # each is four times as far as the last, so that one is at 1
_RUNGS = 32  # after which only a falling loss is followed, by ever longer strides
CLEAR = 64  # times what may be error: a rise beyond doubt
_GENTLE = 0.03  # of the loss; from higher up, a second try may well end in another valley
_ALIKE = 3  # times, for curvatures; from one rung to the next a cubic's grows fourfold
_HALVINGS = 24  # to place an edge
_EXPONENTIAL = 1.5  # the ratio of two gaps on an edge, below that of a fifth power
_LINEAR = 5  # the same, between those of a square and a straight line


def visible_change(at: Descent, floor: Scalar | None = None) -> Scalar:
    """The least change of the loss that is clear of rounding: here, or where that `floor` holds."""
    magnitude, limits = at.here.sums.magnitude, np.finfo(at.here.point.dtype)
    inherited = inherited_rounding(at.precision.floor if floor is None else floor, magnitude)
    return float(limits.eps) ** (2 / 3) * magnitude + inherited + limits.tiny / limits.eps


def high_rise(at: Descent) -> Scalar:
    """The rise at which a ray has shown what it can."""
    magnitude = at.here.sums.magnitude
    return namespace(magnitude).maximum(CLEAR * visible_change(at), _GENTLE * magnitude)


class Ladder(NamedTuple):
    """What was seen along each ray. Lengths are multiples of the ray."""

    rungs: Count
    length: Vector  # of the next rung or, once it has stopped, the last
    change: Vector  # of the loss, on the last rung
    error: Vector  # the rise there that may be due to rounding, or to an error in the ray
    is_going: Mask
    is_level: Mask  # whether it has never risen by more than that
    is_endless: Mask  # whether it fell as far as numbers go
    lowest: Vector  # the loss at `lowest_at`, which is the nearest rung with most of the fall
    lowest_at: Vector
    rise: Vector  # at `rise_at`, which is the farthest gentle rise or else the first
    rise_at: Vector

    @property
    def has_risen(self) -> Mask:
        return self.change > CLEAR * self.error

    @property
    def curvature(self) -> Vector:
        """That of the parabola through the last rung."""
        return 2 * self.change / self.length**2

    @property
    def _steepening(self) -> Vector:
        """How many times more curvature the last rung shows than a nearer one, if there is one."""
        ratio = self.curvature / (2 * self.rise / self.rise_at**2)
        return namespace(ratio).where(self.rise_at < self.length, ratio, np.inf)

    @property
    def is_a_parabola(self) -> Mask:
        is_alike = (self._steepening > 1 / _ALIKE) & (self._steepening < _ALIKE)
        return is_alike & (self.change > _ALIKE * self.error)

    @property
    def is_steeper_than_a_parabola(self) -> Mask:
        return self._steepening >= _ALIKE


def _values(task: Task, points: Vectors, wanted: Mask) -> Vector:
    values = task.source.total(task.problem.values, points, wanted)
    return namespace(values).where(values == values, values, np.inf)


def climb(
    task: Task, at: Descent, rays: Vectors, diagonal: Vector, stray_curvature: Vector
) -> Ladder:
    """One pass for each rung. `stray_curvature` is what errors in the rays may give them.

    A ray ends once the loss has risen. Farther out, a user's loss can take for ever or raise, as an
    ODE does when it turns stiff.
    """
    xp, (point, sums, _) = namespace(rays), at.here
    visible, high = visible_change(at), high_rise(at)

    def next_rung(last: Ladder) -> Ladder:
        points = moved(task.box, point, last.length[:, None] * rays)
        values = _values(task, points, last.is_going)
        change, gain = (
            xp.where(last.is_going, values - sums.value, last.change),
            sums.value - last.lowest,
        )
        rounding = visible_change(at, rounding_floor(points, diagonal))
        error = rounding + stray_curvature * last.length**2

        is_falling = (gain > 0) & (change < last.change - visible)
        is_zero = (
            (values == 0) & (last.lowest > 0) & (-change > rounding)
        )  # as at the end of a flat zero
        gains = last.is_going & ((-change > xp.maximum(rounding, 1.5 * gain)) | is_zero)
        is_gentle = ((change <= _GENTLE * sums.magnitude) & (last.length <= 1)) | (last.rise == 0)
        rises = (change > rounding) & (change < np.inf) & is_gentle

        length = last.length * 4.0 ** xp.maximum(last.rungs - _RUNGS, 1).astype(point.dtype)
        overflows = ~xp.isfinite(length * abs(rays).max(1))
        is_endless = (change == -np.inf) | (is_falling & overflows)
        is_going = last.is_going & (change <= high) & ~is_endless
        is_going &= ((last.rungs < _RUNGS) & (rounding <= high)) | is_falling
        return Ladder(
            rungs=last.rungs + 1,
            length=xp.where(is_going, length, last.length),
            change=change,
            error=error,
            is_going=is_going,
            is_level=last.is_level & (change <= error),
            is_endless=last.is_endless | is_endless,
            lowest=xp.where(gains, values, last.lowest),
            lowest_at=xp.where(gains, last.length, last.lowest_at),
            rise=xp.where(rises, change, last.rise),
            rise_at=xp.where(rises, last.length, last.rise_at),
        )

    zeros, exists = xp.zeros(len(rays), point.dtype), rays.any(1)
    first = Ladder(
        rungs=xp.int32(0),
        length=zeros + FIRST_RUNG,
        change=zeros,
        error=zeros,
        is_going=exists,
        is_level=exists,
        is_endless=xp.zeros(len(rays), bool),
        lowest=zeros + sums.value,
        lowest_at=zeros,
        rise=zeros,
        rise_at=zeros,
    )
    return loop_for(point)(lambda last: last.is_going.any(), next_rung, first)


class Edge(NamedTuple):
    """How level ground ends. If it is none of these, it is a floor, as of a squared hinge."""

    is_a_tail: Flag  # if the loss only fades towards the level
    is_a_kink: Flag
    is_a_pole: Flag  # a tail that is steeper than an exponential, or a jump
    point: Vector  # a little way up
    passes: int


def find_edge(task: Task, at: Descent, way_up: Vector, least_rise: Scalar) -> Edge:
    """Bisect for where the loss has risen by 1, 8 and 64 times the `least_rise`.

    On an exponential those places are evenly spaced. On a power p, the second gap is 8^(1/p) times
    the first.
    """
    xp, point = namespace(way_up), at.here.point
    rises = least_rise * np.array([1, 8, CLEAR], point.dtype)

    def halve(carry: tuple[Scalar, Vector]) -> tuple[Scalar, Vector]:
        width, below = carry
        points = moved(task.box, point, (below + width)[:, None] * way_up)
        is_below = _values(task, points, xp.ones(len(rises), bool)) < at.here.sums.value + rises
        return width / 2, xp.where(is_below, below + width, below)

    first = point.dtype.type(0.5), xp.zeros(len(rises), point.dtype)
    _, places = loop_for(point)(lambda carry: carry[0] >= 0.5**_HALVINGS, halve, first)
    first_gap, second_gap = places[1] - places[0], places[2] - places[1]
    return Edge(
        is_a_tail=second_gap <= _EXPONENTIAL * first_gap,
        is_a_pole=second_gap <= first_gap / _EXPONENTIAL,
        is_a_kink=second_gap > _LINEAR * first_gap,
        point=moved(task.box, point, places[2] * way_up),
        passes=_HALVINGS,
    )
