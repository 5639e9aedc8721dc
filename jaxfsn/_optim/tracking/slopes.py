"""The large form's check: Pflug's test on the slope −f·s, which is noise unless μ lags."""

from typing import NamedTuple, Self

import jax.numpy as jnp

from jaxfsn._core.types import Flag, Scalar, Vector

_SHORTEST_WINDOW = 16  # steps; in a shorter one, even equal slopes could hardly raise an alarm
_ALARM_DEVIATIONS = 3
_UNSEEN_DEVIATIONS = 1  # of the mean slope: so much of it raises no alarm, and needs no excuse
_MOST_EXCUSED = 0.1  # of s·Hs. A steeper slope means that s is a displacement, and not noise


class Slopes(NamedTuple):
    """Sums over about the last quarter of the steps that are remembered."""

    total: Scalar
    variance: Scalar
    """Of that sum, if it is noise."""
    gradients: Vector
    """Of f, where a parameter is free."""
    squared_weights: Scalar
    """In those sums."""

    @classmethod
    def none(cls, like: Vector) -> Self:
        total, variance, weights = (jnp.zeros((), like.dtype) for _ in range(3))
        return cls(total, variance, jnp.zeros_like(like), weights)

    def excused(self, size: Scalar, curvature: Scalar, steps: Scalar) -> Scalar:
        """The slope that μ's statistical error explains, where `curvature` is s·Hs.

        With thousands of parameters the test sees that error, and would keep forgetting because of
        it. Up to s·Hs / N only makes up for the noise that each step adds to μ, and tr(H⁻¹V) / 2N
        more is gained by averaging. The trace is taken as their number times s·Vs / s·Hs.
        """
        noise = self.variance / jnp.maximum(self.squared_weights, 1)
        trace = size * noise / jnp.where(curvature > 0, curvature, 1)
        explained = curvature / steps + jnp.minimum(trace / (2 * steps), _MOST_EXCUSED * curvature)
        return jnp.maximum(explained - _UNSEEN_DEVIATIONS * jnp.sqrt(noise / steps), 0)

    def including(self, slope: Scalar, f: Vector, steps: Scalar) -> tuple[Self, Flag]:
        """The sums with one more step, and whether they raise an alarm."""
        kept = 1 - 1 / jnp.maximum(_SHORTEST_WINDOW, steps / 4)
        total, variance = kept * self.total + slope, kept**2 * self.variance + slope**2
        alarm = total > _ALARM_DEVIATIONS * jnp.sqrt(variance)
        return type(self)(
            total=jnp.where(alarm, total / 2, total),
            variance=variance,
            gradients=kept * self.gradients + f,
            squared_weights=kept**2 * self.squared_weights + 1,
        ), alarm
