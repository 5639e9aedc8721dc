"""The tracking filter on a `Model`: over a sample, to start an exact fit, or along a stream."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfsn import _curvature, _tracking
from jaxfsn._control import namespace
from jaxfsn._model import Call, Model
from jaxfsn._newton import Guess

_FILTER_STEPS = 6
_WORTH_FILTERING = 10**6  # rows × parameters


class _BatchLoss:
    """The mean loss of a batch of rows, as the tracking filter needs it."""

    def __init__(self, model: Model, total: Any, loop: Any, rows: Array, point: Array) -> None:
        self._model, self._total, self._rows = model, total, rows
        self.loop, self.point, self.epsilon = loop, point, float(jnp.finfo(point.dtype).eps)
        self.value, self._gradient = self.value_and_gradient(point)

    def _mean(self, method: str, *args: Array) -> Any:
        sums = self._total(Call(method), self._model, *args)
        return jax.tree.map(lambda total: total / self._rows, sums)

    def gradient(self) -> Array:
        return self._gradient

    def value_and_gradient(self, point: Array) -> tuple[Array, Array]:
        return self._mean("value_and_gradient", point)

    def hessian_times(self, point: Array, vector: Array) -> Array:
        return self._mean("hessian_times", point, vector)

    def curvature(self, point: Array, known: Array) -> _curvature.Curvature:
        if known.ndim == 1:  # the history makes its own estimate of the diagonal
            return _curvature.Curvature(known, functools.partial(self.hessian_times, point))
        return _curvature.dense(self._mean("hessian", point))


def sample_size(model: Model, parameters: int, rows: int | None, hessian_free: bool) -> int:
    """How many rows to filter first: none if Newton steps on all of them would be as quick.

    `rows` is None for a stream, whose sample has to be held in memory.
    """
    if hessian_free or model.quadratic or (rows and rows * parameters < _WORTH_FILTERING):
        return 0
    size = min(max(8192, 200 * parameters), rows // 8 if rows else 20_000)
    return size if size >= max(4096, 40 * parameters) else 0


def guess(model: Model, rows: Any, start: Array, sample: int) -> Guess | None:
    """Filter `sample` of the rows, if that is any and they have that many."""
    if not 0 < sample <= rows.size:
        return None
    xp = namespace(start)

    def step(carry: Any) -> Any:
        number, point, state, start_loss = carry
        batch = rows.sample(number, sample // _FILTER_STEPS)
        size = xp.asarray(batch.size, start.dtype)
        loss = _BatchLoss(model, batch.total, batch.loop, size, point)
        # Without re-linearizing, a level that is rare in the sample is not fitted to extremes.
        step, state = _tracking.absorb(state, loss, loss.gradient(), size, 0.1, max_rounds=1)
        # The unused gradient costs less than compiling a pass for the value alone.
        start_loss = start_loss + loss.value_and_gradient(start)[0] / _FILTER_STEPS
        return number + 1, point + step, state, start_loss

    first = xp.int32(0), start, _tracking.initial_state(start, False), xp.zeros((), start.dtype)
    _, point, state, start_loss = rows.loop(lambda carry: carry[0] < _FILTER_STEPS, step, first)
    return Guess(point, start_loss, state.precision / state.rows)


class StreamState(NamedTuple):
    """Where a fit to a stream has got to."""

    point: Array
    tracker: _tracking.TrackingNewtonState | None  # for a one-shot iterator
    rows: Array  # filtered so far
    loss: Array  # the sum of their losses when first seen
    centre: Array | None  # of a GLM's columns, which fixes the coordinates of `point`


@jax.jit
def filter_block(model: Model, state: StreamState, block: Any, real: Array) -> StreamState:
    """Take in the `real` rows of a block."""
    rows, tracker = real.sum().astype(state.point.dtype), state.tracker
    loss = _BatchLoss(
        model, lambda fn, *args: fn(*args, block, real), lax.while_loop, rows, state.point
    )
    assert tracker is not None
    step, tracker = _tracking.absorb(tracker, loss, loss.gradient(), rows, forgetting=None)
    totals = state.rows + rows, state.loss + rows * loss.value
    return StreamState(state.point + step, tracker, *totals, state.centre)
