"""A fit of the user's loss: by rows where that is the same thing, and otherwise whole."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxfsn._core import pytrees
from jaxfsn._core.backend import (
    all_finite,
    constant,
    epsilon_of,
    is_coarse,
    namespace,
    select,
    when,
)
from jaxfsn._core.bounds import Box, masked, moved
from jaxfsn._core.types import TRUE, Count, Flag, Matrix, Params, Scalar, Vector
from jaxfsn._fit.inference.error_bars import ErrorBars, has_underflowed
from jaxfsn._fit.inference.implicit import differentiable
from jaxfsn._fit.loss.amplifying import amplified
from jaxfsn._fit.loss.forms import Form, Forms
from jaxfsn._fit.records import Ending, Settings, Task
from jaxfsn._fit.result import Solution, Status, code_of
from jaxfsn._fit.solve import solve
from jaxfsn._fit.verdicts.refinement import refined
from jaxfsn._linalg.factor import DenseFactor
from jaxfsn._linalg.products import inner, positive_scale
from jaxfsn._sweeps.branching import only_if
from jaxfsn._sweeps.queue import in_cache

_WHOLE_TOLERANCE = 1e-3  # of the usual: with no rows to judge by, a step more is cheap insurance
_PROBE_RISE = 1e6  # times the negligible decrement: a standard error or so


def _beside(result: Ending, box: Box | None) -> Vector:
    """A random point near the end. At the end itself, such as 0, unlike losses can agree."""
    assert result.checkpoint
    point, slack = result.checkpoint.point, result.checkpoint.slack
    xp, direction = namespace(point), np.random.default_rng(0).normal(size=len(point))
    rise = select(slack > 0, _PROBE_RISE * slack, epsilon_of(point)) / len(point)
    distances = xp.nan_to_num(xp.sqrt(rise / positive_scale(result.diagonal)), posinf=0)
    # Where the curvature is gone, so long a way could overflow. A runaway has no symmetry either.
    step = (direction * distances * (result.status != Status.UNBOUNDED.value)).astype(point.dtype)
    return moved(box, point, masked(box and box.interior(point), step))


def _compare(rows: Form, whole: Form, box: Box | None, result: Ending) -> tuple[Flag, Flag]:
    """Whether the real call has the value that the rows give, and whether it confirms the end."""
    assert result.checkpoint
    sums, slack, point = result.checkpoint.sums, result.checkpoint.slack, _beside(result, box)
    value, gradient = constant(rows.source.total(rows.problem.value_and_gradient, point))
    sums = sums._replace(value=value, gradient=gradient, magnitude=sums.magnitude + abs(value))
    value, gradient = constant(whole.source.total(whole.problem.value_and_gradient, point))
    epsilon = whole.problem.program.contents.epsilon
    same_value = abs(sums.rows * value - sums.value) <= epsilon**0.5 * sums.magnitude + slack
    same_value &= all_finite(sums.value)

    # A bound holds a coordinate for any gradient of the right sign.
    free = box and box.free(point, gradient) | box.free(point, sums.gradient)
    gap = masked(free, sums.rows * gradient - sums.gradient)
    same_slope = inner(gap, result.factor.solve(gap)) <= slack + 1e4 * epsilon**2 * sums.magnitude
    if is_coarse(epsilon):
        # In float32 the real call's one long sum can be the less accurate of the two. So if only
        # the slopes differ, compare the two forms on small groups of rows instead.
        same_slope = when(
            same_value & ~same_slope,
            lambda _: constant(rows.source.total(rows.problem.mismatch, point)) == 0,
            same_slope,
        )
    return same_value, same_value & (same_slope | (result.status != Status.CONVERGED.value))


def _if_enough_rows(forms: Forms, box: Box | None, result: Ending) -> Ending:
    """Fewer rows than parameters are too few, unless H shows that they determine them."""
    if forms.kept is None:
        return result
    free = box.interior(result.point).sum() if box else len(result.point)
    is_singular = result.factor.repaired if isinstance(result.factor, DenseFactor) else TRUE
    too_few = (forms.kept.rows == 0) | ((forms.kept.rows < free) & is_singular)
    return result._replace(status=select(too_few, code_of(Status.TOO_FEW_ROWS), result.status))


def _solve(
    forms: Forms, start: Vector, tolerance: Scalar | float, box: Box | None, settings: Settings
) -> Ending:
    rows, whole = forms.rows, forms.whole
    if whole is None:
        assert rows
        task = Task(rows.problem, rows.source, start, tolerance, box)
        return differentiable(task, _if_enough_rows(forms, box, solve(task, settings)))
    task = Task(whole.problem, whole.source, start, tolerance * _WHOLE_TOLERANCE, box)
    if rows is None or forms.skips_rows:
        result = _if_enough_rows(forms, box, solve(task, settings))
        if forms.for_refining:
            result = refined(result, forms.for_refining, box)
        return differentiable(task, result)

    result = solve(Task(rows.problem, rows.source, start, tolerance, box), settings)
    if settings.callback and result.status == Status.STOPPED:
        value, _ = whole.source.total(whole.problem.value_and_gradient, result.point)
        return result._replace(value=value)
    close, confirmed = _compare(rows, whole, constant(box), result)

    def solve_whole(by_rows: Ending) -> Ending:
        end = solve(task._replace(start=select(close, by_rows.point, start)), settings)
        return end._replace(passes=end.passes + by_rows.passes)

    result = when(~confirmed, solve_whole, result._replace(passes=result.passes + 2))
    return differentiable(task, _if_enough_rows(forms, box, result))


def _assess(
    error_bars: ErrorBars | None, forms: Forms, result: Ending, box: Box | None
) -> tuple[Count, Matrix | None]:
    """The status, after any check that the loss is a mean over rows, and the covariance."""
    rows, status = forms.rows, result.status
    if rows and rows.source.rereadable and forms.must_be_a_mean:
        differs = rows.source.total(rows.problem.mismatch, constant(result.point)) > 0
        status = select(differs, code_of(Status.NOT_A_MEAN), status)
    if error_bars is None:
        return status, None
    free = box and box.interior(result.point)
    matrix = error_bars(forms.hasty(), result, free)
    may_gain = ~all_finite(matrix) & all_finite(result.value)
    matrix = only_if(may_gain, error_bars, (forms, result, free), matrix)
    xp, is_lost = namespace(matrix), has_underflowed(matrix.diagonal(), result)
    matrix = xp.where(is_lost | is_lost[:, None], np.nan, matrix)
    return status, matrix if free is None else xp.where(free & free[:, None], matrix, 0)


def fit(
    forms: Forms,
    params: Params,
    tolerance: Scalar | float,
    box: Box | None,
    settings: Settings,
    error_bars: ErrorBars | None,
) -> Solution:
    source = forms.first.source
    start = pytrees.ravel(params, pytrees.layout(params)[1], jnp if source.compiled else np)
    if forms.may_underflow:
        forms = amplified(forms, box.project(start) if box else start)
    result = _solve(forms, start, tolerance, box, settings)
    assess = functools.partial(_assess, error_bars)
    if source.compiled and (error_bars or forms.must_be_a_mean):
        assess = functools.partial(in_cache, assess)
    status, covariance = assess(forms, result, box)
    solution = Solution(
        code=status,
        passes=result.passes,
        state=source.state,
        params=pytrees.Unravel.like(params)(result.point),
        value=result.value,
        covariance=covariance,
    )
    return jax.device_put(solution)
