"""The large form's record of s, as sums over consecutive blocks of steps.

Their scatter is μ's error, by the method of batch means. If one block predicts the next, s is still
creeping along some direction.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxfsn._core.types import Count, Flag, Scalar, Vector, Vectors
from jaxfsn._optim.tracking.state import incremented

_BLOCKS = 16  # that are kept; each costs a vector
_PLACES = _BLOCKS + 1  # with the open one
_BLOCK_SHARE = 0.15  # of μ, that one block replaces: long enough for s to forget the one before


class Blocks(NamedTuple):
    """They lie in a ring. Each step counts for as many batches as it stands for."""

    sums: Vectors
    lengths: Vector
    progress: Scalar
    """Its whole part is the place of the open block."""
    closed: Count
    """How many have ended."""
    mean_variance: Scalar
    """The sum of the squares of the batches' weights in μ."""

    @classmethod
    def none(cls, like: Vector) -> Self:
        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, like.dtype)

        return cls(zeros(_PLACES, len(like)), zeros(_PLACES), zeros(), jnp.int32(0), zeros())

    def including(self, offset: Vector, share: Scalar, batches: Scalar) -> Self:
        """With a step for so many `batches`, in which μ took that `share` of the `offset`."""
        ahead = self.progress + jnp.minimum(share / _BLOCK_SHARE, 1)
        is_new = jnp.floor(ahead) > jnp.floor(self.progress)
        progress = jnp.where(ahead < _PLACES, ahead, ahead - _PLACES)
        place = progress.astype(jnp.int32)

        def added(ring: Array, entry: Array) -> Array:
            before = jnp.where(is_new, 0, lax.dynamic_index_in_dim(ring, place, 0, False))
            return lax.dynamic_update_index_in_dim(ring, before + entry, place, 0)

        return type(self)(
            sums=added(self.sums, batches * offset),
            lengths=added(self.lengths, batches),
            progress=progress,
            closed=incremented(self.closed, is_new),
            mean_variance=(1 - share) ** 2 * self.mean_variance + share**2 / batches,
        )

    def last_cosine(self, scales: Vector) -> Scalar:
        """Between the last two closed blocks, each times the `scales`. NaN if one is zero."""
        place = self.progress.astype(jnp.int32)
        last, before = (scales * self.sums[(place - back) % _PLACES] for back in (1, 2))
        return last @ before / (jnp.linalg.norm(last) * jnp.linalg.norm(before))

    def deviations(self) -> Vectors:
        """Of the closed blocks, oldest first, each scaled to vary as much as μ does."""
        order = (self.progress.astype(jnp.int32) + 1 + jnp.arange(_BLOCKS)) % _PLACES
        scales = jnp.sqrt(self.mean_variance / jnp.maximum(self.lengths[order], 1))
        return scales[:, None] * self.sums[order]

    @property
    def are_full(self) -> Flag:
        return self.closed > _BLOCKS

    @property
    def remembered(self) -> Scalar:
        """The effective number of batches in μ."""
        return 1 / jnp.where(self.mean_variance > 0, self.mean_variance, 1)
