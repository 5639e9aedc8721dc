"""One step of the filter whose latent state is the minimizer: observe, check, update, step.

A batch of m rows, with gradient f and Hessian Q at θ, observes the minimizer as
N(θ − Q⁻¹f, (mQ)⁻¹). The paper's eq. 10 for the belief N(μ, Λ⁻¹) is then

    Λ ← ρΛ + mQ,        μ ← μ − Λ⁻¹ m f,

where ρ is the share of the history that is kept. `adaptive_newton` checks that belief against the
gradients that follow.
"""

import jax.numpy as jnp

from jaxfsn._core.backend import all_finite
from jaxfsn._core.bounds import masked
from jaxfsn._core.branching import only_if
from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._linalg.products import inner, product
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking.belief import Belief, incremented
from jaxfsn._optim.tracking.history import DenseHistory, History, SketchedHistory
from jaxfsn._optim.tracking.kinks import FromGradientNoise
from jaxfsn._optim.tracking.posterior import Round
from jaxfsn._optim.tracking.states import (
    AdaptiveNewtonState,
    unless_skipped,
)

_KEPT_ON_ALARM = 0.7  # with less, a few rows decide each step; with more, stale curvature lingers
_SETTLED = 100  # batches remembered; with fewer, a step is too long to take on trust
_CHEAP_SHARE = 1 / 32  # of the remembered rows, at most, have not had their curvature measured
# A curved valley turns its weak direction, which the change along one step hardly shows.
_NONCONVEX_CHANGE = 16


def dense_step(
    objective: Objective, f: Vector, state: AdaptiveNewtonState, rows: Scalar
) -> tuple[Vector, AdaptiveNewtonState]:
    """Take in a batch of `rows`. Returns the step from θ to the new μ, and the new state."""
    # Observe: f, and how many such batches the history is worth. Q waits until it is needed.
    batches = state.rows / rows

    # Check: if the belief is right, the recent gradients cancel.
    alarm = state.innovations.point_one_way(batches)

    # Update: with the stored curvature if that will do, and otherwise with this batch's.
    innovation = _innovation(objective.point, f, state)
    new_coordinate = ((f != 0) & (state.floor == 0)).any()
    surprise = new_coordinate | state.innovations.are_surprised_by(innovation, batches)
    cheap_step, cheap = _cheap_update(objective, f, state, rows, innovation)
    if box := objective.box:  # the stored curvature knows nothing of bounds
        surprise |= ~(box.interior(state.mean) & box.interior(cheap.mean)).all()
    due = (batches < _SETTLED) | (state.cheap_rows >= _CHEAP_SHARE * state.rows)
    # A Hessian taken on schedule is a fair sample of those that the cheap steps left out.
    represented = jnp.where(due & ~surprise, state.cheap_rows, 0)
    step, new = only_if(
        alarm | surprise | due,
        _dense_full_update,
        (objective, f, state, rows, alarm, represented),
        otherwise=(cheap_step, cheap),
    )

    # Step, unless the batch was not finite.
    return unless_skipped(step, new, state, rows)


def sketched_step(
    objective: Objective, f: Vector, state: AdaptiveNewtonState, rows: Scalar
) -> tuple[Vector, AdaptiveNewtonState]:
    """The same when Hessian-free. A sketch is never complete, so no step is cheap."""
    alarm = state.innovations.point_one_way(state.rows / rows)
    none = jnp.zeros_like(rows)
    new, last, _ = _full_update(SketchedHistory, objective, f, state, rows, alarm, none)
    return unless_skipped(last.offset, _checked(new, last), state, rows)


def _innovation(point: Vector, f: Vector, state: AdaptiveNewtonState) -> Vector:
    """W times the batch's gradient at μ, which the belief expects to be zero."""
    assert state.whitener is not None
    # θ differs from μ if a later link of the chain has changed the step.
    lag = product(state.precision, state.mean - point) / jnp.maximum(state._measured_rows, 1)
    return product(state.whitener, f + lag)


def _cheap_update(
    objective: Objective, f: Vector, state: AdaptiveNewtonState, rows: Scalar, innovation: Vector
) -> tuple[Vector, AdaptiveNewtonState]:
    """μ ← μ − WᵀW f / (N + 1), for N batches remembered: no Hessian, and no search."""
    assert state.whitener is not None and state.gradient_noise is not None
    batches = state.rows / rows
    step = state.mean - objective.point - inner(state.whitener, innovation) / (batches + 1)
    return step, state._replace(
        count=incremented(state.count),
        mean=objective.point + step,
        rows=state.rows + rows,
        cheap_rows=state.cheap_rows + rows,
        last_gradient=f,
        innovations=state.innovations.including(innovation, batches),
        gradient_noise=state.gradient_noise + jnp.outer(rows * f, rows * f),
        step_length=jnp.ones_like(rows),
        repaired=jnp.array(False),
        skipped=~all_finite(objective.value, step),
    )


def _dense_full_update(
    objective: Objective,
    f: Vector,
    state: AdaptiveNewtonState,
    rows: Scalar,
    alarm: Flag,
    represented: Scalar,
) -> tuple[Vector, AdaptiveNewtonState]:
    """A full update, which also renews what cheap steps and error bars need."""
    new, last, retention = _full_update(DenseHistory, objective, f, state, rows, alarm, represented)
    total, free = rows * new.last_gradient, objective.box and objective.box.interior(new.mean)
    new = new._replace(
        whitener=masked(free, jnp.sqrt(new.rows) * last.factor.whitener),
        gradient_noise=retention**2 * state.gradient_noise + jnp.outer(total, total),
    )
    return last.offset, _checked(new, last)


def _checked(state: AdaptiveNewtonState, last: Round) -> AdaptiveNewtonState:
    return state._replace(skipped=~all_finite(last.value, state))


def _full_update(
    kind: type[History],
    objective: Objective,
    f: Vector,
    state: AdaptiveNewtonState,
    rows: Scalar,
    alarm: Flag,
    represented: Scalar,
) -> tuple[AdaptiveNewtonState, Round, Scalar]:
    """Forget, and minimize the posterior. Q also stands for `represented` rows of cheap steps.

    Returns the new state, the last round, and the share of the history that was kept.
    """
    belief = Belief.held_by(kind, state)._replace(rows=state._measured_rows)
    belief = belief.extended(state.cheap_rows - represented)
    kept = jnp.where(alarm, _KEPT_ON_ALARM, 1).astype(f.dtype)
    retention = kept * belief.retention(batches=1 + state.cheap_rows / rows)
    prior = belief.with_faded_floor(kept).discounted(retention)

    # The gradients of the represented rows are in μ already, so only this batch's share pulls.
    used = jnp.where(represented > 0, represented / (represented + rows) * f, 0)
    curvature = FromGradientNoise(objective, f - state.last_gradient, rows)
    posterior = prior.posterior(objective, curvature, f - used, rows + represented)
    posterior = posterior._replace(
        # One batch is no guide to how the curvature of many changes.
        max_rounds=jnp.where(represented > 0, 1, posterior.max_rounds),
        checked=True,
    )

    # A step that suited one small batch can be ruinous for the next. The start is safer ground.
    start = jnp.where(state.count > 0, state.start, objective.point)
    last = posterior.minimize(posterior.first_round_here_or_at(start))
    nonconvex = state.nonconvex | last.repaired
    change = jnp.where(nonconvex, _NONCONVEX_CHANGE, 1) * last.curvature_change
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
        innovations=state.innovations.including(innovation, state.rows / rows),
        step_length=last.length,
        repaired=last.repaired,
    )
    return new, last, retention
