"""Whether a point with no slope is a minimum, and not a saddle, a plateau or an asymptote.

The model is followed to both sides along a few directions, in steps that grow, until it has
clearly risen or fallen. Changes come from slopes, so a constant in the loss cannot hide them.
"""

from typing import NamedTuple

from jaxfsn._core.backend import loop_for, map_rows, namespace, select
from jaxfsn._core.bounds import moved
from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._expectation.claim import Claim
from jaxfsn._expectation.curvature import Preconditioner
from jaxfsn._expectation.model import NEAR, Place, SampleModel, evaluate, stride
from jaxfsn._linalg.products import inner

_CLEAR = 2  # times the tolerance, which is more than the noise in the slope can feign
_FIRST_STRIDE, _LAST_STRIDE = 1 / 4, 2  # in units of the reach
_LAST_STRIDE_DOWNHILL = 2.0**40
_ABRUPT = 32  # times the tolerance: the most by which slope times length may change in a step
_ROUNDING = 100  # units in the last place of a slope's terms
_AGREED = 1 / 3  # of the model's rise, which the rival must see too
_SYMMETRIC = 1e-3  # the most by which the falls on two sides of a saddle differ, relatively


class Look(NamedTuple):
    lowest: Vector  # of the points that were passed
    falls: Flag  # whether that is more than the tolerance below the start
    is_saddle: Flag  # whether it falls alike on both sides, so that no draw would choose one
    is_asymptote: Flag  # whether it rises on one side, and on the other sinks ever more slowly
    is_rough: Flag  # whether the rival disputes a rise or a fall, as from a single draw's kink


class _Side(NamedTuple):
    """What a walk to one side has found."""

    lowest: Vector
    fall: Scalar  # at the lowest point
    rises: Flag  # clearly, or as far as a bound or the edge of the loss's domain
    sinks: Flag  # whether the slope was last seen to be negative
    is_rough: Flag


class _Walk(NamedTuple):
    here: Place  # on the model
    seen: Place  # the same point on the rival
    rise: Scalar  # since the start
    rival_rise: Scalar
    step: Vector  # to try next
    side: _Side
    going: Flag


def look_around(
    claim: Claim, preconditioner: Preconditioner, start: Vector, tolerance: Scalar, needed: Flag
) -> Look:
    """Along the preconditioner's doubtful directions, and on along the way from the `start`."""
    xp, model = namespace(claim.gain), claim.model.only_if(needed)
    directions = preconditioner.doubtful_directions(model, claim.here, tolerance)
    travel = claim.here.point - start
    length = inner(travel, preconditioner.diagonal() * travel) ** 0.5
    directions = xp.concatenate([directions, xp.where(length > 0, travel / length, 0)[None]])
    both_ways, count = xp.concatenate([directions, -directions]), len(directions)
    sides = map_rows(lambda way: _explore(claim, way, tolerance, needed), both_ways)
    deepest = sides.fall.argmax()
    fall, opposite_fall = sides.fall[deepest], xp.roll(sides.fall, count)[deepest]
    falls = fall > tolerance
    return Look(
        lowest=sides.lowest[deepest],
        falls=falls,
        is_saddle=falls & (opposite_fall >= (1 - _SYMMETRIC) * fall),
        is_asymptote=~falls & (sides.sinks & xp.roll(sides.rises, count)).any(),
        is_rough=sides.is_rough.any(),
    )


