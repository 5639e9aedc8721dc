"""Rows with the same x. The loss is linear in y, so each such group can be fitted as one row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxfsn._core.types import Numbers
from jaxfsn.glm._builtin import gaussian
from jaxfsn.glm._families import Family
from jaxfsn.glm._problem import Table

_SAMPLE = 4096  # rows, in which groups of the size that repays merging give many pairs
_MIN_GROUP = 4  # rows on average
_FEW_COLUMNS = 12  # numeric ones, beyond which rows hardly repeat
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Merged(NamedTuple):
    table: Table  # in which one row of each group has its mean response and its total weight
    rows: Numbers  # those


def merge_repeats(table: Table, family: Family, rows: Numbers | None) -> Merged | None:
    """The `rows`, or all if None, with each group of equal ones as one. None if it saves little."""
    x, y, weights = table.x, table.y, table.weights
    # Least squares takes too few passes to repay it.
    suitable = family._has_likelihood and not family._shape and family is not gaussian
    if not suitable or scipy.sparse.issparse(x.numeric) or x.numeric.shape[1] > _FEW_COLUMNS:
        return None
    columns = [*x.numeric.T, *(labels.codes for labels in x.factors)]
    columns += [] if table.offset is None else [table.offset]
    columns = columns if rows is None else [column[rows] for column in columns]
    if not columns or not (found := _find_repeats(columns)):
        return None
    first, groups = found
    if rows is not None:
        first, y, weights = rows[first], y[rows], None if weights is None else weights[rows]
    means, totals = np.zeros((2, x.rows))
    totals[first] = np.bincount(groups, weights)
    means[first] = np.bincount(groups, y if weights is None else weights * y) / totals[first]
    return Merged(Table(x, means, totals, table.offset), np.sort(first))


def _hashes(columns: Sequence[Numbers], rows: Any) -> Any:
    hashes = np.uint64(0)
    for column in columns:
        values = column[rows]
        bits = (
            values.astype(float).view(np.uint64)
            if values.dtype.kind == "f"
            else values.astype(np.uint64)
        )
        bits ^= hashes
        bits ^= bits >> np.uint64(32)
        hashes = np.multiply(bits, _ODD, out=bits)
    return hashes


def _find_repeats(columns: Sequence[Numbers]) -> tuple[Numbers, Numbers] | None:
    """A row of each group, and each row's group; or None if too few rows repeat."""
    size = len(columns[0])
    if size < 4 * _SAMPLE:
        return None
    sample = np.random.default_rng(0).choice(size, _SAMPLE, replace=False)
    if _SAMPLE - len(np.unique(_hashes(columns, sample))) < _MIN_GROUP * _SAMPLE**2 / (2 * size):
        return None
    # With its row in the low bits of each hash, a plain sort does the work of a slower argsort.
    low = np.uint64(size.bit_length())
    keys = np.sort(_hashes(columns, slice(None)) >> low << low | np.arange(size, dtype=np.uint64))
    hashes = keys >> low
    order, starts = (
        (keys - (hashes << low)).view(np.int64),
        np.append(True, hashes[1:] != hashes[:-1]),
    )
    first, groups = order[starts], np.empty(size, np.intp)
    groups[order] = np.cumsum(starts) - 1
    alike = all(np.array_equal(column[first].take(groups), column) for column in columns)
    return (first, groups) if alike else None
