"""Algorithm 2 in coordinates where the running mean Hessian is I, with a step that decays."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxfsn._core.backend import select
from jaxfsn._core.compiling import lenient
from jaxfsn._core.types import Flag, Params, Vector
from jaxfsn._linalg.operator import Observed, Stored
from jaxfsn._linalg.products import inner, positive_scale
from jaxfsn._optim.linesearch import restrain
from jaxfsn._optim.printed import FilteredNewtonState, Printed

_FULL_LENGTH_STEPS = 20  # about what the filter needs to reach the optimum's neighbourhood
_USUAL_RATIO = 8  # of a batch's curvature to the mean; above it, a step would be far too long
_MOST_RATIO = 100  # the same, for what a batch adds to the mean


def _no_larger(matrix: Stored, other: Stored) -> Stored:
    """In other units for each coordinate whose curvature dwarfs that in the `other`."""
    own, limit = abs(matrix.diagonal()), _MOST_RATIO * other.diagonal()
    is_over = (own > limit) & (limit > 0)
    units = jnp.sqrt(jnp.where(is_over, limit, 1) / jnp.where(is_over, own, 1))
    return type(matrix)(units * (units * matrix.array).T)


class Whitened(Printed):
    def _mean_hessian(self, state: FilteredNewtonState) -> Stored:
        assert state.mean_hessian is not None
        return self.kind(state.mean_hessian)

    def observe(self, state: FilteredNewtonState) -> Observed:
        return self._mean_hessian(state).observe(
            self.objective.loss, self.objective.point, state.count
        )

    def filter(
        self, state: FilteredNewtonState, f: Vector, q: Observed
    ) -> tuple[FilteredNewtonState, Vector]:
        t, before = state.count.astype(f.dtype) + 1, self._mean_hessian(state)
        # A batch in other units must not set the scale for ever. The first has only the second.
        latest = q.stored()
        before = select(t == 2, _no_larger(before, latest), before)
        # Equal weights: a mean that favoured recent batches would follow a separated level to zero.
        mean = self.kind(before.array + (_no_larger(latest, before).array - before.array) / t)
        floor = positive_scale(mean.diagonal()) / t**2
        floor += jnp.maximum(q.diagonal() / _USUAL_RATIO - mean.diagonal(), 0)
        metric = mean.shifted(floor).factor()

        # Averaging with the identity keeps a batch that misses a rare direction well conditioned.
        whitened = q.whitened(metric).shifted(1).scaled(0.5)
        # The coordinates have moved, so rebuild μ from the last direction p: Σ W⁻ᵀp = ΣW(WᵀW)⁻¹p.
        carried = metric.whiten(mean.shifted(floor + metric.shift).times(state.direction))
        state = state._replace(mean=self.kind(state.covariance).times(carried))
        state, newton = super().filter(state, metric.whiten(f), whitened)
        state = state._replace(
            direction=metric.unwhiten(state.direction),
            mean_hessian=mean.shifted(jnp.where(metric.indefinite, metric.shift, 0)).array,
            nonconvex=state.nonconvex | metric.indefinite,
            repaired=state.repaired | metric.repaired,
        )
        return state, metric.unwhiten(newton)

    def guard(
        self, state: FilteredNewtonState, f: Vector, q: Observed, newton: Vector, usable: Flag
    ) -> tuple[Vector, Vector]:
        """Where Q is sound the loss may rise, but not far above its quadratic model."""
        unsound, slope = state.repaired | state.nonconvex, inner(f, state.direction)
        direction = jnp.where(unsound & (slope < 0), newton, state.direction)
        modelled = 2 * abs(inner(direction, q.times(direction))) + abs(slope)
        length = restrain(self.objective, direction, jnp.where(unsound, 0, modelled), usable)
        return length * direction, state.mean


class DecayState(NamedTuple):
    """State of the robust method's step decay."""

    decay_count: Array
    """Steps so far. Its own name keeps `optax.tree.get(state, "count")` unambiguous."""


def scale_by_decay() -> optax.GradientTransformation:
    """Scale step t by min(1, 20/t), so that the iterates settle."""
    decay = optax.scale_by_schedule(lambda count: jnp.minimum(1, _FULL_LENGTH_STEPS / (count + 1)))

    @lenient()
    def update(updates: Params, state: Any, params: Params = None) -> tuple[Any, Any]:
        updates, counted = decay.update(updates, optax.ScaleByScheduleState(*state))
        return updates, DecayState(*counted)

    return optax.GradientTransformation(lambda params: DecayState(*decay.init(params)), update)
