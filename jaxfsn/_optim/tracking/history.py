"""Λ, the curvature that the dense form remembers, and the damping that goes with it."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxfsn._core.types import Matrix, Scalar, Vector
from jaxfsn._linalg.products import diagonal, positive_scale

_DAMPING = 1e-3  # of Λ's diagonal after one batch; enough to hold back a separated level
_ROUNDING = 8  # units in the last place, for each coordinate and batch in quadrature


class History(NamedTuple):
    """The fields mean what they do in the state."""

    precision: Matrix
    spread: Vector
    floor: Vector

    def batches(self) -> Vector:
        """The effective number of batches that have informed each coordinate."""
        ratio = diagonal(self.precision) / jnp.where(self.spread > 0, self.spread, jnp.inf)
        return jnp.maximum(ratio**2, 1)

    def scaled(self, retention: Scalar, growth: ArrayLike = 1, floor_kept: ArrayLike = 1) -> Self:
        """ρΛ, of `growth` times as many batches. A floor of zero would mark a new coordinate."""
        smallest = jnp.minimum(self.floor, jnp.finfo(self.floor.dtype).tiny)
        return type(self)(
            precision=retention * growth * self.precision,
            spread=retention * jnp.sqrt(growth) * self.spread,
            floor=jnp.where(retention > 0, jnp.maximum(floor_kept * self.floor, smallest), 0),
        )

    def plus(self, curvature: Matrix, floor: Vector) -> Self:
        spread = jnp.hypot(self.spread, diagonal(curvature))
        return type(self)(self.precision + curvature, spread, floor)

    def rounding(self) -> Vector:
        """A diagonal above Λ's rounding errors, which can be negative along redundant columns."""
        epsilon, size = jnp.finfo(self.floor.dtype).eps, len(self.floor)
        return _ROUNDING * epsilon * jnp.sqrt(size * self.batches()) * abs(diagonal(self.precision))

    def damping(self, left: Vector | float) -> Vector:
        """A diagonal that holds back each coordinate, and fades as batches inform it.

        Of the part that is only there for the first batches, a share is `left`.
        """
        total, batches = abs(diagonal(self.precision)), self.batches()
        early = jnp.maximum(_DAMPING / batches**2 * total, self.floor / batches)
        damping = jnp.maximum(jnp.where(total > 0, left * early, early), self.rounding())
        return jnp.where(damping > 0, damping, positive_scale(total))
