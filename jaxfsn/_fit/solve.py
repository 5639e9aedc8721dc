"""The driver behind `minimize` and `glm.fit`: filter, then descend, on any source."""

import functools
from typing import Any

import jax
import numpy as np

from jaxfsn._core.backend import constant, to_host
from jaxfsn._core.compiling import precise
from jaxfsn._core.pytrees import moving, restricted, zero_tangent
from jaxfsn._core.types import Scalar, Vector
from jaxfsn._data.source import Source
from jaxfsn._data.stream import Stream
from jaxfsn._fit.descent import Result, descend
from jaxfsn._fit.filtering import StreamState, filter_block, guess, sample_size
from jaxfsn._fit.problem import Problem
from jaxfsn._fit.result import Status
from jaxfsn._fit.stepper import Settings, Stepper, Task
from jaxfsn._linalg.dense import Dense
from jaxfsn._optim.tracking.states import initial_tracking_state

_ONE_PASS_BATCH = 256  # the size at which the filter's constants were chosen


def solve(
    problem: Problem, source: Source, start: Vector, tolerance: Any, settings: Settings
) -> Result:
    """Minimize the problem's loss over the rows. The result has no derivatives.

    `source.state` is where the fit starts, if set, and is kept up to date.
    """
    if source.compiled:
        problem, source, start, tolerance = constant((problem, source, start, tolerance))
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
    if not source.rereadable:
        assert isinstance(source, Stream)
        return _filter_once(problem, source, settings)
    filters = settings.stepper.uses_guess and not resumed
    first = guess(problem, source, start, filters * sample_size(problem, len(start), source.size))
    result = descend(Task(problem, source, tolerance, first), start, settings, keep)
    keep(result.point)
    return result


def _filter_once(problem: Problem, stream: Stream, settings: Settings) -> Result:
    kind = settings.stepper.history
    if stream.state.tracker is None:
        stream.remember(
            stream.state._replace(tracker=initial_tracking_state(kind, stream.state.point))
        )
    mismatch = 0.0
    for block, real in stream.blocks(_ONE_PASS_BATCH):
        state, differs = filter_block(problem, stream.state, block, real)
        stream.remember(jax.block_until_ready(state))
        mismatch += float(differs)
        if settings.report:
            settings.report(stream.state.rows, stream.state.loss / stream.state.rows, False)
    point, tracker, rows, loss, _ = to_host(stream.state)
    status = np.int32(Status.ONE_PASS if np.isfinite(loss) else Status.NON_FINITE)
    status = np.int32(Status.NOT_A_MEAN) if mismatch else status
    hessian = Dense(tracker.precision * rows / tracker.rows)
    # A sketch holds too little for a covariance.
    factored = (hessian.factor(), hessian.diagonal()) if tracker.low_rank is None else (None, None)
    return Result._make((point, loss / rows, status, np.int32(1), *factored, None))


def differentiable(problem: Problem, source: Source, result: Result, stepper: Stepper) -> Result:
    """Give the result of `solve` its implicit derivatives."""
    return _implicit(problem, source, result, stepper) if source.compiled else result


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _implicit(problem: Problem, source: Source, result: Result, stepper: Stepper) -> Result:
    return result


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
@precise()
def _implicit_jvp(stepper: Stepper, primals: Any, tangents: Any) -> tuple[Result, Result]:
    """At a minimizer the gradient g is zero whatever the inputs, so dθ = −H⁻¹ ∂g."""
    problem, source, _ = primals
    result = _implicit(*primals, stepper)

    inputs, structure = jax.tree.flatten(primals[:2])

    def at_solution(*inputs: Any) -> tuple[Scalar, Vector]:
        problem, source = jax.tree.unflatten(structure, inputs)
        return source.total(problem.value_and_gradient, result.point)

    # A constant gets no tangent at all: zero times the slope of √0 would be NaN.
    changes = moving(jax.tree.leaves(tangents[:2]))
    fn, at = restricted(at_solution, inputs, changes)
    _, (value_tangent, pushed) = jax.jvp(fn, (at,), (changes,))
    moved = stepper.solve(problem, source, result.point, result.diagonal, pushed)

    return result, jax.tree.map(zero_tangent, result)._replace(
        point=-moved, value=value_tangent / source.size
    )
