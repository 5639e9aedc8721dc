"""What a descent is given, what it carries from round to round, and what it hands on."""

from typing import NamedTuple, Self

from jaxfsn._core.backend import namespace
from jaxfsn._core.bounds import masked
from jaxfsn._core.display import Observer
from jaxfsn._core.types import Count, Flag, Mask, Scalar, Vector
from jaxfsn._expectation.curvature import Preconditioner
from jaxfsn._expectation.model import Place, SampleModel
from jaxfsn._expectation.survey import Survey
from jaxfsn._linalg.products import inner
from jaxfsn._optim.lbfgs import InverseHessian

_MAX_ITERATIONS = 20_000  # that all rounds of a search may plan, so that it always ends


class Memory(NamedTuple):
    """What one descent hands on to the next."""

    preconditioner: Preconditioner
    inverse: InverseHessian
    values_agree: Flag  # with the slopes, so far
    last_gain: Scalar  # of a round
    caution: Scalar  # a factor on the damping, which grows when a round is undone
    iterations: Count

    @classmethod
    def blank(cls, preconditioner: Preconditioner, like: Vector) -> Self:
        xp, number = namespace(like), like.dtype.type
        inverse = InverseHessian.blank(like, preconditioner.pairs)
        return cls(preconditioner, inverse, xp.ones((), bool), number(0), number(1), xp.int32(0))

    @property
    def is_exhausted(self) -> Flag:
        return self.iterations >= _MAX_ITERATIONS

    def solve(self, b: Vector) -> Vector:
        return self.inverse.times(b, self.preconditioner.solve)


class Descent(NamedTuple):
    here: Place  # on the model
    seen: Place  # the same point on the rival
    memory: Memory
    gain: Scalar  # on the model, since the anchor
    confirmed: Scalar  # the same on the rival
    unconfirmed: Scalar  # of the last round's gain
    unsolved: Scalar  # what further iterations might still gain
    rounds: Count
    round_length: Count
    remeasures: Flag  # whether the next round measures the curvature again
    solved: Flag
    pinned: Mask  # the parameters that have gone as far as the tilt holds
    ran_away: Flag
    stopped: Flag  # by the callback
    going: Flag


class StageTask(NamedTuple):
    model: SampleModel
    rival: SampleModel
    start: Place  # the anchor, on the model
    rival_start: Place
    is_tilted: Flag
    tolerance: Scalar
    price: Scalar  # of an iteration, up to 1: cheap ones go on for smaller gains
    survey: Survey
    limit: Vector  # the size of each parameter at which it has run away
    callback: Observer | None  # shown each round's end; True stops

    def expected_value(self, descent: Descent) -> Scalar:
        """An estimate of the loss at a descent's end, from the rival, which has not been fitted."""
        xp, seen = namespace(descent.gain), descent.seen
        plain = seen.value - inner(self.rival.tilt, seen.point - self.rival.anchor)
        by_survey = self.survey.value + seen.value - self.rival_start.value
        # The survey corrects the rival at the anchor. Carried along a descent, that correction can
        # be wrong by as much as was gained, so it is used only while it is larger than the gain.
        is_near = abs(descent.confirmed) < abs(self.survey.value - self.rival_start.value)
        return xp.where(self.is_tilted & is_near, by_survey, plain)

    def discord(self, preconditioner: Preconditioner, here: Place, seen: Place) -> Scalar:
        """The gain that one sample's noise explains, from how two samples' gradients differ."""
        difference = masked(self.model.free(here), here.gradient - seen.gradient)
        return inner(difference, preconditioner.solve(difference)) / 4
