"""The driver behind `minimize` and `glm.fit`: filter, then finish, on arrays or on a stream."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfsn import _linalg as linalg
from jaxfsn import _tracking
from jaxfsn._control import namespace, to_host
from jaxfsn._model import CHECKED_ROWS, Call, Model
from jaxfsn._newton import MAX_CG_STEPS, Settings, finish, hessian_operator
from jaxfsn._row_filter import StreamState, filter_block, guess, sample_size
from jaxfsn._rows import Arrays, HostedArrays
from jaxfsn._status import Status
from jaxfsn._stream import Stream

_ONE_PASS_BATCH = 256


class Result(NamedTuple):
    point: Array
    value: Array  # the mean loss
    status: Array
    passes: Array
    factor: linalg.Factor  # of a Hessian near `point`, summed over the rows
    diagonal: Array  # of the same Hessian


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
    sample = sample_size(model, len(start), rows.size, settings.hessian_free)
    first = guess(model, rows, start, sample)
    return _check_mean(model, rows, _finish(model, rows, start, first, tolerance, settings))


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
        times = hessian_operator(model, rows, result.point)

        def iterate(_: Any, b: Array) -> Array:
            accuracy = float(jnp.finfo(b.dtype).eps) ** 0.6
            return linalg.conjugate_gradient(times, b, result.diagonal, MAX_CG_STEPS, accuracy)[0]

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


def _filter_once(model: Model, stream: Stream, settings: Settings) -> Result:
    if stream.state.tracker is None:
        tracker = _tracking.initial_state(stream.state.point, settings.hessian_free)
        stream.state = stream.state._replace(tracker=tracker)
    for block, real in stream.blocks(_ONE_PASS_BATCH):
        stream.state = jax.block_until_ready(filter_block(model, stream.state, block, real))
        if settings.report:
            settings.report(stream.state.rows, stream.state.loss / stream.state.rows, False)
    point, tracker, rows, loss, _ = to_host(stream.state)
    status = np.int32(Status.ONE_PASS if np.isfinite(loss) else Status.NON_FINITE)
    hessian = tracker.precision * rows / tracker.rows
    factor, diagonal = linalg.factor(hessian), linalg.diagonal(hessian)
    return Result._make((point, loss / rows, status, np.int32(1), factor, diagonal))


def _solve_stream(
    model: Model, stream: Stream, start: Array, tolerance: Any, settings: Settings
) -> Result:
    """`stream.state` is where the fit starts, if set, and is kept up to date."""
    resumed, zero = stream.state is not None, np.zeros((), start.dtype)
    if not resumed:
        stream.state = StreamState._make((start, None, zero, zero, getattr(model, "centre", None)))
    elif np.shape(getattr(stream.state, "point", 0)) != start.shape:
        raise ValueError(f"state= does not come from a fit of these {len(start)} parameters.")
    fresh = not resumed and not stream.one_shot
    sample = sample_size(model, len(start), None, settings.hessian_free) if fresh else 0
    head = HostedArrays(Arrays.of(stream.head(sample or CHECKED_ROWS), len(start)))
    if stream.one_shot:
        return _check_mean(model, head, _filter_once(model, stream, settings))

    def keep(point: Array) -> None:
        stream.state = stream.state._replace(point=point, tracker=None, rows=zero, loss=zero)

    first = guess(model, head, start, sample)
    result = _finish(model, stream, to_host(stream.state.point), first, tolerance, settings, keep)
    keep(result.point)
    return _check_mean(model, head, result)


def solve(model: Model, rows: Any, start: Array, tolerance: Any, settings: Settings) -> Result:
    """Minimize the model's loss over the rows. Derivatives of the result are implicit."""
    if isinstance(rows, Arrays):
        return _solve_traced(model, rows, start, tolerance, settings)
    driver = _solve_stream if isinstance(rows, Stream) else _solve_arrays
    return driver(model, rows, start, tolerance, settings)
