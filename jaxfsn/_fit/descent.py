"""The loop of an exact fit: evaluate the loss, keep the point if it is lower, and choose a step."""

from collections.abc import Callable

import numpy as np

from jaxfsn._core.backend import all_finite, epsilon_of, namespace, select
from jaxfsn._core.bounds import moved
from jaxfsn._core.types import Scalar, Vector
from jaxfsn._fit.records import (
    DEFERRED,
    RUNNING,
    Descent,
    Iterate,
    Precision,
    Settings,
    Stepper,
    Task,
    Trial,
)
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.verdicts import stopping
from jaxfsn._fit.verdicts.precision import precision_at
from jaxfsn._linalg.products import inner

_CONTRACTING = 0.1  # of the last decrement, under which the next step needs no trial
_EARLY = 8  # steps, within which most fits end
_UNEXPLAINED = 4  # times the slopes at both ends of a step: such a change is not the loss's own


def begin(task: Task, stepper: Stepper) -> Descent:
    """About to evaluate the filter's guess, or else the start."""
    xp, (sums, step) = namespace(task.start), stepper.blank(task)
    point = task.guess.point if task.guess else task.start
    return Descent(
        here=Iterate(point, sums, task.box and task.box.interior(point)),
        step=step,
        precision=Precision._make([point.dtype.type(0)] * len(Precision._fields)),
        is_start=xp.bool_(True),
        claim=xp.int32(RUNNING),
        is_contracting=xp.bool_(False),
        was_indefinite=xp.bool_(False),
        steps=xp.int32(0),
        lowest=sums.value,
        idle_trials=xp.int32(0),
        passes=xp.int32(0),
    )


def iterate(
    task: Task, settings: Settings, keep: Callable[[Vector], None], last: Descent
) -> Descent:
    """One trial. `keep` is called with the point that has been reached."""
    stepper, box, origin = settings.stepper, task.box, last.here.point
    point = moved(box, origin, last.step.vector)
    sums = stepper.measure(task, point, last)
    there = Iterate(point, sums, box and box.free(point, sums.gradient))

    trial = _judge(stepper, last, there)
    here = select(trial.is_accepted, there, last.here)
    step = stepper.choose(task, here, trial, last.step)
    descent = last._replace(
        here=here,
        step=step,
        precision=precision_at(task, here, step),
        is_start=namespace(point).bool_(False),
        is_contracting=step.is_sound & (step.decrement < _CONTRACTING * last.step.decrement),
        was_indefinite=last.was_indefinite | step.factor.indefinite,
        lowest=select(
            last.is_start | (here.sums.value < last.lowest), here.sums.value, last.lowest
        ),
        steps=last.steps + trial.is_accepted,
        passes=last.passes + 1 + step.passes,
    )
    descent = descent._replace(idle_trials=stopping.idle_trials(stepper, last, descent, trial))
    descent = descent._replace(claim=stopping.claim(task, settings, last, descent, trial))

    if task.guess:  # a sample can mislead
        is_lower = all_finite(sums.gradient) & (sums.value <= task.guess.start_loss * sums.rows)
        restarted = begin(task._replace(guess=None), stepper)._replace(passes=descent.passes)
        descent = select((last.passes == 0) & ~is_lower, restarted, descent)
    if task.problem.is_hasty:
        has_nan = (there.gradient != there.gradient).any() | descent.claims(Status.NON_FINITE)
        is_deferred = has_nan & all_finite(sums.value)
        descent = select(
            is_deferred, last._replace(claim=namespace(point).int32(DEFERRED)), descent
        )
        trial = trial._replace(is_accepted=trial.is_accepted & ~is_deferred)
    keep(descent.here.point)
    return _shown(settings, descent, trial)


def sent_to(descent: Descent, point: Vector) -> Descent:
    """About to start again from this point, however high the loss is there."""
    xp, step = namespace(point), descent.step._replace(vector=point - descent.here.point)
    return descent._replace(step=step, is_start=xp.bool_(True), claim=xp.int32(RUNNING))


def _judge(stepper: Stepper, last: Descent, there: Iterate) -> Trial:
    """A step is accepted if the loss falls, or if it neither promises nor costs anything."""
    here, precision = last.here, last.precision
    move = there.point - here.point
    slope, end_slope = (inner(at.gradient, move) for at in (here, there))
    gain = _gain(here, there, slope, end_slope, precision)
    is_harmless = (last.step.decrement <= precision.slack) & (-gain <= precision.rounding)
    is_lower = (gain > 0) & ~stepper.is_a_fling(last.step, there, gain)
    is_wanted = is_lower | is_harmless | last.is_start
    is_wanted &= all_finite(there.sums.value, there.gradient)
    is_first = last.steps == 0
    return Trial(
        is_start=last.is_start,
        is_accepted=is_wanted | is_first | (there.sums.value == -np.inf),
        gain=gain,
        move=move,
        slope=slope,
        is_early=last.steps < _EARLY,
        was_small=last.step.decrement <= precision.small,
    )


def _gain(
    here: Iterate, there: Iterate, slope: Scalar, end_slope: Scalar, precision: Precision
) -> Scalar:
    """The fall in the loss or, where its values are lost in rounding, what its slopes give."""
    by_values, by_slopes = here.sums.value - there.sums.value, -(slope + end_slope) / 2
    # A long sum has more rounding than can be told, so a generous share counts as that.
    epsilon, disagreement = epsilon_of(slope), abs(by_values - by_slopes)
    is_rounding = disagreement <= epsilon**0.5 * here.sums.magnitude + precision.rounding
    # A loss that is a difference of large terms has their rounding, which its own size hides.
    is_unexplained = disagreement > _UNEXPLAINED * (abs(slope) + abs(end_slope))
    is_unexplained |= by_values == 0
    is_rounding |= is_unexplained & (abs(by_values) <= precision.floor / epsilon)
    return select(is_rounding, by_slopes, by_values)


def _shown(settings: Settings, descent: Descent, trial: Trial) -> Descent:
    """Tell the user's callback, which may end the fit, and the progress bar."""
    point, sums = descent.here.point, descent.here.sums
    is_new = settings.callback and trial.is_accepted and not descent.is_start
    if settings.callback and is_new and settings.callback(point, sums.value / sums.rows):
        descent = descent._replace(claim=code_of(Status.STOPPED))
    if settings.report:
        settings.report(descent.passes, sums.value / sums.rows, False)
    return descent
