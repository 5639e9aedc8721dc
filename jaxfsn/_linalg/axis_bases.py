"""A Kronecker eigenbasis: one orthogonal basis for each axis of an array.

The second moment of a layer's gradients is close to diagonal in it (George et al.,
arXiv:1806.03884), so a diagonal there stands in for a dense matrix.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxfsn._core.backend import namespace
from jaxfsn._core.pytrees import Shape
from jaxfsn._linalg.factor import eigh

_MAX_FULL = 128  # a full basis for a longer axis would take most of a step's time
_RANK = 32  # of a longer axis's basis
_SMALL = 2**16  # numbers that an axis may always use, however small its array


class Basis(NamedTuple):
    """An orthogonal matrix B for one axis, whose first k columns are the leading eigenvectors.

    If k is the axis's length, B is `vectors`. Otherwise B = I − V C Vᵀ is a product of k
    reflections, and its other columns stay close to the coordinate axes.
    """

    vectors: Array  # V, (n, k)
    core: Array | None  # C, (k, k)
    moment: Array  # the first k columns of the second moment, in this basis

    @classmethod
    def first(cls, length: int, rank: int, dtype: DTypeLike) -> "Basis":
        moment = jnp.zeros((length, rank), dtype)
        if rank == length:
            return cls(jnp.eye(length, dtype=dtype), None, moment)
        # Subspace iteration needs a start that is not orthogonal to the answer.
        return cls(*_reflections(jax.random.normal(jax.random.key(0), moment.shape, dtype)), moment)

    def apply(self, x: Array, axis: int, transposed: bool = False) -> Array:
        """Bx or Bᵀx, along one axis."""
        if self.core is None:
            return _along(self.vectors.T if transposed else self.vectors, x, axis)
        inner = _along(
            self.core.T if transposed else self.core, _along(self.vectors.T, x, axis), axis
        )
        return x - _along(self.vectors, inner, axis)

    def observe(self, x: Array, axis: int, kept: Array | float) -> "Basis":
        """Add the products of `x`, which is in this basis, to what is `kept` of the moment."""
        others = [a for a in range(x.ndim) if a != axis]
        leading = jax.lax.slice_in_dim(x, 0, self.moment.shape[1], axis=axis)
        return self._replace(
            moment=kept * self.moment + jnp.tensordot(x, leading, (others, others))
        )

    def turned(self) -> tuple["Basis", Array]:
        """One step of subspace iteration, and the old leading columns' parts of the new ones."""
        (length, rank), kind = self.moment.shape, jnp.finfo(self.moment.dtype)
        leading = jnp.eye(length, rank, dtype=kind.dtype)
        # Where no gradient has been, the present basis stays.
        moment = self.moment / jnp.maximum(abs(self.moment).max(), kind.tiny) + kind.eps * leading
        order = jnp.argsort(-jnp.diagonal(moment))
        new = Basis(*_reflections(self.apply(moment[:, order], 0)), self.moment)
        columns = new.apply(leading, 0)
        turn = self.apply(columns, 0, transposed=True)[:rank]
        if self.core is None:
            return Basis(columns, None, turn.T @ self.moment @ turn), turn
        return new._replace(moment=new.apply(self.apply(self.moment @ turn, 0), 0, True)), turn


Bases = tuple[Basis | None, ...]  # for each axis; None leaves it as it is


def _along(matrix: Array, x: Array, axis: int) -> Array:
    if axis == x.ndim - 1:
        return x @ matrix.T
    xp = namespace(matrix, x)
    return xp.moveaxis(xp.tensordot(matrix, x, (1, axis)), 0, axis)


def _reflections(columns: Array) -> tuple[Array, Array]:
    """V and C of Householder's reflections that orthonormalize the columns.

    LAPACK would start BLAS threads that stall XLA's for many steps, and under vmap can deadlock.
    """
    places, ranks = map(jnp.arange, columns.shape)

    def reflect(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, core = carry  # the first k rows are finished reflectors
        column = jnp.where(places >= k, rows[k], 0)
        column += (places == k) * jnp.copysign(jnp.linalg.norm(column) + 1e-18, column[k])
        reflector = column / jnp.linalg.norm(column)
        overlaps = 2 * rows @ reflector
        rows -= jnp.where(ranks > k, overlaps, 0)[:, None] * reflector
        return rows.at[k].set(reflector), core.at[:, k].set(2 * (ranks == k) - core @ overlaps)

    start = columns.T, jnp.zeros((len(ranks), len(ranks)), columns.dtype)
    rows, core = jax.lax.fori_loop(0, len(ranks), reflect, start)
    return rows.T, core


@functools.partial(jax.jit, static_argnums=(0, 1))
def first_bases(shape: Shape, dtype: DTypeLike) -> Bases:
    """A long axis gets no more numbers than the array has itself."""

    def basis(length: int) -> Basis | None:
        affordable = max(int(np.prod(shape)), _SMALL) // (2 * length)
        columns = length if length <= _MAX_FULL else min(_RANK, affordable)
        return Basis.first(length, columns, dtype) if length > 1 and columns else None

    return tuple(map(basis, shape)) if all(shape) else (None,) * len(shape)


def eigenbases(samples: Array, longest: int) -> Bases:
    """Full bases from a stack of arrays, for each axis of up to `longest`."""
    xp = namespace(samples)

    def basis(axis: int) -> Basis:
        rows = xp.moveaxis(samples, axis, -1).reshape(-1, samples.shape[axis])
        return Basis(eigh(rows.T @ rows)[1], None, xp.zeros(0, samples.dtype))

    lengths = enumerate(samples.shape[1:], 1)
    return tuple(basis(axis) if 1 < length <= longest else None for axis, length in lengths)


def rotate(bases: Bases, x: Array, back: bool = False, lead: int = 0) -> Array:
    """Into the eigenbasis, or `back`. The first `lead` axes count arrays."""
    for axis, basis in enumerate(bases, lead):
        x = basis.apply(x, axis, transposed=not back) if basis else x
    return x


def observe(bases: Bases, x: Array, kept: float) -> Bases:
    return tuple(b and b.observe(x, axis, kept) for axis, b in enumerate(bases))


def refresh(bases: Bases, x: Array, diagonal: Array) -> tuple[Bases, Array, Array]:
    """The bases that the moments call for, with an array and a diagonal carried across to them."""
    new = list(bases)
    for axis, old in enumerate(bases):
        if old:
            basis, turn = old.turned()
            x = basis.apply(old.apply(x, axis), axis, transposed=True)
            leading, rest = jnp.split(diagonal, [len(turn)], axis)
            # A direction that was not among the leading ones is taken to be like the weakest.
            shares = turn.T**2
            shares = shares.at[:, -1].add(jnp.maximum(1 - shares.sum(1), 0))
            diagonal = jnp.concatenate([_along(shares, leading, axis), rest], axis)
            new[axis] = basis
    return tuple(new), x, diagonal
