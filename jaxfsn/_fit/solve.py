"""The driver behind `minimize` and `glm.fit`: filter, then descend, on any source."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._core.backend import select, to_host
from jaxfsn._core.types import Count, Scalar, Vector
from jaxfsn._data.source import Source
from jaxfsn._data.stream import Stream
from jaxfsn._fit.descent import descend
from jaxfsn._fit.filtering import StreamState, filter_block, guess, sample_size
from jaxfsn._fit.problem import Problem
from jaxfsn._fit.result import Status
from jaxfsn._fit.stepper import Settings, Task
from jaxfsn._linalg.dense import Dense
from jaxfsn._optim.posterior import initial_state

_ONE_PASS_BATCH = 256  # the size at which the filter's constants were chosen
_POOLED_ROWS = 64  # of a stream, kept for `is_a_mean`


class Result(NamedTuple):
    point: Vector
    value: Scalar  # the mean loss
    status: Count
    passes: Count
    factor: Any  # of a Hessian near `point`, summed over the rows
    diagonal: Vector  # of the same Hessian


def solve(
    problem: Problem, source: Source, start: Vector, tolerance: Any, settings: Settings
) -> Result:
    """Minimize the problem's loss over the rows. Derivatives of the result are implicit."""
    return (_solve_compiled if source.compiled else _solve)(
        problem, source, start, tolerance, settings
    )


def _solve(
    problem: Problem, source: Source, start: Vector, tolerance: Any, settings: Settings
) -> Result:
    """`source.state` is where the fit starts, if set, and is kept up to date."""
    resumed, zero = source.state is not None, np.zeros((), start.dtype)
    if resumed and not (
        isinstance(source.state, StreamState) and source.state.point.shape == start.shape
    ):
        raise ValueError(f"state= does not come from a fit of these {len(start)} parameters.")
    start = to_host(source.state.point) if resumed else start

    def keep(point: Vector) -> None:
        source.remember(StreamState._make((point, None, zero, zero, problem.origin())))

    if not resumed:
        keep(start)
    pool = source.pool(_POOLED_ROWS)
    if source.rereadable:
        filters = settings.stepper.uses_guess and not resumed
        first = guess(
            problem, source, start, filters * sample_size(problem, len(start), source.size)
        )
        end = descend(Task(problem, source, tolerance, first), start, settings, keep)
        keep(end.point)
        value = (end.sums.value - end.decrement / 2) / end.sums.rows
        result = Result(end.point, value, end.status, end.passes, end.factor, end.diagonal)
    else:
        assert isinstance(source, Stream)
        result = _filter_once(problem, source, settings)
    sound = problem.is_a_mean(pool, result.point)
    return result._replace(status=select(sound, result.status, np.int32(Status.NOT_A_MEAN)))


def _filter_once(problem: Problem, stream: Stream, settings: Settings) -> Result:
    kind = settings.stepper.history
    if stream.state.tracker is None:
        stream.remember(stream.state._replace(tracker=initial_state(kind, stream.state.point)))
    for block, real in stream.blocks(_ONE_PASS_BATCH):
        stream.remember(
            jax.block_until_ready(filter_block(kind, problem, stream.state, block, real))
        )
        if settings.report:
            settings.report(stream.state.rows, stream.state.loss / stream.state.rows, False)
    point, tracker, rows, loss, _ = to_host(stream.state)
    status = np.int32(Status.ONE_PASS if np.isfinite(loss) else Status.NON_FINITE)
    hessian = Dense(tracker.precision * rows / tracker.rows)
    # A sketch holds too little for a covariance.
    factored = (hessian.factor(), hessian.diagonal()) if tracker.low_rank is None else (None, None)
    return Result._make((point, loss / rows, status, np.int32(1), *factored))


_solve_compiled = jax.custom_jvp(_solve, nondiff_argnums=(4,))


@_solve_compiled.defjvp
def _implicit_jvp(settings: Settings, primals: Any, tangents: Any) -> tuple[Result, Result]:
    """At a minimizer the gradient g is zero whatever the inputs, so dθ = −H⁻¹ ∂g."""
    problem, source, start, tolerance = primals
    result = _solve_compiled(problem, source, start, tolerance, settings)

    def at_solution(problem: Problem, source: Source) -> tuple[Scalar, Vector]:
        return source.total(problem.value_and_gradient, result.point)

    _, (value_tangent, pushed) = jax.jvp(at_solution, primals[:2], tangents[:2])
    moved = settings.stepper.solve(problem, source, result.point, result.diagonal, pushed)

    def zero(leaf: Array) -> Any:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.zeros_like(leaf) if inexact else np.zeros(leaf.shape, jax.dtypes.float0)

    return result, jax.tree.map(zero, result)._replace(
        point=-moved, value=value_tangent / source.size
    )
