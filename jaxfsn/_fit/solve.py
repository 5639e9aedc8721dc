"""The driver behind `minimize` and `glm.fit`: descend and examine, until there is a verdict."""

import functools
from typing import NamedTuple

import numpy as np

from jaxfsn._core.backend import (
    constant,
    epsilon_of,
    is_coarse,
    loop_for,
    namespace,
    select,
    to_host,
)
from jaxfsn._core.bounds import moved
from jaxfsn._core.types import Count, Flag, Scalar, Vector
from jaxfsn._fit.descent import begin, iterate, sent_to
from jaxfsn._fit.loss.problem import Sums
from jaxfsn._fit.one_pass import StreamState, filter_once
from jaxfsn._fit.records import (
    DEFERRED,
    RUNNING,
    Checkpoint,
    Descent,
    Ending,
    Settings,
    Stepper,
    Task,
)
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.steps.warm_start import guess
from jaxfsn._fit.verdicts.examination import Finding, as_claimed, examine, needs_a_look
from jaxfsn._fit.verdicts.ladder import visible_change
from jaxfsn._fit.verdicts.poles import off_the_bounds
from jaxfsn._sweeps.queue import Search, queued


class _Verdict(NamedTuple):
    status: Count
    is_on_a_plateau: Flag
    point: Vector
    value: Scalar
    visible: Scalar  # the least change in that which is clear of rounding
    diagonal: Vector  # of H

    @property
    def is_converged(self) -> Flag:
        return self.status == Status.CONVERGED.value


class _Rounds(NamedTuple):
    descent: Descent
    verdict: _Verdict  # at the lowest resting point so far


def solve(task: Task, settings: Settings) -> Ending:
    """Minimize the problem's loss over the rows. The result has no derivatives.

    `task.source.state` is where the fit starts, if set, and is kept up to date.
    """
    task = constant(task) if task.source.compiled else task
    xp, source, start = namespace(task.start), task.source, task.start
    if resumed := source.state is not None:
        if not isinstance(source.state, StreamState) or source.state.point.shape != start.shape:
            raise ValueError(f"state= does not come from a fit of these {len(start)} parameters.")
        start = to_host(source.state.point)
    task = task._replace(start=task.box.project(start) if task.box else start)
    if is_coarse(epsilon := epsilon_of(start)):  # float32 cannot tell a smaller one from rounding
        task = task._replace(tolerance=xp.maximum(task.tolerance, 100 * epsilon))

    if not resumed:
        _keep(task, task.start)
    if not source.rereadable:
        return filter_once(task, settings)
    if settings.stepper.uses_guess and not resumed and task.box is None:
        task = task._replace(guess=guess(task))
    if not source.compiled:
        return _finish(settings, task, begin(task, settings.stepper))
    search = Search(
        begin=functools.partial(begin, stepper=settings.stepper),
        advance=functools.partial(_advance_hastily, settings),
        is_running=_is_running,
        finish=functools.partial(_finish, settings),
        accept=functools.partial(_accept, settings.stepper),
    )
    return queued(search, task)


def _keep(task: Task, point: Vector) -> None:
    zero, centre = point.dtype.type(0), task.problem.origin()
    task.source.remember(StreamState(point, tracker=None, rows=zero, loss=zero, centre=centre))


def _is_running(descent: Descent) -> Flag:
    return descent.claim == RUNNING


def _advance(settings: Settings, task: Task, descent: Descent) -> Descent:
    return iterate(task, settings, functools.partial(_keep, task), descent)


def _advance_hastily(settings: Settings, task: Task, descent: Descent) -> Descent:
    return _advance(settings, task._replace(problem=task.problem.hasty()), descent)


def _descend(settings: Settings, task: Task, descent: Descent) -> tuple[Descent, bool]:
    """Python begins hastily, as a sweep's queue does. Also returns whether that was enough."""
    loop = loop_for(task.start)
    if not task.source.compiled:
        descent = loop(_is_running, functools.partial(_advance_hastily, settings, task), descent)
        if descent.claim != DEFERRED:
            return descent, True
    claim = select(descent.claim == DEFERRED, np.int32(RUNNING), descent.claim)
    advance = functools.partial(_advance, settings, task)
    return loop(_is_running, advance, descent._replace(claim=claim)), False


