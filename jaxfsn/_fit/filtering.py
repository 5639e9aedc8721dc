"""The tracking filter on a `Problem`: over a sample, to start an exact fit, or along a stream."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfsn._core.backend import loop_for, namespace
from jaxfsn._core.compiling import compile_once
from jaxfsn._core.types import Batch, LinearMap, Matrix, PerRow, PyTree, Scalar, Vector
from jaxfsn._data.source import Pass, Source
from jaxfsn._fit.problem import Problem
from jaxfsn._fit.stepper import Guess
from jaxfsn._linalg.dense import Dense
from jaxfsn._optim.tracking.filter import tracking_step
from jaxfsn._optim.tracking.history import DenseHistory
from jaxfsn._optim.tracking.states import TrackingNewtonState, initial_tracking_state

_FILTER_STEPS = 6  # about as many as Newton's method needs from a cold start
_FORGETTING = 0.1  # the first batches' curvature is measured far from the optimum
_WORTH_FILTERING = 10**6  # rows × parameters; below it, a pass costs no more than its dispatch


class _BatchLoss:
    """The mean loss of a batch of rows, as the tracking filter needs it."""

    def __init__(
        self, problem: Problem, total: Callable[..., PyTree], rows: Scalar, point: Vector
    ) -> None:
        self._problem, self._total, self._rows = problem, total, rows
        self.point, self.epsilon = point, float(jnp.finfo(point.dtype).eps)
        self.value, self._gradient = self.value_and_gradient(point)

    def _mean(self, fn: Pass, *args: Vector) -> PyTree:
        return jax.tree.map(lambda total: total / self._rows, self._total(fn, *args))

    def gradient(self) -> Vector:
        return self._gradient

    def value_and_gradient(self, point: Vector) -> tuple[Scalar, Vector]:
        return self._mean(self._problem.value_and_gradient, point)

    def hessian_map(self, point: Vector) -> LinearMap:
        return functools.partial(self._mean, self._problem.hessian_times, point)

    def hessian(self, point: Vector) -> Matrix:
        return self._mean(self._problem.hessian, point).array


def sample_size(problem: Problem, parameters: int, rows: int | None) -> int:
    """How many rows to filter first: none if Newton steps on all of them would be as quick.

    `rows` is None for a stream, whose sample has to be held in memory.
    """
    if problem.quadratic or (rows and rows * parameters < _WORTH_FILTERING):
        return 0
    size = min(max(8192, 200 * parameters), rows // 8 if rows else 20_000)
    return size if size >= max(4096, 40 * parameters) else 0


def guess(problem: Problem, source: Source, start: Vector, sample: int) -> Guess | None:
    """Filter `sample` of the rows, if that is any and they have that many."""
    if not sample or sample > ((source := source.pool(sample)).size or 0):
        return None
    xp = namespace(start)

    def advance(carry: Any) -> Any:
        number, point, state, start_loss = carry
        batch = source.sample(number, sample // _FILTER_STEPS)
        size = xp.asarray(batch.size, start.dtype)
        loss = _BatchLoss(problem, batch.total, size, point)
        # Without re-linearizing, a level that is rare in the sample is not fitted to extremes.
        step, state = tracking_step(
            loss, loss.gradient(), state, size, _FORGETTING, single_round=True
        )
        # The unused gradient costs less than compiling a pass for the value alone.
        start_loss = start_loss + loss.value_and_gradient(start)[0] / _FILTER_STEPS
        return number + 1, point + step, state, start_loss

    first = (
        xp.int32(0),
        start,
        initial_tracking_state(DenseHistory, start),
        xp.zeros((), start.dtype),
    )
    _, point, state, start_loss = loop_for(start)(
        lambda carry: carry[0] < _FILTER_STEPS, advance, first
    )
    return Guess(point, start_loss, Dense(state.precision / state.rows))


class StreamState(NamedTuple):
    """Where a fit to a stream has got to."""

    point: Vector
    tracker: TrackingNewtonState | None  # for a one-shot iterator
    rows: Scalar  # filtered so far
    loss: Scalar  # the sum of their losses when first seen
    centre: Vector | None  # of a GLM's columns, which fixes the coordinates of `point`


@compile_once
def filter_block(
    problem: Problem, state: StreamState, block: Batch, real: PerRow
) -> tuple[StreamState, Scalar]:
    """Take in the `real` rows of a block. Also returns its `mismatch`."""
    rows, tracker = real.sum().astype(state.point.dtype), state.tracker
    loss = _BatchLoss(problem, lambda fn, *args: fn(*args, block, real), rows, state.point)
    assert tracker is not None
    step, tracker = tracking_step(loss, loss.gradient(), tracker, rows, forgetting=None)
    totals = state.rows + rows, state.loss + rows * loss.value
    point = state.point + step
    return StreamState(point, tracker, *totals, state.centre), problem.mismatch(point, block, real)
