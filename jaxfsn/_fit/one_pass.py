"""A fit to a source that can be read only once: the tracking filter, along the stream."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfsn._core.backend import namespace, to_host
from jaxfsn._core.bounds import Box, moved
from jaxfsn._core.compiling import compile_once
from jaxfsn._core.types import Batch, Count, PerRow, Scalar, Vector
from jaxfsn._data.stream import Stream
from jaxfsn._fit.loss.batch_loss import BatchMean
from jaxfsn._fit.loss.problem import Problem
from jaxfsn._fit.records import Ending, Settings, Task
from jaxfsn._fit.result import Status, code_of
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.diagonal import Diagonal
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking.dense_state import DenseState
from jaxfsn._optim.tracking.optimizers import filter_step, initial_state
from jaxfsn._optim.tracking.state import FilterState, Setting

_BATCH_ROWS = 256  # the size at which the filter's constants were chosen
_EARLY_ROWS = 4096  # a batch that ends at row n has this over n parts; smaller parts overshoot


class StreamState(NamedTuple):
    """Where a fit to a stream has got to."""

    point: Vector
    tracker: FilterState | None  # for a one-shot iterator
    rows: Scalar  # filtered so far
    loss: Scalar  # the sum of their losses when first seen
    centre: Vector | None  # of a GLM's columns, which fixes the coordinates of `point`


def _filter_batch(
    problem: Problem, box: Box | None, state: StreamState, batch: Batch, real: PerRow
) -> StreamState:
    assert state.tracker is not None
    rows = real.sum().astype(state.point.dtype)
    loss = BatchMean(problem, lambda fn, *args: fn(*args, batch, real), rows)
    objective = Objective.at(loss, state.point, box)
    step, tracker = filter_step(objective, objective.gradient(), state.tracker, rows, Setting(True))
    return state._replace(
        point=moved(box, state.point, step),
        tracker=tracker,
        rows=state.rows + rows,
        loss=state.loss + rows * objective.value,
    )


@compile_once
def _filter_block(
    problem: Problem, box: Box | None, state: StreamState, block: Batch, real: PerRow
) -> tuple[StreamState, Scalar]:
    """Take in the `real` rows of a block, which come first. Also returns its `mismatch`."""

    def advance(number: Count, state: StreamState) -> StreamState:
        batch, counted = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, number * _BATCH_ROWS, _BATCH_ROWS), (block, real)
        )
        if isinstance(state.tracker, DenseState):
            return _filter_batch(problem, box, state, batch, counted)
        # The large form needs tens of steps to find its scale, so it takes early batches in parts.
        parts = jnp.clip(_EARLY_ROWS // (state.rows + _BATCH_ROWS), 1, counted.sum()).astype(int)
        part_of_row = jnp.arange(_BATCH_ROWS) % parts

        def take(part: Count, state: StreamState) -> StreamState:
            return _filter_batch(problem, box, state, batch, counted & (part_of_row == part))

        return lax.fori_loop(0, parts, take, state)

    state = lax.fori_loop(0, real[::_BATCH_ROWS].sum(), advance, state)
    return state, problem.mismatch(state.point, block, real)


def _curvature(end: StreamState) -> Dense | Diagonal:
    """Of all the rows. The large form has only that of a likelihood, from its gradients."""
    tracker: Any = end.tracker
    if isinstance(tracker, DenseState):
        return Dense(tracker.precision).scaled(end.rows / tracker.rows)
    return Diagonal(end.rows * _BATCH_ROWS * tracker.gain.mean_square)


def filter_once(task: Task, settings: Settings) -> Ending:
    stream = task.source
    assert isinstance(stream, Stream)
    tracker = stream.state.tracker or initial_state(task.start, settings.stepper.is_dense)
    stream.remember(stream.state._replace(point=task.start, tracker=tracker))
    mismatch, status = 0.0, Status.ONE_PASS
    for block, real in stream.blocks(stream.block_rows(_BATCH_ROWS)):
        state, differs = _filter_block(task.problem, task.box, stream.state, block, real)
        stream.remember(state)
        mismatch += float(differs)
        if settings.report:
            settings.report(state.rows, state.loss / state.rows, False)
        if settings.callback and settings.callback(state.point, state.loss / state.rows):
            status = Status.STOPPED
            break

    end = to_host(stream.state)
    status = status if np.isfinite(end.loss) else Status.NON_FINITE
    hessian = _curvature(end).restricted(task.box and task.box.interior(end.point))
    return Ending(
        point=end.point,
        value=end.loss / end.rows,
        rows=end.rows,
        status=code_of(Status.NOT_A_MEAN if mismatch else status),
        passes=namespace(end.point).int32(1),
        factor=hessian.factor(),
        diagonal=hessian.diagonal(),
    )
