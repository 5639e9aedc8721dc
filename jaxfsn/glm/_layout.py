"""From the columns of a table in NumPy to the design of any run of its rows."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxfsn._core.types import Numbers
from jaxfsn.glm._parts import Cells, LastIsLarge, Numeric, Part, SideBySide
from jaxfsn.glm._problem import ROUGH_HESSIAN_COLUMNS, uncentring

_MAX_CELLS = 2**16  # of a cross-table of factors, before its empty cells are dropped
_NARROW = 6  # terms, up to which a few columns of 0 and 1 cost less than counting by level
_TAME = 10  # standard deviations from zero, within which a column needs no centring
_ILL_CONDITIONED = 3e-4  # of a column, left by those before it; normal equations square this


class CodedFactor(NamedTuple):
    codes: Numbers  # each row's level
    terms: Numbers  # each level's place among the model's terms, or −1 if it is not fitted

    @property
    def width(self) -> int:
        return int((self.terms >= 0).sum())


def _orthogonalizing(sample: Any, rounding: Any) -> Any:
    """R⁻¹ of the columns that are independent beyond `rounding`, or None if they need none."""
    r: Any = np.linalg.qr(sample, "r")
    kept = np.arange(sample.shape[1])
    sizes = np.linalg.norm(r, axis=0)
    kept, r = kept[sizes > rounding], r[:, sizes > rounding]
    while len(kept) > 1:
        r = np.linalg.qr(r, "r")
        left = abs(r.diagonal())
        if len(left) < len(kept):
            break
        if not (dependent := left <= rounding[kept]).any():
            if (left > _ILL_CONDITIONED * sizes[kept]).all():
                break
            basis = np.eye(len(sizes))
            basis[np.ix_(kept, kept)] = scipy.linalg.solve_triangular(r, np.eye(len(r)))
            return basis
        kept, r = np.delete(kept, dependent.argmax()), np.delete(r, dependent.argmax(), 1)
    return None


class _Numbers:
    """The intercept and numeric columns: centred and, if nearly collinear, made orthogonal."""

    def __init__(self, x: Any, sample: Any, intercept: bool, penalized: bool) -> None:
        self._x, self._intercept, self._basis = x, intercept, None
        self._centre, self.as_given = np.zeros(x.shape[1]), scipy.sparse.issparse(x)
        if self.as_given or not x.shape[1]:
            return
        rows = np.asarray(x[sample], float)
        if intercept:  # the median, as one placeholder value would carry off the mean
            self._centre = np.partition(rows, len(rows) // 2, 0)[len(rows) // 2]
        if x.shape[1] > 1 and not penalized:
            epsilon = np.finfo(x.dtype).eps if x.dtype == np.float32 else 0
            norms = np.append([0] * intercept, np.linalg.norm(rows, axis=0))
            self._basis = _orthogonalizing(self._matrix(rows), max(1e-13, epsilon) * norms)
        wide = x.shape[1] >= ROUGH_HESSIAN_COLUMNS and x.dtype == float and self._basis is None
        if wide and (abs(self._centre) <= _TAME * rows.std(0)).all():
            self._centre, self.as_given = np.zeros_like(self._centre), True

    def _matrix(self, rows: Any) -> Any:
        # NumPy loops along the last axis in memory, which must not be short.
        order: Any = "F" if rows.shape[1] < ROUGH_HESSIAN_COLUMNS else "K"
        matrix = np.empty_like(
            rows, float, order, shape=(len(rows), self._intercept + rows.shape[1])
        )
        matrix[:, : self._intercept] = 1
        np.subtract(
            rows.T,
            self._centre[:, None],
            matrix[:, self._intercept :].T,
            order="C" if order == "F" else "K",
        )
        return matrix if self._basis is None else matrix @ self._basis

    def parts(self, chosen: Any) -> list[Part]:
        rows = self._x[chosen]
        if not self.as_given:
            return [Numeric(self._matrix(rows))] if self._intercept + rows.shape[1] else []
        kind = Part if scipy.sparse.issparse(rows) else Numeric
        return [*[Numeric(np.ones((rows.shape[0], 1)))] * self._intercept, kind(rows)]

    def change(self) -> Any:
        change: Any = uncentring(self._centre, self._intercept)  # type: ignore[arg-type]
        return change if self._basis is None else change @ self._basis


def _cross_table(factors: Sequence[CodedFactor]) -> tuple[Numbers, Numbers, Numbers]:
    """Each row's cell, each cell's columns as `Cells` takes them, and those columns' terms."""
    sizes = [len(factor.terms) for factor in factors]
    cells = factors[0].codes.astype(np.intp)
    for factor, size in zip(factors[1:], sizes[1:], strict=True):
        cells *= size
        cells += factor.codes
    cells.clip(0, np.prod(sizes) - 1, cells)  # a row that is left out may have no level
    used = np.bincount(cells) > 0
    levels = np.unravel_index(np.flatnonzero(used), sizes)
    fitted = np.sort(np.concatenate([factor.terms[factor.terms >= 0] for factor in factors]))
    terms = np.stack([factor.terms[own] for factor, own in zip(factors, levels, strict=True)])
    columns = np.where(terms < 0, len(fitted), np.searchsorted(fitted, terms))
    return cells if used.all() else (np.cumsum(used) - 1).take(cells), columns, fitted


