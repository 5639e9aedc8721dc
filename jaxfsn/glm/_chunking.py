"""A table in NumPy as a source of chunks, each with its own design."""

import numpy as np
import scipy.sparse

from jaxfsn._core import threads
from jaxfsn._core.types import Numbers
from jaxfsn._data.chunks import Chunks
from jaxfsn.glm._layout import Layout
from jaxfsn.glm._problem import Table

# These set only the speed and the memory of a pass.
_CHUNK_ENTRIES = 2**20  # so that a chunk stays in cache, and threads seldom wait for Python
_CHUNK_ROWS = 2048, 32768  # at least, to outweigh Python; at most
_FEW_ROWS = 16  # in a chunk, however many classes there are
_KEPT_ENTRIES = 2**23  # up to which a centred copy of x is kept between passes
_SHORT_ROW = 8  # numbers, which are read in less time than it takes to set a chunk up


def _rows_in_a_chunk(size: int, width: int, layout: Layout, classes: int) -> int:
    in_cache = int(np.clip(_CHUNK_ENTRIES // (width + classes**2), *_CHUNK_ROWS))
    # Each chunk also pays for its own Hessian, and for a pass over the cells.
    for_hessian = max(4 * layout.corner, layout.corner**2 // 8 if width < _SHORT_ROW else 0)
    for_each_core = -(-size // threads.cores())
    rows = max(in_cache, min(max(for_hessian, 16 * layout.cells), for_each_core))
    if classes == 1:
        return rows
    # A vector η has a matrix of curvatures for each row.
    return min(rows, max(_FEW_ROWS, 2 * _CHUNK_ENTRIES // classes**2))


def chunks_of(table: Table, rows: Numbers | None, layout: Layout, classes: int) -> Chunks:
    """`rows` are those to fit, or None for all."""

    def take(part: slice | Numbers) -> Table:
        chosen = part if rows is None else rows[part]
        y = np.asarray(table.y[chosen], float)
        weights = np.ones_like(y) if table.weights is None else table.weights[chosen]
        return Table(
            x=layout.design(chosen),
            y=y,
            weights=np.asarray(weights, float),
            offset=None if table.offset is None else np.asarray(table.offset[chosen], float),
            clusters=None if table.clusters is None else table.clusters[chosen],
        )

    size, numeric = len(table.y if rows is None else rows), table.x.numeric
    width = 1 if scipy.sparse.issparse(numeric) else numeric.shape[1] + 1
    are_views = layout.shares_memory and rows is None
    are_views = are_views and table.y.dtype == float and table.weights is None
    keep = size * width <= _KEPT_ENTRIES or (are_views and width > _SHORT_ROW)
    return Chunks(take, size, _rows_in_a_chunk(size, width, layout, classes), keep)
