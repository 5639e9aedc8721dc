"""How the columns of x become the terms of a model, and how new rows are matched to them."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from jaxfsn._core.backend import namespace
from jaxfsn._core.types import Numbers
from jaxfsn._tables.columns import (
    Days,
    Labels,
    is_categorical,
    is_frame,
    read_column,
    read_frame,
    require_present,
)
from jaxfsn._tables.frames import refuse_masked, require_aligned

_IDENTIFIER = 0.9  # levels for each row, from which a column says only which row it is
GLANCE = 1024  # rows, which often settle a question about a factor with few levels
_FEW_ROWS = 10  # in which that can be chance


class ColumnsError(ValueError):
    """New rows do not have a schema's columns."""


class Features(NamedTuple):
    """x, read: its numeric columns as one matrix, and its factors."""

    numeric: Any
    factors: tuple[Labels, ...] = ()

    @property
    def rows(self) -> int:
        return self.numeric.shape[0]


class Column(NamedTuple):
    name: str
    kind: str = "numbers"  # or "dates", or "labels"
    levels: tuple[Hashable, ...] = ()
    reference: int | None = None  # the level that has no term

    def terms(self) -> list[str]:
        if self.kind != "labels":
            return [self.name]
        return [f"{self.name}[{v}]" for k, v in enumerate(self.levels) if k != self.reference]

    def term_of_level(self) -> Numbers:
        """For each level, its place among this column's terms, or −1 for the reference."""
        has_term = np.arange(len(self.levels)) != self.reference
        return np.where(has_term, np.cumsum(has_term) - 1, -1)


def _kind(values: Any) -> str:
    return {Labels: "labels", Days: "dates"}.get(type(values), "numbers")


def _is_numeric_matrix(x: Any, width: int) -> bool:
    return type(x) in (np.ndarray, np.memmap) and x.dtype.kind in "biuf" and x.shape[1:] == (width,)


def _split(x: Any) -> tuple[tuple[str, ...] | None, Any]:
    """The names, if any, and a numeric matrix or a list of columns that are still to be read."""
    if scipy.sparse.issparse(x):
        return None, scipy.sparse.csr_array(x.reshape(x.shape[0], -1), dtype=float)
    if is_frame(x):
        names, columns = read_frame(x)
        one_block = hasattr(x, "iloc") and {column.dtype for column in columns} == {np.dtype(float)}
        return names, x.to_numpy() if one_block else columns or np.empty((len(x), 0))
    if hasattr(x, "to_numpy") or is_categorical(x):
        return ((x.name,) if isinstance(getattr(x, "name", None), str) and x.name else None), [x]
    refuse_masked(x if isinstance(x, np.ndarray) else None, "a GLM does not take", "x")
    array = x if isinstance(x, np.ndarray | jax.Array) else np.asarray(x)
    if isinstance(x, list | tuple) and array.dtype.kind == "U":  # NumPy has made text of numbers
        array = np.array(x, object)
    if array.ndim not in (1, 2):
        raise ValueError(f"x must have shape (rows, columns); got {array.shape}.")
    array = array[:, None] if array.ndim == 1 else array
    if array.dtype.kind in "OUSTmM":
        return None, list(np.asarray(array).T)
    return None, read_column(array, "x")


def _gather(columns: Sequence[Any]) -> Features:
    numeric = [c.values if isinstance(c, Days) else c for c in columns if not isinstance(c, Labels)]
    factors = tuple(c for c in columns if isinstance(c, Labels))
    return Features(
        np.array(numeric, float).T if numeric else np.empty((len(factors[0].codes), 0)), factors
    )


def _recode(labels: Labels, levels: Sequence[Hashable]) -> Labels:
    """The same labels as places in `levels`, with −1 for any that are not there."""
    if tuple(labels.levels) == tuple(levels):
        return labels
    places = {level: k for k, level in enumerate(levels)}
    table = np.array([*(places.get(level, -1) for level in labels.levels), -1], np.int32)
    return Labels(table[labels.codes], levels, True)