class Layout:
    """The design's columns are the intercept, the numeric ones, and then the factors'."""

    def __init__(
        self,
        numeric: Any,
        places: Numbers,
        factors: Sequence[CodedFactor],
        sample: Any,
        intercept: bool,
        penalized: bool,
        bordered: bool,
    ) -> None:
        """If `bordered`, the largest factor goes last, by itself."""
        self._numbers = _Numbers(numeric, sample, int(intercept), penalized)  # type: ignore[arg-type]
        factors = sorted((f for f in factors if f.width), key=lambda f: f.width)
        last = [[factors.pop()]] if bordered else []
        if bordered and not (factors or intercept or len(places)):  # the corner cannot be empty
            ((codes, terms),) = last[0]
            alone = terms == terms.max()
            factors, last = (
                [CodedFactor(codes, np.where(alone, terms, -1))],
                [[CodedFactor(codes, np.where(alone, -1, terms))]],
            )
        groups: list[list[CodedFactor]] = []
        for factor in factors:
            if not groups or np.prod([len(f.terms) for f in (*groups[-1], factor)]) > _MAX_CELLS:
                groups.append([])
            groups[-1].append(factor)
        self._tables = list(map(_cross_table, groups + last))
        self.bordered = bordered
        self.terms = np.concatenate(
            [np.zeros(int(intercept), int), places, *(t[2] for t in self._tables)]
        )
        """The place of each of the design's columns among the model's terms."""
        self.corner = len(self.terms) - (len(self._tables[-1][2]) if bordered else 0)
        self.cells = max((table[1].shape[1] for table in self._tables), default=0)
        self.shares_memory = self._numbers.as_given

    def design(self, rows: Any) -> SideBySide:
        factors = [
            Cells(cells[rows], columns, len(terms)) for cells, columns, terms in self._tables
        ]
        parts = [*self._numbers.parts(rows), *factors]
        if factors and not self.bordered and len(self.terms) <= _NARROW:
            columns = np.concatenate([part.times(np.eye(part.width)).T for part in parts])
            parts = [Numeric(np.ascontiguousarray(columns).T)]
        return LastIsLarge(parts) if self.bordered else SideBySide(parts)

    @functools.cached_property
    def change(self) -> Any:
        """From the design's coefficients to the raw columns', but for a bordered factor's."""
        numbers = self._numbers.change()
        if self.bordered:
            levels = scipy.sparse.eye_array(self.corner - len(numbers))
            return scipy.sparse.block_diag([numbers, levels], "csr")
        change = np.eye(self.corner)
        change[: len(numbers), : len(numbers)] = numbers
        return change
