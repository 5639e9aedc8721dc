"""What an exact fit asks of its data."""

from collections.abc import Callable
from types import MethodType
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxfsn._core.backend import namespace
from jaxfsn._core.types import Count, PyTree

# Sums something over a chunk's live rows: fn(*args, chunk, live). `live` is False on padding.
Pass = Callable[..., PyTree]


class Source:
    """Rows to sum over. Rows in memory need only `size`, `total` and `sample`."""

    compiled = False
    """Whether the fit runs under a JAX transformation. If not, totals are NumPy arrays."""
    rereadable = True
    state: Any = None
    """The solver's latest, if this source can fail and be resumed."""

    @property
    def size(self) -> int | None:
        """How many rows there are, if that is known without reading them."""
        raise NotImplementedError

    @property
    def counted(self) -> Count | int:
        """How many of the rows in memory are not left out."""
        return self.size or 0

    def total(self, fn: Pass, *args: PyTree) -> PyTree:
        """The sum of `fn` over all chunks. It may be a method of a pytree."""
        raise NotImplementedError

    def sample(self, number: Count | int, rows: int, chunks: int = 0) -> "Source":
        """Batch `number` of a sequence that spreads evenly over the rows, whatever their order.

        It is read in the usual chunks, unless their number is given.
        """
        raise NotImplementedError

    def pool(self, rows: int) -> "Source":
        """Rows in memory to draw samples from: at least this many, if there are that many."""
        return self

    def remember(self, state: Any) -> None:
        """Set `state`, if there is any use for it."""


def as_pytree(fn: Pass) -> Partial:
    """A pass as an argument for compiled code, with the arrays of a method's owner as leaves."""
    if isinstance(fn, MethodType):
        return Partial(fn.__func__, fn.__self__)
    return fn if isinstance(fn, Partial) else Partial(fn)


def spread_rows(numbers: Array, size: int) -> Array:
    """Members of a sequence of rows that spreads evenly: multiples of the golden ratio, mod 1."""
    place = (numbers.astype(np.uint32) * np.uint32(0x9E3779B9)).astype(np.float32) * (size / 2**32)
    return namespace(numbers).minimum(place.astype(int), size - 1)
