"""Error bars from the filter's state."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn._core import checks
from jaxfsn._core.bounds import masked
from jaxfsn._core.compiling import Static, compile_once
from jaxfsn._core.types import Mask, Matrix, OptState, Scalar, Vectors
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.products import congruence, inner
from jaxfsn._optim.tracking.dense_state import DenseState
from jaxfsn._optim.tracking.health import Finding, findings_in, persistence, unresolved
from jaxfsn._optim.tracking.large import LargeState
from jaxfsn._optim.tracking.state import FilterState, filter_in

# Where the curvature varies, Λ is not that at the optimum, and the steps had another gain than 1.
_WIDENING = 8  # of a variance, for each unit of `curvature_change`
_WIDEST = 4
_STUDENT = 1.26  # (2.20 / 1.96)², as the blocks have about 11 degrees of freedom
_CREEPING = 0.6  # the persistence of one parameter, which noise seldom reaches


def tracked_covariance(state: OptState, *, diagonal: bool = False) -> Array:
    """The covariance of the parameters, from the state of `adaptive_newton` or `tracking_newton`.

    In the dense form it is the sandwich Λ⁻¹ (Σ m² f fᵀ) Λ⁻¹. In the large form it comes from the
    scatter of 16 blocks of steps, so each standard error is itself uncertain by about a fifth, and
    the matrix cannot be inverted. Both hold for any loss, and need no `batch_size` if the batches
    are of one size.

    It counts only the rows still remembered. If `run` drew the batches from a table, it includes
    that table's own sampling error, however many epochs there were. **In a loop of your own every
    row counts as new**, so after k epochs multiply it by k. A parameter that no row has touched
    gets infinite variance, and one that a bound or a later link holds has none.

    What cannot be vouched for is NaN: everything if the filter has not settled, and a parameter
    that the data does not identify or, in the large form, that still creeps. `tracked_health`
    says why.

    Args:
        state: an optax state, or the `opt_state` of a Flax NNX optimizer.
        diagonal: give only the variances, which any number of parameters can afford.

    Returns:
        A (d, d) matrix, or its diagonal, in `ravel_pytree` order.

    Raises:
        ValueError: unless the state holds exactly one filter, or if a large form has over 4,096
            parameters and `diagonal` is False.
    """
    found = filter_in(state)
    size = found.mean.shape[-1]
    if isinstance(found, LargeState) and size > checks.MAX_DENSE and not diagonal:
        raise ValueError(
            f"The covariance of {size:,} parameters is too large a matrix. Pass diagonal=True for "
            "their variances."
        )
    return _covariance(Static(diagonal), found)


@compile_once
def _covariance(diagonal: bool, state: FilterState) -> Array:
    if jnp.ndim(state.count):
        return jax.vmap(lambda run: _covariance(Static(diagonal), run))(state)
    if isinstance(state, DenseState):
        matrix, batches = _sandwich(state), state.innovations.batches
        variances, doubtful = jnp.diag(matrix), unresolved(state)
        unseen = state.free & (jnp.diag(state.precision) == 0)
    else:
        assert isinstance(state, LargeState)
        root, batches = _root_from_blocks(state), state.blocks.remembered
        variances, doubtful = jnp.sum(root**2, 0), persistence(state) > _CREEPING
        matrix, unseen = variances if diagonal else inner(root, root), state.gain.visits == 0

    findings = findings_in(state)
    doubtful |= jnp.stack([findings[k] for k in findings if k != Finding.FLAT]).any()
    doubtful |= ~(variances >= 0) | jnp.isinf(variances)
    repeats = _repeats(state, batches)
    if diagonal:
        return _flagged(repeats * variances, doubtful, unseen)
    return _flagged(repeats * matrix, doubtful | doubtful[:, None], jnp.diag(unseen))


def _flagged(values: Array, doubtful: Mask, unseen: Mask) -> Array:
    return jnp.where(unseen, jnp.inf, jnp.where(doubtful, jnp.nan, values))


def _repeats(state: FilterState, batches: Scalar) -> Scalar:
    """Σc² / Σc, for rows that are each remembered c times."""
    share = jnp.minimum(batches / jnp.maximum(state.count, 1), 1)
    return jnp.maximum(state.reuse.scatter + share * state.reuse.epochs, 1)


def _sandwich(state: DenseState) -> Matrix:
    """In the coordinates of the whitener, where rounding cannot make a variance negative."""
    whitener = masked(state.free, Dense(state.precision).restricted(state.free).factor().whitener)
    widening = jnp.minimum(1 + _WIDENING * state.curvature_change, _WIDEST)
    middle = congruence(state.measured_rows / state.rows * whitener, state.gradient_noise)
    return congruence(whitener.T, middle) * widening


def _root_from_blocks(state: LargeState) -> Vectors:
    """R, with RᵀR the covariance. Neighbours are added, as s may outlast one block."""
    deviations = masked(~state.chain.held, state.blocks.deviations())
    pairs = deviations[1:] + deviations[:-1]
    return pairs * (_STUDENT / (2 * len(pairs))) ** 0.5
