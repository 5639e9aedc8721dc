"""A fit to a source that can be read only once: the tracking filter, along the stream."""

from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxfsn._core.backend import namespace, to_host
from jaxfsn._core.bounds import Box, moved
from jaxfsn._core.compiling import compile_once
from jaxfsn._core.types import Batch, Count, PerRow, Scalar, Vector
from jaxfsn._data.stream import Stream
from jaxfsn._fit.batch_loss import BatchMean
from jaxfsn._fit.descent import Ending
from jaxfsn._fit.problem import Problem
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.search import Task
from jaxfsn._fit.stepper import Settings
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking.forms import form_of
from jaxfsn._optim.tracking.states import TrackingNewtonState

_BATCH_ROWS = 256  # the size at which the filter's constants were chosen


class StreamState(NamedTuple):
    """Where a fit to a stream has got to."""

    point: Vector
    tracker: TrackingNewtonState | None  # for a one-shot iterator
    rows: Scalar  # filtered so far
    loss: Scalar  # the sum of their losses when first seen
    centre: Vector | None  # of a GLM's columns, which fixes the coordinates of `point`


def _filter_batch(
    problem: Problem, box: Box | None, state: StreamState, batch: Batch, real: PerRow
) -> StreamState:
    assert state.tracker is not None
    rows = real.sum().astype(state.point.dtype)
    loss = BatchMean(problem, lambda fn, *args: fn(*args, batch, real), rows)
    objective, tracking_step = (
        Objective.at(loss, state.point, box),
        form_of(state.tracker).tracking_step,
    )
    step, tracker = tracking_step(objective, objective.gradient(), state.tracker, rows, None)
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
        rows = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, number * _BATCH_ROWS, _BATCH_ROWS), (block, real)
        )
        return _filter_batch(problem, box, state, *rows)

    state = lax.fori_loop(0, real[::_BATCH_ROWS].sum(), advance, state)
    return state, problem.mismatch(state.point, block, real)


def filter_once(task: Task, settings: Settings) -> Ending:
    stream = task.source
    assert isinstance(stream, Stream)
    tracker = stream.state.tracker or settings.stepper.filter_form.tracking_state(task.start)
    stream.remember(stream.state._replace(point=task.start, tracker=tracker))
    mismatch, status = 0.0, Status.ONE_PASS
    for block, real in stream.blocks(stream.block_rows(_BATCH_ROWS)):
        state, differs = _filter_block(task.problem, task.box, stream.state, block, real)
        stream.remember(jax.block_until_ready(state))
        mismatch += float(differs)
        if settings.report:
            settings.report(state.rows, state.loss / state.rows, False)
        if settings.callback and settings.callback(state.point, state.loss / state.rows):
            status = Status.STOPPED
            break

    end = to_host(stream.state)
    status = status if np.isfinite(end.loss) else Status.NON_FINITE
    remembered = form_of(end.tracker).history.load(end.tracker).stored()
    hessian = remembered.scaled(end.rows / end.tracker.rows)
    hessian = hessian.restricted(task.box and task.box.interior(end.point))
    return Ending(
        point=end.point,
        value=end.loss / end.rows,
        rows=end.rows,
        status=code_of(Status.NOT_A_MEAN if mismatch else status),
        passes=namespace(end.point).int32(1),
        factor=hessian.factor(),
        diagonal=hessian.diagonal(),
    )
