"""Clusters: reading their ids, and what they do to the factors that lie within them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxfsn._core.types import Numbers
from jaxfsn._tables.columns import Labels
from jaxfsn.glm._layout import CodedFactor
from jaxfsn.glm._schema import Schema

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


def numbered(ids: Numbers, rows: Numbers | None) -> Numbers:
    """Each row's cluster as 0, 1, …, counting only those of the `rows` that are fitted."""
    distinct = np.unique(ids if rows is None else ids[rows])
    if len(distinct) < 2:
        raise ValueError("clusters must have at least two different values.")
    return np.searchsorted(distinct, ids)


class Clusters(NamedTuple):
    number: int = 0
    nested_terms: int = 0  # of factors that lie within the clusters
    untestable: Numbers | None = None  # the terms whose noise the sandwich cannot see

    @classmethod
    def of(
        cls,
        numbers: Numbers,
        rows: Numbers | None,
        schema: Schema,
        factors: Sequence[CodedFactor],
        intercept: bool,
    ) -> Self:
        """The scores of a level within one cluster add up to zero, which hides its noise."""
        numbers = numbers if rows is None else numbers[rows]
        nested_terms, untestable = 0, np.zeros(intercept + schema.width, bool)
        for column, factor in zip(schema.factors, factors, strict=True):
            codes = factor.codes if rows is None else factor.codes[rows]
            spans = _clusters_spanned(codes, numbers, len(factor.terms))
            if (spans <= 1).all():
                nested_terms += factor.width - (column.reference is None)
            hidden = spans == 1
            # The other levels are differences from the reference, and the intercept is its own.
            if column.reference is not None and hidden[column.reference]:
                hidden[:], untestable[:intercept] = True, True
            untestable[factor.terms[hidden & (factor.terms >= 0)]] = True
        return cls(int(numbers.max()) + 1, nested_terms, untestable)


NO_CLUSTERS = Clusters()


def _clusters_spanned(codes: Numbers, numbers: Numbers, levels: int) -> Numbers:
    """For each level, how many clusters its rows lie in: 0, 1, or 2 for more."""
    some_cluster = np.full(levels, -1)
    some_cluster[codes] = numbers
    has_another = np.bincount(codes, numbers != some_cluster[codes], levels) > 0
    return (some_cluster >= 0).astype(int) + has_another
