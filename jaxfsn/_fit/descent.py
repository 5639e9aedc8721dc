"""The loop of an exact fit: search along a step, plan the next, and judge the result."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfsn._core.backend import all_finite, is_coarse, loop_for, namespace, select
from jaxfsn._core.types import Count, Flag, Scalar, Vector
from jaxfsn._data.source import Pass
from jaxfsn._fit.problem import Sums
from jaxfsn._fit.result import Status
from jaxfsn._fit.stepper import RUNNING, Search, Settings, Task
from jaxfsn._fit.stopping import (
    as_exact_as_rounding_allows,
    judge,
    lost_in_float32_sums,
    measure_dispersion,
    rounding_floor,
    value_rounding,
)
from jaxfsn._fit.survey import check_bounded, leave_saddle
from jaxfsn._linalg.products import inner
from jaxfsn._optim.linesearch import backtrack, descends

_TRIALS, _SHRINK = 40, 0.25  # each trial is a pass, so lengths fall fast, and as far as 1e-24
_LINEAR_SLOPE, _GROWTH = 0.9, 8  # where a step leaves this much slope, the next is this much longer


def _advance(task: Task, measure: Pass, search: Search) -> Search:
    """Search along the planned step. The first leads to the filter's guess, or nowhere."""
    first, step = search.steps == 0, search.stretch * search.step
    slope, rounding = inner(search.sums.gradient, step), value_rounding(search)
    start_loss = task.guess.start_loss if task.guess else np.inf

    def attempt(length: Scalar, trial: Count) -> tuple[Flag, Any]:
        point = search.point + length * step
        sums = task.source.total(measure, point, point - search.anchor)
        change, end_slope = sums.value - search.sums.value, inner(sums.gradient, step)
        lower = descends(change, length, slope, end_slope, rounding)
        good_guess = all_finite(sums.gradient) & (sums.value <= start_loss * sums.rows)
        return select(first, good_guess | (trial > 0), lower), (point, sums, end_slope, trial)

    unmoved = search.point, search.sums, step.dtype.type(0), np.int32(_TRIALS - 1)
    shrink = select(first, 0, _SHRINK)
    _, (point, sums, end_slope, trial) = backtrack(
        attempt, unmoved, step, search.status == RUNNING, _TRIALS, shrink
    )
    linear = (end_slope < _LINEAR_SLOPE * slope) & (trial == 0) & ~first
    return search._replace(
        point=point,
        sums=sums,
        stretch=select(linear, _GROWTH * search.stretch, 1),
        steps=search.steps + 1,
        passes=search.passes + trial + 1,
    )


class Checkpoint(NamedTuple):
    """The last point at which all rows were summed, for another form of the loss to confirm."""

    point: Vector
    sums: Sums
    slack: Scalar  # a decrement too small to matter


class Result(NamedTuple):
    point: Vector
    value: Scalar  # the mean loss
    status: Any  # the code of a `Status`
    passes: Count
    factor: Any  # of a Hessian near `point`, summed over the rows
    diagonal: Vector  # of the same Hessian
    checkpoint: Checkpoint | None = None


def descend(
    task: Task, start: Vector, settings: Settings, keep: Callable[[Vector], None]
) -> Result:
    """Minimize the sum of the rows' losses, calling `keep` with each point reached.

    The rule: stop when gᵀH⁻¹g ≤ tolerance · δᵀVδ / δᵀHδ, where δ is the way travelled since H was
    computed on all rows, and no row's curvature has changed much along δ. The ratio is at most
    tr(H⁻¹V), so the excess loss is at most `tolerance` times the data's own sampling error.
    """
    xp = namespace(start)
    epsilon = jnp.finfo(start.dtype).eps
    task = task._replace(tolerance=xp.maximum(task.tolerance, 100 * epsilon * is_coarse(epsilon)))
    guess = task.guess

    def iterate(before: Search) -> Search:
        search = _advance(task, settings.stepper.measure(task.problem), before)
        keep(search.point)
        dispersion = measure_dispersion(task.problem, search)
        noise = task.problem.yardstick(dispersion)
        steady = (search.sums.bent_rows == 0) & (before.steps > 0)
        search, trusted = settings.stepper.plan(task, before, search, noise)
        noise = xp.maximum(noise, search.least_noise)
        converged = trusted & steady & (search.decrement <= task.tolerance * noise)
        converged |= as_exact_as_rounding_allows(search, start, dispersion, noise)
        if task.problem.has_rows and is_coarse(epsilon):
            converged |= trusted & steady & lost_in_float32_sums(search, noise)
        search = judge(before, search, converged, settings.max_steps)
        if not task.problem.convex:
            search = leave_saddle(task, settings.stepper, search, settings.max_steps)
        search = check_bounded(task, search, start)
        if settings.report:
            loss = search.sums.value / search.sums.rows
            settings.report(search.passes, loss, search.status != RUNNING)
        return search

    zero, count, no = (xp.zeros((), kind)[()] for kind in (start.dtype, np.int32, bool))
    search = Search(
        point=start,
        sums=Sums._make([*[zero] * 6, xp.zeros_like(start), None]),
        step=guess.point - start if guess else xp.zeros_like(start),
        decrement=zero + (jnp.inf if guess else 0),
        factor=None,
        diagonal=xp.ones_like(start),
        anchor=start,
        exact=no,
        stretch=zero + 1,
        creep=count,
        idle=count,
        nonconvex=no,
        kicked=no,
        departure=zero + jnp.inf,
        least_noise=zero,
        memory=None,
        steps=count,
        passes=count,
        status=count + RUNNING,
    )
    search = loop_for(start)(
        lambda s: s.status == RUNNING, iterate, settings.stepper.start(task.problem, search)
    )

    # The step already planned is free, and the rule has just shown that it can be trusted.
    converged = search.status == Status.CONVERGED.value
    point = select(converged, search.point + search.step, search.point)
    # Rounding must not take a sum of squares below zero.
    gain = xp.minimum(select(converged, search.decrement, 0) / 2, search.sums.magnitude)
    value = (search.sums.value - gain) / search.sums.rows
    noise = task.problem.yardstick(measure_dispersion(task.problem, search))
    slack = task.tolerance * xp.maximum(noise, search.least_noise) + 100 * rounding_floor(
        search, start
    )
    checkpoint = Checkpoint(search.point, search.sums, slack)
    return Result(
        point, value, search.status, search.passes, search.factor, search.diagonal, checkpoint
    )
