"""The driver behind `minimize` and `glm.fit`: filter, then finish, on arrays or on a stream."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfsn import _curvature, _tracking
from jaxfsn import _linalg as linalg
from jaxfsn._control import namespace, to_host
from jaxfsn._model import CHECKED_ROWS, Call, Model
from jaxfsn._newton import Guess, Settings, finish, solve_hessian_free
from jaxfsn._rows import Arrays, HostedArrays
from jaxfsn._status import Status
from jaxfsn._stream import Stream

_FILTER_STEPS = 6
_WORTH_FILTERING = 10**6  # rows × parameters
_ONE_PASS_BATCH = 256


class Result(NamedTuple):
    point: Array
    value: Array  # the mean loss
    status: Array
    passes: Array
    factor: linalg.Factor  # of a Hessian near `point`, summed over the rows
    diagonal: Array  # of the same Hessian


class StreamState(NamedTuple):
    """Where a fit to a stream has got to."""

    point: Array
    tracker: _tracking.TrackingNewtonState | None  # for a one-shot iterator
    rows: Array  # filtered so far
    loss: Array  # the sum of their losses when first seen
    centre: Array | None  # of a GLM's columns, which fixes the coordinates of `point`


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


def _sample_size(parameters: int) -> int:
    return max(8192, 200 * parameters)


def _guess(model: Model, rows: Any, start: Array, sample: int, settings: Settings) -> Guess | None:
    """Filter a sample of the rows, unless Newton steps on all of them would be as quick."""
    if settings.hessian_free or model.quadratic or sample < max(4096, 40 * len(start)):
        return None
    xp = namespace(start)

    def step(carry: Any) -> Any:
        number, point, state, start_loss = carry
        batch = rows.sample(number, sample // _FILTER_STEPS)
        size = xp.asarray(batch.size, start.dtype)
        loss = _BatchLoss(model, batch.total, batch.loop, size, point)
        # Without re-linearizing, a level that is rare in the sample is not fitted to extremes.
        step, state = _tracking.absorb(state, loss, loss.gradient(), size, 0.1, max_rounds=1)
        start_loss = start_loss + loss.value_and_gradient(start)[0] / _FILTER_STEPS
        return number + 1, point + step, state, start_loss

    first = xp.int32(0), start, _tracking.initial_state(start, False), xp.zeros((), start.dtype)
    _, point, state, start_loss = rows.loop(lambda carry: carry[0] < _FILTER_STEPS, step, first)
    return Guess(point, start_loss, state.precision / state.rows)


def _check_mean(model: Model, rows: Any, result: Result) -> Result:
    if not model.may_not_be_a_mean:
        return result
    mismatch = rows.sample(0, CHECKED_ROWS).total(Call("mismatch"), model, result.point)
    status = namespace(mismatch).where(mismatch > 0, Status.NOT_A_MEAN.value, result.status)
    return result._replace(status=status)


def _finish(model: Model, rows: Any, *args: Any) -> Result:
    search = finish(model, rows, *args)
    value = (search.sums.value - search.decrement / 2) / search.sums.rows
    return Result(search.point, value, search.status, search.passes, search.factor, search.diagonal)


def _solve_arrays(
    model: Model, rows: Any, start: Array, tolerance: Any, settings: Settings
) -> Result:
    sample = min(_sample_size(len(start)), rows.size // 8)
    large = rows.size * len(start) >= _WORTH_FILTERING
    guess = _guess(model, rows, start, sample, settings) if large else None
    return _check_mean(model, rows, _finish(model, rows, start, guess, tolerance, settings))


_solve_traced = jax.custom_jvp(_solve_arrays, nondiff_argnums=(4,))


@_solve_traced.defjvp
def _implicit_jvp(settings: Settings, primals: Any, tangents: Any) -> tuple[Result, Result]:
    """At a minimizer the gradient g is zero whatever the inputs, so dθ = −H⁻¹ ∂g."""
    model, rows, start, tolerance = primals
    result = _solve_traced(model, rows, start, tolerance, settings)

    def at_solution(model: Model, rows: Arrays) -> tuple[Array, Array]:
        return rows.total(Call("value_and_gradient"), model, result.point)

    _, (value_tangent, pushed) = jax.jvp(at_solution, primals[:2], tangents[:2])
    if settings.hessian_free:

        def times(vector: Array) -> Array:
            return rows.total(Call("hessian_times"), model, result.point, vector)

        def iterate(_: Any, b: Array) -> Array:
            accuracy = float(jnp.finfo(b.dtype).eps) ** 0.6
            return solve_hessian_free(model, rows, result.point, b, result.diagonal, accuracy)[0]

        moved = lax.custom_linear_solve(times, pushed, iterate, symmetric=True)
    else:
        hessian = rows.total(Call("hessian"), model, result.point)
        moved = linalg.solve(linalg.factor(hessian).whitener, pushed)

    def zero(leaf: Array) -> Any:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.zeros_like(leaf) if inexact else np.zeros(leaf.shape, jax.dtypes.float0)

    return result, jax.tree.map(zero, result)._replace(
        point=-moved, value=value_tangent / rows.size
    )


@jax.jit
def _filter_block(model: Model, state: StreamState, block: Any, real: Array) -> StreamState:
    rows, tracker = real.sum().astype(state.point.dtype), state.tracker
    loss = _BatchLoss(
        model, lambda fn, *args: fn(*args, block, real), lax.while_loop, rows, state.point
    )
    assert tracker is not None
    step, tracker = _tracking.absorb(tracker, loss, loss.gradient(), rows, forgetting=None)
    totals = state.rows + rows, state.loss + rows * loss.value
    return StreamState(state.point + step, tracker, *totals, state.centre)


def _filter_once(model: Model, stream: Stream, settings: Settings) -> Result:
    if stream.state.tracker is None:
        tracker = _tracking.initial_state(stream.state.point, settings.hessian_free)
        stream.state = stream.state._replace(tracker=tracker)
    for block, real in stream.blocks(_ONE_PASS_BATCH):
        stream.state = jax.block_until_ready(_filter_block(model, stream.state, block, real))
        if settings.report:
            settings.report(stream.state.rows, stream.state.loss / stream.state.rows, False)
    point, tracker, rows, loss, _ = to_host(stream.state)
    status = np.int32(Status.ONE_PASS if np.isfinite(loss) else Status.NON_FINITE)
    hessian = tracker.precision * rows / tracker.rows
    found = (
        point,
        loss / rows,
        status,
        np.int32(1),
        linalg.factor(hessian),
        linalg.diagonal(hessian),
    )
    return Result._make(found)


def _solve_stream(
    model: Model, stream: Stream, start: Array, tolerance: Any, settings: Settings
) -> Result:
    """`stream.state` is where the fit starts, if set, and is kept up to date."""
    resumed, zero = stream.state is not None, np.zeros((), start.dtype)
    if not resumed:
        stream.state = StreamState._make((start, None, zero, zero, getattr(model, "centre", None)))
    elif np.shape(getattr(stream.state, "point", 0)) != start.shape:
        raise ValueError(f"state= does not come from a fit of these {len(start)} parameters.")
    filters = not (resumed or stream.one_shot or settings.hessian_free)
    sample = stream.head(_sample_size(min(len(start), 100)) if filters else CHECKED_ROWS)
    head = HostedArrays(Arrays.of(sample, len(start)))
    if stream.one_shot:
        return _check_mean(model, head, _filter_once(model, stream, settings))

    def keep(point: Array) -> None:
        stream.state = stream.state._replace(point=point, tracker=None, rows=zero, loss=zero)

    guess = _guess(model, head, start, head.size, settings) if filters else None
    result = _finish(model, stream, to_host(stream.state.point), guess, tolerance, settings, keep)
    keep(result.point)
    return _check_mean(model, head, result)


def solve(model: Model, rows: Any, start: Array, tolerance: Any, settings: Settings) -> Result:
    """Minimize the model's loss over the rows. Derivatives of the result are implicit."""
    if isinstance(rows, Arrays):
        return _solve_traced(model, rows, start, tolerance, settings)
    driver = _solve_stream if isinstance(rows, Stream) else _solve_arrays
    return driver(model, rows, start, tolerance, settings)
