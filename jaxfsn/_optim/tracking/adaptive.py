"""One step of the filter whose latent state is the minimizer: observe, check, update, step.

A batch of m rows, with gradient f and Hessian Q at θ, observes the minimizer as
N(θ − Q⁻¹f, (mQ)⁻¹). The paper's eq. 10 for the belief N(μ, Λ⁻¹) is then

    Λ ← ρΛ + mQ,        μ ← μ − Λ⁻¹ m f,

where ρ is the share of the history that is kept. `adaptive_newton` checks that belief against the
gradients that follow.
"""

import functools

import jax
import jax.numpy as jnp

from jaxfsn._core.backend import all_finite, select
from jaxfsn._core.bounds import masked
from jaxfsn._core.branching import only_if
from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._linalg.operator import Curved
from jaxfsn._linalg.products import inner, product
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking import noise
from jaxfsn._optim.tracking.belief import Belief, incremented
from jaxfsn._optim.tracking.full_step import (
    FullStep,
    Observation,
    full_step,
    is_large_sum_of_squares,
)
from jaxfsn._optim.tracking.history import DenseHistory, SketchedHistory
from jaxfsn._optim.tracking.kinks import FromGradientNoise
from jaxfsn._optim.tracking.secants import HessianOrSecants, Secants
from jaxfsn._optim.tracking.states import AdaptiveNewtonState, unless_skipped
from jaxfsn._tracing.roughness import Roughness

_SETTLED = 100  # batches remembered; with fewer, a step is too long to take on trust
_CHEAP_SHARE = 1 / 32  # of the remembered rows, at most, have not had their curvature measured
_YOUNGEST = 50  # batches; forgetting any faster would leave too few to fit
_FEW = 1000  # parameters
# A history is ruined if, after so many batches, fewer than two hold its curvature, and the new
# gradient's square is this share of the usual.
_PATIENCE, _LOPSIDED, _DWARFED = 12, 2, 1e-4


def dense_step(
    objective: Objective, f: Vector, state: AdaptiveNewtonState, rows: Scalar
) -> tuple[Vector, AdaptiveNewtonState]:
    """Take in a batch of `rows`. Returns the step from θ to the new μ, and the new state."""
    # Observe: f, and how many such batches the history is worth. Q waits until it is needed.
    batches = state.rows / rows

    # Check: if the belief is right, the recent gradients cancel.
    alarm = state.innovations.point_one_way(batches)
    # Where curvature may be stale, one direction can hold too much of it to count in that sum.
    alarm |= state.nonconvex & state.innovations.one_points_one_way(batches)

    # Update: with the stored curvature if that will do, and otherwise with this batch's.
    innovation = _innovation(objective.point, f, state)
    new_coordinate = ((f != 0) & (state.floor == 0)).any()
    surprise = new_coordinate | state.innovations.are_surprised_by(innovation, batches)
    cheap_step, cheap = _cheap_update(objective, f, state, rows, innovation)
    if box := objective.box:  # the stored curvature knows nothing of bounds
        surprise |= ~(box.interior(state.mean) & box.interior(cheap.mean)).all()
    due = (batches < _SETTLED) | (state.cheap_rows >= _CHEAP_SHARE * state.rows)
    due |= is_large_sum_of_squares(objective)
    # A Hessian taken on schedule is a fair sample of those that the cheap steps left out.
    represented = jnp.where(due & ~surprise, state.cheap_rows, 0)
    step, new = only_if(
        alarm | surprise | due,
        _full_update,
        (Observation(objective, f, rows, alarm, represented), state),
        otherwise=(cheap_step, cheap),
        together=objective.is_shared,
    )

    # Step, unless the batch was not finite.
    return unless_skipped(step, new, state, rows)


