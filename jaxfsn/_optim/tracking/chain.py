"""What the other links of an optax chain do, as the filter sees it from inside.

A link before it shows in the gradient that comes in, which differs from the loss's own. A link
after it shows in the parameters, which have not moved as they were asked to.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp

from jaxfsn._core.backend import when
from jaxfsn._core.types import Count, Flag, Mask, Vector
from jaxfsn._optim.objective import Objective

_AGREEMENT = 0.02  # between two steps' decay; a schedule changes it by less
_UNCONFIRMED_STEPS = 3  # in which a decay is believed at sight, as the first steps are the longest
_LOOK_EVERY = 16  # steps, at what earlier links add to the gradient, if that has been steady
_ROUNDING = 64  # units in the last place, by which two workings of a gradient may differ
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
    curvature: Vector
    """What a weight decay adds to the Hessian's diagonal: `decay`, if that is steady."""

    @classmethod
    def unknown(cls, like: Vector) -> Self:
        point, lead, decay, curvature = (jnp.zeros_like(like) for _ in range(4))
        return cls(point, lead, jnp.zeros_like(like, bool), decay, jnp.array(False), curvature)

    def at(self, point: Vector, epsilon: float, count: Count) -> Self:
        """At the incoming θ, whose relative rounding error is `epsilon`."""
        moved = jnp.where(count > 0, point - self.point, 0)
        was_asked = abs(self.lead) > _CLEAR_MOVE * epsilon * abs(point)
        held = (moved == 0) & (self.held | was_asked)
        return self._replace(point=point, lead=self.lead - moved, held=held)

    def watching(self, objective: Objective, f: Vector, count: Count) -> tuple[Self, Vector]:
        """With f. Also gives ∇h, which is evaluated only if f may hold more than a known decay."""

        def measured(_: object) -> tuple[Self, Vector]:
            own = objective.gradient()
            return self._seeing(f, own, count), own

        is_due = ~self.decay_agrees | (count < _LOOK_EVERY) | (count % _LOOK_EVERY == 0)
        return when(is_due, measured, (self, f - self.curvature * self.point))

    def _seeing(self, f: Vector, own: Vector, count: Count) -> Self:
        """With what earlier links added to the loss's `own` gradient, to make f of it.

        Clipping or accumulating changes the gradient too, but in no steady proportion to θ.
        """
        added, is_zero = f - own, self.point == 0
        decay = jnp.where(is_zero, self.decay, added / jnp.where(is_zero, 1, self.point))
        # Before there is a step to compare with, the entries must agree among themselves.
        is_early, decayed = count < _UNCONFIRMED_STEPS, jnp.where(added == 0, 0, abs(self.point))
        common = abs(added).sum() / jnp.where(decayed.any(), decayed.sum(), 1)
        expected = jnp.where(is_early, jnp.where(added == 0, 0, common), self.decay)
        allowed = _AGREEMENT * abs(added) + _ROUNDING * jnp.finfo(f.dtype).eps * abs(f)
        agrees = jnp.sum(abs(added - expected * self.point) - allowed) <= 0
        steady = jnp.maximum(jnp.minimum(decay, expected), 0)
        curvature = jnp.where(agrees & (is_early | self.decay_agrees), steady, 0)
        return self._replace(decay=decay, decay_agrees=agrees, curvature=curvature)
