"""Error bars from the state of either optimizer."""

import jax
import jax.numpy as jnp

from jaxfsn._core.backend import is_traced
from jaxfsn._core.bounds import masked
from jaxfsn._core.compiling import precise
from jaxfsn._core.types import Matrix, OptState
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.products import congruence
from jaxfsn._optim.tracking.forms import form_of
from jaxfsn._optim.tracking.states import AdaptiveNewtonState, TrackingNewtonState


@precise()
def tracked_covariance(state: OptState) -> Matrix:
    """The covariance of the parameters, from an optax state that holds one of the two filters.

    For `adaptive_newton` it is the sandwich Λ⁻¹ (Σ m² f fᵀ) Λ⁻¹. That holds for any loss, and
    needs no `batch_size` if the batches are of one size. It measures the noise from batch to
    batch, so it needs many more batches than parameters.

    For `tracking_newton` it is Λ⁻¹, which holds if the loss is a negative log-likelihood.

    Both count only the rows still remembered. **The filters take every row as new, so after k
    epochs the covariance is about k times too small**: multiply it by k. A parameter that no row
    has touched gets infinite variance, and one at a bound has none.

    Args:
        state: an optax state, or the `opt_state` of a Flax NNX optimizer.

    Returns:
        A (d, d) matrix, in `ravel_pytree` order. Under jit it is NaN if some update of
        `tracking_newton` was not given `batch_size`.

    Raises:
        ValueError: if the state holds no dense filter, or `tracking_newton` lacked `batch_size`.
    """
    found = _filter_in(state)
    rows_known = found.rows_known if isinstance(found, TrackingNewtonState) else True
    if not is_traced(rows_known) and not rows_known:
        raise ValueError("The covariance needs row counts: pass batch_size= to every update.")
    if not form_of(found).holds_matrices:
        raise ValueError("A Hessian-free state holds too little of Λ for a covariance.")

    precision = Dense(found.precision)
    unseen = precision.diagonal() <= 0
    if isinstance(found, TrackingNewtonState):
        covariance = jnp.where(rows_known, precision.factor().inverse(), jnp.nan)
    else:
        assert found.gradient_noise is not None and found.whitener is not None
        free = found.whitener.any(0) | (found.count == 0)
        inverse, unseen = masked(free, precision.restricted(free).factor().inverse()), unseen & free
        measured_share = 1 - found.cheap_rows / jnp.maximum(found.rows, 1)
        covariance = congruence(measured_share * inverse, found.gradient_noise)
    return Dense(covariance).shifted(jnp.where(unseen, jnp.inf, 0)).array


def _filter_in(state: OptState) -> TrackingNewtonState | AdaptiveNewtonState:
    def is_filter(node: object) -> bool:
        return isinstance(node, TrackingNewtonState | AdaptiveNewtonState)

    found = list(filter(is_filter, jax.tree.leaves(state, is_filter)))
    if len(found) != 1:
        raise ValueError(
            f"This state holds {len(found) or 'no'} tracking_newton or adaptive_newton; "
            "it needs one."
        )
    # Flax NNX wraps each array in a variable.
    return found[0]._make(next(iter(jax.tree.leaves(field)), None) for field in found[0])
