"""V, the variance of the gradients, and the cap that it puts on Λ in a curved valley.

Hessians from different points of such a valley are weak in different directions, so their sum is
weak in none. The filter would then believe what no row has told it. Recent gradients still show
the weak direction, as they hardly vary along it.
"""

import jax.numpy as jnp

from jaxfsn._core.backend import all_finite, when
from jaxfsn._core.types import Matrix, Scalar, Vector
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import eigh
from jaxfsn._linalg.products import congruence, product
from jaxfsn._optim.tracking.history import DenseHistory
from jaxfsn._optim.tracking.states import AdaptiveNewtonState

_RECENT_SHARE = 1 / 16  # of the batches remembered
_BATCHES_FOR_EACH = 8  # parameter, at least, from which V is estimated
# Where fewer batches than this for each parameter hold the curvature, tails are too heavy for V.
_SOURCES_FOR_EACH = 4
# A direction with less than this share of the typical noise has too much curvature. Some losses
# just are quieter in some directions, so the bar is low unless the curvature is seen to change.
_VERY_QUIET, _QUIET_FOR_CHANGE, _QUIET = 0.2, 3, 0.7
_MOST_PARAMETERS = 48  # no more get enough sources, as cheap steps take no curvature
_GAIN = 1.2  # that it is then given, as too little costs far more than too much
_DEEPEST_CUT = 1 / 4  # in one step


def _window(state: AdaptiveNewtonState, batches: Scalar) -> Scalar:
    """How many batches V remembers: all of them, if the loss has always been convex."""
    recent = jnp.maximum(_RECENT_SHARE * batches, _BATCHES_FOR_EACH * len(state.mean))
    return jnp.where(state.nonconvex, jnp.minimum(recent, batches), batches)


def including(state: AdaptiveNewtonState, f: Vector, rows: Scalar) -> Matrix:
    """Σ m² f fᵀ with one more batch, which may also stand for some of the older ones."""
    assert state.gradient_noise is not None
    batches = jnp.maximum(state.rows / rows, 1)
    replaced = 1 / _window(state, batches) - 1 / batches
    weighted = (1 + replaced * batches) * rows * f
    return (1 - replaced) * state.gradient_noise + jnp.outer(weighted, rows * f)


def capping_curvature(state: AdaptiveNewtonState, rows: Scalar) -> AdaptiveNewtonState:
    """Lower Λ in each direction in which V is far smaller beside it than in the others."""
    size, batches = len(state.mean), state.rows / rows
    if size > _MOST_PARAMETERS:
        return state

    def capped(precision: Matrix) -> Matrix:
        assert state.gradient_noise is not None
        whitener = Dense(precision).cholesky().whitener
        ratios, axes = eigh(congruence(whitener, state.gradient_noise))
        # Few batches scatter the eigenvalues by themselves, down to Marchenko and Pastur's edge.
        edge = (1 - jnp.sqrt(size / (2 * _window(state, batches)))) ** 2
        shares = ratios / (edge * ratios[size // 2])
        quiet = jnp.minimum(_VERY_QUIET + _QUIET_FOR_CHANGE * state.curvature_change, _QUIET)
        kept = jnp.where(shares < quiet, jnp.maximum(shares / _GAIN, _DEEPEST_CUT), 1)
        root = product(precision, product(whitener.T, axes))
        lowered = precision - product(root * (1 - kept), root.T)
        return jnp.where(all_finite(lowered), lowered, precision)

    applies = state.nonconvex & (
        DenseHistory.load(state).batches().min() > _SOURCES_FOR_EACH * size
    )
    return state._replace(precision=when(applies, capped, state.precision))
