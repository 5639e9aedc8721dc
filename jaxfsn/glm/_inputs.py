"""The family, and what comes with each row of x, checked and turned into arrays."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxfsn._core.backend import is_traced
from jaxfsn._core.types import Numbers
from jaxfsn._tables.columns import Days, Labels, read_column, require, require_present
from jaxfsn._tables.frames import require_aligned
from jaxfsn.glm import _builtin, _doubts
from jaxfsn.glm._clusters import distinct_ids
from jaxfsn.glm._families import Family
from jaxfsn.glm._problem import Table
from jaxfsn.glm._schema import ColumnsError, Schema, levels_in_use

_NAMED = "gaussian", "binomial", "probit", "poisson", "gamma", "negative_binomial", "multinomial"


class Inputs(NamedTuple):
    table: Table  # whose x is `Features`
    schema: Schema
    family: Family
    classes: tuple[Hashable, ...] | None
    kept: Any  # a mask of the rows with weight, if some have none


def resolve_family(family: Any) -> Family | None:
    """None for the multinomial, whose classes are yet to be counted."""
    if isinstance(family, Family):
        if family.estimate_dispersion and family._shape:
            raise ValueError(
                "A dispersion can be estimated only for a scalar sufficient statistic."
            )
        return family
    name = family.lower().replace(" ", "_").replace("-", "_") if isinstance(family, str) else None
    if name in ("negative_binomial", "negativebinomial"):
        return UNKNOWN_ALPHA
    if name not in _NAMED:
        raise ValueError(
            f"Unknown family {family!r}. Use one of {', '.join(_NAMED)}, glm.tweedie(power), or a "
            "glm.Family."
        )
    return None if name == "multinomial" else getattr(_builtin, name)


UNKNOWN_ALPHA = _builtin.negative_binomial(1.0)


def per_row(
    value: Any, name: str, rows: int, width: tuple[int, ...] = (), labels: bool = False
) -> Any:
    """One entry per row. Shape (rows, 1) is flattened, never broadcast."""
    if value is None:
        return None
    read = read_column(value, name)
    if (
        isinstance(read, Labels)
        and not labels
        and all(isinstance(v, int | float) for v in read.levels)
    ):
        read = np.array([*read.levels, np.nan])[read.codes]
    if isinstance(read, Labels | Days) and not labels:
        raise TypeError(f"{name} must hold real numbers or booleans, not text or dates.")
    array = read[0] if isinstance(read, Labels | Days) else read
    if array.shape[1:] == (1,) and not width:
        array = array[:, 0]
    if array.ndim and len(array) != rows:
        raise ValueError(f"Mismatched lengths: x has {rows} rows, and {name} has {len(array)}.")
    if array.shape != (rows, *width):
        raise ValueError(f"{name} must have shape {(rows, *width)}; got {array.shape}.")
    return read._replace(codes=array) if isinstance(read, Labels) else array


def _classify(y: Any, family: Family | None, kept: Any, streamed: bool) -> tuple[Any, Any]:
    """Labels as places among their classes, and those; or y as it is, and None."""
    if isinstance(y, Labels):
        if streamed and not y.declared:
            raise ValueError(
                "In a stream, y must be numbers or a categorical that declares its levels."
            )
        used: Any = list(y.levels) if streamed else levels_in_use(y, kept)
        _doubts.require_no_twins("y", y._replace(levels=used))
        classes = used if y.is_ordered else sorted(used)
        places = {label: k for k, label in enumerate(classes)}
        return np.array([*(places.get(label, 0) for label in y.levels), 0])[y.codes], tuple(classes)
    if streamed or (family and family._shape):
        return y, None
    seen = y if kept is None else y[kept]
    if family is None:
        require(y % 1 == 0, y, "y must be an integer label or a name", kept=kept)
        distinct = np.unique(seen)
        return np.searchsorted(distinct, y), tuple(distinct.tolist())
    low, high = seen.min(), seen.max()
    proportions = low >= 0 and high <= 1
    if (
        low == high
        or (proportions and (low, high) != (0, 1))
        or not ((seen == low) | (seen == high)).all()
    ):
        return y, None
    return (y if proportions else y == high), (low.item(), high.item())


def read(
    given: Table, family: Family | None, intercept: bool, traced: bool, first: Any = None
) -> Inputs:
    """Check all shapes and, unless `traced`, all values but x's numbers: those cost a pass.

    For a batch of a stream, `first` is True, or after the first batch that one's `Inputs`.
    """
    if given.y is None:
        raise ValueError("y is missing. Only a source of batches carries its own.")
    require_aligned([part for part in given if hasattr(part, "iloc")])
    schema, x = Schema.read(given.x) if not isinstance(first, Inputs) else (first.schema, None)
    rows = x.rows if x else len(given.y)
    labelled = family is None or isinstance(family, _builtin.Binary) or family.name == "multinomial"
    y = per_row(given.y, "y", rows, labels=labelled)
    weights = per_row(given.weights, "weights", rows)
    streamed = first is not None
    if rows == 0 and not streamed:
        raise ValueError("The data is empty.")
    kept = _rows_with_weight(weights, streamed)

    if x is None:
        x = schema.match(given.x, kept)
        per_row(given.y, "y", x.rows, labels=True)
    else:
        for column, labels in zip(schema.factors, x.factors, strict=True):
            require_present(labels, "x", column.name, kept)
            if labels.is_text and kept is not None:  # a row of weight zero may hold anything
                labels = labels._replace(levels=levels_in_use(labels, kept))
            _doubts.require_a_factor(f"Column {column.name}", labels)
        schema, x = schema.settle(x, kept, intercept, streamed)

    classes = None
    if not is_traced(y) and (not traced or family is None or isinstance(y, Labels)):
        require_present(y, "y", kept=kept)
        if labelled:
            y, classes = _classify(y, family, kept, streamed)
    if labelled:
        family, classes = _agree_on_classes(family, classes)
    assert family

    offset = per_row(given.offset, "offset", rows, family._shape)
    if not traced:
        allowed, rule = family._support(y)
        require(allowed, y, f"For the {family.name} family, y must be {rule}", kept=kept)
        if offset is not None:
            require_present(offset, "offset", kept=kept)
    table = Table(x, y, weights, offset, _read_clusters(given.clusters, rows, kept))
    return Inputs(table, schema, family, classes, kept)


def _rows_with_weight(weights: Any, streamed: bool) -> Numbers | None:
    """A mask, or None for all rows."""
    if weights is None or is_traced(weights):
        return None
    require_present(weights, "weights")
    require(weights >= 0, weights, "weights must not be negative")
    if not streamed and not weights.any():
        raise ValueError("All weights are zero, so the data is empty.")
    return None if weights.all() else weights > 0


def _agree_on_classes(family: Family | None, classes: tuple | None) -> tuple[Family, tuple]:
    """Either follows from the other."""
    if family is None:
        if classes is None:
            raise ValueError("The classes cannot be counted here. Pass glm.multinomial(classes).")
        family = _builtin.multinomial(len(classes))
    expected = math.prod(family._shape) + 1
    classes = classes or tuple(range(expected))
    if len(classes) != expected:
        raise ValueError(f"The {family.name} family needs {expected} classes; y has {classes[:9]}.")
    return family, classes


def _read_clusters(given: Any, rows: int, kept: Numbers | None) -> Numbers | None:
    if given is None:
        return None
    shape: tuple[int, ...] = getattr(given, "shape", ())
    if len(shape) == 2 and shape[1] > 1:
        raise ValueError(
            f"clusters has {shape[1]} columns, but only one-way clustering is supported. Pass one "
            "column: the coarser, if one is nested in the other."
        )
    clusters = per_row(given, "clusters", rows, labels=True)
    require_present(clusters, "clusters", kept=kept)
    if isinstance(clusters, Labels):
        _doubts.require_no_twins("clusters", clusters)
    return distinct_ids(clusters, given)


class BatchReader:
    """Turns each batch of a source into dense rows, in the columns and levels of the first."""

    def __init__(self, family: Family | None, intercept: bool) -> None:
        self._settings = family, intercept, False
        self.first: Inputs | None = None

    def __call__(self, batch: Any) -> Table:
        if isinstance(batch, Mapping) and {"x", "y"} <= set(batch) <= set(Table._fields[:4]):
            given = Table(**batch)
        elif isinstance(batch, tuple | list) and 2 <= len(batch) <= 5:
            given = Table(*batch)
        else:
            raise ValueError(
                "Each batch must be (x, y[, weights[, offset]]), or a dict with those keys."
            )
        if given.clusters is not None:
            raise ValueError("Clusters need the data in memory.")
        try:
            inputs = read(given, *self._settings, first=self.first or True)
        except ColumnsError as error:
            raise ValueError(f"Rows differ between batches: {error}") from error
        self.first = self.first or inputs._replace(table=Table(None, None))
        if inputs.classes != self.first.classes:
            raise ValueError(
                f"Classes differ between batches: {self.first.classes}, {inputs.classes}."
            )
        inputs.schema.require_finite(inputs.table.x, inputs.kept)
        table = inputs.table._replace(x=inputs.schema.expanded(inputs.table.x))
        return (
            table
            if inputs.kept is None
            else Table._make(a if a is None else a[inputs.kept] for a in table)
        )