def sketched_step(
    objective: Objective, f: Vector, state: AdaptiveNewtonState, rows: Scalar
) -> tuple[Vector, AdaptiveNewtonState]:
    """The same when Hessian-free. A sketch is never complete, so no step is cheap."""
    # Among many parameters some are always arriving from afar, and their noise would deafen it.
    alarm = state.innovations.point_one_way(state.rows / rows, recalls_noise=len(f) <= _FEW)
    batch = Observation(objective, f, rows, alarm, represented=jnp.zeros_like(rows))
    step = full_step(SketchedHistory, lambda _: objective.loss, batch, state)
    return unless_skipped(step.last.offset, _skipped_unless_finite(step), state, rows)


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
    assert state.whitener is not None
    batches = state.rows / rows
    step = state.mean - objective.point - inner(state.whitener, innovation) / (batches + 1)
    return step, state._replace(
        count=incremented(state.count),
        mean=objective.point + step,
        rows=state.rows + rows,
        cheap_rows=state.cheap_rows + rows,
        last_gradient=f,
        innovations=state.innovations.including(innovation, batches, state.count),
        gradient_noise=noise.including(state, f, rows),
        step_length=jnp.ones_like(rows),
        repaired=jnp.array(False),
        skipped=~all_finite(objective.value, step),
    )


def _full_update(
    batch: Observation, state: AdaptiveNewtonState
) -> tuple[Vector, AdaptiveNewtonState]:
    """A full step, which also renews what cheap steps and error bars need."""
    is_ruined = _is_ruined(batch, state)
    state = select(is_ruined, _forgotten(state), state)
    batch = batch._replace(represented=jnp.where(is_ruined, 0, batch.represented))
    state = noise.capping_curvature(state, batch.rows)
    # After an alarm the history is younger than the run, and its curvature ages sooner.
    age = jnp.minimum(state.count + 1, jnp.maximum(3 * state.rows / batch.rows, _YOUNGEST))
    step = full_step(DenseHistory, functools.partial(_curvature, batch, state), batch, state, age)
    new, box = _skipped_unless_finite(step), batch.objective.box
    assert state.gradient_noise is not None
    discounted = state._replace(gradient_noise=step.retention**2 * state.gradient_noise)
    return step.last.offset, new._replace(
        whitener=masked(box and box.interior(new.mean), new.rows**0.5 * step.last.factor.whitener),
        gradient_noise=noise.including(discounted, new.last_gradient, batch.rows),
    )


def _is_ruined(batch: Observation, state: AdaptiveNewtonState) -> Flag:
    """Whether one batch, met far from the optimum, dwarfs all the curvature and noise since."""
    square = jnp.sum(_innovation(batch.objective.point, batch.gradient, state) ** 2)
    is_deaf = square < _DWARFED * state.innovations.mean_square
    is_lopsided = DenseHistory.load(state).batches().max() < _LOPSIDED
    return is_deaf & is_lopsided & (state.rows > _PATIENCE * batch.rows)


def _forgotten(state: AdaptiveNewtonState) -> AdaptiveNewtonState:
    """With a flat belief again. The next step may go back to the start."""
    blank = jax.tree.map(jnp.zeros_like, state)
    kept = "count", "full_steps", "mean", "start", "nonconvex"
    return blank._replace(alarms=state.alarms + 1, **{name: getattr(state, name) for name in kept})


def _curvature(batch: Observation, state: AdaptiveNewtonState, prior: Belief) -> Curved:
    """`jax.hessian`, as far as it can be believed of such a loss."""
    objective, history = batch.objective, prior.history
    is_known = history.operator.diagonal() > 0
    if objective.loss.roughness < Roughness.KINKED:
        return FromGradientNoise(objective, batch.gradient, batch.rows, ~is_known.any())
    kind = Secants if objective.loss.roughness == Roughness.SURROGATE else HessianOrSecants
    damped = history.operator.shifted(jnp.where(is_known, 0, history.damping()))
    remembered = damped.scaled(1 / jnp.where(prior.rows > 0, prior.rows, 1))
    return kind(objective, remembered, is_known, state.innovations.mean_square)


def _skipped_unless_finite(step: FullStep) -> AdaptiveNewtonState:
    """The gradients' squares may overflow where nothing else does. That costs only error bars."""
    needed = step.state._replace(gradient_noise=None)
    return step.state._replace(skipped=~all_finite(step.last.value, needed))
