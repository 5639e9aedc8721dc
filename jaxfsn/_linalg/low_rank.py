"""A diagonal plus a low-rank sketch, which takes in matrices known only by their products."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfsn._core.backend import namespace, when
from jaxfsn._core.bounds import masked
from jaxfsn._core.types import Count, Flag, LinearMap, Mask, Matrix, Scalar, Vector, Vectors
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import DenseFactor, DiagonalFactor
from jaxfsn._linalg.probes import estimate_diagonals, random_signs
from jaxfsn._linalg.products import column_squares, positive_scale

_JITTER = 1e-3  # lets the sketch find directions that it does not span yet
_PROBES = 3  # with two, the noise in the diagonal costs sparse problems their lead
_MAX_FALL = 0.1  # of an entry, in one step
_THIN = 16  # rows
_CG_STEPS, _CG_TOLERANCE = 3, 0.05  # a closer solve gave no lower loss


class LowRank(NamedTuple):
    """The `Sketch` diag(entries) + UᵀU."""

    entries: Vector
    vectors: Vectors  # U

    @property
    def effort(self) -> tuple[int, float]:
        return _CG_STEPS, _CG_TOLERANCE

    def times(self, v: Vector) -> Vector:
        return self.entries * v + (self.vectors @ v) @ self.vectors

    def diagonal(self) -> Vector:
        return self.entries + column_squares(self.vectors)

    def shifted(self, entries: ArrayLike) -> "LowRank":
        return self._replace(entries=self.entries + entries)

    def scaled(self, factor: ArrayLike) -> "LowRank":
        """The factor may differ between coordinates."""
        return LowRank(self.entries * factor, self.vectors * jnp.sqrt(factor))

    def restricted(self, free: Mask | None) -> "LowRank":
        return self._replace(vectors=masked(free, self.vectors))

    def factor(self, ridge: float = 0.0) -> DiagonalFactor:
        """Of the entries, which are positive."""
        xp = namespace(self.entries)
        return DiagonalFactor(self.entries**-0.5, xp.zeros_like(self.entries), xp.zeros((), bool))

    def solver(self) -> LinearMap:
        return self._woodbury(Dense.factor).solve

    def solve(self, b: Vector) -> tuple[Vector, "WoodburyFactor"]:
        found = self._woodbury(Dense.factor)
        return found.solve(b), found

    def cholesky(self) -> "WoodburyFactor":
        """As `Dense.cholesky`."""
        return self._woodbury(Dense.cholesky)

    def _woodbury(self, factor: Callable[[Dense], DenseFactor]) -> "WoodburyFactor":
        roots = self.entries**0.5
        scaled = self.vectors / roots
        core = factor(Dense(_overlaps(scaled, scaled)).shifted(1))
        return WoodburyFactor(roots, scaled, core, namespace(roots).zeros_like(roots))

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


class WoodburyFactor(NamedTuple):
    """The inverse of R(I + SᵀS)R, for a diagonal R, by a solve in the space of S's rows."""

    roots: Vector  # R
    scaled: Vectors  # S
    core: DenseFactor  # of I + SSᵀ
    shift: Vector

    @property
    def indefinite(self) -> Flag:
        return self.core.indefinite

    @property
    def repaired(self) -> Flag:
        return self.shift[0] > 0

    def least_squares(self, targets: Vector) -> Vector:
        """`solve(targets @ U)`, without the difference that would lose its digits."""
        return self.core.solve(targets) @ self.scaled / self.roots

    def solve(self, b: Vector) -> Vector:
        b = b / self.roots
        return (b - self.core.solve(self.scaled @ b) @ self.scaled) / self.roots


def _overlaps(a: Vectors, b: Vectors) -> Matrix:
    """ABᵀ. On a CPU, XLA multiplies two long, thin matrices far faster a row at a time."""
    if namespace(a) is np or len(a) > _THIN:
        return a @ b.T
    return jax.lax.map(lambda vector: b @ vector, a)


def _nystrom(core: Matrix, image: Vectors) -> Vectors:
    """U with UᵀU ≈ A, exact on the rows of a basis B, given core = BABᵀ and image = BA."""
    symmetric, ridge = Dense((core + core.T) / 2), float(jnp.finfo(core.dtype).eps) ** 0.5
    return symmetric.shifted(ridge * abs(symmetric.diagonal())).factor().whitener @ image
