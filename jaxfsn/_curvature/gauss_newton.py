"""JᵀJ, the curvature of half a sum of squared residuals. It needs only their first derivatives."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfsn._core.meshes import varying_like
from jaxfsn._core.types import LinearMap, Matrix, PerRow, PyTree, Scalar, Vector, Vectors
from jaxfsn._curvature.source import CurvatureSource, Summands
from jaxfsn._tracing.hessian import columns_of
from jaxfsn._tracing.program import Program
from jaxfsn._tracing.strong_zeros import as_value

_BLOCK_ENTRIES = 2**22  # of J at once: 32 MB in float64
_BLOCK_ROWS = 4096  # as each row also has temporaries, of which its part of J shows nothing
_FEW_COLUMNS = 24  # of J, up to which forward mode wins: a CPU then runs along the rows


def is_small(rows: int, size: int) -> bool:
    """Whether J is best found by columns, for all of these rows at once."""
    return rows <= _BLOCK_ROWS and size <= _FEW_COLUMNS


class Moments(NamedTuple):
    """Sums over residuals r."""

    count: Scalar  # type: ignore[assignment]
    """Of those that are observations. One that is zero, as is all its row of J, is padding."""
    squares: Scalar
    gradient: Vector  # Jᵀr
    gram: Matrix  # JᵀJ


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Term:
    """Rows with `width` residuals each, which are scaled so that the loss is ½|r|²."""

    program: Program  # of (point, a row's index, *arguments)
    rows: int = dataclasses.field(metadata={"static": True})
    width: int = dataclasses.field(metadata={"static": True})
    scale: float = dataclasses.field(metadata={"static": True})
    """By which the program multiplies the square of each of the user's residuals."""
    gain: Scalar | None = None
    """By which its results are multiplied, if their squares would underflow."""

    def _of_row(self, point: Vector, index: Array, *arguments: PyTree) -> Vector:
        r = self.program(point, index, *arguments)
        return as_value(r if self.gain is None else self.gain * r)

    def residuals(self, loss: Summands, point: Vector) -> PerRow:
        return self._over(loss, self._of_row, point, self._indices())

    def linearized(self, loss: Summands, point: Vector) -> tuple[Vector, Vectors]:
        """r and J."""
        both = self._block(loss, point, self._indices())
        return both[0], both[1:].T

    def moments(self, loss: Summands, point: Vector) -> Moments:
        """From one block of J at a time."""
        if self.width * len(point) > _BLOCK_ENTRIES:  # even one row is too much
            flat = functools.partial(self.residuals, loss)
            r, pull_back = jax.vjp(flat, point)
            gram = columns_of(_gram_map(flat, point, self.has_forward_mode), point)
            return Moments((r != 0).sum(dtype=r.dtype), jnp.sum(r**2), pull_back(r)[0], gram)

        def sums(indices: Array) -> Moments:
            both = self._block(loss, point, indices)
            products = jnp.einsum("ir,jr->ij", both, both, precision="highest")
            count = both.any(0).sum(dtype=both.dtype)
            return Moments(count, products[0, 0], products[0, 1:], products[1:, 1:])

        most = min(_BLOCK_ROWS, _BLOCK_ENTRIES // (self.width * len(point)))
        if self.rows <= most:
            return sums(self._indices())
        blocks = math.ceil(self.rows / most)
        indices = jnp.arange(blocks * math.ceil(self.rows / blocks), dtype=jnp.int32)
        zero, zeros = jnp.zeros((), point.dtype), jnp.zeros_like(point)
        totals, _ = lax.scan(
            lambda total, block: (jax.tree.map(jnp.add, total, sums(block)), None),
            varying_like(Moments(zero, zero, zeros, jnp.diag(zeros))),
            indices.reshape(blocks, -1),
        )
        return totals

    @property
    def has_forward_mode(self) -> bool:
        return not self.program.contents.may_lack_forward_mode

    def is_one_block(self, size: int) -> bool:
        return self.has_forward_mode and self.width * size <= _BLOCK_ENTRIES

    def _indices(self) -> Array:
        return jnp.arange(self.rows, dtype=jnp.int32)

    def _over(
        self, loss: Summands, fn: Callable[..., Array], point: Vector, indices: Array
    ) -> PerRow:
        def at_indices(*arguments: PyTree) -> Array:
            if self.rows == 1:  # so that residuals with no rows need no rule for vmap
                return fn(point, indices[0], *arguments)[None]
            return jax.vmap(lambda index: fn(point, index, *arguments))(indices)

        return loss.each(at_indices)

    def _block(self, loss: Summands, point: Vector, indices: Array) -> Array:
        """r above Jᵀ, as a CPU is fastest with the rows last. Indices past the end give zeros."""
        size = len(point)

        def of_row(point: Vector, index: Array, *arguments: PyTree) -> Vector:
            r = self._of_row(point, jnp.minimum(index, self.rows - 1), *arguments)
            return r if len(indices) == self.rows else jnp.where(index < self.rows, r, 0)

        def with_jacobian(*row: PyTree) -> Array:
            jacobian, r = jax.jacrev(lambda *row: (of_row(*row),) * 2, has_aux=True)(*row)
            return jnp.concatenate([r[None], jacobian.T])

        if not self.has_forward_mode or size > max(self.width, _FEW_COLUMNS):
            both = self._over(loss, with_jacobian, point, indices)
            return jnp.moveaxis(both, 2, 0).reshape(1 + size, -1)

        def along(direction: Vector) -> tuple[Vector, Vector]:
            return jax.jvp(
                lambda at: self._over(loss, of_row, at, indices).ravel(), (point,), (direction,)
            )

        # The first direction is zero, and r takes the place of its slopes.
        directions = varying_like(jnp.asarray(np.eye(1 + size, size, -1), point.dtype), point)
        r, slopes = jax.vmap(along, out_axes=(None, 0))(directions)
        return jnp.where(np.arange(1 + size)[:, None] == 0, r, slopes)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GaussNewton(CurvatureSource):
    terms: tuple[Term, ...]

    @property
    def count(self) -> int:
        """Of the residuals in one call of the loss."""
        return sum(term.rows * term.width for term in self.terms)

    @property
    def has_forward_mode(self) -> bool:
        return all(term.has_forward_mode for term in self.terms)

    def amplified(self, gain: Scalar) -> "GaussNewton":
        return GaussNewton(tuple(dataclasses.replace(term, gain=gain) for term in self.terms))

    def losses(self, loss: Summands, point: Vector) -> PerRow:
        squares = ((term.residuals(loss, point) ** 2).sum((1, 2)) for term in self.terms)
        return functools.reduce(jnp.add, squares) / 2

    def residuals(self, loss: Summands, point: Vector) -> Vector:
        return jnp.concatenate([term.residuals(loss, point).ravel() for term in self.terms])

    def linearized(self, loss: Summands, point: Vector) -> tuple[Vector, Vectors]:
        """r and the whole of J."""
        residuals, jacobians = zip(*(t.linearized(loss, point) for t in self.terms), strict=True)
        return jnp.concatenate(residuals), jnp.concatenate(jacobians)

    def moments(self, loss: Summands, point: Vector) -> list[Moments]:
        """For each term."""
        return [term.moments(loss, point) for term in self.terms]

    def hessian(self, loss: Summands, point: Vector) -> Matrix:
        return functools.reduce(jnp.add, (part.gram for part in self.moments(loss, point)))

    def hessian_map(self, loss: Summands, point: Vector) -> LinearMap:
        return _gram_map(functools.partial(self.residuals, loss), point, self.has_forward_mode)


def _gram_map(
    residuals: Callable[[Vector], Array], point: Vector, has_forward_mode: bool
) -> LinearMap:
    if has_forward_mode:
        _, push_forward = jax.linearize(residuals, point)
        transposed = jax.linear_transpose(push_forward, point)
        return lambda v: transposed(push_forward(v))[0]
    r, pull_back = jax.vjp(residuals, point)
    _, transposed = jax.vjp(pull_back, jnp.zeros_like(r))
    return lambda v: pull_back(transposed((v,))[0])[0]