def levels_in_use(labels: Labels, kept: Numbers | None = None) -> list[Hashable]:
    codes = labels.codes if kept is None else labels.codes[kept]
    counts = np.bincount(codes[:GLANCE], minlength=len(labels.levels))
    return [
        labels.levels[k]
        for k in np.flatnonzero(counts if counts.all() else np.bincount(codes)).tolist()
    ]


@dataclasses.dataclass(frozen=True)
class Schema:
    columns: tuple[Column, ...]
    named: bool

    @classmethod
    def read(cls, x: Any) -> tuple["Schema", Features]:
        """The columns with their own levels. No value is checked."""
        names, parts = _split(x)
        width = len(parts) if isinstance(parts, list) else parts.shape[1]
        given = names or tuple(f"x{k}" for k in range(width))
        if not isinstance(parts, list):
            return cls(tuple(map(Column, given)), bool(names)), Features(parts)
        read = [
            read_column(part, f"Column {name}") for name, part in zip(given, parts, strict=True)
        ]
        return cls(tuple(map(Column, given, map(_kind, read))), bool(names)), _gather(read)

    @property
    def factors(self) -> list[Column]:
        return [column for column in self.columns if column.kind == "labels"]

    @property
    def width(self) -> int:
        """How many terms there are."""
        return sum(max(len(c.levels), 1) - (c.reference is not None) for c in self.columns)

    def terms(self) -> tuple[str, ...]:
        return tuple(term for column in self.columns for term in column.terms())

    def with_factors(self, factors: Sequence[Column]) -> "Schema":
        new = iter(factors)
        return Schema(
            tuple(next(new) if c.kind == "labels" else c for c in self.columns), self.named
        )

    def require_finite(self, x: Features, kept: Numbers | None = None) -> None:
        with np.errstate(all="ignore"):
            if math.isfinite(x.numeric.sum()):  # ten times as fast as by columns, if they are few
                return
            numeric = x.numeric.tocsc() if scipy.sparse.issparse(x.numeric) else x.numeric
            suspects = np.flatnonzero(~np.isfinite(np.asarray(numeric.sum(0), float)))
        names = [column.name for column in self.columns if column.kind != "labels"]
        for place in suspects:
            column = numeric[:, [place]] if scipy.sparse.issparse(numeric) else numeric[:, place]
            column = column.toarray()[:, 0] if scipy.sparse.issparse(column) else column
            require_present(column, "x", names[place] if self.named else str(place), kept)

    def settle(
        self, x: Features, kept: Numbers | None, intercept: bool, streamed: bool
    ) -> tuple["Schema", Features]:
        """Fix each factor's levels: those in the `kept` rows or, if `streamed`, those declared."""
        columns: list[Column] = []
        factors = []
        for column, labels in zip(self.factors, x.factors, strict=True):
            if streamed and not labels.declared:
                raise ValueError(
                    f"In a stream, column {column.name} must declare its levels: use a pandas "
                    "CategoricalDtype or a polars Enum."
                )
            levels: list[Any] = list(labels.levels) if streamed else levels_in_use(labels, kept)
            if not streamed and len(levels) > max(_IDENTIFIER * x.rows, _FEW_ROWS):
                raise ValueError(
                    f"Column {column.name} has {len(levels):,} values in {x.rows:,} rows, such as "
                    f"{levels[0]!r}, so it is likely an identifier. "
                    "Drop it, or cast it to numbers or dates."
                )
            factors.append(_recode(labels, levels if labels.declared else sorted(levels)))
            # With no intercept, the first factor stands in for it.
            reference = 0 if intercept or columns else None
            columns.append(Column(column.name, "labels", tuple(factors[-1].levels), reference))
        return self.with_factors(columns), x._replace(factors=tuple(factors))

    def match(self, x: Any, kept: Numbers | None = None) -> Features:
        """Rows in this schema's columns and levels."""
        if _is_numeric_matrix(x, len(self.columns)) and not self.factors:  # as most batches are
            return Features(x)
        own = tuple(column.name for column in self.columns)
        names, parts = self._split_rows(x, own)
        if self.named and names and names != own and (len(names) > 1 or is_frame(x)):
            if missing := [name for name in own if name not in names]:
                raise ColumnsError(f"x lacks the columns {', '.join(missing)}.")
            if repeated := [name for name in own if names.count(name) + own.count(name) > 2]:
                raise ValueError(f"The name {repeated[0]} repeats, so x must have exactly {own}.")
            order = [names.index(name) for name in own]
            parts = [parts[k] for k in order] if isinstance(parts, list) else parts[:, order]
        if (width := len(parts) if isinstance(parts, list) else parts.shape[1]) != len(own):
            raise ColumnsError(f"x must have {len(own)} columns; got {width}.")
        if not isinstance(parts, list) and not self.factors:
            return Features(parts)
        parts = parts if isinstance(parts, list) else list(np.asarray(parts).T)
        return _gather([_matched(*pair, kept) for pair in zip(self.columns, parts, strict=True)])

    def _split_rows(self, x: Any, own: tuple[str, ...]) -> tuple[tuple[str, ...] | None, Any]:
        """As `_split`, but for a mapping too. A vector that cannot be the one column is one row."""
        is_series = hasattr(x, "iloc") and not is_frame(x)
        if isinstance(x, Mapping) or (is_series and (len(own) > 1 or own[0] in x.index)):
            names = tuple(map(str, x.keys()))
            require_aligned([v for _, v in x.items() if hasattr(v, "iloc")])
            columns = [v if np.ndim(v) else np.array([v], object) for _, v in x.items()]
            if len(lengths := set(map(len, columns))) > 1:
                raise ValueError(f"The columns {', '.join(names)} differ in length: {lengths}.")
            return names, columns
        if not is_frame(x) and not scipy.sparse.issparse(x) and np.ndim(x) < 1 + (len(own) > 1):
            x = x.reshape(1, -1) if hasattr(x, "reshape") else [x]
        return _split(x)

    def times(self, x: Features, coefficients: Any) -> Any:
        """The linear predictors, for coefficients in the order of `terms`."""
        numeric, by_factor = self.places()
        xp, eta = namespace(coefficients), x.numeric @ coefficients[numeric]
        padded = xp.concatenate(
            [coefficients, xp.zeros((1, *coefficients.shape[1:]), coefficients.dtype)]
        )
        for places, labels in zip(by_factor, x.factors, strict=True):
            eta = eta + padded[places][labels.codes]
        return eta

    def places(self) -> tuple[Numbers, list[Numbers]]:
        """Among the terms: each numeric column's, and each factor's levels', −1 for a reference."""
        start, numeric, factors = 0, [], []
        for column in self.columns:
            if column.kind == "labels":
                own = column.term_of_level()
                factors.append(np.where(own < 0, -1, start + own))
                start += int((own >= 0).sum())
            else:
                numeric.append(start)
                start += 1
        return np.array(numeric, int), factors

    def expanded(self, x: Features) -> Numbers:
        """A few rows as a dense matrix, with a column for each term."""
        numeric = x.numeric.toarray() if scipy.sparse.issparse(x.numeric) else x.numeric
        if not x.factors:
            return numeric
        matrix, (places, by_factor) = np.zeros((x.rows, self.width + 1)), self.places()
        matrix[:, places] = numeric
        for places, labels in zip(by_factor, x.factors, strict=True):
            matrix[np.arange(x.rows), places[labels.codes]] = 1
        return matrix[:, :-1]


def _matched(column: Column, values: Any, kept: Numbers | None) -> Any:
    read = read_column(values, f"Column {column.name}")
    if column.kind != "labels":
        if _kind(read) not in (column.kind, "numbers"):
            raise TypeError(
                f"Column {column.name} held {column.kind}, and now holds {_kind(read)}."
            )
        return read
    if isinstance(read, Days):
        read = np.asarray(values, object)
    if not isinstance(read, Labels):  # categories may be numbers, and come back without their type
        distinct, codes = np.unique(read, return_inverse=True)
        read = Labels(np.where(read == read, codes, -1), distinct.tolist(), False)
    require_present(read, "x", column.name, kept)
    labels = _recode(read, column.levels)
    if (unseen := (labels.codes < 0) & (True if kept is None else kept)).any():
        found = ", ".join(map(repr, levels_in_use(read, unseen)[:5]))
        raise ValueError(f"Column {column.name} has levels that the fit has not seen: {found}.")
    return labels
