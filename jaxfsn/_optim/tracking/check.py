"""The dense form's check on its innovations.

An innovation is a batch's gradient at μ, times the whitener W so that it has no units of the
parameters. If the filter is right, innovations are white noise: the square of their sum is about
the sum of their squares. If μ lags behind the minimizer, they add up.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp

from jaxfsn._core.types import Flag, Scalar, Vector

_SHORTEST_WINDOW = 8  # batches; in a shorter one, even equal gradients could hardly raise an alarm
_ALARM_RATIO = 3.3  # above it, stale curvature goes unnoticed for long; below it, noise passes
_LONE_RATIO = 12  # the same for any one coordinate, as there are many to try
_RARE_LEVEL_FACTOR = 4  # on that, if the loss is convex: a rare label's gradients keep their sign
LEAST_SHARE = 1e-7  # of the noise; a redundant direction has only rounding, which may not cancel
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
    steps: Scalar  # that the check has seen
    batches: Scalar  # that the filter remembered at the last of them

    @classmethod
    def none(cls, like: Vector) -> Self:
        scalars = (jnp.zeros((), like.dtype) for _ in range(3))
        return cls(jnp.zeros_like(like), jnp.zeros_like(like), *scalars)

    def discounted(self, weight: Scalar) -> Self:
        """The sums with each innovation at this weight. At zero, the check begins again."""
        kept = self._replace(total=weight * self.total, variance=weight**2 * self.variance)
        return type(self)(*((weight > 0) * part for part in kept))

    def including(self, innovation: Vector, batches: Scalar) -> Self:
        """The sums with one more, for a filter that remembers so many `batches`."""
        rate = 1 / _window(batches)
        slow_rate = 1 / jnp.maximum(_SHORTEST_WINDOW / 2, _NOISE_MEMORY * self.steps)
        return type(self)(
            total=(1 - rate) * self.total + innovation,
            variance=(1 - rate) ** 2 * self.variance + innovation**2,
            mean_square=(1 - slow_rate) * self.mean_square + slow_rate * jnp.sum(innovation**2),
            steps=self.steps + 1,
            batches=batches,
        )

    def point_one_way(self, is_nonconvex: Flag) -> Flag:
        """Whether the sum, or any one entry of it, is longer than noise would make it.

        Noise in few directions makes long sums by chance, and a false alarm costs more the more
        there is to forget. So the bar rises by the log of the batches, over those directions. One
        entry can hold too much stale curvature to count in the sum.
        """
        variance = self.variance.sum()
        shares = self.variance / jnp.where(variance > 0, variance, 1)
        squares = self.total**2 / self.noise_of_total()
        ratio = _ALARM_RATIO + jnp.log1p(self.batches) * jnp.sum(shares**2)
        lone_ratio = _LONE_RATIO + 2 * jnp.log(len(self.total))
        lone_ratio *= jnp.where(is_nonconvex, 1, _RARE_LEVEL_FACTOR)
        return (squares.sum() > ratio) | (squares > lone_ratio * (shares + LEAST_SHARE)).any()

    def noise_of_total(self) -> Scalar:
        """The variance of the sum, or if that is more, most of what the usual noise would give.

        Between rare events the gradients all point one way, and the window shows no noise.
        """
        return jnp.maximum(self.variance.sum(), self.mean_square * _window(self.batches) / 3)

    def surprising_square(self) -> Scalar:
        """Of an innovation so long that the stored curvature may not hold."""
        return jnp.maximum(_SURPRISE_RATIO, _SURPRISE_PER_BATCH * self.batches) * self.mean_square