def _finish(settings: Settings, task: Task, descent: Descent) -> Ending:
    xp, unknown = namespace(task.start), task.start.dtype.type(np.inf)
    none = _Verdict(xp.int32(RUNNING), xp.bool_(False), task.start, unknown, unknown, task.start)
    descent, verdict = loop_for(task.start)(
        lambda last: _is_running(last.descent) | (last.verdict.status == RUNNING),
        functools.partial(_round, task, settings),
        _Rounds(descent, none),
    )
    _keep(task, verdict.point)
    if settings.report:
        settings.report(descent.passes, verdict.value / descent.here.sums.rows, True)
    return _ending(descent, verdict)


def _accept(stepper: Stepper, task: Task, descent: Descent) -> tuple[Ending, Flag]:
    """The ending if the descent's claim stands, and whether it does so with no examination."""
    verdict = _verdict_at(task, stepper, descent, as_claimed(descent))
    is_at_rest = ~_is_running(descent) & (descent.claim != DEFERRED)
    return _ending(descent, verdict), is_at_rest & ~needs_a_look(task, stepper, descent)


def _ending(descent: Descent, verdict: _Verdict) -> Ending:
    point, sums, _ = descent.here
    return Ending(
        point=verdict.point,
        value=verdict.value / sums.rows,
        rows=sums.rows,
        status=verdict.status,
        passes=descent.passes,
        factor=descent.step.factor,
        diagonal=verdict.diagonal,
        checkpoint=Checkpoint(point, Sums(*sums[:4]), descent.precision.slack),
    )


def _round(task: Task, settings: Settings, last: _Rounds) -> _Rounds:
    """Descend until the loop rests or looks suspicious, and act on what the examination finds."""
    descent, was_hasty = _descend(settings, task, last.descent)
    finding = examine(task, settings.stepper, descent)
    finding = finding if was_hasty else off_the_bounds(task, descent, finding)
    latest, best = _verdict_at(task, settings.stepper, descent, finding), last.verdict

    # A second try counts if it ends lower, or as low and with more to say.
    visible = namespace(task.start).minimum(latest.visible, best.visible)
    has_ended = finding.status != RUNNING
    is_lower = (best.status == RUNNING) | (latest.value < best.value - visible)
    says_more = ~best.is_on_a_plateau & (latest.is_on_a_plateau | latest.is_converged)
    is_better = is_lower | ((latest.value <= best.value + visible) & says_more)
    verdict = select(has_ended & is_better, latest, best)
    if settings.callback and descent.claims(Status.STOPPED):
        verdict = verdict._replace(status=code_of(Status.STOPPED))

    descent = descent._replace(claim=finding.status, passes=descent.passes + finding.passes)
    moves = finding.moves & (~has_ended | is_lower) & ~descent.claims(Status.OUT_OF_BUDGET)
    return _Rounds(select(moves, sent_to(descent, finding.point), descent), verdict)


def _verdict_at(task: Task, stepper: Stepper, descent: Descent, finding: Finding) -> _Verdict:
    """The step that is already chosen is free, and gains a converging fit some more digits."""
    (point, sums, _), step = descent.here, descent.step
    is_safe = descent.is_contracting | (not stepper.is_dense)  # whose steps have been tried
    is_safe &= step.decrement > descent.precision.floor  # or it would only be rounding
    takes_step = (finding.status == Status.CONVERGED.value) & is_safe
    # Rounding must not take a sum of squares below zero.
    gain = namespace(point).minimum(step.decrement / 2, sums.magnitude)
    return _Verdict(
        status=finding.status,
        is_on_a_plateau=finding.is_on_a_plateau,
        point=select(takes_step, moved(task.box, point, step.vector), point),
        value=select(takes_step, sums.value - gain, sums.value),
        visible=visible_change(descent),
        diagonal=step.diagonal,
    )
