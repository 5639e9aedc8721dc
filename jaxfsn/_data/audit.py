"""Whether a source gives the same rows on each pass, in any order."""

import math

import jax
import numpy as np

from jaxfsn._core.types import Batch

_AUDITED_PASSES = 3  # a source that varies at random shows it at once
_TOLERANCE = 1e-4  # of a column's norm: above float32's rounding, and below one row in 10⁸


def _column_sums(table: np.ndarray, squared: bool = False) -> np.ndarray:
    """With many rows taken as one, since NumPy is slow along short ones."""
    rows, columns = table.shape
    together = math.gcd(rows, 64)
    wide = np.asarray(table, float).reshape(rows // together, together * columns)
    sums = np.einsum("ij,ij->j", wide, wide) if squared else wide.sum(0)
    return sums.reshape(together, columns).sum(0)


class Audit:
    """Compares the number of rows on every pass, and each column's sum on the first few."""

    def __init__(self, by_content: bool) -> None:
        self._passes_left = _AUDITED_PASSES * by_content
        self._size: int | None = None
        self._first: np.ndarray | None = None
        self._sums: np.ndarray | float = 0.0
        self._squares: np.ndarray | float = 0.0  # of the first pass

    def read(self, block: Batch, real: np.ndarray) -> None:
        if self._passes_left:
            count = np.count_nonzero(real)
            tables = [a[:count].reshape(count, -1) for a in jax.tree.leaves(block)]
            self._sums += np.concatenate([_column_sums(a) for a in tables])
            if self._first is None:
                self._squares += np.concatenate([_column_sums(a, squared=True) for a in tables])

    def end_pass(self, size: int) -> None:
        advice = (
            "It must give the same rows each time; pass iter(source) for a single filtered pass."
        )
        if self._size not in (None, size):
            raise ValueError(
                f"The source gave {self._size} rows on one pass and {size} on another. {advice}"
            )
        self._size = size
        if not self._passes_left:
            return
        sums, self._sums = np.asarray(self._sums), 0.0
        self._first = sums if self._first is None else self._first
        self._passes_left -= 1
        if (abs(sums - self._first) > _TOLERANCE * np.sqrt(self._squares)).any():
            raise ValueError(
                "The source gave different rows on two passes. If it shuffles, set drop_last=False "
                f"(or drop_remainder=False), and turn off random augmentation. {advice}"
            )
