"""Data frames and sparse matrices as arrays with rows on the leading axis."""

import dataclasses
import sys
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfsn._core.backend import is_traced
from jaxfsn._core.types import Batch
from jaxfsn._tables import frames

_MAX_PADDING = 8  # times the stored entries; beyond it, a few long rows would cost too much


def _is_scipy_sparse(leaf: object) -> bool:
    return hasattr(leaf, "tocsr")


def _is_jax_sparse(node: object) -> bool:
    module = sys.modules.get("jax.experimental.sparse")  # slow to import, so only if it is in use
    return module is not None and isinstance(node, module.BCOO | module.BCSR)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseRows:
    """A sparse matrix with each row padded to one length, so that rows can be sliced."""

    values: Array
    columns: Array
    width: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, matrix: Any) -> "SparseRows":
        counts = np.diff(matrix.indptr)
        used = np.arange(max(1, counts.max(initial=0))) < counts[:, None]
        values: Any = np.zeros(used.shape, matrix.dtype)
        columns: Any = np.zeros(used.shape, np.int32)
        values[used], columns[used] = matrix.data, matrix.indices
        return cls(values, columns, matrix.shape[1])


def _to_scipy(matrix: Any) -> Any:
    import scipy.sparse

    if _is_scipy_sparse(matrix):
        return matrix.tocsr()
    coo = (matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix).update_layout(
        n_batch=0, n_dense=0
    )
    real = (np.asarray(coo.indices) < coo.shape).all(1)  # BCOO pads with indices out of range
    entries = np.asarray(coo.data)[real], np.asarray(coo.indices)[real].T
    return scipy.sparse.csr_array(entries, coo.shape)


def require_faithful(data: Batch, name: str = "data") -> None:
    """Refuse arrays that JAX would change beyond rounding."""
    for place, leaf in frames.named_leaves(data, name):
        leaf = np.ma.compressed(leaf) if np.ma.isMA(leaf) else leaf
        frames.require_in_range(leaf, place)
        frames.require_digits(leaf, place)


def as_arrays(data: Batch, pad_all: bool = True) -> Batch:
    """The data with frames as NumPy arrays, and sparse matrices as `SparseRows`.

    A sparse matrix that is traced stays as it is. Unless `pad_all`, one whose rows differ greatly
    in length becomes a BCOO.
    """

    def convert(path: Any, leaf: Any) -> Any:
        leaf = frames.as_array(leaf, f"data{jax.tree_util.keystr(path)}")
        if (
            not (_is_scipy_sparse(leaf) or _is_jax_sparse(leaf))
            or is_traced(leaf)
            or leaf.ndim != 2
        ):
            return leaf
        from jax.experimental import sparse

        rows = _to_scipy(leaf)
        padded = rows.shape[0] * int(np.diff(rows.indptr).max(initial=0))
        if pad_all or padded <= _MAX_PADDING * (rows.nnz + rows.shape[0]):
            return SparseRows.of(rows)
        return sparse.BCOO.from_scipy_sparse(rows)

    return jax.tree.map_with_path(convert, data, is_leaf=_is_jax_sparse)


def is_array(leaf: object) -> bool:
    """Whether JAX can take it as it is."""
    return isinstance(leaf, jax.Array) or (
        isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufcV"
    )


def has_rows(data: Batch) -> bool:
    """Whether the leading axis of every leaf is the same rows."""
    leaves = jax.tree.leaves(data, is_leaf=_is_jax_sparse)
    if any(map(_is_jax_sparse, leaves)):
        return False
    lengths = {np.shape(leaf)[:1] for leaf in leaves}
    return len(lengths) == 1 and () not in lengths


def for_loss(batch: Batch) -> Batch:
    """The batch as a loss receives it: with each `SparseRows` as a BCOO."""

    def restore(node: Any) -> Any:
        if not isinstance(node, SparseRows):
            return node
        from jax.experimental import sparse

        shape = len(node.values), node.width
        return sparse.BCOO((node.values, node.columns[..., None]), shape=shape)

    return jax.tree.map(restore, batch, is_leaf=lambda node: isinstance(node, SparseRows))


def densified(batch: Batch) -> Batch:
    """A stream's batch in plain arrays, as its sparse rows need not be of one length."""

    if all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(batch)):
        return batch
    frames.require_aligned(batch)

    def convert(leaf: Any) -> np.ndarray:
        if isinstance(leaf, np.ndarray):
            return leaf if np.ma.is_masked(leaf) else np.asarray(leaf)
        if _is_scipy_sparse(leaf) or _is_jax_sparse(leaf):
            return _to_scipy(leaf).toarray()
        return np.asarray(frames.as_array(leaf, "batch"))

    return jax.tree.map(convert, batch, is_leaf=_is_jax_sparse)
