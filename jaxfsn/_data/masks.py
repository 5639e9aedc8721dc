"""Rows that do not count, as `where=` or NumPy's masked arrays say."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxfsn._core.backend import namespace
from jaxfsn._core.pytrees import count_rows
from jaxfsn._core.types import Batch, Count, PerRow, PyTree
from jaxfsn._data.arrays import Arrays, gather
from jaxfsn._data.source import Pass, as_pytree
from jaxfsn._tables.frames import as_array


def has_masked(data: Batch) -> bool:
    return any(map(np.ma.is_masked, jax.tree.leaves(data)))


def kept_rows(data: Batch, where: Any = None) -> PerRow:
    """Those that `where` keeps, and that have no masked entry."""
    size = count_rows(data)
    if where is None:
        where = np.ones(size, bool)
    elif not isinstance(where, jax.Array):
        where = np.ma.filled(np.asanyarray(as_array(where, "where")), False)
    if where.dtype != bool or where.shape != (size,):
        raise ValueError(
            f"where must hold a boolean for each of the {size} rows; got {where.dtype} of shape "
            f"{where.shape}."
        )
    for leaf in filter(np.ma.is_masked, jax.tree.leaves(data)):
        where = where & ~leaf.mask.reshape(size, -1).any(1)
    return where


def without_masked(data: Batch) -> Batch:
    """The rows that have no masked entry."""
    if not has_masked(data):
        return data
    rows = np.flatnonzero(kept_rows(data))
    return jax.tree.map(lambda leaf: _unmasked(leaf)[rows], data)


def _unmasked(leaf: Any) -> Any:
    return leaf.data if np.ma.isMA(leaf) else leaf


def filled(data: Batch, kept: PerRow) -> Batch:
    """With a kept row in place of each other one, as zero times a NaN's derivative is NaN."""

    def fill(leaf: Any) -> Any:
        leaf, xp = _unmasked(leaf), namespace(leaf, kept)
        first = kept.argmax()[None]
        stand_in = leaf[first] if xp is np else gather(jnp.asarray(leaf), first)
        return xp.where(kept.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, stand_in)

    return jax.tree.map(fill, data)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KeptRows(Arrays):
    """Its data is a pair: the rows, and which of them count."""

    @property
    def counted(self) -> Count:
        return self.data[1].sum()

    def total(self, fn: Pass, *args: PyTree, share: tuple[int, int] = (0, 1)) -> PyTree:
        return super().total(Partial(_on_kept, as_pytree(fn)), *args, share=share)


def _on_kept(fn: Pass, *inputs: PyTree) -> PyTree:
    *args, (chunk, kept), live = inputs
    return fn(*args, chunk, kept & live)
