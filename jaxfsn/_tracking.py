"""The tracking filter: the DKF whose latent state is the minimizer itself. Not in the paper."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxfsn import _curvature, _history, _params
from jaxfsn import _linalg as linalg
from jaxfsn._control import all_finite, is_traced, namespace, select
from jaxfsn._display import show_fields
from jaxfsn._history import History
from jaxfsn._linesearch import backtrack, descends
from jaxfsn._objective import Objective

_MAX_ROUNDS = 30
_NOMINAL_ROWS = 256  # in a batch whose size is not given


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

    number: Array
    offset: Array  # from the incoming parameters
    value: Array  # of the batch
    gradient: Array  # of the batch
    history: History  # with the batch's last Q
    whitener: Array  # of the last matrix solved
    stretch: Array  # by which the next Newton step is extended
    length: Array
    repaired: Array
    again: Array


def _minimize_posterior(
    objective: Any,
    f: Array,
    rows: Array,
    prior: History,
    pull: Array,
    count: Array,
    max_rounds: int,
) -> _Round:
    """Minimize rows·h plus the history's quadratic, whose gradient is `pull`.

    One Newton step is usually enough.
    """
    xp = namespace(f)
    origin, hessian_free = objective.point, prior.low_rank is not None
    # Earlier links may have changed the gradient. Tilting h to match makes the search agree.
    tilt = f - objective.gradient()
    # The floor is high for a level too rare for the first batch, or if that batch is small.
    caution = xp.where(count > 0, 1, xp.minimum(1, (len(f) / rows) ** 2))
    magnitude = rows * xp.abs(objective.value)

    def newton_step(last: _Round) -> _Round:
        seed = count * _MAX_ROUNDS + last.number
        q = objective.curvature(origin + last.offset, prior.matrix)
        history = prior.plus(q, rows, seed).with_floor(last.history.floor, caution)
        damping = history.damping()
        system = _curvature.Curvature(
            linalg.add(history.diagonal() if hessian_free else history.matrix, damping),
            lambda v: rows * q.times(v) + prior.times(v) + damping * v,
        )
        prior_gradient = pull + prior.times(last.offset) + damping * last.offset
        gradient = rows * last.gradient + prior_gradient
        step, factor = _curvature.solve(system, -last.stretch * gradient)
        slope, prior_slope = linalg.inner(gradient, step), linalg.inner(prior_gradient, step)
        prior_bend = linalg.inner(step, prior.times(step) + damping * step)

        def attempt(length: Array, _: Array) -> tuple[Array, Any]:
            value, grad = objective.value_and_gradient(origin + last.offset + length * step)
            grad = grad + tilt
            change = rows * (value - last.value + length * linalg.inner(tilt, step))
            change += length * prior_slope + length**2 * prior_bend / 2
            end_slope = rows * linalg.inner(grad, step) + prior_slope + length * prior_bend
            noise = objective.epsilon**0.5 * magnitude
            return descends(change, length, slope, end_slope, noise), (value, grad, end_slope)

        unmoved = last.value, last.gradient, slope
        length, (value, grad, end_slope) = backtrack(
            attempt, unmoved, f.dtype, needed=slope < 0, loop=objective.loop
        )
        # On a quadratic the step ends where the slope is zero. On an exponential, a third of
        # the slope is left however far there is to go, so the steps must grow.
        surprising = (xp.abs(end_slope) > -0.04 * slope) | (length * last.stretch != 1)
        # A separated direction never stops surprising, so give up on gains that are negligible.
        negligible = objective.epsilon * magnitude + objective.epsilon**0.5 * rows * xp.abs(value)
        measurable = (length > 0) & (-slope > negligible)
        return _Round(
            number=last.number + 1,
            offset=last.offset + length * step,
            value=value,
            gradient=grad,
            history=history._replace(
                matrix=linalg.add(history.matrix, factor.indefinite * factor.shift)
            ),
            whitener=factor.whitener,
            stretch=xp.where((end_slope < 0.3 * slope) & (length == 1), 2 * last.stretch, 1),
            length=length,
            repaired=last.repaired | factor.repaired | factor.indefinite,
            again=surprising & measurable & (last.number + 1 < max_rounds),
        )

    one, no, blank = xp.ones((), f.dtype), xp.array(False), xp.zeros_like(f)
    value = objective.value.astype(f.dtype)
    first = _Round(xp.int32(0), blank, value, f, prior, prior.matrix, one, one, no, ~no)
    return objective.loop(lambda last: last.again, newton_step, first)


def _curvature_change(objective: Any, last: _Round, step: Array) -> Array:
    """The squared relative change of Q across one posterior standard deviation, at most 1."""

    def image(point: Array) -> Array:
        product = objective.hessian_times(point, last.offset)
        return linalg.product(last.whitener, product)

    before, after = jax.vmap(image)(jnp.stack([objective.point, objective.point + last.offset]))
    # Step t is about 1/√t of a standard deviation long. The first starts from anywhere.
    change = step * jnp.sum((after - before) ** 2) / jnp.sum(4 * before**2)
    return jnp.where(step > 1, jnp.minimum(jnp.nan_to_num(change), 1), 0)


def initial_state(like: Array, hessian_free: bool) -> TrackingNewtonState:
    """The state before any batch, for parameter vectors such as `like`."""
    xp = namespace(like)
    history = _history.empty(like, hessian_free)
    return TrackingNewtonState(
        count=xp.zeros((), xp.int32),
        mean=xp.zeros_like(like),
        precision=history.matrix,
        low_rank=history.low_rank,
        spread=history.spread,
        floor=history.floor,
        residual=xp.zeros_like(like),
        curvature_change=xp.zeros((), like.dtype),
        rows=xp.zeros((), like.dtype),
        rows_known=xp.array(True),
        step_length=xp.zeros((), like.dtype),
        repaired=xp.array(False),
        skipped=xp.array(False),
    )


def absorb(
    state: TrackingNewtonState,
    objective: Any,
    f: Array,
    rows: Array,
    forgetting: Any,
    max_rounds: int = _MAX_ROUNDS,
) -> tuple[Array, TrackingNewtonState]:
    """Take in one batch. Returns the step from `objective.point` to the new μ, and the state."""
    xp, hessian_free = namespace(f), state.low_rank is not None
    step = state.count.astype(rows.dtype) + 1
    history = History(state.precision, state.low_rank, state.spread, state.floor)
    if forgetting is not None:
        retention = 1 - xp.asarray(forgetting, rows.dtype)
        # The count of batches levels off, so the floor must fade by itself.
        history = history.with_faded_floor(retention)
    elif hessian_free:
        # A diagonal overstates what is known where columns are correlated, so it must always
        # forget; but hardly at all for the coordinates that few batches inform.
        retention = (1 - 1 / step) ** (2.5 * history.batches() / step)
    else:
        retention = (1 - 1 / step) ** (2 * state.curvature_change)

    # Predict: discount the history, and take its gradient at the incoming parameters.
    prior = history.discounted(retention)
    pull = retention * state.residual + prior.times(objective.point - state.mean)
    last = _minimize_posterior(objective, f, rows, prior, pull, state.count, max_rounds)

    adaptive, no = forgetting is None and not hessian_free, xp.array(False)
    change = _curvature_change(objective, last, step) if adaptive else 0
    new = TrackingNewtonState(
        count=state.count + (state.count < np.iinfo(np.int32).max),
        mean=objective.point + last.offset,
        precision=last.history.matrix,
        low_rank=last.history.low_rank,
        spread=last.history.spread,
        floor=last.history.floor,
        # The leak keeps rounding from building up along directions that have no curvature.
        residual=xp.where(last.repaired, 0, -0.9 * last.history.damping() * last.offset),
        curvature_change=0.7 * state.curvature_change + 0.3 * change,
        rows=retention.mean() * state.rows + rows,
        rows_known=state.rows_known,
        step_length=last.length,
        repaired=last.repaired,
        skipped=no,
    )
    usable = all_finite(objective.value, new) & (rows > 0)
    unchanged = state._replace(step_length=xp.zeros_like(rows), repaired=no, skipped=~no)
    return xp.where(usable, last.offset, 0), select(usable, new, unchanged)


def scale_by_tracking_newton(
    hessian_free: bool = False,
    *,
    forgetting: float | None = None,
    max_dense: int = _params.MAX_DENSE,
) -> optax.GradientTransformationExtraArgs:
    """Turn the batch gradient into θ − μ, where μ is the filtered minimizer. Negate it to descend.

    The arguments are those of `tracking_newton`. The filter keeps its own μ, so if later links
    shorten the step, the parameters follow μ with a lag and no information is lost.
    """
    if forgetting is not None:
        _params.check_range("forgetting", forgetting, lambda r: 0 <= r < 1, "in [0, 1)")

    def init(params: Any) -> TrackingNewtonState:
        size, dtype = _params.layout(params)
        if not hessian_free:
            _params.check_dense(size, dtype, max_dense)
        return initial_state(jnp.zeros(size, dtype), hessian_free)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        objective = Objective(params, **extra)
        batch_size = extra.get("batch_size")
        if batch_size is not None:
            _params.check_range("batch_size", batch_size, lambda m: m > 0, "positive")
        rows = jnp.asarray(_NOMINAL_ROWS if batch_size is None else batch_size, objective.dtype)
        step, state = absorb(state, objective, objective.ravel(updates), rows, forgetting)
        rows_known = state.rows_known & (batch_size is not None)
        return objective.unravel(-step), state._replace(rows_known=rows_known)

    return optax.GradientTransformationExtraArgs(init, update)


def tracking_newton(
    hessian_free: bool = False,
    *,
    forgetting: float | None = None,
    max_dense: int = _params.MAX_DENSE,
) -> optax.GradientTransformationExtraArgs:
    """Filter the minimizer itself: one pass, no tuning, and no dependence on units.

    A batch of m rows observes the minimizer as N(θ − Q⁻¹f, (mQ)⁻¹), so eq. 10 becomes

        Λ_t = ρ_t Λ_{t−1} + m Q_t,        θ_t = θ_{t−1} − Λ_t⁻¹ m f_t,

    with damping, a line search and re-linearization as safeguards. It is a relative of recursive
    least squares and of Newton's method with Hessian averaging, and is not in Burkhart's paper.

    Pass `batch_size=m` to `update` if batches differ in size, or to use `tracked_covariance`;
    `run` does so.

    >>> import jax.numpy as jnp, jaxfsn
    >>> loss_fn = lambda p, batch: jnp.mean((p - batch) ** 2) / 2
    >>> path = jaxfsn.run(jaxfsn.tracking_newton(), loss_fn, 0.0, jnp.arange(100.0).reshape(20, 5))
    >>> print(f"{path.params[-1]:.2f} {jaxfsn.tracked_covariance(path.state)[0, 0]:.2f}")
    49.50 0.01

    Args:
        hessian_free: use only Hessian-vector products, with memory linear in d.
        forgetting: the share 1 − ρ of the history dropped at each step, for a drifting stream:
            the memory is about 1/forgetting batches. By default the filter forgets only while the
            curvature is still changing.
        max_dense: the most parameters for which a d × d matrix is allowed.
    """
    return optax.chain(
        scale_by_tracking_newton(hessian_free, forgetting=forgetting, max_dense=max_dense),
        optax.scale(-1.0),
    )


def tracked_covariance(state: Any) -> Array:
    """Σ = Λ⁻¹ from any optax state that holds one `tracking_newton`, in `ravel_pytree` order.

    If the loss is a negative log-likelihood and each row was seen once, this estimates the
    covariance of the parameters. A parameter that no row has touched gets infinite variance.
    Under jit, the result is NaN if some update was not given `batch_size`.
    """
    tracker = optax.tree.get(state, TrackingNewtonState.__name__)
    tracker = state if isinstance(state, TrackingNewtonState) else tracker
    if tracker is None:
        raise ValueError("This state holds no tracking_newton.")
    if not is_traced(tracker.rows_known) and not tracker.rows_known:
        raise ValueError("The covariance needs row counts: pass batch_size= to every update.")
    if tracker.low_rank is not None:
        raise ValueError("A Hessian-free state holds too little of Λ for a covariance.")
    unseen = jnp.where(linalg.diagonal(tracker.precision) > 0, 0, jnp.inf)
    variance = linalg.add(linalg.invert(linalg.factor(tracker.precision).whitener), unseen)
    return jnp.where(tracker.rows_known, variance, jnp.nan)
