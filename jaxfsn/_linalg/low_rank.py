"""A diagonal plus a low-rank sketch, which takes in matrices known only by their products."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxfsn._core.backend import when
from jaxfsn._core.bounds import masked
from jaxfsn._core.types import Count, Flag, LinearMap, Mask, Matrix, Scalar, Vector, Vectors
from jaxfsn._linalg.cg import conjugate_gradient
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.diagonal import DiagonalFactor
from jaxfsn._linalg.probes import estimate_diagonals, random_signs
from jaxfsn._linalg.products import column_squares, positive_scale, restricted_map

_JITTER = 1e-3  # lets the sketch find directions that it does not span yet
_PROBES = 3  # with two, the noise in the diagonal costs sparse problems their lead
_MAX_FALL = 0.1  # of an entry, in one step
_CG_STEPS, _CG_TOLERANCE = 3, 0.05  # a closer solve gave no lower loss


class LowRank(NamedTuple):
    """The `Operator` diag(entries) + UᵀU."""

    entries: Vector
    vectors: Vectors  # U

    def times(self, v: Vector) -> Vector:
        return self.entries * v + (self.vectors @ v) @ self.vectors

    def diagonal(self) -> Vector:
        return self.entries + column_squares(self.vectors)

    def shifted(self, entries: ArrayLike) -> "LowRank":
        return self._replace(entries=self.entries + entries)

    def scaled(self, factor: ArrayLike) -> "LowRank":
        """The factor may differ between coordinates."""
        return LowRank(self.entries * factor, self.vectors * jnp.sqrt(factor))

    def solver(self) -> LinearMap:
        """A⁻¹ by Woodbury's identity, for positive entries."""
        scaled = self.vectors / self.entries
        core = Dense(_overlaps(scaled, self.vectors)).shifted(1).factor()
        return lambda v: v / self.entries - core.solve(scaled @ v) @ scaled

    def plus(
        self, times: LinearMap, seed: Count, share: Scalar, explore: Flag
    ) -> tuple["LowRank", Vector]:
        """A + Q, and what Q added to the diagonal.

        To `explore` is to take one step of subspace iteration on A + Q, scaled to a unit diagonal;
        the Nyström approximation there is the new low-rank part. Otherwise Q's low-rank part is
        taken as a `share` of A's. The rest of Q goes to the diagonal.
        """
        known = positive_scale(self.diagonal())

        def iterate(_: object) -> tuple[Vectors, Vectors]:
            jitter = _JITTER * random_signs(~seed, len(self.vectors), known)
            basis = self.vectors / known + jitter / jnp.sqrt(known)
            image = jax.vmap(times)(basis)
            core, overlap = _overlaps(basis, image), _overlaps(basis, self.vectors)
            total = _nystrom(core + overlap @ overlap.T, image + overlap @ self.vectors)
            return _nystrom(core, image), total

        alike = jnp.sqrt(share) * self.vectors, jnp.sqrt(1 + share) * self.vectors
        captured, vectors = when(explore, iterate, alike)
        rest = estimate_diagonals(
            lambda v: times(v) - (captured @ v) @ captured, known, seed, _PROBES
        )
        rest = functools.reduce(operator.add, rest) / _PROBES
        # Errors of either sign must be let in to cancel, but the entries must stay positive.
        rest = jnp.where(self.entries > 0, jnp.maximum(rest, -_MAX_FALL * self.entries), abs(rest))
        return LowRank(self.entries + rest, vectors), rest + column_squares(captured)


class Preconditioned(NamedTuple):
    """A matrix known by its products, beside a sketch so close to it that few are needed."""

    times: LinearMap
    sketch: LowRank

    def shifted(self, entries: ArrayLike) -> "Preconditioned":
        return Preconditioned(lambda v: self.times(v) + entries * v, self.sketch.shifted(entries))

    def restricted(self, free: Mask) -> "Preconditioned":
        sketch = self.sketch._replace(vectors=masked(free, self.sketch.vectors))
        return Preconditioned(restricted_map(self.times, free), sketch)

    def solve(self, b: Vector) -> tuple[Vector, DiagonalFactor]:
        end = conjugate_gradient(self.times, b, self.sketch.solver(), _CG_STEPS, _CG_TOLERANCE)
        return end.x, DiagonalFactor(self.sketch.entries**-0.5, jnp.zeros_like(b), end.flat)


def _overlaps(a: Vectors, b: Vectors) -> Matrix:
    """ABᵀ, a row at a time: on a CPU, XLA's product of two long, thin matrices is far slower."""
    return jax.lax.map(lambda vector: b @ vector, a)


def _nystrom(core: Matrix, image: Vectors) -> Vectors:
    """U with UᵀU ≈ A, exact on the rows of a basis B, given core = BABᵀ and image = BA."""
    symmetric, ridge = Dense((core + core.T) / 2), float(jnp.finfo(core.dtype).eps) ** 0.5
    return symmetric.shifted(ridge * abs(symmetric.diagonal())).factor().whitener @ image
