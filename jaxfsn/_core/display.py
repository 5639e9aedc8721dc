"""What people see: short descriptions of results, and the progress bar."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxfsn._core.backend import is_traced
from jaxfsn._core.types import Callback, Count, Params, PyTree, Scalar, Vector

# Takes the work done, the loss, and whether that is the end.
Report = Callable[..., None]
# Takes a flat point and its loss, and says whether to stop.
Observer = Callable[[Vector, Scalar], bool]


def brief(tree: PyTree) -> str:
    """A pytree on one line: small arrays by value, the others by dtype and shape."""

    class Text(str):
        __repr__ = str.__str__

    def describe(leaf: Any) -> Text:
        if not hasattr(leaf, "shape"):
            return Text(repr(leaf))
        if is_traced(leaf) or leaf.size > 8 or leaf.ndim > 1:
            return Text(f"{leaf.dtype}{list(leaf.shape)}")
        return Text(np.array2string(np.asarray(leaf), precision=6, max_line_width=200))

    return repr(jax.tree.map(describe, tree))


def show_fields(record: Any) -> str:
    """A `__repr__` for a NamedTuple or a dict."""
    values = record if isinstance(record, dict) else record._asdict()
    fields = ", ".join(f"{name}={brief(value)}" for name, value in values.items())
    return f"{type(record).__name__}({fields})"


def aligned(table: list[list[str]]) -> list[str]:
    """A line for each row, with the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in table
    ]


def explained(codes: Count, explain: Callable[[int], str]) -> str:
    """The message for one code or, for an array of them, each with its count."""
    if np.ndim(codes) == 0:
        return explain(int(codes))
    counted = zip(*np.unique(np.asarray(codes), return_counts=True), strict=True)
    return " ".join(f"{count} of {codes.size}: {explain(code)}" for code, count in counted)


def observer(
    callback: Callback | None, params_at: Callable[[Vector], Params], is_traced: bool
) -> Observer | None:
    """A user's `callback=`, for a solver. It keeps the caller's handling of NumPy's warnings."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be a function of (params, value); got {callback!r}.")
    if is_traced:
        raise ValueError(
            "callback= is called by Python as the search goes on, so it cannot be used under jit, "
            "vmap or grad. Call this function outside them: it compiles the loss by itself."
        )
    handling = np.geterr()

    def observe(point: Vector, value: Scalar) -> bool:
        with np.errstate(**handling):
            return bool(callback(params_at(point), jax.device_put(value)))

    return observe


@contextlib.contextmanager
def progress_bar(
    enabled: bool, unit: str, total: int | None = None, shown: str = "loss"
) -> Iterator[Report | None]:
    """Yield `report(done, loss, last)`, which works inside compiled code, or None if disabled."""
    if not enabled:
        yield None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error

    # Compiled code may run much later, and many times, so the callback owns the bar.
    bars: list[Any] = []

    def close() -> None:
        while bars:
            bars.pop().close()

    def draw(done: int, loss: float, last: bool) -> None:
        if not bars:
            bars.append(tqdm(total=total, unit=unit))
        bars[0].set_postfix({shown: f"{float(loss):.6g}"}, refresh=False)
        bars[0].update(max(0, int(done) - bars[0].n))
        if last:
            close()

    report: Report = lambda *values: jax.debug.callback(draw, *values)  # noqa: E731
    try:
        yield report
    finally:
        jax.effects_barrier()
        close()
