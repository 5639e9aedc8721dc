"""The state of Algorithm 2, and a step of it as printed, with guards where that is undefined."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfsn import dkf
from jaxfsn._core.backend import all_finite, when
from jaxfsn._core.display import show_fields
from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._linalg.operator import Observed, Stored
from jaxfsn._linalg.products import inner, product
from jaxfsn._optim import algorithm2
from jaxfsn._optim.linesearch import least_gain, restrain, runs_away
from jaxfsn._optim.objective import Objective


class FilteredNewtonState(NamedTuple):
    """State of `scale_by_filtered_newton`. Vectors are in `ravel_pytree` order."""

    count: Array  # type: ignore[assignment]
    """Batches used so far."""
    mean: Array
    """μ, the filtered gradient; in whitened coordinates if robust."""
    covariance: Array
    """Σ, likewise; its diagonal if Hessian-free."""
    direction: Array
    """Σ⁻¹μ of the last batch used, in the parameters' coordinates."""
    mean_hessian: Array | None
    """The running mean of Q; None unless robust."""
    nonconvex: Array
    """Whether any Q so far was indefinite. From then on, no step may raise its batch's loss."""
    fallback: Array
    """Whether Q⁻¹ − S⁻¹ failed to be positive definite, so that Q was replaced."""
    repaired: Array
    """Whether the last Q was not positive definite and was shifted, or the step would run away."""
    skipped: Array
    """Whether the last batch was not finite, and was passed over."""

    def __repr__(self) -> str:
        return show_fields(self)


class Printed(NamedTuple):
    """The recursion in the parameters' own coordinates."""

    kind: type[Stored]
    model: tuple[Scalar, Scalar] | dkf.Model  # α and β, or eq. 6 in full
    objective: Objective
    is_guarded: bool  # against a step that would run away

    def observe(self, state: FilteredNewtonState) -> Observed:
        return self.kind(state.covariance).observe(
            self.objective.loss, self.objective.point, state.count
        )

    def filter(
        self, state: FilteredNewtonState, f: Vector, q: Observed
    ) -> tuple[FilteredNewtonState, Vector]:
        """One round up to its line search. Also returns the unfiltered Q⁻¹f."""
        newton, factor = q.solve(f, self.objective.ridge)
        mended, inverse = q.stored().shifted(factor.shift), self.kind(factor.inverse())
        last = algorithm2.FilteredGradient(state.mean, self.kind(state.covariance), state.direction)
        new, fallback = self._update(last, f, mended, inverse, newton)
        # Rounding that breaks eq. 17 starts the filter anew.
        broken = ~all_finite(new.mu)
        if self.is_guarded:
            is_first = state.count == 0
            direction = jnp.where(is_first, newton, new.direction)
            broken |= runs_away(self.objective, direction, ~is_first * self._believed_slope(new))
        fresh = (state.count == 0) | broken
        new = when(fresh, lambda _: algorithm2.initialize(f, mended, newton), new)
        state = state._replace(
            mean=new.mu,
            covariance=new.sigma.array,
            direction=new.direction,
            fallback=fallback & ~fresh,
            repaired=factor.repaired | factor.indefinite | broken,
            nonconvex=state.nonconvex | factor.indefinite,
        )
        return state, newton

    def _update(
        self, last: algorithm2.FilteredGradient, f: Vector, q: Any, q_inv: Any, newton: Vector
    ) -> tuple[algorithm2.FilteredGradient, Flag]:
        if not isinstance(self.model, dkf.Model):
            return algorithm2.update(last, f, q, q_inv, newton, *self.model)
        before = dkf.State(last.mu, last.sigma.array)
        (mu, sigma), direction, fallback = dkf.fused(before, f, q, q_inv, self.model)
        return algorithm2.FilteredGradient(mu, self.kind(sigma), direction), fallback

    def _believed_slope(self, new: algorithm2.FilteredGradient) -> Scalar:
        """μ·Σ⁻¹μ, with Σ no larger than S. Above it, the fallback inflates μ by Σ/S."""
        if isinstance(self.model, dkf.Model):
            most = product(self.model.stationary, new.direction)
        else:
            alpha, beta = self.model
            most = beta / (1 - alpha**2) * new.direction
        return jnp.minimum(inner(new.direction, new.mu), inner(new.direction, most))

    def guard(
        self, state: FilteredNewtonState, f: Vector, q: Observed, newton: Vector, usable: Flag
    ) -> tuple[Vector, Vector]:
        """The direction and μ, such that outside the paper's assumptions no step climbs."""
        needed = usable & (state.repaired | state.nonconvex)

        def descend(_: object) -> tuple[Vector, Vector]:
            direction = jnp.where(inner(f, state.direction) < 0, newton, state.direction)
            gain = least_gain(direction, f) if self.is_guarded else 0
            direction *= restrain(self.objective, direction, 0, needed, gain)
            return direction, self.kind(state.covariance).times(direction)

        return when(needed, descend, (state.direction, state.mean))
