"""A step of `adaptive_newton` that takes new curvature: forget, then minimize the posterior."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxfsn._core.bounds import masked
from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._linalg.operator import Curved
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking.belief import Belief, incremented
from jaxfsn._optim.tracking.history import History
from jaxfsn._optim.tracking.posterior import Posterior, Round
from jaxfsn._optim.tracking.states import AdaptiveNewtonState
from jaxfsn._tracing.roughness import Roughness

_KEPT_ON_ALARM = 0.7  # with less, a few rows decide each step; with more, stale curvature lingers
# A curved valley turns its weak direction, which the change along one step hardly shows.
_NONCONVEX_CHANGE = 16
# The same weight, where Q is JᵀJ and where the loss is rough; see `_curvature_change`.
_STAND_IN_CHANGE, _ROUGH_CHANGE = 2, 0.2
# The early damping holds for so many rows for each parameter, and then falls by e for so many more.
_DAMPED_ROWS, _DAMPING_FADE = 20, 4
_FORGOTTEN_WEIGHT = 0.1  # of a batch that an alarm has dropped, in that count
_MANY = 64  # parameters, beyond which a new batch costs no more than a second round
_DAMPING_FOR_LOSS = 300  # over the square of a parameter's size, or 1
_CAUTION = 3  # a surrogate's step is shortened by so many standard errors of its curvature


class Observation(NamedTuple):
    """What a step has observed, and what the check has made of it."""

    objective: Objective
    gradient: Vector  # f
    rows: Scalar
    alarm: Flag
    represented: Scalar  # rows of cheap steps, for which its curvature also stands


class FullStep(NamedTuple):
    state: AdaptiveNewtonState
    last: Round
    retention: Scalar  # the share of the history that was kept


def full_step(
    kind: type[History],
    curvature: Callable[[Belief], Curved],
    batch: Observation,
    state: AdaptiveNewtonState,
    age: Scalar | None = None,
) -> FullStep:
    """The curvature is forgotten as in a run of `age` batches: by default, as long as this one."""
    objective, f, rows, alarm, represented = batch
    belief = Belief.held_by(kind, state)._replace(rows=state._measured_rows)
    belief = belief.extended(state.cheap_rows - represented)
    kept = jnp.where(alarm, _KEPT_ON_ALARM, 1).astype(f.dtype)
    retention = kept * belief.retention(batches=1 + state.cheap_rows / rows, age=age)
    prior = belief.with_faded_floor(kept).discounted(retention)

    # The gradients of the represented rows are in μ already, so only this batch's share pulls.
    used = jnp.where(represented > 0, represented / (represented + rows) * f, 0)
    posterior = prior.posterior(objective, curvature(prior), f - used, rows + represented)
    posterior = posterior._replace(checked=True, damping_left=_damping_left(prior, state, rows))
    start = jnp.where(state.count > 0, state.start, objective.point)
    last = _minimized(posterior, start, represented > 0)

    nonconvex, change = _curvature_change(objective, state, last)
    belief = prior.updated(posterior, last._replace(curvature_change=change))

    # The check takes the gradient after the step, as one ruinous gradient would deafen it.
    gradient = last.gradient + used
    unexpected, free = gradient, objective.box and objective.box.interior(belief.mean)
    if free is not None:  # at a bound the belief expects the gradient that has pressed it there
        unexpected -= masked(~free, belief.residual / belief.rows)
    innovation = jnp.sqrt(belief.rows) * last.factor.whiten(unexpected)
    new = state._replace(
        **belief.fields(),
        alarms=state.alarms + alarm,
        full_steps=incremented(state.full_steps),
        cheap_rows=jnp.zeros_like(rows),
        nonconvex=nonconvex,
        start=start,
        last_gradient=gradient,
        innovations=state.innovations.including(innovation, state.rows / rows, state.count),
        step_length=last.length,
        repaired=last.repaired,
    )
    return FullStep(new, last, retention)


def is_large_sum_of_squares(objective: Objective) -> bool:
    """As of a network, whose weak directions are too curved for a step with no line search."""
    return objective.loss.roughness == Roughness.APPROXIMATED and len(objective.point) > _MANY


def _minimized(posterior: Posterior, start: Vector, one_round: Flag) -> Round:
    if posterior.objective.loss.roughness == Roughness.SURROGATE:
        caution = 1 / (1 + _CAUTION / jnp.sqrt(posterior.prior.batches().min()))
        first = posterior.first_round()._replace(stretch=caution)
        return posterior._replace(max_rounds=1, by_slopes=True).minimize(first)
    if is_large_sum_of_squares(posterior.objective):
        # A network fits its residuals ever better, along ever weaker directions. A damping in
        # proportion to the loss lets it, and comes back as soon as a step overfits its batch.
        objective, sizes = posterior.objective, jnp.maximum(abs(start), 1)
        wanted = _DAMPING_FOR_LOSS * posterior.position.rows * abs(objective.value) / sizes**2
        left = jnp.minimum(wanted.astype(start.dtype) / posterior.prior.damping(), 1)
        posterior = posterior._replace(max_rounds=1, damping_left=left)
        return posterior.minimize(posterior.first_round())
    # One batch is no guide to how the curvature of many changes.
    posterior = posterior._replace(max_rounds=jnp.where(one_round, 1, posterior.max_rounds))
    # A step that suited one small batch can be ruinous for the next. The start is safer ground.
    return posterior.minimize(posterior.first_round_here_or_at(start))


def _curvature_change(
    objective: Objective, state: AdaptiveNewtonState, last: Round
) -> tuple[Flag, Scalar]:
    """Whether the curvature has ever misled, and its squared relative change along this step."""
    nonconvex, miss = state.nonconvex | last.repaired, last.curvature_change
    if objective.loss.roughness == Roughness.SMOOTH:
        return nonconvex, jnp.where(nonconvex, _NONCONVEX_CHANGE, 1) * miss
    # Any other Q misses the gradient's change by the same share, however short the step. For JᵀJ
    # that share shows how curved the valley is. A gradient that jumps shows nothing.
    is_smooth = objective.loss.roughness == Roughness.APPROXIMATED
    weight = _STAND_IN_CHANGE if is_smooth else _ROUGH_CHANGE
    return nonconvex | (miss > 0), weight * miss / (state.count + 1).astype(miss.dtype)


def _damping_left(prior: Belief, state: AdaptiveNewtonState, rows: Scalar) -> Vector:
    """A diagonal holds back correlated parameters for good, unless it fades as rows inform them."""
    size, remembered = len(state.mean), state.rows / rows
    batches = jnp.minimum(state.count, remembered + _FORGOTTEN_WEIGHT * state.count)
    informing = jnp.minimum(prior.history.batches() / jnp.maximum(remembered, 1), 1)
    rows_for_each = batches.astype(rows.dtype) * informing * jnp.minimum(rows / size, 2)
    return jnp.exp(-jnp.maximum(rows_for_each - _DAMPED_ROWS, 0) / _DAMPING_FADE)
