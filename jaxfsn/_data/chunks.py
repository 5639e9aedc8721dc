"""Rows summed in NumPy, for a problem whose closed forms need no compiler."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxfsn._core import threads
from jaxfsn._core.types import Batch, Count, PyTree
from jaxfsn._data.source import Pass, Source, spread_rows

_add = functools.partial(jax.tree.map, operator.add)


class Chunks(Source):
    """`take(rows)` gives a chunk, for a slice or an array of indices. All its rows are live."""

    def __init__(self, take: Callable[[Any], Batch], size: int, chunk: int, keep: bool) -> None:
        """Chunks are taken anew in each pass, unless there is room to `keep` them."""
        self._take, self._size, self._chunk = take, size, chunk
        count = -(-size // chunk)
        self._slices = [slice(k * size // count, (k + 1) * size // count) for k in range(count)]
        fetch = lambda number: take(self._slices[number])  # noqa: E731
        self._fetch = functools.cache(fetch) if keep else fetch

    @property
    def size(self) -> int:
        return self._size

    def total(self, fn: Pass, *args: PyTree) -> PyTree:
        def share(numbers: Sequence[int]) -> PyTree:
            with np.errstate(all="ignore"), jax.enable_x64():  # both are set for each thread
                return functools.reduce(_add, (fn(*args, self._fetch(k), None) for k in numbers))

        count = len(self._slices)
        if count == 1:
            return fn(*args, self._fetch(0), None)
        shares = min(threads.cores(), count)
        first, *rest = (
            range(k * count // shares, (k + 1) * count // shares) for k in range(shares)
        )
        with threads.serial_blas():
            others = threads.pool().map(share, rest)
            return functools.reduce(_add, others, share(first))

    def sample(self, number: Count | int, rows: int, chunks: int = 0) -> "Chunks":
        numbers: Any = number * rows + np.arange(rows)
        chosen = np.sort(spread_rows(numbers, self._size))
        chunk = -(-rows // chunks) if chunks else self._chunk
        return Chunks(lambda part: self._take(chosen[part]), rows, chunk, keep=True)
