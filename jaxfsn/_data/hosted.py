"""JAX arrays outside any transformation: each kind of pass is compiled by itself."""

import functools

import jax
import numpy as np

from jaxfsn._core import threads
from jaxfsn._core.backend import to_host
from jaxfsn._core.compiling import Static, compile_once, precise
from jaxfsn._core.types import Count, PyTree
from jaxfsn._data.arrays import Arrays
from jaxfsn._data.source import Pass, Source, as_pytree

_ENTRIES_PER_THREAD = 2**19  # about half a millisecond of work, which repays waking a thread


@functools.partial(compile_once, by_chunks=True)
def _compiled_total(arrays: Arrays, fn: Pass, shares: int, index: int, *args: PyTree) -> PyTree:
    return arrays.total(fn, *args, share=(index, shares) if shares > 1 else (0, 1))


_compiled_sample = compile_once(Arrays.sample)


class HostedArrays(Source):
    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays
        self._compiled: set[Pass] = set()
        # XLA gives a loop over small chunks one core, so on a CPU threads share out the chunks.
        leaves, self._shares = jax.tree.leaves(arrays.data), 1
        if (
            arrays.sharding is None
            and self.size > arrays.chunk
            and all(d.platform == "cpu" for d in leaves[0].devices())
        ):
            worthwhile = sum(leaf.size for leaf in leaves) // _ENTRIES_PER_THREAD
            self._shares = max(1, min(threads.cores(), worthwhile, self.size // arrays.chunk))

    @property
    def size(self) -> int:
        return self._arrays.size

    @property
    def counted(self) -> Count | int:
        return int(self._arrays.counted)

    def total(self, fn: Pass, *args: PyTree) -> PyTree:
        x64 = jax.enable_x64.value  # which may be set for this thread alone

        call = functools.partial(_compiled_total, self._arrays, as_pytree(fn), Static(self._shares))

        def share(index: int) -> PyTree:
            with jax.enable_x64(x64), precise():  # as in the caller, or JAX would compile again
                return to_host(call(index, *args))

        if self._shares == 1:
            return to_host(call(0, *args))
        if (kind := as_pytree(fn).func) not in self._compiled:  # or each thread would compile it
            self._compiled.add(kind)
            call(0, *args, compile_only=True)
        return threads.add_shares(share, self._shares)

    def sample(self, number: Count | int, rows: int, chunks: int = 0) -> "HostedArrays":
        return HostedArrays(
            _compiled_sample(self._arrays, np.int32(int(number)), Static(rows), Static(chunks))
        )
