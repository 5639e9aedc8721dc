"""A fit of the user's loss: by rows where that is the same thing, and otherwise whole."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfsn._core import pytrees
from jaxfsn._core.backend import all_finite, constant, is_coarse, namespace, select, when
from jaxfsn._core.types import Flag, Params, Scalar, Vector
from jaxfsn._fit import covariance
from jaxfsn._fit.descent import Result
from jaxfsn._fit.forms import Form
from jaxfsn._fit.result import Solution, Status
from jaxfsn._fit.solve import differentiable, solve
from jaxfsn._fit.stepper import Settings, Stepper
from jaxfsn._linalg.products import inner, positive_scale

_WHOLE_TOLERANCE = 1e-3  # of the usual: with no rows to judge by, a step more is cheap insurance
_PROBE_RISE = 1e6  # times the negligible decrement: a standard error or so


def _beside(result: Result) -> Vector:
    """A random point near the end. At the end itself, such as 0, unlike losses can agree."""
    assert result.checkpoint
    point, _, slack = result.checkpoint
    xp, way = namespace(point), np.random.default_rng(0).normal(size=len(point))
    rise = select(slack > 0, _PROBE_RISE * slack, jnp.finfo(point.dtype).eps) / len(point)
    distances = xp.nan_to_num(xp.sqrt(rise / positive_scale(result.diagonal)), posinf=0)
    return point + (way * distances).astype(point.dtype)


def _compare(rows: Form, whole: Form, result: Result, stepper: Stepper) -> tuple[Flag, Flag]:
    """Whether the real call has the value that the rows give, and whether it confirms the end."""
    assert result.checkpoint
    (_, sums, slack), point = result.checkpoint, _beside(result)
    if rows.source.compiled:
        value, gradient = constant(rows.source.total(rows.problem.value_and_gradient, point))
        sums = sums._replace(value=value, gradient=gradient, magnitude=sums.magnitude + abs(value))
    else:  # this pass is compiled already
        sums = rows.source.total(stepper.measure(rows.problem), point, 0 * point)
    value, gradient = constant(whole.source.total(whole.problem.value_and_gradient, point))
    epsilon = whole.problem.program.contents.epsilon
    same_value = abs(sums.rows * value - sums.value) <= epsilon**0.5 * sums.magnitude + slack
    same_value &= all_finite(sums.value)
    gap = result.factor.whiten(sums.rows * gradient - sums.gradient)
    same_slope = inner(gap, gap) <= slack + 1e4 * epsilon**2 * sums.magnitude
    if is_coarse(epsilon):
        # In float32 the real call's one long sum can be the less accurate of the two. So if only
        # the slopes differ, compare the two forms on small groups of rows instead.
        same_slope = when(
            same_value & ~same_slope,
            lambda _: constant(rows.source.total(rows.problem.mismatch, point)) == 0,
            same_slope,
        )
    return same_value, same_value & (same_slope | (result.status != Status.CONVERGED.value))


def _solve(
    rows: Form | None, whole: Form | None, start: Vector, tolerance: Scalar, settings: Settings
) -> Result:
    def solve_whole(start: Vector) -> Result:
        assert whole
        return solve(*whole, start, tolerance * _WHOLE_TOLERANCE, settings)

    result = solve(*rows, start, tolerance, settings) if rows else solve_whole(start)
    if not whole:
        return result
    if rows:
        close, confirmed = _compare(rows, whole, result, settings.stepper)

        def go_on(result: Result) -> Result:
            end = solve_whole(select(close, result.point, start))
            return end._replace(passes=end.passes + result.passes)

        result = when(~confirmed, go_on, result._replace(passes=result.passes + 2))
    return differentiable(*whole, result, settings.stepper)


def fit(
    rows: Form | None,
    whole: Form | None,
    params: Params,
    tolerance: Any,
    settings: Settings,
    kind: str | None,
) -> Solution:
    """A stream has only `rows`, and a covariance needs them."""
    _, source = next(form for form in (rows, whole) if form)
    start = pytrees.ravel(params, pytrees.layout(params)[1], jnp if source.compiled else np)
    result = _solve(rows, whole, start, tolerance, settings)
    status, information = result.status, covariance.Information(result.factor, result.diagonal)
    if rows and source.rereadable and (kind or not whole):
        differs = source.total(rows.problem.mismatch, constant(result.point)) > 0
        status = select(differs, np.int32(Status.NOT_A_MEAN), status)
        if kind:
            scores = rows.problem.score_products if kind == "sandwich" else None
            information = covariance.measure(source, result.point, rows.problem.hessian, scores)
    solution = Solution(
        code=status,
        passes=result.passes,
        state=source.state,
        params=pytrees.Unravel.like(params)(result.point),
        value=result.value,
        covariance=covariance.covariance(information)[0] if kind else None,
    )
    return jax.device_put(solution)
