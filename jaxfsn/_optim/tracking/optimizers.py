"""`adaptive_newton` and `tracking_newton` as optax transformations. Neither is in the paper."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from jaxfsn._core import checks
from jaxfsn._core.types import Bounds, Count, OptState, Scalar, Vector
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking.forms import DENSE, HESSIAN_FREE, FilterForm, form_of
from jaxfsn._optim.tracking.states import (
    AdaptiveNewtonState,
    TrackingNewtonState,
)
from jaxfsn._optim.transformation import transformation

_NOMINAL_ROWS = 256  # for `tracking_newton` with no batch size; only its first damping needs it


def _init(
    initial_state: Callable[[FilterForm, Vector], OptState], hessian_free: bool, max_dense: int
) -> Callable[[int, np.dtype], OptState]:
    def init(size: int, dtype: np.dtype) -> OptState:
        if hessian_free:
            return initial_state(HESSIAN_FREE, jnp.zeros(size, dtype))
        checks.check_dense(size, dtype, max_dense)
        return initial_state(DENSE, jnp.zeros(size, dtype))

    return init


def _batch_size(keywords: dict[str, Any]) -> Count | None:
    if (batch_size := keywords.get("batch_size")) is not None:
        checks.check_range("batch_size", batch_size, lambda m: m > 0, "positive")
    return batch_size


def _adaptive_update(
    objective: Objective, f: Vector, state: AdaptiveNewtonState, batch_size: Count | None
) -> tuple[Vector, AdaptiveNewtonState]:
    rows = jnp.asarray(1 if batch_size is None else batch_size, f.dtype)
    adaptive_step = form_of(state).adaptive_step
    if objective.box is None:
        step, state = adaptive_step(objective, f, state, rows)
        return -step, state
    inside, f = objective.moved_inside(f)
    _, state = adaptive_step(inside, f, state, rows)
    return objective.point - jnp.where(state.skipped, inside.point, state.mean), state


def scale_by_adaptive_newton(
    hessian_free: bool = False, *, bounds: Bounds | None = None, max_dense: int = checks.MAX_DENSE
) -> optax.GradientTransformationExtraArgs:
    """Turn the batch gradient into θ − μ, where μ is the filtered minimizer. Negate it to descend.

    The arguments are those of `adaptive_newton`. The filter keeps its own μ, so if later links
    shorten the step, the parameters follow μ with a lag and no information is lost.
    """
    init = _init(FilterForm.adaptive_state, hessian_free, max_dense)
    return transformation(init, _adaptive_update, lambda keywords: (_batch_size(keywords),), bounds)


def adaptive_newton(
    hessian_free: bool = False, *, bounds: Bounds | None = None, max_dense: int = checks.MAX_DENSE
) -> optax.GradientTransformationExtraArgs:
    """A Newton filter that checks its own innovations. There is nothing to tune.

    It averages what all batches say about the minimizer, and so approaches the statistical limit.
    When the gradients keep pointing one way, it raises an alarm and forgets, so it recovers from
    a far start and follows an optimum that moves. Once it has settled, most steps reuse the stored
    curvature and cost little more than their gradient.

    Pass `batch_size=m` to `update` if you know it, and always if batches differ in size; `run`
    does so. `tracked_health` says whether it has settled. The loss may have kinks or be a
    surrogate, if its samples are drawn inside `value_fn`.

    Examples:
        >>> import jax.numpy as jnp, jaxfsn
        >>> loss_fn = lambda p, batch: jnp.mean((p - batch) ** 2)
        >>> batches = jnp.repeat(jnp.array([[1.0], [5.0]]), 200, axis=0)  # the optimum jumps
        >>> path = jaxfsn.run(jaxfsn.adaptive_newton(), loss_fn, 0.0, batches)
        >>> print(f"{path.params[199]:.2f} {path.params[-1]:.2f} {path.state[0].alarms > 0}")
        1.00 5.00 True

    Args:
        hessian_free: use only Hessian-vector products, with memory linear in d. Every step then
            takes new curvature.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree prefix of the parameters.
            `update` never calls `value_fn` outside them, and moves a start outside to the inside.
            While a parameter is at a bound, every step takes new curvature.
        max_dense: the most parameters for which a d × d matrix is allowed.

    Returns:
        An optax optimizer whose `update` takes `value_fn`.

    Raises:
        ValueError: in `init`, if the bounds are invalid or the parameters exceed `max_dense`.
    """
    return optax.chain(
        scale_by_adaptive_newton(hessian_free, bounds=bounds, max_dense=max_dense),
        optax.scale(-1.0),
    )


def _tracking_update(
    objective: Objective,
    f: Vector,
    state: TrackingNewtonState,
    forgetting: Scalar | None,
    batch_size: Count | None,
) -> tuple[Vector, TrackingNewtonState]:
    rows = jnp.asarray(_NOMINAL_ROWS if batch_size is None else batch_size, f.dtype)
    step, state = form_of(state).tracking_step(objective, f, state, rows, forgetting)
    return -step, state._replace(rows_known=state.rows_known & (batch_size is not None))


def scale_by_tracking_newton(
    hessian_free: bool = False,
    *,
    forgetting: float | None = None,
    max_dense: int = checks.MAX_DENSE,
) -> optax.GradientTransformationExtraArgs:
    """Turn the batch gradient into θ − μ, where μ is the filtered minimizer. Negate it to descend.

    The arguments are those of `tracking_newton`. The filter keeps its own μ, so if later links
    shorten the step, the parameters follow μ with a lag and no information is lost.
    """
    if forgetting is not None:
        checks.check_range("forgetting", forgetting, lambda r: 0 <= r < 1, "in [0, 1)")
    init = _init(FilterForm.tracking_state, hessian_free, max_dense)
    return transformation(
        init, _tracking_update, lambda keywords: (forgetting, _batch_size(keywords))
    )


def tracking_newton(
    hessian_free: bool = False,
    *,
    forgetting: float | None = None,
    max_dense: int = checks.MAX_DENSE,
) -> optax.GradientTransformationExtraArgs:
    """Filter the minimizer itself: one pass and no tuning. The dense form is free of units too.

    A batch of m rows observes the minimizer as N(θ − Q⁻¹f, (mQ)⁻¹), so eq. 10 becomes

        Λ_t = ρ_t Λ_{t−1} + m Q_t,        θ_t = θ_{t−1} − Λ_t⁻¹ m f_t,

    with damping, a line search and re-linearization as safeguards. It is a relative of recursive
    least squares and of Newton's method with Hessian averaging, and is not in Burkhart's paper.
    It trusts its history, and so can freeze after a far start: `adaptive_newton` does not.

    Pass `batch_size=m` to `update` if batches differ in size, or to use `tracked_covariance`;
    `run` does so.

    Examples:
        >>> import jax.numpy as jnp, jaxfsn
        >>> loss_fn = lambda p, batch: jnp.mean((p - batch) ** 2) / 2
        >>> batches = jnp.arange(100.0).reshape(20, 5)
        >>> path = jaxfsn.run(jaxfsn.tracking_newton(), loss_fn, 0.0, batches)
        >>> print(f"{path.params[-1]:.2f} {jaxfsn.tracked_covariance(path.state)[0, 0]:.2f}")
        49.50 0.01

    Args:
        hessian_free: use only Hessian-vector products, with memory linear in d.
        forgetting: the share 1 − ρ of the history dropped at each step, for a drifting stream:
            the memory is about 1/forgetting batches. By default the filter forgets only while the
            curvature is still changing.
        max_dense: the most parameters for which a d × d matrix is allowed.

    Returns:
        An optax optimizer whose `update` takes `value_fn`.

    Raises:
        ValueError: if a setting is out of range or, in `init`, the parameters exceed `max_dense`.
    """
    return optax.chain(
        scale_by_tracking_newton(hessian_free, forgetting=forgetting, max_dense=max_dense),
        optax.scale(-1.0),
    )
