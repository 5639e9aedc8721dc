"""One step of the dense form: observe, check, update, step.

A batch of m rows, with gradient f and Hessian Q at θ, observes the minimizer as
N(θ − Q⁻¹f, (mQ)⁻¹). The paper's eq. 10 for the belief N(μ, Λ⁻¹) is then

    Λ ← ρΛ + mQ,        μ ← μ − Λ⁻¹ m f,

where ρ is the share of the history that is kept. Most steps reuse the stored curvature for Q.
"""

import jax.numpy as jnp

from jaxfsn._core.backend import select
from jaxfsn._core.bounds import masked, moved
from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._linalg.products import diagonal, inner, positive_scale, product
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking import noise
from jaxfsn._optim.tracking.chain import Chain
from jaxfsn._optim.tracking.dense_state import DenseState
from jaxfsn._optim.tracking.full_step import Observation, Step, full_step
from jaxfsn._optim.tracking.state import Setting, incremented
from jaxfsn._sweeps.branching import only_if

_SETTLED = 100  # batches remembered; with fewer, a step is too long to take on trust
_NOISY_SIGNS = 0.8  # the mean sign of the traces is less if one Hessian in ten is concave
_CHEAP_SHARE = 1 / 32  # of the remembered rows, at most, have not had their curvature measured
_FIRST_HESSIANS = 200  # that are taken whatever they cost
_FEW = 16  # parameters, up to which every step may take one; the cost grows as their square
_RAREST = 1 / 64  # of the steps may take one, however many parameters there are


def dense_step(
    objective: Objective, f: Vector, state: DenseState, rows: Scalar, setting: Setting
) -> tuple[Vector, DenseState]:
    """Take in a batch of `rows`. Returns the update of θ, and the new state."""
    # Observe the gradient at μ, which differs from θ if a later link has changed the step.
    chain = state.chain.at(objective.point, objective.epsilon, state.count)
    chain, _ = chain.watching(objective, f, state.count)
    lag = product(state.precision, chain.lead) / jnp.maximum(state.measured_rows, 1e-30)
    chain = _unless_paused(chain, state, lag)
    innovation = state.innovation(f + lag)

    # Check: if the belief is right, the recent gradients cancel.
    alarm = state.innovations.point_one_way(state.nonconvex)

    # Update: with the stored curvature if that will do, and otherwise with this batch's.
    seen = state._replace(chain=chain)
    batch = Observation(objective, f, rows, innovation, alarm, state.chain.point, 0 * rows)
    if setting.pools:
        step = full_step(batch, seen, setting)
    else:
        step = _cheap_or_full_step(batch, seen, f + lag, setting)

    # Step, unless the batch was empty or not finite.
    used = step.used & (rows > 0)
    new, batches = step.state, step.state.rows / rows
    innovations = state.innovations.discounted(_kept_of_the_sums(state, step))
    gradient_noise = noise.including(new, step.retention, rows)
    new = new._replace(
        count=incremented(state.count, used),
        mean=jnp.where(used, moved(objective.box, objective.point, new.chain.lead), state.mean),
        chain=select(used, new.chain, state.chain),
        innovations=select(
            used, innovations.including(step.innovation, batches), state.innovations
        ),
        gradient_noise=jnp.where(used, gradient_noise, state.gradient_noise),
    )
    # A parameter that is held is still asked to go downhill, so that a release shows.
    asked = -new.residual / positive_scale(diagonal(new.precision))
    return jnp.where(used, jnp.where(chain.held, asked, new.chain.lead), 0), new


def _kept_of_the_sums(state: DenseState, step: Step) -> Scalar:
    """An alarm rings on until little history is left, and a few noisy Hessians are no guide.

    So where they are noisy, the check's sums lose what a long history loses. A false alarm then
    soon ends, and a true one is raised again by the batches that follow.
    """
    signs, signed = state.curvature_signs
    is_at_stake = (signs < _NOISY_SIGNS * signed) & (state.innovations.batches > _SETTLED)
    return jnp.where(is_at_stake | (step.retention == 0), step.retention, 1)


def _unless_paused(chain: Chain, state: DenseState, lag: Vector) -> Chain:
    """At the end of a schedule, rounding swallows the steps. That holds nothing back."""
    is_near = inner(chain.lead, lag) * state.innovations.batches < state.innovations.mean_square
    return chain._replace(held=chain.held & (state.chain.held | ~is_near))


def _cheap_or_full_step(
    batch: Observation, state: DenseState, gradient: Vector, setting: Setting
) -> Step:
    objective, f, rows = batch.objective, batch.gradient, batch.rows
    square, most = jnp.sum(batch.innovation**2), state.innovations.surprising_square()
    # Where no Hessian can be afforded, a surprise is taken at no more than its plausible length.
    trust = jnp.sqrt(jnp.where(square > most, most / square, 1))
    cheap = _cheap_step(batch, state, gradient, trust)

    is_due = (state.rows < _SETTLED * rows) | (state.cheap_rows >= _CHEAP_SHARE * state.rows)
    is_surprise = (square > most) | ((f != 0) & (state.floor == 0)).any()
    share = min(max((_FEW / len(f)) ** 2, _RAREST), 1)
    is_affordable = state.full_steps < _FIRST_HESSIANS + share * state.count
    is_needed = _has_other_free_parameters(objective, cheap.state)
    is_needed |= ~jnp.isfinite(square + objective.value)
    # A Hessian taken on schedule is a fair sample of those that the cheap steps left out.
    represented = jnp.where(is_due & ~is_surprise & ~is_needed, state.cheap_rows, 0)
    return only_if(
        is_needed | (is_affordable & (is_due | is_surprise | batch.alarm)),
        full_step,
        (batch._replace(represented=represented), state, setting),
        otherwise=cheap,
    )


def _cheap_step(batch: Observation, state: DenseState, gradient: Vector, trust: Scalar) -> Step:
    """μ ← μ − WᵀW g / (N + 1), for the gradient g at μ and N batches remembered."""
    used = batch.gradient.any()
    rows, innovation = used * batch.rows, trust * batch.innovation
    share = rows / jnp.maximum(state.rows + rows, 1e-30)
    step = -share * inner(state.whitener, innovation)
    growth = (state.rows + rows) / jnp.maximum(state.measured_rows, 1e-30)
    pressing = rows * gradient + growth * product(state.precision, step)
    new = state._replace(
        rows=state.rows + rows,
        cheap_rows=state.cheap_rows + rows,
        chain=state.chain._replace(lead=state.chain.lead + step),
        residual=state.residual + masked(~state.free, pressing),
        last_gradient=batch.gradient,
        step_length=used.astype(rows.dtype),
        repaired=jnp.array(False),
        skipped=jnp.array(False),
    )
    return Step(new, innovation, jnp.ones_like(rows), used)


def _has_other_free_parameters(objective: Objective, state: DenseState) -> Flag:
    """Whether the parameters that may move are not those that the whitener moves."""
    free = ~state.chain.held
    if box := objective.box:
        mean = moved(box, objective.point, state.chain.lead)
        free &= jnp.where(state.free, box.interior(mean), box.free(mean, state.residual))
    return ((free != (diagonal(state.whitener) != 0)) | (free != state.free)).any()
