"""Clusters: reading their ids, and what they do to the factors that lie within them."""

from typing import Any

import numpy as np

from jaxfsn.glm._columns import Labels
from jaxfsn.glm._schema import Column

_EXACT_IN_FLOAT = 2.0**53


def distinct_ids(read: Any, given: Any) -> Any:
    """Numbers that differ where the `given` ids do. Reading them as floats can merge long ones."""
    if isinstance(read, Labels):
        return read.codes
    if read.dtype != float or not np.nanmax(abs(read)) >= _EXACT_IN_FLOAT:
        return read
    places: dict[Any, int] = {}
    values = given.to_list() if hasattr(given, "to_list") else np.asarray(given, object).ravel()
    return np.array([places.setdefault(value, len(places)) for value in values])


def within_one_cluster(labels: Labels, clusters: Any, rows: Any) -> tuple[Any, bool]:
    """Which levels have all of their `rows` in one cluster, and whether all that have rows do."""
    codes, clusters = (a if rows is None else a[rows] for a in (labels.codes, clusters))
    some_cluster = np.full(len(labels.levels), -1)
    some_cluster[codes] = clusters
    spread = np.bincount(codes, clusters != some_cluster[codes], len(labels.levels)) > 0
    return ~spread & (some_cluster >= 0), not spread.any()


def untestable_levels(column: Column, within: Any) -> Any:
    """The scores of a level within one cluster add up to zero, so the sandwich misses its noise.

    Every other level is a difference from the reference, and shares that one's fate.
    """
    return within | (column.reference is not None and within[column.reference])
