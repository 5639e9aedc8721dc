"""Columns from arrays, pandas, polars and Arrow, each as numbers or as labels."""

import datetime
import decimal
import numbers
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np

_DAY = np.timedelta64(1, "D")


class Labels(NamedTuple):
    codes: Any  # places in `levels`; −1 where the value is missing
    levels: Sequence[Hashable]
    declared: bool  # whether the type lists its levels, whose order then holds
    is_text: bool = False  # whether it came as plain text, which need not be meant as a factor
    is_ordered: bool = False


class Days(NamedTuple):
    """Dates as days since 1970 in UTC, or durations as days, whatever their unit was."""

    values: Any


def is_frame(x: Any) -> bool:
    return hasattr(x, "collect_schema") or hasattr(x, "columns")


def read_frame(frame: Any) -> tuple[tuple[str, ...], list[Any]]:
    """The names, and the columns as they are."""
    if hasattr(frame, "iloc"):  # narwhals takes neither repeated names nor those that are not text
        return tuple(map(str, frame.columns)), [column for _, column in frame.items()]
    if hasattr(frame, "column_names"):  # an Arrow table or record batch
        stored_index = (frame.schema.pandas_metadata or {}).get("index_columns", ())
        own = [k for k, name in enumerate(frame.column_names) if name not in stored_index]
        return tuple(frame.column_names[k] for k in own), [frame.column(k) for k in own]
    table = nw.from_native(frame)
    table = table.collect() if isinstance(table, nw.LazyFrame) else table
    return tuple(table.columns), [column.to_native() for column in table.iter_columns()]


def read_column(values: Any, name: str) -> Any:
    """An array of numbers with NaN where they are missing, `Days`, or `Labels`."""
    if isinstance(values, np.ndarray | jax.Array | list | tuple | range):
        return _from_numpy(values, name)
    if is_frame(values):
        columns = read_frame(values)[1]
        return read_column(columns[0], name) if len(columns) == 1 else np.column_stack(columns)
    if is_categorical(values):
        return _from_categorical(getattr(values, "array", values))
    if hasattr(values, "iloc") and not hasattr(values.dtype, "pyarrow_dtype"):
        return _from_pandas(values, name)
    if hasattr(values, "iloc") or (hasattr(values, "null_count") and hasattr(values, "type")):
        return _from_arrow(values, name)
    series = nw.from_native(values, series_only=True, pass_through=True)
    return (
        _from_series(series, name) if isinstance(series, nw.Series) else _from_numpy(values, name)
    )


def is_categorical(values: Any) -> bool:
    """Whether it has pandas' categorical type, as a bare `Categorical` or an index may."""
    return getattr(getattr(values, "dtype", None), "name", None) == "category"


def _from_categorical(array: Any) -> Labels:
    return Labels(array.codes, array.categories.tolist(), True, is_ordered=bool(array.ordered))


def _from_pandas(column: Any, name: str) -> Any:
    kind = column.dtype.kind
    if isinstance(column.dtype, np.dtype) and kind != "O":
        return _from_numpy(column.to_numpy(), name)
    if kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if kind in "mM":
        return _from_series(nw.from_native(column.rename(name), series_only=True), name)
    codes, distinct = column.factorize()
    return _from_objects(codes, distinct.tolist(), name)


def _from_arrow(values: Any, name: str) -> Any:
    import pyarrow

    column = pyarrow.chunked_array(values)
    if not pyarrow.types.is_dictionary(column.type):
        return _from_series(nw.from_native(column, series_only=True), name)
    # narwhals would give the levels as text, and a null may be among them.
    whole = column.combine_chunks()
    entries = whole.dictionary.to_pylist()
    levels = list(dict.fromkeys(entry for entry in entries if entry is not None))
    places = {level: k for k, level in enumerate(levels)}
    codes = np.array([places.get(entry, -1) for entry in (*entries, None)])
    rows = whole.indices.cast("int64").fill_null(-1).to_numpy()
    return Labels(codes[rows], levels, True, is_ordered=column.type.ordered)


