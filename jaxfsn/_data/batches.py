"""Batches of rows, gathered one step at a time."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfsn._core.backend import is_traced
from jaxfsn._core.compiling import lenient
from jaxfsn._core.pytrees import count_rows
from jaxfsn._core.types import Batch
from jaxfsn._data.arrays import gather
from jaxfsn._data.leaves import as_arrays, for_loss, require_faithful
from jaxfsn._data.masks import without_masked
from jaxfsn._tables.frames import refuse_masked, require_aligned


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Batches:
    """A sequence of batches for `run` that holds the data once, and no batch's rows.

    Build it with `draw_batches` or `index_batches`.
    """

    data: Batch
    key: Array | None
    indices: Array | np.ndarray | None
    steps: int = dataclasses.field(metadata={"static": True})
    batch_size: int = dataclasses.field(metadata={"static": True})
    replace: bool = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        return f"Batches(steps={self.steps}, batch_size={self.batch_size}, replace={self.replace})"

    def _first_order(self) -> Array | None:
        """What `_take` carries from step to step: the current epoch's order of rows, if any."""
        return None if self.replace else jnp.arange(count_rows(self.data))

    @lenient()
    def _scatter(self) -> Array | float:
        """The variance of the number of times that a row is drawn, over its mean."""
        if self.indices is None:
            return float(self.replace)
        size = count_rows(self.data)
        draws = jnp.bincount(jnp.clip(self.indices, 0, size - 1).ravel(), length=size)
        return draws.var() / draws.mean()

    @lenient()
    def _take(self, order: Any, step: Array) -> tuple[Array | None, Batch]:
        """The order, and this step's batch."""
        size, key = count_rows(self.data), self.key
        if key is None:
            # Scanning over them would first transpose all trials' indices.
            rows = lax.dynamic_index_in_dim(self.indices, step, keepdims=False)
        elif self.replace:
            step_key = jax.random.fold_in(key, step)
            rows = jax.random.randint(step_key, (self.batch_size,), 0, size, jnp.int32)
        else:
            epoch, place = jnp.divmod(step, size // self.batch_size)
            order = lax.cond(
                place == 0,
                lambda: jax.random.permutation(jax.random.fold_in(key, epoch), size),
                lambda: order,
            )
            rows = lax.dynamic_slice_in_dim(order, place * self.batch_size, self.batch_size)
        return order, for_loss(jax.tree.map(lambda leaf: gather(leaf, rows), self.data))


def _admitted(data: Batch) -> Batch:
    require_aligned(data)
    require_faithful(arrays := as_arrays(data))
    return arrays


def draw_batches(
    key: Array, data: Batch, batch_size: int, steps: int | None = None, *, replace: bool = True
) -> Batches:
    """Draw random batches of rows for `run`. One key gives every optimizer the same batches.

    Args:
        key: a JAX PRNG key.
        data: a pytree of arrays, data frames or sparse matrices, with rows on the leading axis.
            A row with a masked entry is never drawn.
        batch_size: rows in each batch.
        steps: how many batches; by default n // batch_size, one pass.
        replace: draw rows independently, as the paper does. If False, go through a new shuffle
            of the rows in each epoch; the n % batch_size rows at its end sit that epoch out.

    Returns:
        Batches for `run`, which gathers their rows one step at a time.

    Raises:
        ValueError: if the arrays differ in length, or a size is out of range.
    """
    data = without_masked(_admitted(data))
    size = count_rows(data)
    if batch_size < 1 or (steps is not None and steps < 1):
        raise ValueError(f"batch_size and steps must be positive; got {batch_size} and {steps}.")
    if batch_size > size and not replace:
        raise ValueError(f"Cannot draw {batch_size} of {size} rows without replacement.")
    return Batches(data, key, None, steps or max(1, size // batch_size), batch_size, replace)


def index_batches(data: Batch, indices: Array | np.ndarray) -> Batches:
    """Batches for `run` whose rows are given: batch t is `data[indices[t]]`.

    Args:
        data: a pytree of arrays, data frames or sparse matrices, with rows on the leading axis.
        indices: integers of shape (steps, batch_size).

    Returns:
        Batches for `run`, which gathers their rows one step at a time.

    Raises:
        ValueError: if an index is outside the data. Under jit or vmap it is clipped into it.
    """
    refuse_masked(data, "index_batches does not take")
    data = _admitted(data)
    size = count_rows(data)
    if np.ndim(indices) != 2 or not jnp.issubdtype(indices.dtype, jnp.integer):
        raise ValueError("indices must be an integer array of shape (steps, batch_size).")
    count_rows(indices, "indices")
    if (
        not is_traced(indices)
        and not 0 <= np.min(np.asarray(indices)) <= np.max(np.asarray(indices)) < size
    ):
        raise ValueError(f"indices must lie in [0, {size}), the rows of the data.")
    indices = indices.astype(np.int32) if size < 2**31 else indices
    return Batches(data, None, indices, len(indices), indices.shape[1], True)
