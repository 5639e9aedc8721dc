"""Λ, the curvature that the tracking filter remembers: dense, or low rank plus diagonal."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn import _curvature
from jaxfsn import _linalg as linalg
from jaxfsn._control import namespace

_RANK = 10


class History(NamedTuple):
    """Λ = matrix + low_rankᵀ low_rank."""

    matrix: Array  # (d, d), or (d,) if Hessian-free
    low_rank: Array | None  # (rank, d) if Hessian-free
    spread: Array  # the root sum of squares of the batches' contributions to Λ's diagonal
    floor: Array  # under the damping; set when a coordinate is first seen, before it is fitted

    def times(self, v: Array) -> Array:
        product = linalg.product(self.matrix, v)
        return product if self.low_rank is None else product + (self.low_rank @ v) @ self.low_rank

    def diagonal(self) -> Array:
        part = linalg.diagonal(self.matrix)
        return part if self.low_rank is None else part + jnp.sum(self.low_rank**2, 0)

    def batches(self) -> Array:
        """The effective number of batches that have informed each coordinate."""
        xp = namespace(self.spread)
        return xp.where(self.spread > 0, xp.maximum((self.diagonal() / self.spread) ** 2, 1), 1)

    def discounted(self, retention: Array) -> "History":
        """ρΛ. If Hessian-free, ρ may differ between coordinates."""
        low_rank = None if self.low_rank is None else self.low_rank * jnp.sqrt(retention)
        return History(retention * self.matrix, low_rank, retention * self.spread, self.floor)

    def with_floor(self, known: Array, share: Array) -> "History":
        """Keep the `known` floor, and give each coordinate that is new a `share` of its curvature.

        A few rows can be fitted so well that their curvature vanishes, and the damping with it.
        """
        floor = namespace(known).where(known > 0, known, share * abs(self.diagonal()))
        return self._replace(floor=floor)

    def with_faded_floor(self, retention: Array) -> "History":
        """Discount the floor too, though never to zero, which marks a coordinate as unseen."""
        xp = namespace(self.floor)
        smallest = xp.minimum(self.floor, jnp.finfo(self.floor.dtype).tiny)
        return self._replace(floor=xp.maximum(retention * self.floor, smallest))

    def plus(self, q: _curvature.Curvature, rows: Array, seed: Any) -> "History":
        """Λ + rows·Q."""
        if self.low_rank is None:
            added = rows * q.matrix
            spread = namespace(added).hypot(self.spread, linalg.diagonal(added))
            return History(self.matrix + added, None, spread, self.floor)
        # One step of subspace iteration on Λ + rows·Q, scaled to a unit diagonal. The Nyström
        # approximation there is the new low-rank part; the rest of Q goes to the diagonal.
        known = linalg.positive_scale(self.diagonal())
        key = jax.random.fold_in(jax.random.key(1), seed)
        jitter = 1e-3 * _curvature.random_signs(key, len(self.low_rank), known)
        basis = self.low_rank / known + jitter / jnp.sqrt(known)
        image = rows * jax.vmap(q.times)(basis)
        core, overlap = basis @ image.T, basis @ self.low_rank.T
        captured = _nystrom(core, image)
        low_rank = _nystrom(core + overlap @ overlap.T, image + overlap @ self.low_rank)

        def remainder(v: Array) -> Array:
            return rows * q.times(v) - (captured @ v) @ captured

        added = jnp.abs(_curvature.estimate_diagonal(remainder, known, seed))
        spread = jnp.hypot(self.spread, added + jnp.sum(captured**2, 0))
        return History(self.matrix + added, low_rank, spread, self.floor)

    def damping(self) -> Array:
        """A diagonal that holds back each coordinate, and fades as batches inform it."""
        xp = namespace(self.spread)
        total, batches = xp.abs(self.diagonal()), self.batches()
        if self.low_rank is None:
            # Stay above Λ's rounding errors, which can be negative along redundant columns.
            rounding = 8 * float(jnp.finfo(total.dtype).eps) * xp.sqrt(len(total) * batches)
            fading = xp.maximum(1e-3 / batches**2, rounding)
        else:  # most of Λ's off-diagonal is left out, so a few batches' worth is needed for good
            fading = 4 / batches
        return xp.where(
            (total > 0) | (self.floor > 0),
            xp.maximum(fading * total, self.floor / batches),
            linalg.positive_scale(total),
        )


def _nystrom(core: Array, image: Array) -> Array:
    """U with UᵀU ≈ A, exact on the rows of a basis B, given core = BABᵀ and image = BA."""
    ridge = float(jnp.finfo(core.dtype).eps) ** 0.5
    core = linalg.add((core + core.T) / 2, ridge * jnp.abs(linalg.diagonal(core)))
    return linalg.factor(core).whitener @ image


def empty(like: Array, hessian_free: bool) -> History:
    """Λ = 0, a flat prior, for vectors such as `like`."""
    xp, size = namespace(like), len(like)
    if hessian_free:
        low_rank = xp.zeros((min(_RANK, size), size), like.dtype)
        return History(xp.zeros_like(like), low_rank, xp.zeros_like(like), xp.zeros_like(like))
    return History(
        xp.zeros((size, size), like.dtype), None, xp.zeros_like(like), xp.zeros_like(like)
    )