def _from_series(series: Any, name: str) -> Any:
    dtype = series.dtype
    if dtype == nw.Decimal:
        series = series.cast(nw.Float64)
    if series.null_count() == len(series) > 0:  # a reader can only guess such a column's type
        return np.full(len(series), np.nan)
    if dtype not in (nw.String, nw.Categorical, nw.Enum):
        if dtype.is_nested() or dtype == nw.Binary:
            raise TypeError(f"{name} must hold numbers, dates, text or categories; got {dtype}.")
        return _from_numpy(series.to_numpy(), name)
    # The order of polars' Categorical is that in which the process first met its values.
    declared, text = dtype == nw.Enum, series.cast(nw.String)
    levels = (series.cat.get_categories() if declared else text.drop_nulls().unique()).to_list()
    codes = text.replace_strict(levels, list(range(len(levels))), return_dtype=nw.Int64)
    return Labels(codes.fill_null(-1).to_numpy(), levels, declared, dtype == nw.String, declared)


def _from_numpy(values: Any, name: str) -> Any:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} is a masked array with hidden entries. Drop their rows.")
    array: Any = values if isinstance(values, jax.Array | np.memmap) else np.asarray(values)
    if isinstance(values, list | tuple) and array.dtype.kind in "US":
        # NumPy has made text of any NaN among the labels.
        originals = np.array(values, object)
        array = np.where(originals != originals, None, array)
    if array.dtype.kind in "biuf" or array.dtype == jnp.bfloat16:
        return array
    if array.dtype.kind in "mM":
        if array.dtype in ("M8[Y]", "M8[M]"):  # which are not all of one length
            array = array.astype("M8[D]")
        return Days((array - np.zeros((), array.dtype)) / _DAY)
    if array.dtype.kind not in "OUST":
        raise TypeError(f"{name} must hold real numbers or booleans; got dtype {array.dtype}.")
    places: dict[Any, int] = {}
    codes = [
        -1 if _is_missing(v) else places.setdefault(v, len(places)) for v in array.ravel().tolist()
    ]
    return _from_objects(np.array(codes, int).reshape(array.shape), list(places), name)


def _is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or value != value


def _from_objects(codes: Any, distinct: list[Any], name: str) -> Any:
    """Python's values, given as places among the distinct ones."""
    kinds = set(map(type, distinct))

    def all_are(*classes: type) -> bool:
        return all(issubclass(kind, classes) for kind in kinds)

    if all_are(numbers.Real, decimal.Decimal, np.bool_):
        return np.array([*distinct, np.nan], float)[codes]
    if all_are(datetime.date, datetime.timedelta):
        return Days(np.array([*map(_days, distinct), np.nan])[codes])
    if not all_are(str, bytes):
        found = ", ".join(sorted(kind.__name__ for kind in kinds))
        raise TypeError(f"{name} must hold either numbers, dates or text; got {found}.")
    return Labels(codes, distinct, False, is_text=True)


def _days(value: Any) -> float:
    if isinstance(value, datetime.datetime):
        value -= datetime.datetime(1970, 1, 1, tzinfo=value.tzinfo and datetime.UTC)
    elif isinstance(value, datetime.date):
        value -= datetime.date(1970, 1, 1)
    return value / datetime.timedelta(1)


def require(allowed: Any, values: Any, rule: str, column: str = "", kept: Any = None) -> None:
    """Refuse values that break a rule in the `kept` rows, saying where and how many."""
    if allowed.all():
        return
    broken: Any = ~np.asarray(allowed).reshape(len(allowed), -1).all(1)
    if len(rows := np.flatnonzero(broken if kept is None else broken & kept)):
        value = "a missing value" if values is None else values[rows[0]]
        place = f"row {rows[0]}" + (f", column {column}" if column else "")
        raise ValueError(f"{rule}; got {value} in {place} ({len(rows):,} of {len(broken):,} rows).")


def require_present(values: Any, name: str, column: str = "", kept: Any = None) -> None:
    """Refuse missing and infinite values."""
    if isinstance(values, Labels):
        require(values.codes >= 0, None, f"{name} must have no missing values", column, kept)
    elif values.dtype.kind not in "biu":
        finite = (jnp if isinstance(values, jax.Array) else np).isfinite(values)
        rule = f"{name} must be finite, with no missing value, NaN or infinity"
        require(finite, values, rule, column, kept)
