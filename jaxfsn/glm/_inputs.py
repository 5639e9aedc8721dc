"""What users hand to `glm.fit`, checked and turned into arrays."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfsn._core.backend import is_traced
from jaxfsn.glm import _families
from jaxfsn.glm._families import Family
from jaxfsn.glm._problem import Table

_NAMED = {name: getattr(_families, name) for name in ("gaussian", "binomial", "poisson", "gamma")}


def column_names(x: Any) -> tuple[str, ...] | None:
    """The names of a data frame's columns, or of a named series."""
    if hasattr(x, "columns"):
        return tuple(map(str, x.columns))
    return (x.name,) if isinstance(getattr(x, "name", None), str) else None


def as_array(value: Any, name: str) -> Any:
    """A real NumPy or JAX array, in its own dtype where possible so as not to copy it."""
    if value is None or isinstance(value, jax.Array):
        array: Any = value
    elif hasattr(value, "toarray"):
        raise TypeError(f"{name} is sparse. Pass {name}.toarray(), or use jaxfsn.minimize.")
    elif hasattr(value, "iloc"):
        kinds = value.dtypes.items() if hasattr(value, "columns") else [(value.name, value.dtype)]
        if wrong := [str(column) for column, dtype in kinds if dtype.kind not in "biuf"]:
            raise TypeError(
                f"{name} is not numeric in {', '.join(wrong)}. Encode categories as numbers, "
                "for example with pandas.get_dummies or pandas.factorize."
            )
        array = value.to_numpy(dtype=float, na_value=np.nan)
    else:
        array = (
            np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else np.asanyarray(value)
        )
    if array is not None and array.dtype.kind not in "biuf" and array.dtype != jnp.bfloat16:
        raise TypeError(f"{name} must hold real numbers or booleans; got dtype {array.dtype}.")
    return array


def as_matrix(x: Any) -> Any:
    """`x` with one row per observation. A vector is one column."""
    x = as_array(x, "x")
    if x is None or x.ndim not in (1, 2):
        raise ValueError(f"x must have shape (rows, columns); got {np.shape(x)}.")
    return x[:, None] if x.ndim == 1 else x


def as_column(value: Any, name: str, rows: int, width: tuple[int, ...] = ()) -> Any:
    """One entry per row. Shape (rows, 1) is flattened, never broadcast."""
    array = as_array(value, name)
    if array is None:
        return None
    if array.shape[1:] == (1,) and not width:
        array = array[:, 0]
    if array.ndim and len(array) != rows:
        raise ValueError(f"Mismatched lengths: x has {rows} rows, and {name} has {len(array)}.")
    if array.shape != (rows, *width):
        raise ValueError(f"{name} must have shape {(rows, *width)}; got {array.shape}.")
    return array


def resolve_family(family: Any, y: Any) -> Family:
    """A family from its name. `y` is None if the labels cannot all be seen beforehand."""
    if isinstance(family, Family):
        if family.estimate_dispersion and family._shape:
            raise ValueError(
                "A dispersion can be estimated only for a scalar sufficient statistic."
            )
        return family
    if family != "multinomial":
        if not isinstance(family, str) or family not in _NAMED:
            known = ", ".join([*_NAMED, "multinomial"])
            raise ValueError(f"Unknown family {family!r}. Use one of {known}, or a glm.Family.")
        return _NAMED[family]
    if y is None or is_traced(y):
        raise ValueError("The classes cannot be counted here. Pass glm.multinomial(classes).")
    labels = np.asarray(as_array(y, "y"), float).ravel()
    if labels.size == 0:
        raise ValueError("The data is empty.")
    _require(np.isfinite(labels), labels, "y must be finite, with no NaN or infinity")
    _require((labels >= 0) & (labels % 1 == 0), labels, "y must be an integer label from 0 up")
    present = np.unique(labels)
    if len(gaps := np.flatnonzero(present != np.arange(len(present)))):
        raise ValueError(f"Labels must run from 0 without gaps, but class {gaps[0]} has no rows.")
    return _families.multinomial(len(present))


def _require(allowed: Any, values: Any, rule: str, names: Any = None) -> None:
    if allowed.all():
        return
    place = np.unravel_index(int(allowed.argmin()), allowed.shape)
    column = f", column {names[place[1]] if names else place[1]}" if len(place) > 1 else ""
    raise ValueError(f"{rule}; got {values[place]} in row {place[0]}{column}.")


def check_finite(values: Any, name: str, names: Any = None) -> None:
    """Refuse NaN and infinity, saying where the first is."""
    if values is not None and values.dtype.kind not in "biu" and not is_traced(values):
        rule = f"{name} must be finite, with no NaN or infinity"
        _require(
            (jnp if isinstance(values, jax.Array) else np).isfinite(values), values, rule, names
        )


def as_table(given: Table, family: Family, check_values: bool) -> Table:
    """Check all shapes and, if asked, all values except x's: those cost a pass over the data."""
    indexes = [part.index for part in given if hasattr(part, "iloc")]
    x = as_matrix(given.x)
    if given.y is None:
        raise ValueError("y is missing. Only a source of batches carries its own.")
    table = Table(
        x,
        as_column(given.y, "y", len(x)),
        as_column(given.weights, "weights", len(x)),
        as_column(given.offset, "offset", len(x), family._shape),
    )
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError("The pandas inputs have different indexes. Align them, or pass arrays.")
    if check_values:
        for name in Table._fields[1:]:
            check_finite(getattr(table, name), name)
        allowed, rule = family._support(table.y)
        _require(allowed, table.y, f"For the {family.name} family, y must be {rule}")
        if table.weights is not None:
            _require(table.weights >= 0, table.weights, "weights must not be negative")
    return table


def from_batch(batch: Any, family: Family) -> Table:
    """One batch of a source: (x, y), (x, y, weights), (x, y, weights, offset) or such a dict."""
    if isinstance(batch, Mapping) and {"x", "y"} <= set(batch) <= set(Table._fields):
        given = Table(**batch)
    elif isinstance(batch, tuple | list) and 2 <= len(batch) <= 4:
        given = Table(*batch)
    else:
        raise ValueError(
            "Each batch must be (x, y[, weights[, offset]]), or a dict with those keys."
        )
    table = as_table(given, family, check_values=True)
    check_finite(table.x, "x", column_names(given.x))
    return table
