"""The loop of an exact fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfsn._core.backend import all_finite, loop_for, namespace, select
from jaxfsn._core.bounds import moved
from jaxfsn._core.types import FALSE, Count, Flag, Scalar, Vector
from jaxfsn._fit import stopping
from jaxfsn._fit.leap import judge_leap
from jaxfsn._fit.plateaus import best_so_far, leave_plateau
from jaxfsn._fit.problem import Sums
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.runaway import look_ahead
from jaxfsn._fit.saddles import leave_saddle
from jaxfsn._fit.search import RUNNING, Direction, Escapes, Iterate, Progress, Search, Task
from jaxfsn._fit.stepper import Settings, Stepper
from jaxfsn._linalg.operator import Solver
from jaxfsn._linalg.products import inner
from jaxfsn._optim.linesearch import backtrack, descends

# Where curvature has all but vanished, Newton's step can be 10²⁰ times too long.
_TRIALS, _SHRINK = 40, 0.25
# Where it is far too high, steps would crawl. One that leaves this much slope lengthens the next.
_LINEAR_SLOPE, _GROWTH = 0.9, 8


class Checkpoint(NamedTuple):
    """The last point at which all rows were summed, for another form of the loss to confirm."""

    point: Vector
    sums: Sums
    slack: Scalar  # a decrement too small to matter


class Ending(NamedTuple):
    point: Vector
    value: Scalar  # the mean loss
    rows: Scalar
    status: Count  # the code of a `Status`
    passes: Count
    factor: Solver  # of a Hessian near `point`, summed over the rows
    diagonal: Vector  # of the same Hessian
    checkpoint: Checkpoint | None = None


def descend(task: Task, settings: Settings, keep: Callable[[Vector], None]) -> Ending:
    """Minimize the sum of the rows' losses, calling `keep` with each point reached."""
    stepper = settings.stepper

    def take_step(last: Search) -> Search:
        # Search along the last direction, and evaluate the loss where that ends.
        iterate = _line_search(task, stepper, last)
        keep(iterate.point)

        # Choose the next direction.
        dispersion = stopping.dispersion(task, iterate, last.curvature)
        curvature, direction = stepper.choose(
            task, last, iterate, task.problem.noise_unit(dispersion)
        )
        crawls = iterate.nearly_linear & (not stepper.adapts_its_length)
        stretch = select(crawls, _GROWTH * last.direction.stretch, direction.stretch)
        search = last._replace(
            iterate=iterate, curvature=curvature, direction=direction._replace(stretch=stretch)
        )

        # Decide whether to stop. Where derivatives cannot tell, the loss farther off does.
        progress = stopping.judge(task, last, search, dispersion, settings)
        search = search._replace(progress=progress)
        if not task.problem.knows_resistance:
            search = judge_leap(stepper, last, search)
        if not task.problem.convex:
            search = leave_saddle(task, settings, search)
        search = look_ahead(task, stepper, last, search)
        if not task.problem.convex:
            search = leave_plateau(task, search)

        return _shown(settings, search)

    loop = loop_for(task.start)
    return _result(task, loop(lambda search: search.is_running, take_step, _blank(task, stepper)))


def _shown(settings: Settings, search: Search) -> Search:
    """Tell the user's callback, which may end the search, and the progress bar."""
    point, sums = search.iterate.point, search.iterate.sums
    if settings.callback and settings.callback(point, sums.value / sums.rows):
        search = search._replace(progress=search.progress._replace(status=code_of(Status.STOPPED)))
    if settings.report:
        settings.report(search.passes, sums.value / sums.rows, ~search.is_running)
    return search


def _blank(task: Task, stepper: Stepper) -> Search:
    """A search whose first direction leads to the filter's guess, or nowhere."""
    xp, number, start = namespace(task.start), task.start.dtype.type, task.start
    sums, curvature = stepper.blank(task)
    step = task.guess.point - start if task.guess else xp.zeros_like(start)
    none = xp.int32(0)
    return Search(
        iterate=Iterate(
            point=start,
            sums=sums,
            free=task.box and task.box.interior(start),
            nearly_linear=xp.bool_(False),
            passes=none,
        ),
        curvature=curvature,
        direction=Direction.along(step, decrement=number(np.inf if task.guess else 0)),
        progress=Progress(
            status=xp.int32(RUNNING),
            steps=none,
            idle_steps=none,
            slow_steps=none,
            last_singular_step=none,
        ),
        escapes=Escapes(
            last_value=number(np.inf),
            has_restarted=xp.bool_(False),
            plateau=start,
            plateau_value=number(np.inf),
            is_leaping=xp.bool_(False),
            is_held=xp.bool_(False),
        ),
        ladder_passes=none,
    )


def _line_search(task: Task, stepper: Stepper, last: Search) -> Iterate:
    """Backtrack along the projected path. The first search tries the guess, and then the start."""
    here, step = last.iterate, last.direction.stretch * last.direction.step
    stretch, bend = last.direction.stretch, stepper.bend(last)
    slope, rounding = inner(here.gradient, step - stretch * bend), stopping.value_rounding(last)
    start_loss = task.guess.start_loss if task.guess else np.inf
    # Along such a step the rows' curvatures are all rounding, and would seem to bend.
    is_idle = last.has_a_redundant_step & last.has_a_short_step & ~last.curvature.factor.indefinite

    def attempt(length: Scalar, trial: Count) -> tuple[Flag, Iterate]:
        share = stretch * length
        point = moved(task.box, here.point, length * step + (share**2 - share) * bend)
        sums = task.source.total(
            stepper.measure(task.problem), point, point - last.curvature.anchor
        )
        sums = sums._replace(bent_rows=sums.bent_rows * ~is_idle)
        there = Iterate(
            point=point,
            sums=sums,
            free=task.box and task.box.free(point, sums.gradient),
            nearly_linear=here.nearly_linear,
            passes=here.passes + trial + 1,
        )
        change, end_slope = sums.value - here.sums.value, inner(there.gradient, step)
        lower = descends(change, length, slope, end_slope, rounding)
        lower |= last.direction.is_restart & all_finite(change, end_slope)
        good_guess = all_finite(there.gradient) & (sums.value <= start_loss * sums.rows)
        nearly_linear = (end_slope < _LINEAR_SLOPE * slope) & (trial == 0) & ~last.is_blank
        accepted = select(last.is_blank, good_guess | (trial > 0), lower)
        return accepted, there._replace(nearly_linear=nearly_linear)

    unmoved = here._replace(nearly_linear=FALSE, passes=here.passes + _TRIALS)
    shrink = select(last.is_blank, 0, _SHRINK)
    return backtrack(attempt, unmoved, step, last.is_running, _TRIALS, shrink)[1]


def _result(task: Task, end: Search) -> Ending:
    xp, (point, sums) = namespace(task.start), (end.iterate.point, end.iterate.sums)
    # The step already chosen is free. A long one is along a direction that is flat only near here.
    steps = end.ended_as(Status.CONVERGED) & end.has_a_short_step
    # Rounding must not take a sum of squares below zero.
    gain = xp.minimum(select(steps, end.direction.decrement, 0) / 2, sums.magnitude)
    last = select(steps, moved(task.box, point, end.direction.step), point), sums.value - gain
    best_point, value = best_so_far(end, *last)
    return Ending(
        point=best_point,
        value=value / sums.rows,
        rows=sums.rows,
        status=end.progress.status,
        passes=end.passes,
        factor=end.curvature.factor,
        diagonal=end.curvature.diagonal,
        checkpoint=Checkpoint(point, sums, stopping.negligible_decrement(task, end)),
    )
