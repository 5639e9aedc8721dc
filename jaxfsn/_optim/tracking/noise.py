"""V, the variance of the gradients, and the cap that it puts on Λ in a curved valley.

Hessians from different points of such a valley are weak in different directions, so their sum is
weak in none. The filter would then believe what no row has told it. Recent gradients still show
the weak direction, as they hardly vary along it.
"""

import jax.numpy as jnp

from jaxfsn._core.backend import all_finite, when
from jaxfsn._core.types import Matrix, Scalar
from jaxfsn._linalg.factor import whiten
from jaxfsn._linalg.products import diagonal
from jaxfsn._linalg.whitened import Axes
from jaxfsn._optim.tracking.dense_state import DenseState

_RECENT_SHARE = 1 / 16  # of the batches remembered, from which V comes if the loss is not convex
_BATCHES_FOR_EACH = 8  # parameter, at least, from which it does
_SOURCES_FOR_EACH = 4  # where fewer batches for each hold the curvature, tails are too heavy for V
_MOST_PARAMETERS = 48  # no more get so many sources, as cheap steps take no curvature
_VERY_QUIET = 0.2  # of the typical noise: a direction with less has too much curvature
_QUIET_FOR_CHANGE = 3  # that bar rises with `curvature_change`, as some losses just are quieter
_QUIET = 0.7  # up to this
_GAIN = 1.2  # that such a direction is given, as too little costs far more than too much
_DEEPEST_CUT = 1 / 4  # in one step


def _window(state: DenseState, batches: Scalar) -> Scalar:
    """How many batches V remembers: all that it has seen, if the loss has always been convex."""
    seen = jnp.minimum(batches, state.innovations.steps + 1)
    recent = jnp.maximum(_RECENT_SHARE * batches, _BATCHES_FOR_EACH * len(state.mean))
    return jnp.where(state.nonconvex, jnp.minimum(recent, seen), seen)


def including(state: DenseState, retention: Scalar, rows: Scalar) -> Matrix:
    """Σ m² f fᵀ with the last gradient, which may also stand for some of the older ones."""
    batches, f = jnp.maximum(state.rows / rows, 1), rows * state.last_gradient
    replaced = 1 / _window(state, batches) - 1 / batches
    kept = retention**2 * (1 - replaced)
    return kept * state.gradient_noise + jnp.outer((1 + replaced * batches) * f, f)


def with_capped_precision(state: DenseState) -> DenseState:
    """With Λ lowered in each direction in which V is far smaller beside it than in the others."""
    size = len(state.mean)
    if size > _MOST_PARAMETERS:
        return state

    def capped(precision: Matrix) -> Matrix:
        axes = Axes(precision, whiten(precision)[0])
        ratios, principal = axes.absolute(axes.whitened(axes.directions @ state.gradient_noise))
        # Few batches scatter the eigenvalues by themselves, down to Marchenko and Pastur's edge.
        edge = (1 - jnp.sqrt(size / (2 * _window(state, state.innovations.batches)))) ** 2
        shares = ratios / (edge * ratios[size // 2])
        quiet = jnp.minimum(_VERY_QUIET + _QUIET_FOR_CHANGE * state.curvature_change, _QUIET)
        kept = jnp.where(shares < quiet, jnp.maximum(shares / _GAIN, _DEEPEST_CUT), 1)
        lowered = precision - principal.with_curvatures(1 - kept)
        return jnp.where(all_finite(lowered), lowered, precision)

    has_sources = state.history.batches().min() > _SOURCES_FOR_EACH * size
    may_be_a_valley = state.nonconvex & state.is_clearly_curved
    precision = when(may_be_a_valley & has_sources, capped, state.precision)
    # It still comes from as many batches.
    before, after = diagonal(state.precision), diagonal(precision)
    spread = state.spread * jnp.where(after < before, after / jnp.where(before > 0, before, 1), 1)
    return state._replace(precision=precision, spread=spread)
