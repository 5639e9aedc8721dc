"""The tracking filter over a sample of the rows, which spares an exact fit its first steps."""

from typing import NamedTuple

from jaxfsn._core.backend import loop_for, namespace
from jaxfsn._core.types import Count, Scalar, Vector
from jaxfsn._fit.batch_loss import BatchMean
from jaxfsn._fit.search import Guess, Task
from jaxfsn._linalg.dense import Dense
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking.forms import DENSE
from jaxfsn._optim.tracking.states import TrackingNewtonState
from jaxfsn._optim.tracking.unchecked import plain_step

_BATCHES = 6  # about as many steps as Newton's method needs from a cold start
_FORGETTING = 0.1  # the first batches' curvature is measured far from the optimum
_WORTH_FILTERING = 10**6  # rows × parameters; below it, a pass costs no more than its dispatch


class _Filtering(NamedTuple):
    batches: Count
    point: Vector
    state: TrackingNewtonState
    start_loss: Scalar


def _sample_size(rows: int | None, parameters: int) -> int:
    """How many rows to filter: none if Newton steps on all of them would be as quick.

    `rows` is None for a stream, whose sample has to be held in memory.
    """
    if rows and rows * parameters < _WORTH_FILTERING:
        return 0
    size = min(max(8192, 200 * parameters), rows // 8 if rows else 20_000)
    return size if size >= max(4096, 40 * parameters) else 0


def guess(task: Task) -> Guess | None:
    """Filter a sample, if that is worth it and the source has rows enough."""
    xp, start = namespace(task.start), task.start
    sample = 0 if task.problem.quadratic else _sample_size(task.source.size, len(start))
    if not sample or sample > ((pool := task.source.pool(sample)).size or 0):
        return None

    def filter_batch(last: _Filtering) -> _Filtering:
        batch = pool.sample(last.batches, sample // _BATCHES)
        rows = xp.asarray(batch.size, start.dtype)
        objective = Objective.at(BatchMean(task.problem, batch.total, rows), last.point)
        # Without re-linearizing, a level that is rare in the sample is not fitted to extremes.
        step, state = plain_step(
            DENSE.history,
            objective,
            objective.gradient(),
            last.state,
            rows,
            _FORGETTING,
            relinearizes=False,
        )
        start_loss = last.start_loss + objective.loss.value(start) / _BATCHES
        return _Filtering(last.batches + 1, last.point + step, state, start_loss)

    state = DENSE.tracking_state(start)
    first = _Filtering(xp.int32(0), start, state, start.dtype.type(0))
    end = loop_for(start)(lambda last: last.batches < _BATCHES, filter_batch, first)
    return Guess(end.point, end.start_loss, Dense(end.state.precision / end.state.rows))
