"""What the other links of an optax chain do, as the filter sees it from inside.

A link before it shows in the gradient that comes in, which differs from the loss's own. A link
after it shows in the parameters, which have not moved as they were asked to.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp

from jaxfsn._core.types import Count, Flag, Mask, Vector
from jaxfsn._optim.objective import Objective

_AGREEMENT = 0.02  # between two steps' decay; a schedule changes it by less
_UNCONFIRMED_STEPS = 3  # in which a decay is believed at sight, as the first steps are the longest
_CLEAR_MOVE = 4  # units in the last place, which rounding cannot swallow


class Chain(NamedTuple):
    """The last step, and what it showed."""

    point: Vector
    """θ, the parameters that came in."""
    lead: Vector
    """μ − θ. It keeps the digits that adding a short step to θ would lose."""
    held: Mask
    """The parameters that a later link does not let move, as a mask or a projection."""
    decay: Vector
    """What earlier links added to the gradient, over θ."""
    decay_agrees: Flag
    """Whether the step before had the same."""

    @classmethod
    def unknown(cls, like: Vector) -> Self:
        point, lead, decay = (jnp.zeros_like(like) for _ in range(3))
        return cls(point, lead, jnp.zeros_like(like, bool), decay, jnp.array(False))

    def observed(self, objective: Objective, f: Vector, count: Count) -> tuple[Self, Vector]:
        """The chain at the incoming θ and f, and the curvature that weight decay adds to the loss."""
        point = objective.point
        moved = jnp.where(count > 0, point - self.point, 0)
        was_asked = abs(self.lead) > _CLEAR_MOVE * objective.epsilon * abs(point)
        held = (moved == 0) & (self.held | was_asked)

        # Clipping or accumulating changes the gradient too, but in no steady proportion to θ.
        added = f - objective.gradient()
        decay = jnp.where(point == 0, self.decay, added / jnp.where(point == 0, 1, point))
        agrees = jnp.sum(abs(added - self.decay * point) - _AGREEMENT * abs(added)) <= 0
        is_early = (count < _UNCONFIRMED_STEPS) & (decay.min() >= 0)
        confirmed = jnp.where(agrees & self.decay_agrees, jnp.minimum(decay, self.decay), 0)
        curvature = jnp.where(is_early, decay, jnp.maximum(confirmed, 0))
        return type(self)(point, self.lead - moved, held, decay, agrees), curvature
