"""A user's data in memory, as `minimize` fits it: with frames read, and some rows left out."""

import contextlib
import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfsn._core.backend import namespace
from jaxfsn._core.threads import add_up
from jaxfsn._core.types import Batch, Params, PerRow, PyTree, Scalar
from jaxfsn._curvature.squares import SQUARES_LABEL, Squares
from jaxfsn._data.leaves import as_arrays, is_array
from jaxfsn._data.masks import filled, has_masked, kept_rows
from jaxfsn._tables import frames
from jaxfsn._tracing.contents import Contents

Loss = Callable[..., PyTree]

_MOST_NAMED = 5  # leaves with NaN


class Kept(NamedTuple):
    """The rows that count."""

    rows: Scalar
    mask: PerRow | None = None  # unless the loss itself leaves out the others
    shares: tuple[Scalar, ...] = ()  # if it does, the part of each term's rows that count


def is_for_terms(loss_fn: Loss, params: Params, data: Batch) -> bool:
    """Whether a list is the data of a list of terms of `squares`, and so no source of batches."""

    def trace(data: Batch) -> Contents | None:
        with contextlib.suppress(Exception):
            return Contents.of(jax.make_jaxpr(lambda: loss_fn(params, data))())
        return None

    if not isinstance(data, list) or not data:
        return False
    if isinstance(loss_fn, Squares):
        if loss_fn.structure.node_data() != (list, None):
            return False
        return not isinstance(data[0], list) or trace(data[0]) is None
    return trace(data[0]) is None and bool((whole := trace(data)) and SQUARES_LABEL in whole.labels)


def admitted(
    loss_fn: Loss, params: Params, data: Batch, where: PyTree, dtype: np.dtype
) -> tuple[Loss, Batch, Kept | None]:
    """The loss and the data to fit in place of these.

    The terms of `squares` may differ in their rows, and leave some out by weights. Any other loss
    must do so by being computed row by row.
    """
    if data is None and where is not None:
        raise ValueError("where= leaves out rows of the data, and there is no data.")
    if data is None:
        return loss_fn, data, None
    if isinstance(loss_fn, Squares):  # which could mean nothing else by a list of numbers
        data = jax.tree.map(
            lambda a: np.array(a) if _is_numbers(a) else a, data, is_leaf=_is_numbers
        )
    for part in loss_fn.parts(data) if isinstance(loss_fn, Squares) else [data]:
        frames.require_aligned((part, where))
    value = loss_fn.value if isinstance(loss_fn, Squares) else loss_fn
    data = frames.as_taken_by(functools.partial(value, params), data)
    if where is None and not has_masked(data):
        return loss_fn, data, None
    if not isinstance(loss_fn, Squares):
        rows, mask = _rows_and_mask(data, where)
        return loss_fn, rows, Kept(mask.sum(dtype=dtype), mask)

    parts, counts, shares = [], [], []
    for part, own in zip(loss_fn.parts(data), _for_each_term(loss_fn, where), strict=True):
        rows, mask = _rows_and_mask(part, own)
        counts.append(mask.sum(dtype=dtype))
        shares.append(namespace(mask).maximum(counts[-1], 1) / len(mask))
        parts.append((rows, mask.astype(dtype) / shares[-1] ** 0.5))
    data = jax.tree.unflatten(loss_fn.structure, parts)
    return loss_fn.weighted(), data, Kept(add_up(counts), None, tuple(shares))


def _is_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(isinstance(entry, numbers.Number) for entry in node)


def _rows_and_mask(data: Batch, where: Any) -> tuple[Batch, PerRow]:
    rows = as_arrays(data)
    mask = kept_rows(rows, where)
    return filled(rows, mask), mask


def _for_each_term(loss: Squares, where: PyTree) -> list[Any]:
    if not isinstance(where, tuple | list | dict):
        return [where] * len(loss.terms)
    try:
        return loss.structure.flatten_up_to(where)
    except (TypeError, ValueError):
        raise ValueError(f"where needs a mask or None for each leaf of {loss.structure}.") from None


def about_missing(loss_fn: Loss, data: Batch, kept: Kept | None) -> str:
    """Which leaves of the `admitted` data have NaN in rows that count, and how many."""
    named = [(name, leaf, kept and kept.mask) for name, leaf in frames.named_leaves(data)]
    if kept and isinstance(loss_fn, Squares):
        named = [
            (name, leaf, weights > 0)
            for term, (rows, weights) in zip(loss_fn.terms, loss_fn.parts(data), strict=True)
            for name, leaf in frames.named_leaves(rows, f"data{term.path}")
        ]
    found = []
    for name, leaf, mask in named:
        with contextlib.suppress(TypeError):  # a frame with text in it
            leaf = frames.as_array(leaf, name)
        if is_array(leaf) and leaf.dtype.kind in "fc":
            is_nan = np.isnan(leaf)
            if count := np.count_nonzero(is_nan if mask is None else is_nan[np.asarray(mask)]):
                found.append(f"{name} has {count:,} NaN")
    return ", ".join(found[:_MOST_NAMED])
