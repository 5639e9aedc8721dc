"""A step of the dense form that takes new curvature: forget, then minimize the posterior."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxfsn._core.backend import all_finite, select
from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking import noise
from jaxfsn._optim.tracking.curvature import Prior
from jaxfsn._optim.tracking.dense_state import DenseState
from jaxfsn._optim.tracking.history import History
from jaxfsn._optim.tracking.posterior import Posterior, Round
from jaxfsn._optim.tracking.state import Setting, incremented

_KEPT_ON_ALARM = 0.7  # with less, a few rows decide each step; with more, stale curvature lingers
_FEWEST_NOISY = 10  # batches, below which an alarm drops none unless the loss is clearly curved
_STALE = 0.2  # of the remembered curvature: a pooling filter forgets only if a batch has less
_YOUNGEST = 50  # batches; forgetting curvature any faster would leave too few to fit
_RESIDUAL_KEPT = 0.9  # the leak keeps rounding from building up where there is no curvature
_CHANGE_MEMORY = 0.7  # one batch's change of curvature is noisy, so about three are averaged
_NONCONVEX_CHANGE = 16  # a curved valley turns its weak direction, which one step hardly shows
_STAND_IN_CHANGE = 2  # the same weight, for JᵀJ's miss
_ROUGH_CHANGE = 0.2  # and for that of secants
_CAPPED_CHANGE = 0.75  # the least, in a step that has had to lower Λ
_DOUBTED_STEPS = 50  # full ones after a Hessian has missed; a small batch seldom has a kink near
_LEAST_KEPT = 0.5  # of Λ in any direction, after a batch, if the loss is clearly curved
_NOISE_TAKEN = 0.1  # and otherwise the most that it may take away, of one batch's worth
_DAMPED_ROWS = 20  # for each parameter, for which the early damping holds
_DAMPING_FADE = 4  # it then falls by e for so many more
_FORGOTTEN_WEIGHT = 0.1  # of a batch that an alarm has dropped, in that count
_PATIENCE = 12  # batches, after which a history can count as ruined
_LOPSIDED = 2  # if fewer than so many hold its curvature
_DWARFED = 1e-4  # and a new innovation's square is this share of the usual


class Observation(NamedTuple):
    """A batch, and what the check has made of it."""

    objective: Objective
    gradient: Vector  # f
    rows: Scalar
    innovation: Vector
    alarm: Flag
    previous: Vector  # θ of the last step
    represented: Scalar  # rows of cheap steps, for which its curvature also stands


class Step(NamedTuple):
    """The state but for its check and its noise, and what those take in."""

    state: DenseState
    innovation: Vector
    retention: Scalar  # the share of the history that was kept
    used: Flag


def full_step(batch: Observation, state: DenseState, setting: Setting) -> Step:
    objective, rows, box = batch.objective, batch.rows, batch.objective.box
    alarm, is_ruined = _heeded(batch, state, setting), _is_ruined(batch, state)
    retention, floor_kept = _retention(batch, state, setting, alarm)
    retention = jnp.where(is_ruined, 0, retention)
    represented = jnp.where(is_ruined, 0, batch.represented)
    batch = batch._replace(represented=represented)

    # The gradients of the represented rows are in μ already, so only this batch's share pulls.
    f = rows / (rows + represented) * batch.gradient
    capped = noise.with_capped_precision(state)
    prior = _prior(batch, capped, setting, retention, floor_kept)
    posterior = _posterior(batch, f, capped, prior, retention)
    start = jnp.where(state.count > 0, state.start, objective.point)
    # A step that has left the loss's domain is taken back or, if that has failed, all of them are.
    has_just_left = ~jnp.isfinite(objective.value) & ~state.skipped & (state.count > 0)
    last = posterior.minimize(f, jnp.where(has_just_left, batch.previous, start))
    history, end = posterior.history_after(last.curvature), last.end
    mean, all_rows = posterior.point_at(end.offset), prior.rows + posterior.rows
    free = ~state.chain.held & box.interior(mean) if box else ~state.chain.held

    # What damping held back is owed to the next step, as far as the loss is a quadratic. What a
    # bound held back is kept whole, or one noisy batch would undo it.
    nonconvex, change = _curvature_change(posterior, state, last)
    change = jnp.maximum(change, _CAPPED_CHANGE * (capped.precision != state.precision).any())
    damped = -history.damping(prior.damping_left) * end.offset
    owed = jnp.where(last.curvature.was_concave, 0, _RESIDUAL_KEPT * (1 - change)) * damped
    pressing = posterior.rows * end.gradient + posterior.prior_gradient_at(end.offset)

    # The check takes the gradient after the step, as one ruinous gradient would deafen it.
    gradient = end.gradient + jnp.where(represented > 0, batch.gradient - f, 0)
    whitener = jnp.sqrt(all_rows) * last.whitener
    trace, kept = last.curvature.trace, jnp.where(retention > 0, 1, 0).astype(f.dtype)
    new = state._replace(
        rows=all_rows,
        cheap_rows=jnp.zeros_like(rows),
        alarms=incremented(state.alarms, alarm | is_ruined),
        full_steps=incremented(state.full_steps),
        chain=state.chain._replace(lead=end.offset),
        **history._asdict(),
        whitener=whitener,
        free=free,
        residual=jnp.where(free, owed, pressing),
        curvature_change=_CHANGE_MEMORY * state.curvature_change + (1 - _CHANGE_MEMORY) * change,
        curvature_signs=kept * state.curvature_signs
        + jnp.stack([jnp.sign(trace), abs(jnp.sign(trace))]),
        mean_sign=state.mean_sign + posterior.rows / all_rows * (jnp.sign(trace) - state.mean_sign),
        nonconvex=nonconvex,
        doubted_until=jnp.where(
            last.curvature.is_doubtful, state.full_steps + _DOUBTED_STEPS, state.doubted_until
        ),
        start=start,
        last_gradient=gradient,
        step_length=last.length,
        repaired=last.curvature.was_concave,
    )
    innovation = new.innovation(gradient)
    is_finite = all_finite(end.value + innovation @ innovation)
    used = is_finite & (batch.gradient.any() | (trace != 0))
    new = select(used, new, state._replace(step_length=0 * rows, repaired=jnp.array(False)))
    return Step(new._replace(skipped=~is_finite), innovation, retention, used)


def _heeded(batch: Observation, state: DenseState, setting: Setting) -> Flag:
    """Whether to forget for an alarm."""
    if setting.forgetting is not None:
        return jnp.array(False)
    if not setting.pools:
        # Where Hessians may be noise, a few of them could be far too small.
        return batch.alarm & (state.is_clearly_curved | (state.rows > _FEWEST_NOISY * batch.rows))
    total = state.innovations.total
    lag = state.whitener.T @ total
    bent = (
        batch.objective.loss.hessian_map(batch.objective.point)(lag) + state.chain.curvature * lag
    )
    return batch.alarm & (lag @ bent < _STALE * (total @ total))


def _is_ruined(batch: Observation, state: DenseState) -> Flag:
    """Whether one batch, met far from the optimum, dwarfs all the curvature and noise since."""
    is_deaf = jnp.sum(batch.innovation**2) < _DWARFED * state.innovations.mean_square
    is_lopsided = state.history.batches().max() < _LOPSIDED
    return is_deaf & is_lopsided & (state.rows > _PATIENCE * batch.rows)


def _retention(
    batch: Observation, state: DenseState, setting: Setting, alarm: Flag
) -> tuple[Scalar, Scalar]:
    """The shares to keep of the history, and of the floor under its damping.

    ρ = (1 − 1/t)^p for each batch, where p follows how much the curvature still changes: early
    curvature is wrong, and late forgetting wastes rows.
    """
    if setting.forgetting is not None:
        kept = 1 - jnp.asarray(setting.forgetting, batch.rows.dtype)
        return kept, kept
    # After an alarm the history is younger than the run, and its curvature ages sooner.
    age = jnp.minimum(state.count + 1, jnp.maximum(3 * state.rows / batch.rows, _YOUNGEST))
    passed = jnp.minimum((1 + state.cheap_rows / batch.rows) / age, 0.5)
    kept = jnp.where(alarm, _KEPT_ON_ALARM, 1).astype(batch.rows.dtype)
    return kept * jnp.exp(2 * state.curvature_change * jnp.log1p(-passed)), kept


def _prior(
    batch: Observation, state: DenseState, setting: Setting, retention: Scalar, floor_kept: Scalar
) -> Prior:
    size, rows = len(state.mean), batch.rows + batch.represented
    # Cheap rows that this batch does not stand for are taken to be like the history's.
    known_rows = state.rows - batch.represented
    growth = jnp.where(state.rows > 0, known_rows / jnp.maximum(state.measured_rows, 1e-30), 1)
    history = state.history.scaled(retention, growth, floor_kept)
    # Where a batch's loss has no bearing on the objective's curvature, as for a policy's stored
    # rollouts, Hessians are mostly noise. Their sum would wander, so their sizes are summed.
    if_noise = 1 - _NOISE_TAKEN * rows / (retention * known_rows + rows)
    return Prior(
        history=history,
        rows=retention * known_rows,
        damping_left=_damping_left(history, state, batch.rows),
        # The floor is high for a level too rare for the first batch, or if that batch is small.
        floor_share=jnp.where(state.count > 0, 1, jnp.minimum(1, (size / rows) ** 2)),
        # A filter that pools takes the first batch at its word, if that is large.
        may_release=setting.pools & (state.count == 0) & (batch.rows > 2 * size),
        least_kept=jnp.where(state.is_clearly_curved, _LEAST_KEPT, if_noise),
        noise=jnp.where(retention > 0, state.innovations.mean_square, 0),
        is_doubted=state.is_doubted,
    )


def _posterior(
    batch: Observation, f: Vector, state: DenseState, prior: Prior, retention: Scalar
) -> Posterior:
    own_gradient = batch.objective.gradient()
    return Posterior(
        objective=batch.objective,
        tilt=jnp.where(jnp.isfinite(own_gradient), f - own_gradient, 0),
        decay=state.chain.curvature,
        rows=batch.rows + batch.represented,
        held=state.chain.held,
        prior=prior,
        prior_gradient=retention * state.residual - prior.history.precision @ state.chain.lead,
        probed_axis=state.full_steps,
        is_clearly_curved=state.is_clearly_curved,
        # One batch is no guide to how the curvature of many changes.
        one_round=batch.represented > 0,
    )


def _damping_left(prior: History, state: DenseState, rows: Scalar) -> Vector:
    """A diagonal holds back correlated parameters for good, unless it fades as rows inform them."""
    size, remembered = len(state.mean), state.rows / rows
    batches = jnp.minimum(state.count, remembered + _FORGOTTEN_WEIGHT * state.count)
    informing = jnp.minimum(prior.batches() / jnp.maximum(remembered, 1), 1)
    rows_for_each = batches.astype(rows.dtype) * informing * jnp.minimum(rows / size, 2)
    return jnp.exp(-jnp.maximum(rows_for_each - _DAMPED_ROWS, 0) / _DAMPING_FADE)


def _curvature_change(posterior: Posterior, state: DenseState, last: Round) -> tuple[Flag, Scalar]:
    """Whether curvature has ever misled, and its squared change over a standard deviation of μ."""
    miss, is_rough = last.curvature_change, posterior.prior.is_doubted | last.curvature.is_doubtful
    is_stand_in = not posterior.objective.loss.has_own_hessian
    is_own = ~is_rough & (not is_stand_in)
    nonconvex = state.nonconvex | last.curvature.was_concave | (is_stand_in & (miss > 0))
    # Step t is about 1/√t of that deviation. Any other Q than the Hessian misses the gradient's
    # change by the same share, however short the step.
    weight = jnp.where(
        is_own,
        jnp.where(nonconvex, _NONCONVEX_CHANGE, 1) * (state.count + 1),
        jnp.where(is_rough, _ROUGH_CHANGE, _STAND_IN_CHANGE),
    )
    # A batch that undoes a clear curvature shows that it has changed, as in a curved valley.
    miss = jnp.where(last.curvature.was_concave & state.is_clearly_curved, 1, miss)
    # The first step starts from anywhere.
    return nonconvex, jnp.where(
        state.count > 0, jnp.minimum(weight.astype(miss.dtype) * miss, 1), 0
    )
