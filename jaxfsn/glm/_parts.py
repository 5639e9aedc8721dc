"""Designs in NumPy: numeric, sparse and categorical columns, and those side by side."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxfsn._core.types import Numbers, Sparse
from jaxfsn._linalg.bordered import Bordered
from jaxfsn._linalg.dense import Dense

_WIDE = 16  # columns, from which BLAS's symmetric product repays a square root
_MANY_LEVELS = 200  # from which a factor's diagonal block is quicker as a sparse matrix


class Part:
    """Some columns, held as a `matrix` that is dense or sparse."""

    matrix: Any

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.width = matrix, matrix.shape[1]

    def times(self, coefficients: Numbers) -> Numbers:
        return self.matrix @ coefficients

    def transposed_times(self, r: Numbers) -> Numbers:
        return self.matrix.T @ r

    @functools.cached_property
    def _transposed(self) -> Sparse:
        return scipy.sparse.csr_array(self.matrix.T)

    def cross(self, weights: Numbers, other: "Part") -> Numbers | Sparse:
        """XᵀWZ, which is sparse if both are."""
        rows = self._transposed
        scaled = rows.data * weights[rows.indices], rows.indices, rows.indptr
        return scipy.sparse.csr_array(scaled, rows.shape) @ other.matrix

    def square(self, weights: Numbers, rough: bool = False) -> Numbers | Sparse:
        """XᵀWX, dense or sparse; to six digits if `rough`."""
        return self.cross(weights, self)


class Numeric(Part):
    def times(self, coefficients: Numbers) -> Numbers:
        if coefficients.ndim == 1 and self.width >= _WIDE and self.matrix.flags.c_contiguous:
            return np.vecdot(self.matrix, coefficients)  # BLAS is slower on short rows
        return self.matrix @ coefficients if self.width > 1 else self.matrix.dot(coefficients)

    def transposed_times(self, r: Numbers) -> Numbers:
        # For a small result `@` keeps Python's lock. `dot` frees it, but copies a strided array.
        return self.matrix.T.dot(r) if self.matrix.flags.forc else self.matrix.T @ r

    def cross(self, weights: Numbers, other: Part) -> Numbers | Sparse:
        return other.transposed_times(weights[:, None] * self.matrix).T

    def square(self, weights: Numbers, rough: bool = False) -> Numbers | Sparse:
        if self.width < _WIDE or weights.min() < 0:
            return self.cross(weights, self)
        root = self.matrix.astype(np.float32 if rough else float)
        root *= np.sqrt(weights).astype(root.dtype)[:, None]
        return (root.T @ root).astype(float)


class Cells(Part):
    """Factors, through the cells of their cross-table, so that one count serves them all."""

    def __init__(self, cells: Numbers, terms: Numbers, width: int) -> None:
        """Row i is in `cells[i]`. Cell c has a 1 in each column `terms[:, c]` below `width`."""
        self._cells, self._terms, self.width = cells, terms, width

    @functools.cached_property
    def matrix(self) -> Sparse:
        factors, count = self._terms.shape
        entries = np.ones(self._terms.size), self._terms.T.ravel(), factors * np.arange(count + 1)
        return scipy.sparse.csr_array(entries, (count, self.width + 1))[:, :-1][self._cells]

    def times(self, coefficients: Numbers) -> Numbers:
        padded = np.concatenate([coefficients, np.zeros((1, *coefficients.shape[1:]))])
        return padded[self._terms].sum(0).take(self._cells, 0)

    def _tally(self, r: Numbers, places: Numbers, size: int) -> Numbers:
        totals = np.bincount(self._cells, r, self._terms.shape[1])
        return np.bincount(places.ravel(), np.broadcast_to(totals, places.shape).ravel(), size)

    def transposed_times(self, r: Numbers) -> Numbers:
        if r.ndim > 1:
            return np.stack([self.transposed_times(column) for column in r.T], 1)
        return self._tally(r, self._terms, self.width + 1)[:-1]

    def square(self, weights: Numbers, rough: bool = False) -> Numbers | Sparse:
        if len(self._terms) == 1 and self.width > _MANY_LEVELS:
            return scipy.sparse.diags_array(self.transposed_times(weights))
        size = self.width + 1
        counts = self._tally(weights, size * self._terms[:, None] + self._terms, size * size)
        return counts.reshape(size, size)[:-1, :-1]


def _joined(blocks: list[list[Numbers | Sparse]], sparse: bool = False) -> Any:
    if sparse:
        return scipy.sparse.block_array(
            [[*map(scipy.sparse.coo_array, r)] for r in blocks], format="csr"
        )
    dense = [[b if isinstance(b, np.ndarray) else b.toarray() for b in row] for row in blocks]
    return np.concatenate([np.concatenate(row, 1) for row in dense])


class SideBySide:
    """Numeric parts come first."""

    def __init__(self, parts: Sequence[Part]) -> None:
        ends = [0, *itertools.accumulate(part.width for part in parts)]
        self.parts, self._spans = parts, [slice(*span) for span in itertools.pairwise(ends)]
        self.width = ends[-1]

    def times(self, coefficients: Numbers) -> Numbers:
        each = (
            p.times(coefficients[span]) for p, span in zip(self.parts, self._spans, strict=True)
        )
        return functools.reduce(np.add, each)

    def transposed_times(self, r: Numbers) -> Numbers:
        return np.concatenate([part.transposed_times(r) for part in self.parts])

    def cross(self, weights: Numbers, other: Part) -> Numbers | Sparse:
        """ZᵀWX, sparse."""
        blocks = [scipy.sparse.csr_array(part.cross(weights, other).T) for part in self.parts]
        return scipy.sparse.hstack(blocks, "csr")

    def blocks(self, weights: Numbers, rough: bool = False) -> list[list[Numbers | Sparse]]:
        """XᵀWX, with a block for each pair of parts."""
        grid: list[list[Numbers | Sparse]] = []
        for k, part in enumerate(self.parts):
            onward = (part.cross(weights, other) for other in self.parts[k + 1 :])
            grid.append([*(row[k].T for row in grid), part.square(weights, rough), *onward])
        return grid

    def gram(self, weights: Numbers, rough: bool = False) -> Any:
        return Dense(_joined(self.blocks(weights, rough)))


class LastIsLarge(SideBySide):
    """The last part is one factor, whose block of XᵀWX is diagonal and stays so."""

    def gram(self, weights: Numbers, rough: bool = False) -> Bordered:
        rest, factor = SideBySide(self.parts[:-1]), self.parts[-1]
        blocks = rest.blocks(weights)
        corner = _joined(blocks, sparse=scipy.sparse.issparse(blocks[-1][-1]))
        return Bordered(corner, rest.cross(weights, factor), factor.transposed_times(weights))


class SquareOf(NamedTuple):
    """SᵀS, for a sparse S."""

    root: Sparse

    @property
    def array(self) -> Numbers:
        return (self.root.T @ self.root).toarray()

    def times(self, v: Numbers) -> Numbers:
        return self.root.T @ (self.root @ v)

    def diagonal(self) -> Numbers:
        return self.root.multiply(self.root).sum(0)
