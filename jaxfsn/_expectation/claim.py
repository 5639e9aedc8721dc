"""A stage's claim to have found the minimum, or that there is none, and checks of its move."""

from typing import NamedTuple, Self

from jaxfsn._core.backend import namespace
from jaxfsn._core.bounds import Box, moved
from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._expectation.draws import Draws, Sample
from jaxfsn._expectation.evidence import anchor_excess
from jaxfsn._expectation.model import Place, SampleModel, stride
from jaxfsn._expectation.survey import Survey
from jaxfsn._linalg.products import inner

_CLEAR = 3  # standard errors
_WIDEST = 0.25  # of the reach, for the difference along the move
_FARTHEST = 4  # such differences, beyond which the minimum is not extrapolated


class Claim(NamedTuple):
    """What is kept of the last stage, so that it can be inspected."""

    model: SampleModel
    rival: SampleModel
    survey: Sample
    is_tilted: Flag
    ran_away: Flag  # if so, the claim is that there is no minimum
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
        model = SampleModel(draws, box, sample, point, point)
        no = xp.zeros((), bool)
        return cls(model, model, sample, no, no, place, place, place, zero, zero, zero)

    @property
    def combined(self) -> Vector:
        """The weighted mean of the anchor and the end. What has reached a bound stays on it."""
        xp, end, box = namespace(self.gain), self.here.point, self.model.box
        mean = end + (1 - self.weight) * (self.start.point - end)
        return xp.where(box.interior(end), mean, end) if box else mean

    def overshot(self, survey: Survey, anchor: Vector) -> Flag:
        """Whether the next survey finds half of the slope reversed, beyond what noise explains.

        Then the model and its rival both lack some curvature, as from an event that is too rare.
        """
        move = anchor - self.start.point
        slope, error = inner(survey.gradient, move), ((survey.errors @ move) ** 2).sum() ** 0.5
        was_clear = self.is_tilted & (self.gain > _CLEAR**2 * self.noise)
        return was_clear & (slope > abs(self.start.slope(move)) / 2) & (slope > _CLEAR * error)


class Verified(NamedTuple):
    claim: Claim  # with its move no longer than the survey bears out
    stands: Flag  # whether the anchor is still within the tolerance
    falls_on: Flag  # whether the loss is still falling at the move's end


def verify_move(claim: Claim, tolerance: Scalar, needed: Flag) -> Verified:
    """What all of the survey's draws say about the descent's move.

    A small sample may have few kinks on the way, or none. Its move is then too short or too long.
    """
    xp, anchor = namespace(claim.gain), claim.start.point
    needed &= claim.is_tilted | claim.ran_away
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
    stands = anchor_excess(gain, claim.noise) <= tolerance
    return Verified(shortened, stands, falls_on=~(end_slope >= 0) | (claim.survey.size == 0))
