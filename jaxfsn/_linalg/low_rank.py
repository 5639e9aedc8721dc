"""A diagonal plus a low-rank sketch, which takes in matrices known only by their products."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxfsn._core.types import Count, LinearMap, Matrix, Vector, Vectors
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.probes import estimate_diagonal, random_signs
from jaxfsn._linalg.products import positive_scale

_JITTER = 1e-3  # lets the sketch find directions that it does not span yet


class LowRank(NamedTuple):
    """The `Operator` diag(entries) + UᵀU."""

    entries: Vector
    vectors: Vectors  # U

    def times(self, v: Vector) -> Vector:
        return self.entries * v + (self.vectors @ v) @ self.vectors

    def diagonal(self) -> Vector:
        return self.entries + jnp.sum(self.vectors**2, 0)

    def shifted(self, entries: ArrayLike) -> "LowRank":
        return self._replace(entries=self.entries + entries)

    def scaled(self, factor: ArrayLike) -> "LowRank":
        """The factor may differ between coordinates."""
        return LowRank(self.entries * factor, self.vectors * jnp.sqrt(factor))

    def plus(self, times: LinearMap, seed: Count) -> tuple["LowRank", Vector]:
        """A + Q, and what Q added to the diagonal.

        One step of subspace iteration on A + Q, scaled to a unit diagonal. The Nyström
        approximation there is the new low-rank part; the rest of Q goes to the diagonal.
        """
        known = positive_scale(self.diagonal())
        key = jax.random.fold_in(jax.random.key(1), seed)
        jitter = _JITTER * random_signs(key, len(self.vectors), known)
        basis = self.vectors / known + jitter / jnp.sqrt(known)
        image = jax.vmap(times)(basis)
        core, overlap = basis @ image.T, basis @ self.vectors.T
        captured = _nystrom(core, image)
        vectors = _nystrom(core + overlap @ overlap.T, image + overlap @ self.vectors)
        rest = abs(estimate_diagonal(lambda v: times(v) - (captured @ v) @ captured, known, seed))
        return LowRank(self.entries + rest, vectors), rest + jnp.sum(captured**2, 0)


def _nystrom(core: Matrix, image: Vectors) -> Vectors:
    """U with UᵀU ≈ A, exact on the rows of a basis B, given core = BABᵀ and image = BA."""
    symmetric, ridge = Dense((core + core.T) / 2), float(jnp.finfo(core.dtype).eps) ** 0.5
    return symmetric.shifted(ridge * abs(symmetric.diagonal())).factor().whitener @ image
