"""One step of the tracking filter: minimize a batch's loss plus the history's quadratic."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._core.backend import all_finite, loop_for, namespace, select
from jaxfsn._core.display import show_fields
from jaxfsn._core.types import Count, Flag, Scalar, Vector
from jaxfsn._linalg.operator import Curved, Factor
from jaxfsn._linalg.products import inner
from jaxfsn._optim.history import History
from jaxfsn._optim.linesearch import backtrack, descends

_MAX_ROUNDS = 30  # Newton steps on one batch; with doubling lengths, enough for any exponential
_SLOPE_LEFT = 0.04  # a step that leaves more of the slope than this was not on a quadratic
_STEEP_END = 0.3  # on an exponential, a Newton step leaves 1/e of the slope however far it goes
_RESIDUAL_KEPT = 0.9  # the leak keeps rounding from building up where there is no curvature
_CHANGE_MEMORY = 0.7  # one batch's change of curvature is noisy, so about three are averaged


class BatchLoss(Curved, Protocol):
    """The mean loss h of a batch, at and around the incoming parameters."""

    point: Vector
    value: Scalar
    epsilon: float

    def gradient(self) -> Vector: ...
    def value_and_gradient(self, point: Vector) -> tuple[Scalar, Vector]: ...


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


class _Round(NamedTuple):
    """Progress in minimizing one step's posterior."""

    number: Count
    offset: Vector  # from the incoming parameters
    value: Scalar  # of the batch
    gradient: Vector  # of the batch
    history: History  # with the batch's last Q
    factor: Factor  # of the last matrix solved
    stretch: Scalar  # by which the next Newton step is extended
    length: Scalar
    repaired: Flag
    again: Flag


def _minimize_posterior(
    objective: BatchLoss,
    f: Vector,
    rows: Scalar,
    prior: History,
    pull: Vector,
    count: Count,
    max_rounds: int,
) -> _Round:
    """Minimize rows·h plus the history's quadratic, whose gradient is `pull`.

    One Newton step is usually enough.
    """
    xp = namespace(f)
    origin = objective.point
    # Earlier links may have changed the gradient. Tilting h to match makes the search agree.
    tilt = f - objective.gradient()
    # The floor is high for a level too rare for the first batch, or if that batch is small.
    caution = xp.where(count > 0, 1, xp.minimum(1, (len(f) / rows) ** 2))
    magnitude = rows * xp.abs(objective.value)

    def newton_step(last: _Round) -> _Round:
        seed = count * _MAX_ROUNDS + last.number
        history, exact = prior.plus(objective, origin + last.offset, rows, seed)
        history = history.with_floor(last.history.floor, caution)
        damping = history.damping()
        prior_gradient = pull + prior.operator.times(last.offset) + damping * last.offset
        gradient = rows * last.gradient + prior_gradient
        step, factor = exact.shifted(damping).solve(-last.stretch * gradient)
        slope, prior_slope = inner(gradient, step), inner(prior_gradient, step)
        prior_bend = inner(step, prior.operator.times(step) + damping * step)

        def attempt(length: Array, _: Array) -> tuple[Array, Any]:
            value, grad = objective.value_and_gradient(origin + last.offset + length * step)
            grad = grad + tilt
            change = rows * (value - last.value + length * inner(tilt, step))
            change += length * prior_slope + length**2 * prior_bend / 2
            end_slope = rows * inner(grad, step) + prior_slope + length * prior_bend
            noise = objective.epsilon**0.5 * magnitude
            return descends(change, length, slope, end_slope, noise), (value, grad, end_slope)

        unmoved = last.value, last.gradient, slope
        length, (value, grad, end_slope) = backtrack(attempt, unmoved, f, slope < 0)
        length = xp.where(slope < 0, length, 1)
        surprising = (xp.abs(end_slope) > -_SLOPE_LEFT * slope) | (length * last.stretch != 1)
        # A separated direction never stops surprising, so give up on gains that are negligible.
        negligible = objective.epsilon * magnitude + objective.epsilon**0.5 * rows * xp.abs(value)
        measurable = (length > 0) & (-slope > negligible)
        return _Round(
            number=last.number + 1,
            offset=last.offset + length * step,
            value=value,
            gradient=grad,
            history=history.shifted(factor.indefinite * factor.shift),
            factor=factor,
            stretch=xp.where((end_slope < _STEEP_END * slope) & (length == 1), 2 * last.stretch, 1),
            length=length,
            repaired=last.repaired | factor.repaired | factor.indefinite,
            again=surprising & measurable & (last.number + 1 < max_rounds),
        )

    one, no, blank = xp.ones((), f.dtype), xp.array(False), xp.zeros_like(f)
    value = objective.value.astype(f.dtype)
    first = _Round(xp.int32(0), blank, value, f, prior, prior.blank_factor(), one, one, no, ~no)
    return loop_for(f)(lambda last: last.again, newton_step, first)


