"""Rows summed in NumPy, for a problem whose closed forms need no compiler."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfsn._core import threads
from jaxfsn._core.types import Batch, Count, PyTree
from jaxfsn._data.source import Pass, Source, spread_rows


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
        count = len(self._slices)
        if count == 1:
            return fn(*args, self._fetch(0), None)
        shares = min(threads.cores(), count)

        def share(index: int) -> PyTree:
            numbers = range(index * count // shares, (index + 1) * count // shares)
            with np.errstate(all="ignore"), jax.enable_x64():  # both are set for each thread
                return threads.add_up(fn(*args, self._fetch(k), None) for k in numbers)

        with threads.serial_blas():
            return threads.add_shares(share, shares)

    def sample(self, number: Count | int, rows: int, chunks: int = 0) -> "Chunks":
        numbers: Any = number * rows + np.arange(rows)
        chosen = np.sort(spread_rows(numbers, self._size))
        chunk = -(-rows // chunks) if chunks else self._chunk
        return Chunks(lambda part: self._take(chosen[part]), rows, chunk, keep=True)