def _explore(claim: Claim, direction: Vector, tolerance: Scalar, needed: Flag) -> _Side:
    """Far from its anchor a tilt can feign a fall, so the whole survey must confirm bad news."""
    xp, point = namespace(direction), claim.here.point
    step = xp.sqrt(4 * _CLEAR * tolerance) * direction  # on a parabola, this one step will do
    step = step / xp.maximum(stride(point, step) / _FIRST_STRIDE, 1)
    zero, no = xp.zeros_like(tolerance), xp.zeros((), bool)
    nothing = _Side(point, zero, no, no, no)

    def walk(last: tuple[_Side, Flag, Flag]) -> tuple[_Side, Flag, Flag]:
        _, on_survey, going = last
        sample = select(on_survey, claim.survey, claim.model.sample)
        model = claim.model._replace(sample=sample, tilt=claim.model.tilt * ~on_survey)
        rival = claim.rival._replace(tilt=claim.rival.tilt * ~on_survey).only_if(~on_survey)
        end = loop_for(step)(
            lambda walk: walk.going,
            lambda walk: _onward(model, rival, point, tolerance, walk),
            _Walk(claim.here, claim.seen, zero, zero, step, nothing, going),
        )
        # The rival has a tilt of its own, so it seldom feigns the same fall.
        is_heeded = on_survey | ~claim.is_tilted | (end.rival_rise < tolerance)
        is_near = stride(point, end.here.point - point) < NEAR
        is_disputed = ~is_heeded & is_near & (end.side.fall > tolerance)
        side = end.side._replace(
            fall=end.side.fall * is_heeded,
            sinks=end.side.sinks & is_heeded,
            is_rough=(end.side.is_rough | is_disputed) & ~on_survey,
        )
        is_bad = (side.fall > tolerance) | side.sinks
        return side, ~on_survey, is_bad & claim.is_tilted & ~on_survey

    return loop_for(step)(lambda last: last[2], walk, (nothing, no, needed & step.any()))[0]


def _onward(
    model: SampleModel, rival: SampleModel, start: Vector, tolerance: Scalar, last: _Walk
) -> _Walk:
    xp, point = namespace(start), moved(model.box, last.here.point, last.step)
    here, seen = evaluate((model.only_if(last.going), point), (rival.only_if(last.going), point))
    move, distance = point - last.here.point, stride(start, point - start)
    before, after, rival_after = last.here.slope(move), here.slope(move), seen.slope(move)
    rise = last.rise + (before + after) / 2
    rival_rise = last.rival_rise + (last.seen.slope(move) + rival_after) / 2
    left_domain = xp.isfinite(last.here.value) & ~xp.isfinite(here.value)
    blocked = ~move.any() | ~xp.isfinite(after) | left_domain

    # If the slope is linear in between, the loss is lowest where that changes sign.
    turns = (before < 0) & (after > 0)
    share = xp.where(turns, before / (before - after), 1)
    fall = -xp.where(turns, last.rise + share * before / 2, rise)
    is_lower = ~blocked & (fall > last.side.fall)

    # An asymptote's slope is far smaller than any tilt, so that is taken out again.
    plain = xp.maximum(after - inner(model.tilt, move), rival_after - inner(rival.tilt, move))
    plain = xp.where(rival.sample.size > 0, plain, after)
    terms = inner(abs(here.gradient) + abs(model.tilt) + abs(rival.tilt), abs(move))
    rounding = _ROUNDING * model.draws.epsilon * terms
    downhill = (xp.minimum(plain, after) < -rounding) & (plain <= rounding)
    has_risen = ~blocked & (rise >= _CLEAR * tolerance)
    rival_agrees = ~(rival_rise < _AGREED * xp.minimum(rise, 4 * _CLEAR * tolerance))
    side = _Side(
        lowest=select(is_lower, last.here.point + share * move, last.side.lowest),
        fall=select(is_lower, fall, last.side.fall),
        rises=blocked | has_risen,
        sinks=~blocked & ~has_risen & (downhill | (last.side.sinks & (plain <= rounding))),
        is_rough=has_risen & (distance < NEAR) & ~rival_agrees,
    )
    limit = xp.where(downhill & ~model.tilt.any(), _LAST_STRIDE_DOWNHILL, _LAST_STRIDE)
    going = ~side.rises & (side.fall < _CLEAR * tolerance) & (distance < limit)
    rival_rise = xp.where(blocked, last.rival_rise, rival_rise)
    onward = _Walk(here, seen, rise, rival_rise, 2 * last.step, side, going)
    # A slope that changes abruptly may hide a dip, as at the edge of a plateau.
    is_abrupt = ~blocked & (abs(after - before) > _ABRUPT * tolerance)
    return select(is_abrupt, last._replace(step=last.step / 4), onward)
