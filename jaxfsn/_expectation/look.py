"""Whether a point with no slope is a minimum, and not a saddle, a plateau or an asymptote.

The model is followed to both sides along a few directions, in steps that double, until it has
clearly risen or fallen. Changes come from slopes, so a constant in the loss cannot hide them.
"""

from typing import NamedTuple

from jaxfsn._core.backend import loop_for, map_rows, namespace, select
from jaxfsn._core.bounds import moved
from jaxfsn._core.types import Flag, Scalar, Vector, Vectors
from jaxfsn._expectation.model import Model, Place, stride
from jaxfsn._linalg.products import inner

_CLEAR = 2  # times the tolerance, which is more than the noise in the slope can feign
_FIRST_STRIDE, _LAST_STRIDE = 1 / 8, 2  # in units of the reach
_LAST_STRIDE_DOWNHILL = 2.0**40
_ROUNDING = 100  # units in the last place of a slope's terms
_SYMMETRIC = 1e-3  # the most by which the falls on two sides of a saddle differ, relatively


class Look(NamedTuple):
    lowest: Vector  # of the points that were passed
    falls: Flag  # whether that is more than the tolerance below the start
    is_saddle: Flag  # whether it falls alike on both sides, so that no draw would choose one
    is_asymptote: Flag  # whether it rises on one side, and on the other sinks ever more slowly


class _Walk(NamedTuple):
    end: Place
    step: Vector  # from the start to the next end
    rise: Scalar  # at the end
    lowest: Vector
    fall: Scalar  # at the lowest point
    sinks: Flag  # whether the slope was last seen to be negative
    blocked: Flag  # by a bound, or by the edge of the loss's domain
    going: Flag


def look_around(
    model: Model, start: Place, directions: Vectors, tolerance: Scalar, needed: Flag
) -> Look:
    """`directions` each have a curvature of about 1."""
    xp, count = namespace(directions), len(directions)

    def walk(direction: Vector) -> tuple[Vector, Scalar, Flag, Flag]:
        step = xp.sqrt(4 * _CLEAR * tolerance) * direction  # on a parabola, this one step will do
        step = step / xp.maximum(stride(start.point, step) / _FIRST_STRIDE, 1)
        zero, no = xp.zeros_like(tolerance), xp.zeros((), bool)
        first = _Walk(start, step, zero, start.point, zero, no, no, needed & step.any())
        end = loop_for(step)(lambda w: w.going, lambda w: _onward(model, start, tolerance, w), first)
        rises = end.blocked | (end.rise >= _CLEAR * tolerance)
        return end.lowest, end.fall, rises, end.sinks & ~rises

    lowest, fall, rises, sinks = map_rows(walk, xp.concatenate([directions, -directions]))
    deepest = fall.argmax()
    falls = fall[deepest] > tolerance
    return Look(
        lowest=lowest[deepest],
        falls=falls,
        is_saddle=falls & (xp.roll(fall, count)[deepest] >= (1 - _SYMMETRIC) * fall[deepest]),
        is_asymptote=~falls & (sinks & xp.roll(rises, count)).any(),
    )


def _onward(model: Model, start: Place, tolerance: Scalar, last: _Walk) -> _Walk:
    xp = namespace(start.point)
    end = model.at(moved(model.box, start.point, last.step))
    move = end.point - last.end.point
    before, after = last.end.slope(move), end.slope(move)
    left_domain = xp.isfinite(start.value) & ~xp.isfinite(end.value)
    blocked = ~move.any() | ~xp.isfinite(after) | left_domain

    # If the slope is linear in between, the loss is lowest where that changes sign.
    rise, turns = last.rise + (before + after) / 2, (before < 0) & (after > 0)
    share = xp.where(turns, before / (before - after), 1)
    fall = -xp.where(turns, last.rise + share * before / 2, rise)
    is_lower = ~blocked & (fall > last.fall)

    terms = inner(abs(end.gradient) + abs(model.tilt), abs(move))
    downhill = after < -_ROUNDING * model.draws.epsilon * terms
    is_clear = xp.maximum(rise, fall) >= _CLEAR * tolerance
    limit = xp.where(downhill, _LAST_STRIDE_DOWNHILL, _LAST_STRIDE)
    return _Walk(
        end=end,
        step=2 * last.step,
        rise=rise,
        lowest=select(is_lower, last.end.point + share * move, last.lowest),
        fall=select(is_lower, fall, last.fall),
        sinks=downhill | (last.sinks & (after <= 0)),
        blocked=blocked,
        going=~blocked & ~is_clear & (stride(start.point, last.step) < limit),
    )
