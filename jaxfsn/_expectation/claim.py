"""A stage's claim to have met the tolerance, and the check of its move on the whole survey."""

from typing import NamedTuple, Self

from jaxfsn._core.backend import namespace
from jaxfsn._core.bounds import Box, moved
from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._expectation.draws import Draws, Sample
from jaxfsn._expectation.evidence import anchor_excess
from jaxfsn._expectation.model import Model, Place, stride

_WIDEST = 0.25  # of the reach, for the difference along the move
_FARTHEST = 4  # such differences, beyond which the minimum is not extrapolated


class Claim(NamedTuple):
    """What is kept of the last stage, so that it can be inspected."""

    model: Model
    rival: Model
    survey: Sample
    is_tilted: Flag
    start: Place  # the anchor, on the model
    here: Place  # the descent's end, on the model
    seen: Place  # and on the rival
    gain: Scalar
    noise: Scalar
    weight: Scalar  # of the end, against the anchor

    @classmethod
    def blank(cls, draws: Draws, box: Box | None, point: Vector) -> Self:
        xp, zero = namespace(point), point.dtype.type(0)
        sample, place = Sample.whole(xp.int32(0), xp.int32(0)), Place(point, zero, point)
        model = Model(draws, box, sample, point, point)
        return cls(model, model, sample, xp.zeros((), bool), place, place, place, zero, zero, zero)

    @property
    def combined(self) -> Vector:
        """The weighted mean of the anchor and the end. What has reached a bound stays on it."""
        xp, end, box = namespace(self.gain), self.here.point, self.model.box
        mean = end + (1 - self.weight) * (self.start.point - end)
        return xp.where(box.interior(end), mean, end) if box else mean


def verify_move(claim: Claim, tolerance: Scalar, needed: Flag) -> tuple[Claim, Flag]:
    """The claim with its move no longer than the survey's draws bear out, and whether it stands.

    A small sample may have few kinks on the way, or none. Its move is then too short or too long.
    """
    xp, anchor, needed = namespace(claim.gain), claim.start.point, needed & claim.is_tilted
    move = claim.here.point - anchor
    # The difference is as wide as the tolerance, so that it meets kinks and outlasts rounding.
    stretch = xp.fmin((tolerance / abs(claim.gain)) ** 0.5, _WIDEST / stride(anchor, move))
    stretch = xp.where(move.any(), xp.maximum(stretch, 1), 1)
    survey = claim.model._replace(sample=claim.survey, tilt=xp.zeros_like(move))
    end = survey.only_if(needed).at(moved(survey.box, anchor, stretch * move))
    slope, end_slope = (place.slope(end.point - anchor) for place in (claim.start, end))

    descends = needed & (slope < 0)
    best = xp.where(descends, -slope / xp.maximum(end_slope - slope, -slope / _FARTHEST), 1)
    gain = xp.where(descends, -slope * best / 2, 0)
    shortened = claim._replace(weight=claim.weight * xp.minimum(best * stretch, 1))
    return shortened, anchor_excess(gain, claim.noise) <= tolerance
