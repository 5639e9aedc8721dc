"""The driver behind `minimize` and `glm.fit`: filter, then finish, on arrays or on a stream."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfsn import _linalg as linalg
from jaxfsn._control import all_finite
from jaxfsn._model import CHECKED_ROWS, Call, Model
from jaxfsn._newton import Guess, Settings, finish, solve_hessian_free
from jaxfsn._rows import Arrays
from jaxfsn._status import Status
from jaxfsn._stream import Stream
from jaxfsn._tracking import TrackingNewtonState, scale_by_tracking_newton

_FILTER_STEPS = 8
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
    tracker: TrackingNewtonState | None  # for a one-shot iterator
    rows: Array  # filtered so far, and the sum of their losses when first seen
    loss: Array
    centre: Array | None  # of a GLM's columns, which fixes the coordinates of `point`


def _tracker(size: int, hessian_free: bool) -> Any:
    return scale_by_tracking_newton(hessian_free, max_dense=size)


def _filter_step(
    model: Model, total: Callable[..., Any], rows: Any, point: Array, state: Any
) -> tuple[Array, Any, Array]:
    """One step of the tracking filter on the `rows` rows that `total` sums over."""
    hessian_free = state.low_rank is not None

    def mean(method: str) -> Callable[[Array], Array]:
        return lambda at: total(Call(method), model, at) / rows

    value, grad = jax.value_and_grad(mean("value"))(point)
    extra = {"value_fn": mean("value"), "hessian": None if hessian_free else mean("hessian")}
    step, state = _tracker(len(point), hessian_free).update(
        grad, state, point, value=value, grad=grad, batch_size=rows, **extra
    )
    return point - step, state, value


def _sample_size(parameters: int) -> int:
    return max(8192, 200 * parameters)


def _guess(
    model: Model, rows: Arrays, start: Array, sample: int, settings: Settings
) -> Guess | None:
    """Filter a sample of the rows, unless Newton steps on all of them would be as quick."""
    if settings.hessian_free or model.quadratic or sample < max(2048, 20 * len(start)):
        return None

    def step(carry: Any, number: Array) -> Any:
        batch = rows.sample(number, sample // _FILTER_STEPS)
        point, state, _ = _filter_step(model, batch.total, batch.size, *carry)
        return (point, state), batch.total(Call("value"), model, start) / batch.size

    first = start, _tracker(len(start), False).init(start)
    (point, state), losses = lax.scan(step, first, jnp.arange(_FILTER_STEPS))
    return Guess(point, losses.mean(), state.precision / state.rows)


def _conclude(model: Model, search: Any, checked: Arrays) -> Result:
    mismatch = checked.sample(0, CHECKED_ROWS).total(Call("mismatch"), model, search.point)
    status = jnp.where(mismatch > 0, Status.NOT_A_MEAN.value, search.status)
    value = search.sums.value / search.sums.rows
    return Result(search.point, value, status, search.passes, search.factor, search.diagonal)


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def solve_arrays(
    model: Model, rows: Arrays, start: Array, tolerance: Any, settings: Settings
) -> Result:
    """Fit data held in arrays. Derivatives are implicit: they do not go through the iterations."""
    with jax.default_matmul_precision("highest"):
        guess = _guess(model, rows, start, min(_sample_size(len(start)), rows.size // 4), settings)
        return _conclude(model, finish(model, rows, start, guess, tolerance, settings), rows)


@solve_arrays.defjvp
def _implicit_jvp(settings: Settings, primals: Any, tangents: Any) -> tuple[Result, Result]:
    """At a minimizer the gradient g is zero whatever the inputs, so dθ = −H⁻¹ ∂g."""
    result = solve_arrays(*primals, settings)
    model, rows = primals[:2]

    def at_solution(model: Model, rows: Arrays) -> tuple[Array, Array]:
        value, gradient = (rows.total(Call(m), model, result.point) for m in ("value", "gradient"))
        return value / rows.size, gradient

    _, (value_tangent, pushed) = jax.jvp(at_solution, primals[:2], tangents[:2])
    if settings.hessian_free:

        def times(vector: Array) -> Array:
            return rows.total(Call("hessian_times"), model, result.point, vector)

        def iterate(_: Any, b: Array) -> Array:
            tolerance = float(jnp.finfo(b.dtype).eps) ** 0.6
            return solve_hessian_free(model, rows, result.point, b, result.diagonal, tolerance)[0]

        moved = lax.custom_linear_solve(times, pushed, iterate, symmetric=True)
    else:
        hessian = rows.total(Call("hessian"), model, result.point)
        moved = linalg.solve(linalg.factor(hessian).whitener, pushed)

    def zero(leaf: Array) -> Any:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.zeros_like(leaf) if inexact else np.zeros(leaf.shape, jax.dtypes.float0)

    return result, jax.tree.map(zero, result)._replace(point=-moved, value=value_tangent)


@jax.jit
def _filter_block(model: Model, state: StreamState, block: Any, real: Array) -> StreamState:
    rows = real.sum().astype(state.point.dtype)
    point, tracker, loss = _filter_step(
        model, lambda fn, *args: fn(*args, block, real), rows, state.point, state.tracker
    )
    return state._replace(
        point=point, tracker=tracker, rows=state.rows + rows, loss=state.loss + rows * loss
    )


def solve_stream(
    model: Model, stream: Stream, start: Array, tolerance: Any, settings: Settings
) -> Result:
    """Fit a stream. `stream.state` is where it starts, if set, and is kept up to date."""
    resumed, zero = stream.state is not None, jnp.zeros((), start.dtype)
    if not resumed:
        stream.state = StreamState(start, None, zero, zero, getattr(model, "centre", None))
    elif np.shape(getattr(stream.state, "point", None)) != start.shape:
        raise ValueError(f"state= does not come from a fit of these {len(start)} parameters.")
    checked = Arrays.of(stream.head(CHECKED_ROWS), 0)
    if stream.one_shot:
        if stream.state.tracker is None:
            tracker = _tracker(len(start), settings.hessian_free).init(start)
            stream.state = stream.state._replace(tracker=tracker)
        for block, real in stream.blocks(_ONE_PASS_BATCH):
            stream.state = jax.block_until_ready(_filter_block(model, stream.state, block, real))
            if settings.report:
                settings.report(stream.state.rows, stream.state.loss / stream.state.rows, False)
        return _one_pass_result(model, stream.state, checked)

    def keep(point: Array) -> None:
        stream.state = stream.state._replace(point=point, tracker=None, rows=zero, loss=zero)

    guess = None
    if not resumed and not settings.hessian_free:
        head = Arrays.of(stream.head(_sample_size(len(start))), len(start))
        guess = _guess_jit(model, head, start, head.size, settings._replace(report=None))
    with jax.default_matmul_precision("highest"):
        search = finish(model, stream, stream.state.point, guess, tolerance, settings, keep)
    keep(search.point)
    return _conclude_jit(model, search, checked)


_guess_jit = jax.jit(_guess, static_argnums=(3, 4))
_conclude_jit = jax.jit(_conclude)


def _one_pass_result(model: Model, state: StreamState, checked: Arrays) -> Result:
    tracker: Any = state.tracker
    status = Status.ONE_PASS if all_finite(state.loss) else Status.NON_FINITE
    if checked.total(Call("mismatch"), model, state.point) > 0:
        status = Status.NOT_A_MEAN
    hessian = tracker.precision * state.rows / tracker.rows
    value, code = state.loss / state.rows, jnp.int32(status)
    factor = linalg.factor(hessian)
    return Result(state.point, value, code, jnp.int32(1), factor, linalg.diagonal(hessian))
