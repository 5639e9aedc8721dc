"""Data held in JAX arrays, on one device or many, summed over a chunk of rows at a time."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jaxfsn._core import threads
from jaxfsn._core.backend import is_traced, namespace
from jaxfsn._core.pytrees import count_rows
from jaxfsn._core.types import Batch, Count, PyTree
from jaxfsn._data.source import Pass, Source, as_pytree, spread_rows

_CHUNK_ROWS = 512  # so that a chunk stays in cache from the loss to the gradient
_SMALL_COPY, _LARGE_COPY = 2**20, 2**25  # bytes: not worth aligning, and worth sharing out


def row_entries(data: Batch) -> int:
    """How many numbers make up one row."""
    return max(1, sum(math.prod(np.shape(leaf)[1:]) for leaf in jax.tree.leaves(data)))


def chunk_rows(data: Batch, parameters: int) -> int:
    """How many rows to take at once."""
    # Each chunk also costs O(parameters), which its rows should outweigh.
    return max(_CHUNK_ROWS, 4 * parameters // row_entries(data))


def empty_aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Memory that the CPU backend adopts as it is, without a copy."""
    if dtype.hasobject:
        return np.empty(shape, dtype)
    raw = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][: len(raw) - 64].view(dtype).reshape(shape)


def to_device(leaf: ArrayLike) -> Array:
    """A JAX array, for at most one copy."""
    if isinstance(leaf, jax.Array):
        return leaf
    source = np.asarray(leaf)
    if source.nbytes < _SMALL_COPY:
        return jax.device_put(source)
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(source.dtype))
    if source.dtype == dtype and source.flags.c_contiguous and source.ctypes.data % 64 == 0:
        return jax.device_put(source)
    target = empty_aligned(source.shape, dtype)
    if source.nbytes < _LARGE_COPY:
        target[...] = source
    else:  # page faults dominate a large copy, and threads share them
        blocks = np.array_split(target, 64), np.array_split(source, 64)
        list(threads.spread(np.copyto, *blocks))
    return jax.device_put(target)


def gather(leaf: Array, rows: Array) -> Array:
    sharding = jax.typeof(leaf).sharding
    if not any(sharding.spec):
        return jnp.take(leaf, rows, 0, mode="clip")
    # On explicit axes JAX must be told where the rows go. Every device gets all of them.
    everywhere = sharding.update(spec=jax.P(None, *sharding.spec[1:]))
    return leaf.at[rows].get(mode="clip", out_sharding=everywhere)


def _find_sharding(data: Batch, size: int) -> NamedSharding | None:
    """How the rows are split over devices, if they are."""
    for leaf in jax.tree.leaves(data):
        sharding = jax.typeof(leaf).sharding if is_traced(leaf) else getattr(leaf, "sharding", None)
        if not isinstance(sharding, NamedSharding) or sharding.mesh.size < 2:
            continue
        mesh, axes = sharding.mesh, sharding.spec[0] if sharding.spec else None
        is_long = size % mesh.size == 0 and size >= _CHUNK_ROWS * mesh.size
        if axes is None and is_traced(leaf) and is_long:
            # Under jit, automatic axes do not show what they split. Assume that it is the rows,
            # unless they are so few that it is more likely the trials of a sweep.
            axes = mesh.auto_axes
        if axes:
            return NamedSharding(mesh, PartitionSpec(axes if isinstance(axes, tuple) else (axes,)))
    return None


def _sum_over(part: Callable[[Any], PyTree], first: Count | int, end: Count | int) -> PyTree:
    """The sum of `part(i)`, compensated in float32.

    On sorted rows a gradient's running sum grows far larger than its total, and so does its error.
    """
    shapes, tree = jax.tree.flatten(jax.eval_shape(part, 0))
    zeros = [jnp.zeros_like(shape) for shape in shapes]

    def add(index: Array, carry: Any) -> Any:
        (totals, errors), terms = carry, jax.tree.leaves(part(index))
        sums = list(map(jnp.add, totals, terms))
        return sums, {k: error + (terms[k] - (sums[k] - totals[k])) for k, error in errors.items()}

    errors = {k: zero for k, zero in enumerate(zeros) if zero.dtype == np.float32}
    totals, errors = lax.fori_loop(first, end, add, (zeros, errors))
    for k, error in errors.items():  # an infinite total leaves NaN here
        totals[k] += jnp.where(jnp.isfinite(error), error, 0)
    return jax.tree.unflatten(tree, totals)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Arrays(Source):
    """Rows in a pytree of arrays. Each device works on the rows that it holds."""

    data: Batch
    chunk: int = dataclasses.field(metadata={"static": True})
    sharding: NamedSharding | None = dataclasses.field(metadata={"static": True})

    compiled = True

    @classmethod
    def of(cls, data: Batch, parameters: int) -> "Arrays":
        sharding = _find_sharding(data, count_rows(data))
        data = jax.tree.map(to_device, data)
        if sharding and sharding.mesh.explicit_axes:  # which do not reshard by themselves
            data = jax.reshard(data, sharding)
        return cls(data, chunk_rows(data, parameters), sharding)

    @property
    def size(self) -> int:
        return count_rows(self.data)

    def _per_device(self, fn: Callable[[Any, Any], Any], args: Any, keeps_rows: bool) -> Any:
        if self.sharding is None:
            return fn(args, self.data)
        rows, everywhere = self.sharding.spec, PartitionSpec()
        return jax.shard_map(
            fn if keeps_rows else lambda *inputs: lax.psum(fn(*inputs), rows[0]),
            mesh=self.sharding.mesh,
            in_specs=(everywhere, rows),
            out_specs=rows if keeps_rows else everywhere,
            check_vma=False,
        )(args, self.data)

    def total(self, fn: Pass, *args: PyTree, share: tuple[int, int] = (0, 1)) -> PyTree:
        """`share` = (i, k) sums only the i-th of k runs of chunks."""

        def local_total(call: PyTree, data: Batch) -> PyTree:
            (fn, args), size = call, count_rows(data)
            chunks = -(-size // self.chunk)
            if chunks == 1:
                return fn(*args, data, namespace(*jax.tree.leaves(data)).ones(size, bool))
            width = -(-size // chunks)

            @jax.checkpoint
            def part(index: Array) -> Any:
                # The last chunk overlaps the one before, so that all have one shape.
                start = jnp.minimum(index * width, size - width)
                chunk = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, width), data)
                return fn(*args, chunk, start + jnp.arange(width) >= index * width)

            first, end = ((share[0] + i) * chunks // share[1] for i in (0, 1))
            return _sum_over(part, first, end)

        return self._per_device(local_total, (as_pytree(fn), args), keeps_rows=False)

    def sample(self, number: Count | int, rows: int, chunks: int = 0) -> "Arrays":
        def choose(number: Count, data: Batch) -> Batch:
            xp, size = namespace(*jax.tree.leaves(data)), count_rows(data)
            count = max(1, rows * size // self.size)
            chosen = spread_rows(number * count + xp.arange(count), size)
            return jax.tree.map(lambda leaf: leaf[chosen], data)

        data = self._per_device(choose, number, keeps_rows=True)
        return type(self)(data, -(-rows // chunks) if chunks else self.chunk, self.sharding)
