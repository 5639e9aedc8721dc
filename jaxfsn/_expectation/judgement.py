"""What a rival sample, which has not been fitted, makes of a round of iterations."""

from typing import NamedTuple

from jaxfsn._core.backend import loop_for, namespace, select
from jaxfsn._core.bounds import Box
from jaxfsn._core.types import Flag, Mask, Scalar
from jaxfsn._expectation.iterations import WINDFALL, Course
from jaxfsn._expectation.model import NEAR, Place, evaluate, reach
from jaxfsn._expectation.records import Descent, StageTask

_LINEAR = 0.25  # the most that a gradient may bend, over its change, and count as linear
_PARTED = 1  # times their gain: the most by which a tilted model and its rival may disagree


class Judgement(NamedTuple):
    here: Place  # the round's end, on the model
    seen: Place  # and on the rival
    gain: Scalar  # of the round, on the model
    confirmed: Scalar  # the same on the rival
    astray: Mask  # the parameters that went where the tilt does not hold, and were pulled back
    going: Flag


def judge_round(task: StageTask, last: Descent, course: Course, resolution: Scalar) -> Judgement:
    """If the tilt has failed for some parameters, they are pulled back, and that is judged."""
    xp, start, anchor = namespace(last.here.point), last.here.point, task.start.point
    drop = last.here.value - course.here.value
    by_values = course.values_agree & (abs(drop) > 10 * task.model.rounding(last.here))
    by_values &= xp.isfinite(last.seen.value)
    near = Box(anchor - NEAR * reach(anchor), anchor + NEAR * reach(anchor))

    def judge(earlier: Judgement) -> Judgement:
        end = xp.where(earlier.astray, near.project(course.here.point), course.here.point)
        move, is_second = end - start, earlier.astray.any()
        is_far = task.is_tilted & ~is_second & ~last.pinned & (near.project(end) != end)
        seen, middle, half_way, pulled_back = evaluate(
            (task.rival.only_if(earlier.going), end),
            (task.rival.only_if(~by_values), end - move / 2),
            (task.rival.only_if(is_far.any()), (anchor + end) / 2),
            (task.model.only_if(is_second), end),
        )
        here = select(is_second, pulled_back, course.here)
        by_trapezoid = -(last.here.slope(move) + here.slope(move)) / 2
        by_slopes = xp.where(is_second, by_trapezoid, course.gain)

        by_simpson = -(last.seen.slope(move) + 4 * middle.slope(move) + seen.slope(move)) / 6
        confirmed = xp.where(by_values, last.seen.value - seen.value, by_simpson)
        # The rival shares the loss's rounding, so it would confirm a fall that is only that.
        is_windfall = confirmed > WINDFALL * (abs(last.here.slope(move)) + resolution)
        is_borne_out = abs(confirmed - by_slopes) < xp.maximum(confirmed, by_slopes) / 2
        is_sound = xp.isfinite(confirmed + seen.slope(move)) & (is_borne_out | ~is_windfall)

        # It also shares the tilt's error. That stays small only while the gradient is linear.
        first = task.rival_start.gradient
        bend, change = first + seen.gradient - 2 * half_way.gradient, seen.gradient - first
        astray = is_far & ~(abs(bend) < _LINEAR * abs(change))

        # Two tilted models that part by more than they gain have both left the loss behind.
        parting = task.discord(last.memory.preconditioner, here, seen)
        have_parted = parting > _PARTED * (last.confirmed + abs(confirmed) + resolution)
        is_sound &= ~(task.is_tilted & have_parted)
        return Judgement(
            here=here,
            seen=seen,
            gain=xp.where(by_values, last.here.value - here.value, by_slopes),
            confirmed=xp.where(is_sound, confirmed, -xp.inf),
            astray=earlier.astray | astray,
            going=astray.any(),
        )

    blank = Judgement(last.here, last.seen, drop, drop, xp.zeros(len(start), bool), last.going)
    return loop_for(start)(lambda judgement: judgement.going, judge, blank)
