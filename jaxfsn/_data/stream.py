"""Data that is read in Python on each pass: memory maps and sources of batches."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxfsn._core.backend import to_host
from jaxfsn._core.compiling import compile_once
from jaxfsn._core.pytrees import count_rows
from jaxfsn._core.types import Batch, PyTree, Structure
from jaxfsn._data.arrays import Arrays, chunk_rows, empty_aligned, row_entries
from jaxfsn._data.audit import Audit
from jaxfsn._data.hosted import HostedArrays
from jaxfsn._data.leaves import densified
from jaxfsn._data.masks import KeptRows, without_masked
from jaxfsn._data.source import Pass, Source, as_pytree
from jaxfsn._tables.frames import require_in_range

_CHUNKS_PER_BLOCK = 16  # enough work to hide a compiled call's dispatch
_CHUNKS_PER_LONG_BLOCK = 64  # enough to hide a batch's checks too; more is no faster
_BLOCK_ENTRIES = 2**22  # at most, unless one chunk has more
_END = object()


class SourceError(RuntimeError):
    """A source of batches failed. Its own exception is the `__cause__`.

    Attributes:
        state: pass it as `state=` to the same call, to go on from where the fit stopped.
    """

    def __init__(self, cause: BaseException, state: Any) -> None:
        super().__init__(cause, state)
        self.state = state

    def __str__(self) -> str:
        return (
            f"The source of batches raised {self.args[0]!r}. Nothing is lost: call again with "
            "state= set to this error's .state."
        )


def open_stream(
    data: Any, state: Any, prepare: Callable[[Any], Batch] | None = None, parameters: int = 0
) -> "Stream | None":
    """A `Stream` if `data` is a source of batches or holds a memory map; otherwise None."""
    listed = isinstance(data, list) and all(isinstance(b, tuple | list | dict) for b in data)
    opaque = (
        not jax.tree_util.is_tree_node(type(data))
        and not hasattr(data, "shape")
        and not isinstance(data, str)
    )
    if (listed and data) or (opaque and isinstance(data, Iterable)):
        return Stream(data, prepare, state, parameters)
    if any(isinstance(leaf, np.memmap) for leaf in jax.tree.leaves(data)):
        return Stream(_Slices(data), prepare, state, parameters)
    if state is not None:
        raise ValueError("state= resumes a stream. For arrays, start from the last parameters.")
    return None


def _block_rows(data: Batch, chunk: int, chunks: int) -> int:
    """The rows in so many chunks, or in as many as memory allows."""
    return chunk * max(1, min(chunks, _BLOCK_ENTRIES // (chunk * row_entries(data))))


class _Slices:
    """Memory-mapped arrays as a source of batches."""

    def __init__(self, data: Batch) -> None:
        self.data, self.size = data, count_rows(data)

    def __iter__(self) -> Iterator[Any]:
        step = _block_rows(self.data, chunk_rows(self.data, 0), _CHUNKS_PER_LONG_BLOCK)
        for start in range(0, self.size, step):
            yield jax.tree.map(lambda leaf, start=start: leaf[start : start + step], self.data)


@compile_once
def _block_total(fn: Pass, args: PyTree, block: KeptRows) -> PyTree:
    return block.total(fn, *args)


def _length(batch: Batch) -> int:
    return count_rows(batch, "batch", allow_empty=True)


def _arrays_of(batch: Batch, structure: Structure) -> list[np.ndarray]:
    """The leaves of a batch, which must be of one length, and in the first batch's structure."""
    arrays, found = jax.tree.flatten(batch)
    if found != structure:
        raise ValueError(f"Batches differ in structure: {structure}, then {found}.")
    if len({array.shape[:1] for array in arrays}) != 1 or not arrays[0].ndim:
        _length(batch)  # which says what is wrong
    return arrays


def _add(total: PyTree, part: PyTree) -> PyTree:
    return to_host(part) if total is None else jax.tree.map(np.add, total, to_host(part))


