"""How much of a hurry the large form is in.

While s creeps, it needs many steps and long ones. Once it forgets its past within a block, only
the noise of the gradients matters. Its steps may then be shorter, which makes them less noisy, and
rarer, which costs less: the batches between them are only added up.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp

from jaxfsn._core.types import Count, Flag, Scalar, Vector

_USUAL_COSINE = 0.25  # of one block with the next, which is aimed at; error bars need under 0.3
_STEERING = 0.5  # of its logarithm in one block, for each unit of the cosine
_LEAST_SHARE, _EARLY_SHARE, _MOST_SHARE = 0.1, 0.45, 0.7  # near 1 it would no longer bind
_EARLY = 500  # steps remembered, over which the limit rises from the early share to the most
_STRIDE_TIMES_SHARE = 1.5
_LONGEST_STRIDE = 8  # batches, at which a step's cost no longer shows
_FEWEST_STEPS = 150  # that must be remembered, before a step may stand for several batches
_GOLDEN = 2654435769  # 2³² over the golden ratio


class Pace(NamedTuple):
    """The timetable of steps, and the batches that wait for the next one."""

    noise_share: Scalar
    """Of f's square, which that of its change between μ and μ + s may reach."""
    stride: Scalar
    """The batches for each step, on average."""
    total: Vector
    """Of the waiting gradients, each times its rows."""
    rows: Scalar
    batches: Scalar

    @classmethod
    def initial(cls, like: Vector) -> Self:
        share, stride, rows, batches = (
            jnp.full((), x, like.dtype) for x in (_EARLY_SHARE, 1, 0, 0)
        )
        return cls(share, stride, jnp.zeros_like(like), rows, batches)

    def including(self, f: Vector, rows: Scalar, used: Flag) -> Self:
        return self._replace(
            total=jnp.where(used, self.total + rows * f, self.total),
            rows=self.rows + used * rows,
            batches=self.batches + used,
        )

    def is_due(self, count: Count) -> Flag:
        """Whether to take a step on the batch of that number.

        Multiples of the golden ratio are spread evenly, and fall in step with no cycle of batches.
        """
        phase = (count.astype(jnp.uint32) * jnp.uint32(_GOLDEN)).astype(self.stride.dtype) / 2.0**32
        return (self.batches > 0) & (phase * self.stride <= 1)

    @property
    def step_rows(self) -> Scalar:
        """The rows for each step, on average."""
        return self.stride * self.rows / self.batches

    def steered(self, cosine: Scalar, steps: Scalar) -> Scalar:
        """The noise share after a block with that `cosine`, if so many `steps` are remembered."""
        factor = jnp.exp(_STEERING * jnp.nan_to_num(cosine - _USUAL_COSINE))
        most = _EARLY_SHARE + (_MOST_SHARE - _EARLY_SHARE) * jnp.minimum(steps / _EARLY, 1)
        return jnp.clip(factor * self.noise_share, _LEAST_SHARE, most)

    def after_step(self, noise_share: Scalar, steps: Scalar, may_stride: bool) -> Self:
        stride = jnp.minimum(_STRIDE_TIMES_SHARE / noise_share, steps * self.stride / _FEWEST_STEPS)
        stride = jnp.clip(stride, 1, _LONGEST_STRIDE if may_stride else 1)
        return type(self)(noise_share, stride, *map(jnp.zeros_like, self[2:]))
