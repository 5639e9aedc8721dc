"""Whether a source gives the same rows on each pass, in any order."""

import jax
import numpy as np

from jaxfsn._core.types import Batch

_AUDITED_PASSES = 3  # a source that varies at random shows it at once
_TOLERANCE = 1e-4  # of a column's norm: above float32's rounding, and below one row in 10⁸


class Audit:
    """Compares the number of rows on every pass, and each column's sum on the first few."""

    def __init__(self, by_content: bool) -> None:
        self._passes_left = _AUDITED_PASSES * by_content
        self._size: int | None = None
        self._first: np.ndarray | None = None
        self._moments: np.ndarray | float = 0.0

    def read(self, block: Batch, real: np.ndarray) -> None:
        if self._passes_left:
            count = int(real.sum())
            tables = (
                np.asarray(a[:count], float).reshape(count, -1) for a in jax.tree.leaves(block)
            )
            parts = [[np.einsum("ij->j", a), np.einsum("ij,ij->j", a, a)] for a in tables]
            self._moments += np.concatenate(parts, 1)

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
        moments, self._moments = np.asarray(self._moments), 0.0
        self._first = moments if self._first is None else self._first
        self._passes_left -= 1
        if (abs(moments[0] - self._first[0]) > _TOLERANCE * np.sqrt(moments[1])).any():
            raise ValueError(
                "The source gave different rows on two passes. If it shuffles, set drop_last=False "
                f"(or drop_remainder=False), and turn off random augmentation. {advice}"
            )
