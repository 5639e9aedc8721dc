"""Operations that a fast path can carry out in NumPy, while tracing."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def _broadcast(
    x: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object
) -> list[np.ndarray]:
    new = tuple(set(range(len(shape))) - set(broadcast_dimensions))
    return [np.broadcast_to(np.expand_dims(x, new), shape)]


def _slice(
    x: np.ndarray,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> list[np.ndarray]:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return [x[index]]


MOVES: dict[str, Callable[..., list[np.ndarray]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: [np.concatenate(xs, dimension)],
    "iota": lambda shape, dtype, dimension, **_: [np.indices(shape, dtype)[dimension]],
    "reshape": lambda x, dimensions, **_: [x if dimensions is None else x.transpose(dimensions)],
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, **_: [x],
    "stack": lambda *xs, axis: [np.stack(xs, axis)],
    "transpose": lambda x, permutation: [x.transpose(permutation)],
    "unstack": lambda x, axis: np.split(x, x.shape[axis], axis),
}
"""Operations that only place entries. The results have yet to be reshaped."""

_SETTINGS = {
    "add": set(),
    "broadcast_in_dim": {"shape", "broadcast_dimensions"},
    "concatenate": {"dimension"},
    "convert_element_type": {"new_dtype", "weak_type"},
    "eq": set(),
    "iota": {"shape", "dtype", "dimension"},
    "reshape": {"new_sizes", "dimensions"},
    "slice": {"start_indices", "limit_indices", "strides"},
    "split": {"sizes", "axis"},
    "squeeze": {"dimensions"},
    "stack": {"axis"},
    "transpose": {"permutation"},
    "unstack": {"axis"},
}

FOLDS: dict[str, Callable[..., Any]] = {
    "add": lambda x, y, **_: x + y,
    "convert_element_type": lambda x, new_dtype, **_: x.astype(new_dtype),
    "eq": np.equal,
}
"""Enough arithmetic to know the zeros and ones that `jax.hessian` starts from."""


def is_known(kind: str, settings: dict[str, object]) -> bool:
    """Whether it is one of these, with no setting that a later JAX has added."""
    given = {name for name, value in settings.items() if value is not None} - {"sharding"}
    return kind in _SETTINGS and given <= _SETTINGS[kind]


def can_fold(kind: str, settings: dict[str, object], *inputs: np.ndarray | np.generic) -> bool:
    """Whether `FOLDS` gives what XLA would. The two turn floats into integers differently."""
    if kind not in FOLDS or not is_known(kind, settings):
        return False
    if kind != "convert_element_type":
        return True
    return inputs[0].dtype.kind in "biu" or inputs[0].dtype == settings["new_dtype"]
