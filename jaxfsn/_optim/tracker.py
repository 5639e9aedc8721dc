"""The tracking filter's state, and how it takes in a batch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._core.backend import all_finite, namespace, select, when
from jaxfsn._core.display import show_fields
from jaxfsn._core.types import Scalar, Vector
from jaxfsn._linalg.operator import Curved
from jaxfsn._optim.history import History, Place
from jaxfsn._optim.posterior import BatchLoss, Posterior, Round
from jaxfsn._optim.recovery import Smoothed, minimize_from_afar

_RESIDUAL_KEPT = 0.9  # the leak keeps rounding from building up where there is no curvature
_CHANGE_MEMORY = 0.7  # one batch's change of curvature is noisy, so about three are averaged


class TrackingNewtonState(NamedTuple):
    """State of `scale_by_tracking_newton`. Vectors are in `ravel_pytree` order."""

    count: Array  # type: ignore[assignment]
    """Batches used so far."""
    mean: Array
    """μ, the estimate of the minimizer."""
    precision: Array
    """Λ = Σ⁻¹, the discounted sum of the rows' Hessians. If Hessian-free, its diagonal part."""
    low_rank: Array | None
    """U, if Hessian-free: Λ = diag(precision) + UᵀU."""
    spread: Array
    """The root sum of squares of the batches' contributions to Λ's diagonal."""
    floor: Array
    """A lower bound on the damping, set when each coordinate is first seen."""
    residual: Array
    """The history's gradient at μ: the pull that damping held back in the last step."""
    curvature_change: Array
    """In [0, 1]: how much the curvature still varies over the range in which μ may lie."""
    rows: Array
    """The number of rows behind Λ, after discounting."""
    rows_known: Array
    """Whether every update was told its `batch_size`, so that Λ has its true scale."""
    step_length: Array
    """λ of the last line search."""
    repaired: Array
    """Whether the last matrix was singular or indefinite, and was shifted."""
    skipped: Array
    """Whether the last batch was not finite, and was passed over."""

    def __repr__(self) -> str:
        return show_fields(self)


def initial_state(kind: type[History], like: Vector) -> TrackingNewtonState:
    """The state before any batch, for parameter vectors such as `like`."""
    xp = namespace(like)
    precision, low_rank = kind.empty(like)
    return TrackingNewtonState(
        count=xp.zeros((), xp.int32),
        mean=xp.zeros_like(like),
        precision=precision,
        low_rank=low_rank,
        spread=xp.zeros_like(like),
        floor=xp.zeros_like(like),
        residual=xp.zeros_like(like),
        curvature_change=xp.zeros((), like.dtype),
        rows=xp.zeros((), like.dtype),
        rows_known=xp.array(True),
        step_length=xp.zeros((), like.dtype),
        repaired=xp.array(False),
        skipped=xp.array(False),
    )


def _curvature_change(objective: BatchLoss, last: Round, t: Scalar) -> Array:
    """The squared relative change of Q across one posterior standard deviation, at most 1."""

    def image(point: Array) -> Array:
        return last.factor.whiten(objective.hessian_map(point)(last.offset))

    before, after = jax.vmap(image)(jnp.stack([objective.point, objective.point + last.offset]))
    # Step t is about 1/√t of a standard deviation long. The first starts from anywhere.
    change = t * jnp.sum((after - before) ** 2) / jnp.sum(4 * before**2)
    return jnp.where(t > 1, jnp.minimum(jnp.nan_to_num(change), 1), 0)


def _begin_at_mean(posterior: Posterior, f: Vector, state: TrackingNewtonState) -> Round:
    """The first round. Where the parameters lag behind μ, the minimum is nearer to μ."""
    objective = posterior.objective
    lag = state.mean - objective.point

    def at_mean(here: tuple) -> tuple:
        value, gradient = objective.value_and_gradient(state.mean)
        return select(all_finite(value, gradient), (lag, value, gradient + posterior.tilt), here)

    here = namespace(f).zeros_like(f), objective.value.astype(f.dtype), f
    return posterior.begin(*when((state.count > 0) & lag.any(), at_mean, here))


def absorb(
    kind: type[History],
    state: TrackingNewtonState,
    objective: BatchLoss,
    f: Vector,
    rows: Scalar,
    forgetting: Scalar | float | None,
    single_round: bool = False,
) -> tuple[Array, TrackingNewtonState]:
    """Take in one batch. Returns the step from `objective.point` to the new μ, and the state."""
    xp, t = namespace(f), state.count.astype(rows.dtype) + 1
    history = kind.load(state.precision, state.low_rank, state.spread, state.floor)
    if forgetting is None:
        power = history.forgetting_power(t, state.curvature_change)
        retention = xp.exp(power * xp.log1p(-1 / xp.maximum(t, 2)))
    else:
        retention = 1 - xp.asarray(forgetting, rows.dtype)
        # The count of batches levels off, so the floor must fade by itself.
        history = history.with_faded_floor(retention)

    careful, no = kind.exact and not single_round, xp.array(False)
    curvature: Curved = objective
    blind = no
    if careful:
        curvature = smoothed = Smoothed.of(objective, f, history, state.rows)
        blind, retention = smoothed.blind, retention * smoothed.trust
        history = history.with_faded_floor(smoothed.trust)

    # Predict: discount the history, and take its gradient at the incoming parameters.
    prior = history.discounted(retention)
    pull = retention * state.residual + prior.operator.times(objective.point - state.mean)
    # The floor is high for a level too rare for the first batch, or if that batch is small.
    caution = xp.where(state.count > 0, 1, xp.minimum(1, (len(f) / rows) ** 2))
    tilt = f - objective.gradient()
    place = Place(state.count, rows, retention.mean() * state.rows)
    max_rounds = 1 if single_round else history.max_rounds(place)
    posterior = Posterior(objective, curvature, tilt, place, prior, pull, caution, max_rounds)
    first = _begin_at_mean(posterior, f, state)
    if careful:
        last = minimize_from_afar(posterior, first, (state.count == 0) & (rows > 2 * len(f)))
    else:
        last = posterior.minimize(first)

    adaptive = forgetting is None and kind.exact
    change = xp.where(blind, 1, _curvature_change(objective, last, t)) if adaptive else 0
    precision, low_rank = last.history.arrays()
    held_back = last.history.damping() * (last.anchor - last.offset)
    new = TrackingNewtonState(
        count=state.count + (state.count < np.iinfo(np.int32).max),
        mean=objective.point + last.offset,
        precision=precision,
        low_rank=low_rank,
        spread=last.history.diagonal_norm,
        floor=last.history.floor,
        residual=xp.where(last.repaired, 0, _RESIDUAL_KEPT * held_back),
        curvature_change=_CHANGE_MEMORY * state.curvature_change + (1 - _CHANGE_MEMORY) * change,
        rows=place.earlier_rows + rows,
        rows_known=state.rows_known,
        step_length=last.length,
        repaired=last.repaired,
        skipped=no,
    )
    usable = all_finite(objective.value, new) & (rows > 0)
    unchanged = state._replace(step_length=xp.zeros_like(rows), repaired=no, skipped=~no)
    return xp.where(usable, last.offset, 0), select(usable, new, unchanged)
