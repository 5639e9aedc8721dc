"""`glm.fit`."""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jaxfsn._core import checks
from jaxfsn._core.backend import must_compile, namespace, to_host
from jaxfsn._core.compiling import precise
from jaxfsn._core.display import progress_bar
from jaxfsn._data.arrays import Arrays
from jaxfsn._data.hosted import HostedArrays
from jaxfsn._data.source import Source
from jaxfsn._data.stream import Stream, open_stream, refuse_if_traced
from jaxfsn._fit import covariance as _covariance
from jaxfsn._fit.dense_newton import dense_stepper
from jaxfsn._fit.filtering import StreamState
from jaxfsn._fit.result import Status
from jaxfsn._fit.solve import differentiable, solve
from jaxfsn._fit.stepper import Settings
from jaxfsn._linalg.products import product
from jaxfsn.glm import _inputs, _problem
from jaxfsn.glm._families import Family
from jaxfsn.glm._problem import CENTRING_ROWS, Linear, Table
from jaxfsn.glm._result import Fit, default_names

# Within 0.3% of a standard error even before the last step, which gains about two more digits.
_TOLERANCE = 1e-5
_SMALL_PROBLEM = 20_000  # entries of x up to which further digits cost next to nothing


def _estimate(
    problem: Linear, source: Source, start: Any, settings: Settings, kind: str | None
) -> Fit:
    small = (source.size or math.inf) * len(start) <= _SMALL_PROBLEM
    result = solve(problem, source, start, _TOLERANCE**2 if small else _TOLERANCE, settings)
    result = differentiable(problem, source, result, settings.stepper)
    xp, family, one_shot = namespace(result.point), problem.family, not source.rereadable
    # An iterator cannot be read again, so the filter's curvature must do, with no dispersion.
    kind = None if one_shot and family.estimate_dispersion else kind
    information = _covariance.Information(result.factor, result.diagonal)
    if kind and not one_shot:
        passes = (
            (problem.information, None)
            if kind == "model"
            else (problem.hessian, problem.score_products)
        )
        information = _covariance.measure(source, result.point, *passes)
    change = problem.uncentring()
    covariance, unidentified, rank = _covariance.covariance(information, change)
    dispersion = xp.ones(())
    if kind and family.estimate_dispersion:
        weight, chi_squared = source.total(problem.pearson, result.point)
        dispersion = xp.where(weight > rank, chi_squared / (weight - rank), xp.nan)
    covariance = covariance * dispersion if kind == "model" else covariance
    intercept, coef = problem.split(product(change, result.point))
    intercept_stderr, stderr = problem.split(xp.sqrt(xp.diagonal(covariance)))
    return Fit(
        code=result.status,
        passes=result.passes,
        state=source.state,
        coef=coef,
        intercept=intercept,
        stderr=stderr if kind else None,
        intercept_stderr=intercept_stderr if kind and problem.intercept else None,
        covariance=covariance if kind else None,
        dispersion=dispersion if kind else None,
        identified=~unidentified.reshape(len(coef) + problem.intercept, -1).any(1),
        family=family,
        names=(),
    )


_build = jax.jit(_problem.build, static_argnums=(2, 3))


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _fit_traced(rows: Arrays, l2: Any, family: Family, intercept: bool, *choices: Any) -> Fit:
    # Without the weights the centre is the same in every trial of a bootstrap, and so the trials
    # share their design matrix. It is only a choice of coordinates, so nothing depends on it.
    problem, start = _problem.build(rows, l2, family, intercept, weigh_centre=False)
    problem = dataclasses.replace(problem, centre=jax.lax.stop_gradient(problem.centre))
    return _estimate(problem, rows, start, *choices)


def _fit_hosted(
    data: Arrays | Stream, l2: Any, family: Family, intercept: bool, *choices: Any
) -> Fit:
    source = data if isinstance(data, Stream) else HostedArrays(data)
    rows = Arrays.of(data.head(CENTRING_ROWS), 0) if isinstance(data, Stream) else data
    with np.errstate(all="ignore"):
        if rows.sharding is None:  # in NumPy, which spares a first fit one compilation
            rows = Arrays(to_host(rows.data), CENTRING_ROWS, None)
            problem, start = _problem.build(rows, float(l2), family, intercept)
        else:
            problem, start = to_host(_build(rows, float(l2), family, intercept))
        if isinstance(source.state, StreamState) and source.state.centre is not None:
            problem = dataclasses.replace(problem, centre=to_host(source.state.centre))
        result = _estimate(problem, source, start, *choices)
    return jax.tree.map(lambda leaf: np.array(leaf)[()], result)


