"""The frames and arrays in a user's data, as JAX can take them with nothing lost or mismatched."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import narwhals.stable.v2 as nw
import numpy as np

from jaxfsn._core.types import Batch, PyTree
from jaxfsn._tables.columns import Days, Labels, is_frame, read_column, read_frame

_SAMPLE = 1024  # rows, which show whether a column of floats has the digits that it needs
_WHOLE_IN_FLOAT32 = 2**24  # beyond which it cannot count, as timestamps and ids do
_HARMLESS = 1e-3  # of a column's range, for its rounding


def named_leaves(data: Batch, name: str = "data") -> list[tuple[str, Any]]:
    pairs = jax.tree.leaves_with_path(data)
    return [(name + jax.tree_util.keystr(path), leaf) for path, leaf in pairs]


def require_aligned(data: Batch) -> None:
    """Rows are paired by place, and pandas would pair them by index."""
    first_of_length: dict[int, Any] = {}
    for index in (leaf.index for leaf in jax.tree.leaves(data) if hasattr(leaf, "iloc")):
        if not index.equals(first_of_length.setdefault(len(index), index)):
            raise ValueError("pandas inputs have different indexes. Align them, or pass arrays.")


def require_in_range(array: Any, name: str) -> None:
    """Refuse integers that JAX would wrap."""
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "iu" or not array.size:
        return
    held = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
    if held.dtype != array.dtype and not held.min <= array.min() <= array.max() <= held.max:
        raise ValueError(
            f"{name} has integers from {array.min()} to {array.max()}, which JAX's {held.dtype} "
            "cannot hold. Subtract an origin, convert them to floats, or set jax_enable_x64."
        )


def require_digits(array: Any, name: str) -> None:
    """Refuse large floats that differ by so little that JAX would round that away."""
    if not isinstance(array, np.ndarray) or array.dtype != np.float64 or jax.enable_x64.value:
        return
    if not array.size or not array.ndim:
        return
    sample = np.asarray(array[:: -(-len(array) // _SAMPLE)])
    if not np.fmax.reduce(abs(sample), None) > _WHOLE_IN_FLOAT32:
        return
    with np.errstate(all="ignore"):
        errors = np.fmax.reduce(abs(sample - sample.astype(np.float32)))
        lowest, highest = np.fmin.reduce(sample), np.fmax.reduce(sample)
        is_large = np.fmax(abs(lowest), abs(highest)) > _WHOLE_IN_FLOAT32
        is_lost = is_large & (highest > lowest) & (errors > _HARMLESS * (highest - lowest))
    if np.any(is_lost & (errors < np.inf)):
        raise ValueError(
            f"{name} has values near {np.extract(is_lost, lowest)[0]:.10g} whose differences "
            "JAX's float32 cannot hold. Subtract an origin, or set jax_enable_x64."
        )


def refuse_masked(data: Batch, taker: str, name: str = "data") -> None:
    for place, leaf in named_leaves(data, name):
        if np.ma.is_masked(leaf):
            raise ValueError(f"{place} is a masked array, which {taker}. Drop its masked rows.")


def _numbers(column: Any, name: str) -> np.ndarray:
    """With NaN where they are missing."""
    read = read_column(column, name)
    if isinstance(read, Days):
        raise TypeError(f"{name} holds dates or times. Convert it to numbers since some origin.")
    if not isinstance(read, Labels):
        return read
    if not all(isinstance(level, int | float) for level in read.levels):
        raise TypeError(f"{name} holds text. Convert it to numbers, or to integer codes.")
    return np.array([*read.levels, np.nan] if (read.codes < 0).any() else read.levels)[read.codes]


def as_array(leaf: Any, name: str) -> Any:
    """A frame as a matrix, a series as a vector, and anything else as it is."""
    if is_frame(leaf):
        pairs = zip(*read_frame(leaf), strict=True)
        return np.column_stack([_numbers(column, f"{name}[{key!r}]") for key, column in pairs])
    return _numbers(leaf, name) if hasattr(leaf, "to_numpy") else leaf


@jax.tree_util.register_pytree_with_keys_class
class Columns:
    """A frame whose columns are arrays, as `frame["x"]` or `frame.x`."""

    def __init__(self, arrays: dict[str, Any], ask: Callable[[str], None] | None = None) -> None:
        self._arrays, self._ask = arrays, ask

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError(f"The columns of a frame are taken one at a time, by name; got {name}.")
        if self._ask:
            self._ask(name)
        return self._arrays[name]

    def __getattr__(self, name: str) -> Any:
        with contextlib.suppress(KeyError):
            if not name.startswith("_"):
                return self[name]
        raise AttributeError(f"The frame has no column {name!r}.")

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        keyed = [(jax.tree_util.DictKey(name), array) for name, array in self._arrays.items()]
        return keyed, (tuple(self._arrays), self._ask)

    @classmethod
    def tree_unflatten(cls, fixed: Any, arrays: Any) -> "Columns":
        return cls(dict(zip(fixed[0], arrays, strict=True)), fixed[1])


class _Trial:
    """A frame, and which of its columns a function asks for. Only those have to be numbers."""

    def __init__(self, frame: Any, name: str) -> None:
        self.arrays: dict[str, Any] = {}
        self.asked: set[str] = set()
        self._faults: dict[str, Exception] = {}
        for key, column in zip(*read_frame(frame), strict=True):
            place = f"{name}[{key!r}]"
            try:
                if key in self.arrays:
                    raise ValueError(f"{name} has more than one column named {key!r}.")
                array = _numbers(column, place)
                require_in_range(array, place)
                require_digits(array, place)
                self.arrays[key] = array
            except (TypeError, ValueError) as fault:
                self._faults[key] = fault

    def ask(self, key: str) -> None:
        if key in self._faults:
            self.asked.add(key)
            raise self._faults[key]
        if key not in self.arrays:
            raise KeyError(f"The frame has no column {key!r}, but {[*self.arrays, *self._faults]}.")
        self.asked.add(key)

    def used(self) -> Columns:
        return Columns({key: array for key, array in self.arrays.items() if key in self.asked})


def as_taken_by(fn: Callable[[Batch], PyTree], data: Batch) -> Batch:
    """The data with its frames as `Columns`, if `fn` takes their columns by name."""
    leaves, structure = jax.tree.flatten(data)
    trials = {
        place: _Trial(leaf, name)
        for place, (name, leaf) in enumerate(named_leaves(data))
        if is_frame(leaf)
    }
    if not trials:
        return data

    def replaced(by: Callable[[_Trial], Columns]) -> Batch:
        new = (by(trials[k]) if k in trials else leaf for k, leaf in enumerate(leaves))
        return jax.tree.unflatten(structure, new)

    try:
        _trace(fn, replaced(lambda trial: Columns(trial.arrays, trial.ask)))
    except Exception as error:
        data = jax.tree.map(_with_long_integers_as_floats, data)
        if any(trial.asked for trial in trials.values()) or isinstance(error, KeyError):
            try:  # it may use the frame's own methods
                jax.eval_shape(lambda: fn(data))
            except Exception:
                raise error from None
        return data
    return replaced(_Trial.used) if all(trial.asked for trial in trials.values()) else data


def _trace(fn: Callable[[Batch], PyTree], data: Batch) -> None:
    """With arrays as tracers, so that none is copied."""
    leaves, structure = jax.tree.flatten(data)
    like = {
        place: jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))
        for place, leaf in enumerate(leaves)
        if isinstance(array := as_array(leaf, "data"), np.ndarray) and array.dtype.kind in "biufc"
    }

    def call(tracers: dict[int, Any]) -> PyTree:
        return fn(jax.tree.unflatten(structure, map(tracers.get, range(len(leaves)), leaves)))

    jax.eval_shape(call, like)


def _with_long_integers_as_floats(leaf: Any) -> Any:
    """JAX would wrap them if the loss took them from the frame by itself."""
    if not is_frame(leaf) or jax.enable_x64.value:
        return leaf
    frame = nw.from_native(leaf, eager_only=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        return leaf
    pairs = ((c.name, c.to_numpy()) for c in frame.iter_columns() if c.dtype.is_integer())
    long = [
        nw.new_series(name, values.astype(float), backend=frame.implementation)
        for name, values in pairs
        if (abs(values) >= 2**31).any()
    ]
    return frame.with_columns(long).to_native() if long else leaf
