"""The check on the filter's innovations.

An innovation is a batch's gradient at μ, times the whitener W so that it has no units of the
parameters. If the filter is right, innovations are white noise: the square of their sum is about
the sum of their squares. If μ lags behind the minimizer, they add up.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp

from jaxfsn._core.types import Count, Flag, Scalar, Vector

_SHORTEST_WINDOW = 8  # batches; in a shorter one, even equal gradients could hardly raise an alarm
_ALARM_RATIO = 3.3  # above it, stale curvature goes unnoticed for long; below it, noise passes
_LONE_RATIO = 12  # the same for any one coordinate, as there are many to try
_SURPRISE_RATIO = 6  # of an innovation's square to the usual; noise seldom reaches it
_SURPRISE_PER_BATCH = 1 / 16  # late steps are short, so it takes a larger one to matter
_NOISE_MEMORY = 0.1  # of all steps; alarms must not shorten it, or rare events are forgotten


def _window(batches: Scalar) -> Scalar:
    return jnp.maximum(_SHORTEST_WINDOW, batches / 2)


class Innovations(NamedTuple):
    """Sums over about the last half of the batches that the filter remembers."""

    total: Vector
    variance: Vector  # of each entry of `total`, if the innovations are white
    mean_square: Scalar  # of one innovation's length, over a window of its own

    @classmethod
    def none(cls, like: Vector) -> Self:
        return cls(jnp.zeros_like(like), jnp.zeros_like(like), jnp.zeros((), like.dtype))

    def including(self, innovation: Vector, batches: Scalar, steps: Count) -> Self:
        """The sums with one more, for a filter that remembers `batches` of its `steps` so far."""
        rate = 1 / _window(batches)
        slow_rate = 1 / jnp.maximum(_SHORTEST_WINDOW / 2, _NOISE_MEMORY * steps).astype(rate.dtype)
        return type(self)(
            total=(1 - rate) * self.total + innovation,
            variance=(1 - rate) ** 2 * self.variance + innovation**2,
            mean_square=(1 - slow_rate) * self.mean_square + slow_rate * jnp.sum(innovation**2),
        )

    def point_one_way(self, batches: Scalar, recalls_noise: bool = True) -> Flag:
        """Whether the sum is longer than noise would make it.

        Noise in few directions makes long sums by chance, and a false alarm costs more the more
        there is to forget. So the bar rises by the log of the batches, over those directions.
        """
        variance = jnp.sum(self.variance)
        shares = self.variance / jnp.where(variance > 0, variance, 1)
        ratio = _ALARM_RATIO + jnp.log1p(batches) * jnp.sum(shares**2)
        noise = self.noise_of_total(batches) if recalls_noise else variance
        return jnp.sum(self.total**2) > ratio * noise

    def one_points_one_way(self, batches: Scalar) -> Flag:
        """The same of any one entry, however small it is beside the others."""
        bar = _LONE_RATIO + 2 * jnp.log(len(self.total))
        return (
            self.total**2 * self.variance.sum() > bar * self.variance * self.noise_of_total(batches)
        ).any()

    def noise_of_total(self, batches: Scalar) -> Scalar:
        """The variance of the sum, or if that is more, most of what the usual noise would give.

        Between rare events the gradients all point one way, and the window shows no noise.
        """
        return jnp.maximum(self.variance.sum(), self.mean_square * _window(batches) / 3)

    def batches_behind(self) -> Scalar:
        """About how many the filter remembers: a growing window holds a fifth of their squares."""
        return 5 * self.variance.sum() / jnp.where(self.mean_square > 0, self.mean_square, 1)

    def are_surprised_by(self, innovation: Vector, batches: Scalar) -> Flag:
        """Whether it is not finite, or so long that the stored curvature may not hold."""
        ratio = jnp.maximum(_SURPRISE_RATIO, _SURPRISE_PER_BATCH * batches)
        return ~(jnp.sum(innovation**2) <= ratio * self.mean_square)
