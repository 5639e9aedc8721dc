"""When to stop: filter, then take Newton steps on ever more draws until fresh ones agree.

Each stage checks one point on fresh draws. If the check shows only the error that noise explains,
its Newton step gives the next point. If it shows more, the filter goes on for twice as long.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxfsn._core.backend import select
from jaxfsn._core.bounds import moved
from jaxfsn._core.display import Report
from jaxfsn._core.types import FALSE, Count, Flag, Scalar, Vector
from jaxfsn._expectation.check import DENSE, Check, Method, check
from jaxfsn._expectation.draws import BATCH, DrawnBatch, Draws
from jaxfsn._fit.result import Status
from jaxfsn._linalg.products import positive_scale
from jaxfsn._optim.tracking.belief import Belief
from jaxfsn._optim.tracking.history import DenseHistory, SketchedHistory
from jaxfsn._optim.tracking.states import AdaptiveNewtonState, initial_adaptive_state
from jaxfsn._optim.tracking.update import adaptive_step

_FIRST_STEPS = 256  # of the filter; most far starts are behind it by then
_MAX_FILTERINGS = 8  # each doubles the steps so far, to 32,768 in all
_GROWTH = 8  # of the draws from one check to the next; H's own error leaves a part of each step
_EXPLAINED = 20  # times the mean excess that noise leaves; more means that the point is not near
_PLANNED, _ENOUGH = 1.1, 0.85  # of the draws needed, which is itself an estimate


class Checked(NamedTuple):
    point: Vector
    check: Check


class Progress(NamedTuple):
    filter: AdaptiveNewtonState
    filterings: Count
    point: Vector  # to check next, unless the filter is to choose it
    chosen_by: Count  # the draws of the Newton step that gave `point`; 0 to ask the filter
    planned: Count  # draws for the next check
    best: Checked
    checks: Count
    draws: Count
    converged: Flag
    finished: Flag


def search(
    method: Method,
    report: Report | None,
    draws: Draws,
    start: Vector,
    tolerance: Scalar,
    max_draws: Count,
) -> tuple[Progress, Count]:
    """The last stage's progress, and the `Status`."""

    def stage(last: Progress) -> Progress:
        # Choose a point: the last Newton step's, or the filter's after more steps.
        filters = last.chosen_by == 0
        steps = jnp.maximum(_FIRST_STEPS, _FIRST_STEPS << last.filterings >> 1)
        steps = jnp.where(filters, jnp.minimum(steps, (max_draws - last.draws) // (2 * BATCH)), 0)
        state = _filter(draws, last.draws, steps, last.filter)
        point = jnp.where(filters, state.mean, last.point)
        behind = jnp.where(filters, jnp.maximum(state.rows, 1), last.chosen_by)
        used, filterings = last.draws + BATCH * steps, last.filterings + filters

        # Check it on fresh draws.
        wanted = jnp.where(filters, state.rows.astype(jnp.int32), last.planned)
        count = jnp.minimum(wanted + method.groups - 1, max_draws - used)
        count = count // method.groups * method.groups
        curvature_draws = method.groups << filterings >> 2
        found = check(method, draws, used, count, curvature_draws, point, _scale(state), tolerance)
        used += count

        # Decide: stop, take the Newton step, or filter on.
        needed = found.noise_bound / tolerance
        explained = found.excess <= tolerance + _EXPLAINED * found.noise * (1 / behind + 1 / count)
        near = found.finite & found.accurate & explained & ~found.falls & ~found.slopes
        converged = (
            near
            & found.light_tails
            & (found.excess <= tolerance)
            & (jnp.minimum(count, last.chosen_by) >= jnp.maximum(_ENOUGH * needed, 1))
        )
        steps_on = near & ~converged
        planned = jnp.clip(_PLANNED * needed, count, _GROWTH * count.astype(needed.dtype))
        planned = jnp.where(found.light_tails, planned, _GROWTH * count.astype(needed.dtype))
        # The last point must leave draws for its check.
        planned = jnp.maximum(jnp.minimum(planned, max_draws // 3).astype(jnp.int32), count)
        least = jnp.where(steps_on, count, 2 * method.groups)
        finished = converged | (max_draws - used < least)
        finished |= ~steps_on & (filterings >= _MAX_FILTERINGS)

        checked = Checked(point, found)
        best = select(converged | _is_no_worse(found, last.best.check, filters), checked, last.best)
        if report:
            report(used, jnp.maximum(best.check.excess, 0), finished)
        return Progress(
            filter=state,
            filterings=filterings,
            point=moved(draws.box, point, found.step),
            chosen_by=jnp.where(steps_on, count, 0),
            planned=planned,
            best=best,
            checks=last.checks + (count > 0),
            draws=used,
            converged=converged,
            finished=finished,
        )

    end = lax.while_loop(lambda last: ~last.finished, stage, _no_progress(method, start))
    return end, _status(end, tolerance)


def _no_progress(method: Method, start: Vector) -> Progress:
    history = DenseHistory if method is DENSE else SketchedHistory
    zero, unknown = jnp.int32(0), jnp.full((), jnp.nan, start.dtype)
    unchecked = Check(
        value=unknown,
        value_error=unknown,
        step=start,
        excess=unknown,
        noise=unknown,
        noise_bound=unknown,
        light_tails=FALSE,
        accurate=FALSE,
        falls=FALSE,
        slopes=FALSE,
    )
    return Progress(
        filter=initial_adaptive_state(history, start)._replace(mean=start),
        filterings=zero,
        point=start,
        chosen_by=zero,
        planned=zero,
        best=Checked(start, unchecked),
        checks=zero,
        draws=zero,
        converged=FALSE,
        finished=FALSE,
    )


def _filter(
    draws: Draws, first: Count, steps: Count, state: AdaptiveNewtonState
) -> AdaptiveNewtonState:
    def step(number: Count, state: AdaptiveNewtonState) -> AdaptiveNewtonState:
        batch = DrawnBatch.at(state.mean, draws, first + BATCH * number)
        return adaptive_step(batch, batch.slope, state, jnp.asarray(BATCH, state.rows.dtype))[1]

    return lax.fori_loop(0, steps, step, state)


def _scale(state: AdaptiveNewtonState) -> Vector:
    """The filter's idea of the Hessian's diagonal."""
    total = Belief.held_by(state).history.operator.diagonal()
    return positive_scale(total / jnp.maximum(state._measured_rows, 1))


def _is_no_worse(new: Check, best: Check, from_filter: Flag) -> Flag:
    """A later point rests on more draws, so it wins unless its loss is clearly higher."""
    margin = 3 * (new.value_error + best.value_error)
    return jnp.where(
        best.finite, new.finite & (new.value <= best.value + margin), new.finite | from_filter
    )


def _status(end: Progress, tolerance: Scalar) -> Count:
    found, gave_up = end.best.check, (end.filterings >= _MAX_FILTERINGS) & (end.chosen_by == 0)
    # A point that is still on its way down also has a side that falls.
    at_rest = gave_up | (found.excess <= tolerance)
    verdicts = [
        (end.converged, Status.CONVERGED),
        (end.checks == 0, Status.OUT_OF_BUDGET),
        (~found.finite, Status.NON_FINITE),
        (found.falls & at_rest, Status.SADDLE),
        (~found.light_tails, Status.HEAVY_TAILS),
        (found.slopes & at_rest, Status.UNBOUNDED),
        (~gave_up, Status.OUT_OF_BUDGET),
    ]
    holds, statuses = zip(*verdicts, strict=True)
    return jnp.select(holds, [jnp.int32(s) for s in statuses], jnp.int32(Status.STALLED))
