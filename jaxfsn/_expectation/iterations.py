"""Iterations of damped L-BFGS on a model.

Only the gradient is known to be unbiased, so slopes decide. Values can veto a step, until they are
seen to contradict the slopes.
"""

from typing import NamedTuple

from jaxfsn._core.backend import all_finite, loop_for, namespace, select
from jaxfsn._core.bounds import masked, moved
from jaxfsn._core.types import Count, Flag, Scalar, Vector
from jaxfsn._expectation.curvature import Preconditioner
from jaxfsn._expectation.model import Place, SampleModel, stride
from jaxfsn._linalg.products import inner
from jaxfsn._optim.lbfgs import InverseHessian, projected_direction
from jaxfsn._optim.linesearch import backtrack

WINDFALL = 10  # times what the slope promised; a loss that falls by more has lost its digits
_TRIALS, _SHRINK = 12, 0.25
_OVERSHOOT = 0.8  # the most that the slope at a step's end may be, over the one at its start
_STRAIGHT = 0.25  # the most that the slope changes along a step that counts as short
_LONG = 0.25  # of the reach; such a step is taken however little it promises


class Spring(NamedTuple):
    """A penalty of ½ Σ stiffness · (θ − centre)², which is added to a model."""

    centre: Vector
    stiffness: Vector

    def energy(self, point: Vector) -> Scalar:
        return inner(self.stiffness, (point - self.centre) ** 2) / 2

    def added(self, here: Place, sign: int = 1) -> Place:
        force = self.stiffness * (here.point - self.centre)
        value = here.value + sign * self.energy(here.point)
        return Place(here.point, value, here.gradient + sign * force)

    def removed(self, here: Place) -> Place:
        return self.added(here, -1)


class Course(NamedTuple):
    """Where the iterations have come to."""

    here: Place
    inverse: InverseHessian
    gain: Scalar  # the decrease so far, by the trapezoid rule on the slopes
    last_gain: Scalar  # of one iteration
    values_agree: Flag
    iterations: Count  # that are still to be taken


def iterate(
    model: SampleModel,
    spring: Spring,
    preconditioner: Preconditioner,
    start: Course,
    negligible: Scalar,
) -> Course:
    """From the spring's centre, until the iterations are used or a step promises too little."""
    xp, solve = namespace(spring.centre), preconditioner.solve

    def advance(last: Course) -> Course:
        here = last.here
        step, free = projected_direction(
            model.box, here.point, here.gradient, last.inverse, solve, preconditioner.diagonal()
        )
        worthwhile = (-here.slope(step) > negligible) | (stride(here.point, step) > _LONG)
        worthwhile |= last.iterations == start.iterations
        needed = worthwhile & (last.iterations > 0) & all_finite(step)
        found = _line_search(model.only_if(needed), spring, last, step, needed)

        move, change = found.here.point - here.point, found.here.gradient - here.gradient
        learnt = last.inverse.updated(masked(free, move), masked(free, change), solve)
        # After a failure, the same memory would give the same direction again.
        kept = select(worthwhile, InverseHessian.blank(move, preconditioner.pairs), last.inverse)
        return found._replace(
            inverse=select(move.any(), learnt, kept),
            iterations=xp.where(move.any(), last.iterations - 1, 0),
        )

    end = loop_for(spring.centre)(lambda last: last.iterations > 0, advance, start)
    return end._replace(
        here=spring.removed(end.here), gain=end.gain + spring.energy(end.here.point)
    )


def _line_search(
    model: SampleModel, spring: Spring, last: Course, step: Vector, needed: Flag
) -> Course:
    """Shorten `step` until it lowers the damped model. If none does, stay."""
    xp, here = namespace(step), last.here
    step, rounding = step / xp.maximum(stride(here.point, step), 1), model.rounding(here)

    def attempt(length: Scalar, _: Count) -> tuple[Flag, tuple[Place, Scalar, Flag]]:
        end = spring.added(model.at(moved(model.box, here.point, length * step)))
        move, change = end.point - here.point, end.value - here.value
        slope, end_slope = here.slope(move), end.slope(move)
        by_slopes = (slope + end_slope) / 2
        descends = (slope < 0) & (end_slope <= -_OVERSHOOT * slope) & (end_slope > WINDFALL * slope)
        in_domain = xp.isfinite(end.value) | ~xp.isfinite(here.value)

        # A long step may have crossed a ridge. Over a short one, the value has no such excuse.
        is_short = abs(end_slope - slope) < _STRAIGHT * abs(slope)
        implausible = (change > rounding) | (change < WINDFALL * slope - rounding)
        vetoed = last.values_agree & implausible & ~is_short
        contradicts = is_short & (abs(change - by_slopes) > abs(slope) / 2 + rounding)

        unmoved = ~move.any()  # if lost in rounding, any shorter step would be too
        return (descends & in_domain & ~vetoed) | unmoved, (end, -by_slopes, contradicts)

    stay = here, xp.zeros_like(last.gain), xp.zeros((), bool)
    _, (end, gain, contradicts) = backtrack(attempt, stay, step, needed, _TRIALS, _SHRINK)
    return last._replace(
        here=end,
        gain=last.gain + gain,
        last_gain=gain,
        values_agree=last.values_agree & ~contradicts,
    )
