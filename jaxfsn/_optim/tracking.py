"""The tracking filter: the DKF whose latent state is the minimizer itself. Not in the paper."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxfsn._core import checks
from jaxfsn._core.backend import is_traced
from jaxfsn._core.compiling import Static, precise
from jaxfsn._core.types import Count, Matrix, OptState, Scalar, Vector
from jaxfsn._linalg.dense import Dense
from jaxfsn._optim.history import DenseHistory, History, SketchedHistory
from jaxfsn._optim.objective import Objective, transformation
from jaxfsn._optim.tracker import TrackingNewtonState, absorb, initial_state

_NOMINAL_ROWS = 256  # in a batch whose size is not given; it matters only to the first damping


def _step(
    objective: Objective,
    f: Vector,
    state: TrackingNewtonState,
    kind: type[History],
    forgetting: Scalar | None,
    batch_size: Count | None,
) -> tuple[Vector, TrackingNewtonState]:
    rows = jnp.asarray(_NOMINAL_ROWS if batch_size is None else batch_size, f.dtype)
    step, state = absorb(kind, state, objective, f, rows, forgetting)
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
    kind = SketchedHistory if hessian_free else DenseHistory

    def init(size: int, dtype: np.dtype) -> TrackingNewtonState:
        if not hessian_free:
            checks.check_dense(size, dtype, max_dense)
        return initial_state(kind, jnp.zeros(size, dtype))

    def settings(extra: dict[str, Any]) -> tuple:
        if (batch_size := extra.get("batch_size")) is not None:
            checks.check_range("batch_size", batch_size, lambda m: m > 0, "positive")
        return Static(kind), forgetting, batch_size

    return transformation(init, _step, settings)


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


@precise()
def tracked_covariance(state: OptState) -> Matrix:
    """Σ = Λ⁻¹ from any optax state that holds one `tracking_newton`, in `ravel_pytree` order.

    If the loss is a negative log-likelihood and each row was seen once, this estimates the
    covariance of the parameters. **The filter takes every row as new, so after k epochs Σ is
    about k times too small**: multiply it by k. With `forgetting`, it counts only the rows
    still remembered. A parameter that no row has touched gets infinite variance.

    Args:
        state: an optax state, or the `opt_state` of a Flax NNX optimizer.

    Returns:
        A (d, d) matrix. Under jit it is NaN if some update was not given `batch_size`.

    Raises:
        ValueError: if there is no dense `tracking_newton`, or some update lacked `batch_size`.
    """

    def is_tracker(node: object) -> bool:
        return isinstance(node, TrackingNewtonState)

    found = list(filter(is_tracker, jax.tree.leaves(state, is_tracker)))
    if len(found) != 1:
        raise ValueError(f"This state holds {len(found) or 'no'} tracking_newton; it needs one.")
    # Flax NNX wraps each array in a variable.
    tracker = TrackingNewtonState._make(next(iter(jax.tree.leaves(a)), None) for a in found[0])
    if not is_traced(tracker.rows_known) and not tracker.rows_known:
        raise ValueError("The covariance needs row counts: pass batch_size= to every update.")
    if tracker.low_rank is not None:
        raise ValueError("A Hessian-free state holds too little of Λ for a covariance.")
    precision = Dense(tracker.precision)
    unseen = jnp.where(precision.diagonal() > 0, 0, jnp.inf)
    variance = Dense(precision.factor().inverse()).shifted(unseen).array
    return jnp.where(tracker.rows_known, variance, jnp.nan)
