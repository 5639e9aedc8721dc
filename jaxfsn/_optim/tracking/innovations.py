"""The check on the filter's innovations.

An innovation is a batch's gradient at μ, times the whitener W so that it has no units of the
parameters. If the filter is right, innovations are white noise: the square of their sum is about
the sum of their squares. If μ lags behind the minimizer, they add up.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp

from jaxfsn._core.types import Flag, Scalar, Vector

_SHORTEST_WINDOW = 8  # batches; in a shorter one, even equal gradients could hardly raise an alarm
_ALARM_RATIO = 3.3  # above it, stale curvature goes unnoticed for long; below it, noise passes
_SURPRISE_RATIO = 6  # of an innovation's square to the usual; noise seldom reaches it
_SURPRISE_PER_BATCH = 1 / 16  # late steps are short, so it takes a larger one to matter


class Innovations(NamedTuple):
    """Sums over about the last half of the batches that the filter remembers."""

    total: Vector
    variance: Vector  # of each entry of `total`, if the innovations are white
    mean_square: Scalar  # of one innovation's length

    @classmethod
    def none(cls, like: Vector) -> Self:
        return cls(jnp.zeros_like(like), jnp.zeros_like(like), jnp.zeros((), like.dtype))

    def including(self, innovation: Vector, batches: Scalar) -> Self:
        """The sums with one more innovation, for a filter that remembers so many `batches`."""
        rate = 1 / jnp.maximum(_SHORTEST_WINDOW, batches / 2)
        return type(self)(
            total=(1 - rate) * self.total + innovation,
            variance=(1 - rate) ** 2 * self.variance + innovation**2,
            mean_square=(1 - rate) * self.mean_square + rate * jnp.sum(innovation**2),
        )

    def point_one_way(self, batches: Scalar) -> Flag:
        """Whether the sum is longer than noise would make it.

        Noise in few directions makes long sums by chance, and a false alarm costs more the more
        there is to forget. So the bar rises by the log of the batches, over those directions.
        """
        variance = jnp.sum(self.variance)
        shares = self.variance / jnp.where(variance > 0, variance, 1)
        ratio = _ALARM_RATIO + jnp.log1p(batches) * jnp.sum(shares**2)
        return jnp.sum(self.total**2) > ratio * variance

    def are_surprised_by(self, innovation: Vector, batches: Scalar) -> Flag:
        """Whether it is not finite, or so long that the stored curvature may not hold."""
        ratio = jnp.maximum(_SURPRISE_RATIO, _SURPRISE_PER_BATCH * batches)
        return ~(jnp.sum(innovation**2) <= ratio * self.mean_square)
