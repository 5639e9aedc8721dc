"""Error bars from the state of either optimizer."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfsn._core.backend import is_traced
from jaxfsn._core.bounds import masked
from jaxfsn._core.compiling import compile_once
from jaxfsn._core.types import Matrix, OptState
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.products import congruence
from jaxfsn._optim.tracking.forms import form_of
from jaxfsn._optim.tracking.health import Finding, findings_in, free_in, unresolved
from jaxfsn._optim.tracking.history import DenseHistory
from jaxfsn._optim.tracking.states import AdaptiveNewtonState, TrackingNewtonState, filter_in

# Where the curvature varies, Λ is not that at the optimum, and the steps had another gain than 1.
_WIDENING, _WIDEST = 8, 4  # of a variance: for each unit of `curvature_change`, and at most


def tracked_covariance(state: OptState) -> Matrix:
    """The covariance of the parameters, from an optax state that holds one of the two filters.

    For `adaptive_newton` it is the sandwich Λ⁻¹ (Σ m² f fᵀ) Λ⁻¹. That holds for any loss, and
    needs no `batch_size` if the batches are of one size. It measures the noise from batch to
    batch, so it needs many more batches than parameters.

    For `tracking_newton` it is Λ⁻¹, which holds if the loss is a negative log-likelihood.

    Both count only the rows still remembered. **The filters take every row as new, so after k
    epochs the covariance is about k times too small**: multiply it by k. A parameter that no row
    has touched gets infinite variance, and one at a bound has none.

    What cannot be vouched for is NaN: a parameter that the data does not identify, and everything
    if `adaptive_newton` has not settled. `tracked_health` says why.

    Args:
        state: an optax state, or the `opt_state` of a Flax NNX optimizer.

    Returns:
        A (d, d) matrix, in `ravel_pytree` order. Under jit it is NaN if some update of
        `tracking_newton` was not given `batch_size`.

    Raises:
        ValueError: if the state holds no dense filter, or `tracking_newton` lacked `batch_size`.
    """
    found = filter_in(state)
    rows_known = found.rows_known if isinstance(found, TrackingNewtonState) else True
    if not is_traced(rows_known) and not np.all(rows_known):
        raise ValueError("The covariance needs row counts: pass batch_size= to every update.")
    if not form_of(found).holds_matrices:
        raise ValueError("A Hessian-free state holds too little of Λ for a covariance.")

    return _covariance(found)


@compile_once
def _covariance(state: AdaptiveNewtonState | TrackingNewtonState) -> Matrix:
    if jnp.ndim(state.count):
        return jax.vmap(_covariance)(state)
    precision = Dense(state.precision)
    unseen = precision.diagonal() == 0
    if isinstance(state, TrackingNewtonState):
        covariance, is_sound = precision.factor().inverse(), state.rows_known
        # Its damping only delays a rare level, whose variance Λ⁻¹ gives all the same.
        doubtful = DenseHistory.load(state).unresolved(left=0.0)
    else:
        unseen &= free_in(state)
        covariance, doubtful = _sandwich(state), unresolved(state)
        findings = findings_in(state)
        is_sound = ~jnp.stack([findings[k] for k in findings if k != Finding.FLAT]).any()
    doubtful |= ~is_sound | ~(jnp.diag(covariance) >= 0) | jnp.isinf(jnp.diag(covariance))
    covariance = jnp.where(doubtful | doubtful[:, None], jnp.nan, covariance)
    return jnp.where(jnp.diag(unseen), jnp.inf, covariance)


def _sandwich(state: AdaptiveNewtonState) -> Matrix:
    """In the coordinates of the whitener, where rounding cannot make a variance negative."""
    assert state.gradient_noise is not None
    free = free_in(state)
    whitener = masked(free, Dense(state.precision).restricted(free).factor().whitener)
    measured_share = 1 - state.cheap_rows / jnp.maximum(state.rows, 1)
    widening = jnp.minimum(1 + _WIDENING * state.curvature_change, _WIDEST)
    middle = congruence(measured_share * whitener, state.gradient_noise)
    return congruence(whitener.T, middle) * widening