@precise()
def fit(
    x: Any,
    y: Any = None,
    family: str | Family = "gaussian",
    *,
    fit_intercept: bool = True,
    weights: Any = None,
    offset: Any = None,
    l2: float = 0.0,
    covariance: str | None = "model",
    max_steps: int = 200,
    max_dense: int = checks.MAX_DENSE,
    state: Any = None,
    progress: bool = False,
) -> Fit:
    """Fit a generalized linear model (eq. 27 and 28) to raw columns.

    It minimizes the weighted mean of the rows' losses plus l2·|coef|²/2. It works in float64
    whatever JAX's default, except under jit, vmap or grad: there it takes JAX's precision and
    checks shapes only, and bad values give the status NON_FINITE.

    Examples:
        >>> import jaxfsn
        >>> fit = jaxfsn.glm.fit([0, 0, 1, 1], [1, 3, 5, 7], "poisson")
        >>> print(fit.predict([0, 1]).round(6))
        [2. 6.]

    Args:
        x: (rows, columns), as a NumPy or JAX array, a memory map or a data frame. Or, with `y`
            left out, an iterable of batches (x, y[, weights[, offset]]).
        y: the response of each row.
        family: "gaussian", "binomial", "poisson", "multinomial", "gamma" (with a log link), or a
            `Family`.
        fit_intercept: add an intercept, which is never penalized.
        weights: how many times each row counts; for binomial proportions, the number of trials.
        offset: added to each row's linear predictor.
        l2: the strength of the penalty.
        covariance: "model" (inverse Fisher information), "sandwich" (HC0) or None.
        max_steps: the most Newton steps on all rows.
        max_dense: the most parameters for which a d × d matrix is allowed.
        state: for a stream, the `state` of a `SourceError` or an earlier fit, to go on from.
        progress: show a progress bar (needs tqdm).

    Returns:
        The estimates and their standard errors. Check `converged`; `message` says why if not.

    Raises:
        ValueError: if a value, shape or setting is invalid.
        TypeError: if a column is not numeric.
        SourceError: if a source of batches fails.
    """
    checks.check_range("l2", l2, lambda value: 0 <= value < math.inf, "finite and at least 0")
    checks.check_range("max_steps", max_steps, lambda k: k >= 0, "at least 0")
    given, names = Table(x, y, weights, offset), _inputs.column_names(x)
    model_family = _inputs.resolve_family(family, y)
    sourced = y is None and not hasattr(x, "shape")
    traced = must_compile(None if sourced else given, l2)

    def prepare(batch: Any) -> Table:
        nonlocal names
        table = _inputs.from_batch(batch, model_family)
        names = names or _inputs.column_names(batch["x"] if isinstance(batch, dict) else batch[0])
        return table

    stream = open_stream(x, state, prepare) if sourced else None
    with contextlib.nullcontext() if traced else jax.enable_x64():
        if stream is None:
            table = _inputs.as_table(given, model_family, check_values=not traced)
            if len(table.x) == 0:
                raise ValueError("The data is empty.")
            if not traced and table.weights is not None and not table.weights.any():
                raise ValueError("All weights are zero, so the data is empty.")
            stream = open_stream(table, state, prepare)
        elif weights is not None or offset is not None:
            raise ValueError("With a source of batches, weights and offset go in each batch.")
        refuse_if_traced(stream, traced)
        _covariance.check_kind(covariance, stream is None or stream.rereadable)
        columns = (stream.head(1) if stream else table).x.shape[1]
        size = (columns + fit_intercept) * math.prod(model_family._shape)
        if size == 0:
            raise ValueError(
                "There is nothing to fit: x has no columns, and there is no intercept."
            )
        checks.check_dense(size, float, max_dense)

        with progress_bar(
            progress, "row" if stream and not stream.rereadable else "pass"
        ) as report:
            args = (
                l2,
                model_family,
                bool(fit_intercept),
                Settings(dense_stepper(size), max_steps, report),
                covariance,
            )
            if traced:
                result = _fit_traced(Arrays.of(table, size), *args)
            else:
                result = _fit_hosted(stream or Arrays.of(table, size), *args)
        if not traced and stream is None and result.status == Status.NON_FINITE:
            _inputs.check_finite(table.x, "x", names)
    return dataclasses.replace(result, names=names or default_names(columns))