def _curvature_change(objective: BatchLoss, last: _Round, t: Scalar) -> Array:
    """The squared relative change of Q across one posterior standard deviation, at most 1."""

    def image(point: Array) -> Array:
        return last.factor.whiten(objective.hessian_map(point)(last.offset))

    before, after = jax.vmap(image)(jnp.stack([objective.point, objective.point + last.offset]))
    # Step t is about 1/√t of a standard deviation long. The first starts from anywhere.
    change = t * jnp.sum((after - before) ** 2) / jnp.sum(4 * before**2)
    return jnp.where(t > 1, jnp.minimum(jnp.nan_to_num(change), 1), 0)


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


def absorb(
    kind: type[History],
    state: TrackingNewtonState,
    objective: BatchLoss,
    f: Vector,
    rows: Scalar,
    forgetting: float | None,
    max_rounds: int = _MAX_ROUNDS,
) -> tuple[Array, TrackingNewtonState]:
    """Take in one batch. Returns the step from `objective.point` to the new μ, and the state."""
    xp, t = namespace(f), state.count.astype(rows.dtype) + 1
    history = kind.load(state.precision, state.low_rank, state.spread, state.floor)
    if forgetting is None:
        retention = (1 - 1 / t) ** history.forgetting_power(t, state.curvature_change)
    else:
        retention = 1 - xp.asarray(forgetting, rows.dtype)
        # The count of batches levels off, so the floor must fade by itself.
        history = history.with_faded_floor(retention)

    # Predict: discount the history, and take its gradient at the incoming parameters.
    prior = history.discounted(retention)
    pull = retention * state.residual + prior.operator.times(objective.point - state.mean)
    last = _minimize_posterior(objective, f, rows, prior, pull, state.count, max_rounds)

    adaptive, no = forgetting is None and kind.adaptive, xp.array(False)
    change = _curvature_change(objective, last, t) if adaptive else 0
    precision, low_rank = last.history.arrays()
    new = TrackingNewtonState(
        count=state.count + (state.count < np.iinfo(np.int32).max),
        mean=objective.point + last.offset,
        precision=precision,
        low_rank=low_rank,
        spread=last.history.diagonal_norm,
        floor=last.history.floor,
        residual=xp.where(last.repaired, 0, -_RESIDUAL_KEPT * last.history.damping() * last.offset),
        curvature_change=_CHANGE_MEMORY * state.curvature_change + (1 - _CHANGE_MEMORY) * change,
        rows=retention.mean() * state.rows + rows,
        rows_known=state.rows_known,
        step_length=last.length,
        repaired=last.repaired,
        skipped=no,
    )
    usable = all_finite(objective.value, new) & (rows > 0)
    unchanged = state._replace(step_length=xp.zeros_like(rows), repaired=no, skipped=~no)
    return xp.where(usable, last.offset, 0), select(usable, new, unchanged)