class Stream(Source):
    """Rows from batches of any sizes, regrouped so that only one shape is ever compiled."""

    def __init__(
        self,
        source: Iterable[Any],
        prepare: Callable[[Any], Batch] | None,
        state: Any,
        parameters: int,
    ) -> None:
        self._source, self._parameters = source, parameters
        self._prepare = prepare or self._in_first_order
        self.rereadable = not isinstance(source, Iterator)
        self.state = state  # the solver's latest, which leaves with any SourceError
        self._x64 = jax.enable_x64.value  # the caller's, in which the source must run
        self._columns: dict[Any, list[Any]] = {}
        self._audit = Audit(by_content=not isinstance(source, _Slices))
        self._peeked: list[Any] = []
        self._iterator: Iterator[Any] | None = None

    @property
    def size(self) -> None:
        return None

    def remember(self, state: Any) -> None:
        # JAX's arrays lose their float64 in a pickle, and Orbax refuses NumPy's scalars.
        self.state = jax.tree.map(np.asarray, state)

    def pool(self, rows: int) -> Source:
        return HostedArrays(Arrays.of(self.head(rows), self._parameters))

    def _next(self) -> Batch:
        """The next batch, or None at the end."""
        try:
            is_changed = jax.enable_x64.value != self._x64  # switching costs more than a batch
            with jax.enable_x64(self._x64) if is_changed else contextlib.nullcontext():
                self._iterator = iter(self._source) if self._iterator is None else self._iterator
                batch = next(self._iterator, _END)
            if batch is None:
                raise ValueError("A batch is None. Skip it in the source, or end the iteration.")
        except Exception as error:
            raise SourceError(error, self.state) from error
        if batch is _END:
            return None
        batch = without_masked(densified(self._prepare(batch)))
        for leaf in jax.tree.leaves(batch):
            require_in_range(leaf, "A batch")
        return batch

    def _in_first_order(self, batch: Batch) -> Batch:
        """With the columns of any frames matched by name to those of the first batch."""
        has_frames = any(hasattr(leaf, "columns") for leaf in jax.tree.leaves(batch))
        return jax.tree.map_with_path(self._reordered, batch) if has_frames else batch

    def _reordered(self, place: Any, leaf: Any) -> Any:
        if not hasattr(leaf, "columns"):
            return leaf
        names = list(leaf.column_names if hasattr(leaf, "column_names") else leaf.columns)
        first = self._columns.setdefault(place, names)
        if names == first:
            return leaf
        if set(names) != set(first) or len(set(names)) < len(names):
            raise ValueError(f"Columns differ between batches: {first}, then {names}.")
        return leaf[first] if hasattr(leaf, "iloc") else leaf.select(first)

    def _peek(self, rows: int) -> int:
        """Read ahead to that many rows, which the next pass still sees. Returns those in hand."""
        held = sum(map(_length, self._peeked))
        while held < rows:
            try:
                batch = self._next()
            except SourceError as error:
                if self.rereadable or not self._peeked:
                    raise
                self._iterator = _failing(error.__cause__)  # once the rows in hand are used
                break
            if batch is None:
                break
            self._peeked.append(jax.tree.map(np.array, batch))
            held += _length(batch)
        return held

    def head(self, rows: int) -> Batch:
        """The first `rows` rows, or all if there are fewer."""
        if not self._peek(rows):
            raise ValueError("The source of batches is empty.")
        return jax.tree.map(
            lambda *parts: np.concatenate([p[:rows] for p in parts])[:rows], *self._peeked
        )

    def blocks(self, width: int) -> Iterator[tuple[Any, np.ndarray]]:
        """One pass, as (block, mask of its real rows). Rows read before a failure are yielded."""
        buffers: list[np.ndarray] = []
        filled, failure, structure = 0, None, None
        while True:
            try:
                batch = self._peeked.pop(0) if self._peeked else self._next()
            except SourceError as error:
                batch, failure = None, error
            if batch is None:
                break
            structure = structure or jax.tree.structure(batch)
            arrays = _arrays_of(batch, structure)
            used, size = 0, len(arrays[0])
            while used < size:
                if filled == 0:  # new ones, as JAX may still be reading the last
                    buffers = [empty_aligned((width, *a.shape[1:]), a.dtype) for a in arrays]
                count = min(width - filled, size - used)
                parts = zip(buffers, arrays, strict=True)
                buffers = [_copy(buffer, a[used : used + count], filled) for buffer, a in parts]
                used, filled = used + count, (filled + count) % width
                if filled == 0:
                    yield jax.tree.unflatten(structure, buffers), np.ones(width, bool)
        self._iterator = None
        if filled:
            for buffer in buffers:
                buffer[filled:] = buffer[0]  # a real row is sure to be in the loss's domain
            yield jax.tree.unflatten(structure, buffers), np.arange(width) < filled
        if failure:
            raise SourceError(failure.args[0], self.state) from failure.__cause__

    def total(self, fn: Pass, *args: PyTree) -> PyTree:
        total, pending, size = None, None, 0
        chunk, width = self._sizes
        for block, real in self.blocks(width):
            # Each result is fetched one block late, so that reading and computing overlap.
            total = _add(total, pending)
            pending = _block_total(as_pytree(fn), args, KeptRows((block, real), chunk, None))
            size += int(np.count_nonzero(real))
            self._audit.read(block, real)
        self._audit.end_pass(size)
        return _add(total, pending)

    @functools.cached_property
    def _sizes(self) -> tuple[int, int]:
        """The rows in a chunk, and in a block."""
        chunk = chunk_rows(self.head(1), self._parameters)
        return chunk, self.block_rows(chunk)

    def block_rows(self, chunk: int) -> int:
        """A multiple of `chunk` that is worth a compiled call."""
        row = self.head(1)
        long = _block_rows(row, chunk, _CHUNKS_PER_LONG_BLOCK)
        # A long block would be mostly padding for a short source, and late for a live one.
        if self.rereadable and self._peek(long) >= long:
            return long
        return _block_rows(row, chunk, _CHUNKS_PER_BLOCK)


def refuse_if_traced(stream: Stream | None, traced: bool) -> None:
    """Streams are read in Python."""
    if stream and traced:
        raise ValueError(
            "A memory map or source of batches cannot be read under jit, vmap or grad."
        )


def _copy(target: np.ndarray, source: np.ndarray, at: int) -> np.ndarray:
    if target.shape[1:] != source.shape[1:]:
        raise ValueError(f"Rows differ between batches: {target.shape[1:]}, {source.shape[1:]}.")
    if target.dtype != source.dtype:
        target = target.astype(np.result_type(target, source), copy=False)
    target[at : at + len(source)] = source
    return target


def _failing(error: Any) -> Iterator[Any]:
    raise error
    yield
