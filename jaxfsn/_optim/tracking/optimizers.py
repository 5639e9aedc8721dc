"""`adaptive_newton` and `tracking_newton` as optax transformations. Neither is in the paper."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from jaxfsn._core import checks
from jaxfsn._core.backend import is_traced
from jaxfsn._core.bounds import moved
from jaxfsn._core.types import Bounds, Count, Scalar, Vector
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking.dense import dense_step
from jaxfsn._optim.tracking.dense_state import DenseState
from jaxfsn._optim.tracking.large import LargeState, large_step
from jaxfsn._optim.tracking.state import FilterState, Setting
from jaxfsn._optim.transformation import transformation

_MOST_DENSE = 128  # parameters, by default; beyond, the large form gets further in the same time
_NOMINAL_ROWS = 256  # for `tracking_newton` with no batch size; only its first damping needs it


def initial_state(like: Vector, is_dense: bool) -> FilterState:
    return DenseState.initial(like) if is_dense else LargeState.initial(like)


def filter_step(
    objective: Objective, f: Vector, state: FilterState, rows: Scalar, setting: Setting
) -> tuple[Vector, FilterState]:
    """The update of θ and the new state, in the form of the state, which may have been loaded."""
    if isinstance(state, DenseState):
        return dense_step(objective, f, state, rows, setting)
    assert isinstance(state, LargeState)
    return large_step(objective, f, state, rows, setting)


def _update(
    objective: Objective, f: Vector, state: FilterState, setting: Setting, batch_size: Count
) -> tuple[Vector, FilterState]:
    rows = jnp.asarray(batch_size, f.dtype)
    if objective.box is None:
        step, state = filter_step(objective, f, state, rows, setting)
        return -step, state
    inside, f = objective.moved_inside(f)
    step, state = filter_step(inside, f, state, rows, setting)
    return objective.point - moved(objective.box, inside.point, step), state


def _scale_by_filter(
    setting: Setting, hessian_free: bool | None, bounds: Bounds | None, max_dense: int
) -> optax.GradientTransformationExtraArgs:
    def init(size: int, dtype: np.dtype) -> FilterState:
        most = _MOST_DENSE if is_traced(max_dense) else min(_MOST_DENSE, max_dense)
        is_dense = size <= most if hessian_free is None else not hessian_free
        if is_dense:
            checks.check_dense(size, dtype, max_dense)
        return initial_state(jnp.zeros(size, dtype), is_dense)

    def settings(keywords: dict[str, Any], _: FilterState) -> tuple[Setting, Count | int]:
        if (batch_size := keywords.get("batch_size")) is None:
            return setting, _NOMINAL_ROWS if setting.pools else 1
        checks.check_range("batch_size", batch_size, lambda m: m >= 0, "at least 0")
        return setting, batch_size

    return transformation(init, _update, settings, bounds)


def scale_by_adaptive_newton(
    hessian_free: bool | None = None,
    *,
    bounds: Bounds | None = None,
    max_dense: int = checks.MAX_DENSE,
) -> optax.GradientTransformationExtraArgs:
    """Turn the batch gradient into θ − μ, where μ is the filtered minimizer. Negate it to descend.

    The arguments are those of `adaptive_newton`. The filter keeps its own μ, so if later links
    shorten the step, the parameters follow μ with a lag and no information is lost.
    """
    return _scale_by_filter(Setting(), hessian_free, bounds, max_dense)


def adaptive_newton(
    hessian_free: bool | None = None,
    *,
    bounds: Bounds | None = None,
    max_dense: int = checks.MAX_DENSE,
) -> optax.GradientTransformationExtraArgs:
    """A Newton filter that checks its own innovations. There is nothing to tune.

    It averages what all batches say about the minimizer, and so approaches the statistical limit.
    With N batches remembered, whose mean Hessian is H, a batch's gradient f gives

        μ ← μ − H⁻¹f / N.

    The dense form stores H, and takes a new Hessian only now and then. The large form finds the
    same step on average, by a running descent with a diagonal gain (Bach and Moulines,
    arXiv:1306.2119), for one more gradient on some of the batches. When the gradients keep pointing
    one way, either raises an alarm and lowers N, so it recovers from a far start and follows an
    optimum that moves.

    Pass `batch_size=m` to `update` if you know it, and always if batches differ in size; `run`
    does so. `tracked_health` says whether it has settled. The loss may have kinks or be a
    surrogate.

    Examples:
        >>> import jax.numpy as jnp, jaxfsn
        >>> loss_fn = lambda p, batch: jnp.mean((p - batch) ** 2)
        >>> batches = jnp.repeat(jnp.array([[1.0], [5.0]]), 200, axis=0)  # the optimum jumps
        >>> path = jaxfsn.run(jaxfsn.adaptive_newton(), loss_fn, 0.0, batches)
        >>> print(f"{path.params[199]:.2f} {path.params[-1]:.2f} {path.state[0].alarms > 0}")
        1.00 5.00 True

    Args:
        hessian_free: True for the large form, whose memory is linear in d, and False for the
            dense one. By default it is dense up to 128 parameters.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree prefix of the parameters.
            `update` never calls `value_fn` outside them, and moves a start outside to the inside.
        max_dense: the most parameters for which a d × d matrix is allowed.

    Returns:
        An optax optimizer whose `update` takes `value_fn`.

    Raises:
        ValueError: in `init`, if the bounds are invalid, or if `hessian_free` is False and the
            parameters exceed `max_dense`.
    """
    return optax.chain(
        scale_by_adaptive_newton(hessian_free, bounds=bounds, max_dense=max_dense),
        optax.scale(-1.0),
    )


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
    return _scale_by_filter(Setting(True, forgetting), hessian_free, None, max_dense)


def tracking_newton(
    hessian_free: bool = False,
    *,
    forgetting: float | None = None,
    max_dense: int = checks.MAX_DENSE,
) -> optax.GradientTransformationExtraArgs:
    """The filter of `adaptive_newton`, set to make the most of each row, as in one pass.

    It takes every batch's Hessian Q, so that for a batch of m rows

        Λ_t = ρ_t Λ_{t−1} + m Q_t,        θ_t = θ_{t−1} − Λ_t⁻¹ m f_t.

    On least squares that is the exact fit to all rows so far. It has the same check, but an alarm
    makes it forget only if the remembered curvature is stale. So it pools a stream that drifts,
    and `tracked_health` then says that it lags.

    Pass `batch_size=m` to `update` if batches differ in size; `run` does so.

    Examples:
        >>> import jax.numpy as jnp, jaxfsn
        >>> loss_fn = lambda p, batch: jnp.mean((p - batch) ** 2) / 2
        >>> batches = jnp.arange(100.0).reshape(20, 5)
        >>> path = jaxfsn.run(jaxfsn.tracking_newton(), loss_fn, 0.0, batches)
        >>> print(f"{path.params[-1]:.2f}")
        49.50

    Args:
        hessian_free: use the large form of `adaptive_newton`, whose memory is linear in d. It
            then takes a step on every batch.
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
