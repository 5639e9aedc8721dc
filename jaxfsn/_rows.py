"""Data held in JAX arrays, on one device or many, summed over a chunk of rows at a time."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxfsn._batches import count_rows
from jaxfsn._control import host_loop, is_traced, namespace, to_host

_CHUNK_ROWS = 512  # so that a chunk stays in cache from the loss to the gradient
_ENTRIES_PER_THREAD = 2**19


class Rows(Protocol):
    """All that a solver needs of its data."""

    def loop(self, unfinished: Any, body: Any, state: Any) -> Any:
        """The while loop whose body may call `total`."""

    def switch(self, index: Any, branches: Any) -> Any:
        """The switch whose branches may call `total`."""

    def total(self, fn: Callable[..., Any], *args: Any) -> Any:
        """The sum over chunks of `fn(*args, chunk, live)`; `live` is False on padding rows."""


def row_entries(data: Any) -> int:
    """How many numbers make up one row."""
    return max(1, sum(math.prod(np.shape(leaf)[1:]) for leaf in jax.tree.leaves(data)))


def chunk_rows(data: Any, parameters: int) -> int:
    """How many rows to take at once."""
    # Each chunk also costs O(parameters), which its rows should outweigh.
    return max(_CHUNK_ROWS, 4 * parameters // row_entries(data))


def to_device(leaf: Any) -> Array:
    """A JAX array, for at most one copy. The CPU backend adopts aligned memory as it is."""
    if isinstance(leaf, jax.Array):
        return leaf
    source = np.asarray(leaf)
    if source.nbytes < 2**20:
        return jax.device_put(source)
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(source.dtype))
    if source.dtype == dtype and source.flags.c_contiguous and source.ctypes.data % 64 == 0:
        return jax.device_put(source)
    raw = np.empty(source.size * dtype.itemsize + 64, np.uint8)
    target = raw[-raw.ctypes.data % 64 :][: len(raw) - 64].view(dtype).reshape(source.shape)
    if source.nbytes < 2**25:
        target[...] = source
    else:  # page faults dominate a large copy, and threads share them
        blocks = np.array_split(target, 64), np.array_split(source, 64)
        list(_threads(os.getpid()).map(np.copyto, *blocks))
    return jax.device_put(target)


def _find_sharding(data: Any, size: int) -> NamedSharding | None:
    """How the rows are split over devices, if they are."""
    for leaf in jax.tree.leaves(data):
        sharding = jax.typeof(leaf).sharding if is_traced(leaf) else getattr(leaf, "sharding", None)
        if not isinstance(sharding, NamedSharding) or sharding.mesh.size < 2:
            continue
        mesh, axes = sharding.mesh, sharding.spec[0] if sharding.spec else None
        if axes is None and is_traced(leaf) and size % mesh.size == 0:
            # Under jit, automatic axes do not show what they split. Assume that it is the rows.
            axes = mesh.auto_axes
        if axes:
            return NamedSharding(mesh, PartitionSpec(axes if isinstance(axes, tuple) else (axes,)))
    return None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Arrays:
    """`Rows` in a pytree of arrays. Each device works on the rows that it holds."""

    data: Any
    chunk: int = dataclasses.field(metadata={"static": True})
    sharding: NamedSharding | None = dataclasses.field(metadata={"static": True})

    loop = staticmethod(lax.while_loop)
    switch = staticmethod(lax.switch)

    @classmethod
    def of(cls, data: Any, parameters: int) -> "Arrays":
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

    def total(self, fn: Callable[..., Any], *args: Any, share: tuple[Any, int] = (0, 1)) -> Any:
        """`share` = (i, k) sums only the i-th of k runs of chunks."""

        def local_total(args: Any, data: Any) -> Any:
            size = count_rows(data)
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
            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, 0))
            return lax.fori_loop(first, end, lambda i, s: jax.tree.map(jnp.add, s, part(i)), zeros)

        return self._per_device(local_total, args, keeps_rows=False)

    def sample(self, number: Any, rows: int) -> "Arrays":
        """Batch `number` of a sequence that spreads evenly over the data, whatever its order."""

        def gather(number: Any, data: Any) -> Any:
            xp, size = namespace(*jax.tree.leaves(data)), count_rows(data)
            count = max(1, rows * size // self.size)
            order = (number * count + xp.arange(count)).astype(np.uint32)
            # Multiples of the golden ratio, modulo 1.
            place = (order * np.uint32(0x9E3779B9)).astype(np.float32) * (size / 2**32)
            chosen = xp.minimum(place.astype(int), size - 1)
            return jax.tree.map(lambda leaf: leaf[chosen], data)

        return dataclasses.replace(self, data=self._per_device(gather, number, keeps_rows=True))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _compiled_total(arrays: Arrays, fn: Any, shares: int, index: Any, *args: Any) -> Any:
    return arrays.total(fn, *args, share=(index, shares) if shares > 1 else (0, 1))


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """One pool for each process, as a fork does not inherit threads."""
    return ThreadPoolExecutor(_cores(), "jaxfsn")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_compiled_sample = jax.jit(Arrays.sample, static_argnums=2)


class Hosted:
    """`Rows` whose control flow is Python's, and whose totals are NumPy arrays."""

    loop = staticmethod(host_loop)
    switch = staticmethod(lambda index, branches: branches[int(index)]())


class HostedArrays(Hosted):
    """`Arrays` outside any JAX transformation: each kind of pass is compiled by itself."""

    def __init__(self, arrays: Arrays) -> None:
        self._arrays, self.size = arrays, arrays.size
        # XLA gives a loop over small chunks one core, so on a CPU threads share out the chunks.
        leaves, self._shares = jax.tree.leaves(arrays.data), 1
        if arrays.sharding is None and all(d.platform == "cpu" for d in leaves[0].devices()):
            worthwhile = sum(leaf.size for leaf in leaves) // _ENTRIES_PER_THREAD
            self._shares = max(1, min(_cores(), worthwhile, self.size // arrays.chunk))

    def total(self, fn: Callable[..., Any], *args: Any) -> Any:
        x64 = jax.enable_x64.value  # which may be set for this thread alone

        def share(index: int) -> Any:
            with jax.enable_x64(x64):
                return to_host(_compiled_total(self._arrays, fn, self._shares, index, *args))

        others = _threads(os.getpid()).map(share, range(1, self._shares))
        return functools.reduce(functools.partial(jax.tree.map, np.add), others, share(0))

    def sample(self, number: Any, rows: int) -> "HostedArrays":
        return HostedArrays(_compiled_sample(self._arrays, np.int32(number), rows))
