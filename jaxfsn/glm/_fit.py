"""`glm.fit`."""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jaxfsn import _covariance, _params
from jaxfsn import _linalg as linalg
from jaxfsn._control import is_traced, is_tracing, namespace, to_host
from jaxfsn._display import progress_bar
from jaxfsn._model import Call
from jaxfsn._newton import Settings
from jaxfsn._rows import Arrays, HostedArrays
from jaxfsn._solve import solve
from jaxfsn._status import Status
from jaxfsn._stream import Stream, open_stream, refuse_if_traced
from jaxfsn.glm import _inputs, _linear
from jaxfsn.glm._families import Family
from jaxfsn.glm._linear import Linear, Table
from jaxfsn.glm._result import Fit, default_names

# Within 0.3% of a standard error even before the last step, which gains about two more digits.
_TOLERANCE = 1e-5
_SMALL_PROBLEM = 20_000  # entries of x up to which further digits cost next to nothing


def _estimate(model: Linear, rows: Any, start: Any, settings: Settings, kind: str | None) -> Fit:
    small = getattr(rows, "size", math.inf) * len(start) <= _SMALL_PROBLEM
    result = solve(model, rows, start, _TOLERANCE**2 if small else _TOLERANCE, settings)
    xp, family, one_shot = namespace(result.point), model.family, getattr(rows, "one_shot", False)
    # An iterator cannot be read again, so the filter's curvature must do, with no dispersion.
    kind = None if one_shot and family.estimate_dispersion else kind
    information = _covariance.Information(result.factor, result.diagonal)
    if kind and not one_shot:
        method = "information" if kind == "model" else "hessian"
        information = _covariance.measure(model, rows, result.point, kind, method)
    change = model.uncentring()
    covariance, unidentified, rank = _covariance.covariance(information, change)
    dispersion = xp.ones(())
    if kind and family.estimate_dispersion:
        weight, chi_squared = rows.total(Call("pearson"), model, result.point)
        dispersion = xp.where(weight > rank, chi_squared / (weight - rank), xp.nan)
    covariance = covariance * dispersion if kind == "model" else covariance
    intercept, coef = model.split(linalg.product(change, result.point))
    intercept_stderr, stderr = model.split(xp.sqrt(xp.diagonal(covariance)))
    return Fit(
        code=result.status,
        passes=result.passes,
        state=getattr(rows, "state", None),
        coef=coef,
        intercept=intercept,
        stderr=stderr if kind else None,
        intercept_stderr=intercept_stderr if kind and model.intercept else None,
        covariance=covariance if kind else None,
        dispersion=dispersion if kind else None,
        identified=~unidentified.reshape(len(coef) + model.intercept, -1).any(1),
        family=family,
        names=(),
    )


_build = jax.jit(_linear.build, static_argnums=(2, 3))


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _fit_traced(rows: Arrays, l2: Any, family: Family, intercept: bool, *choices: Any) -> Fit:
    # Without the weights the centre is the same in every trial of a bootstrap, and so the trials
    # share their design matrix. It is only a choice of coordinates, so nothing depends on it.
    model, start = _linear.build(rows, l2, family, intercept, weigh_centre=False)
    model = dataclasses.replace(model, centre=jax.lax.stop_gradient(model.centre))
    return _estimate(model, rows, start, *choices)


def _fit_hosted(
    data: Table | Stream, l2: Any, family: Family, intercept: bool, *choices: Any
) -> Fit:
    table = data.head(1024) if isinstance(data, Stream) else data
    with np.errstate(all="ignore"):
        if namespace(*table) is np:
            model, start = _linear.build(Arrays(table, 1, None), float(l2), family, intercept)
        else:
            model, start = to_host(_build(Arrays.of(table, 0), float(l2), family, intercept))
        rows = data if isinstance(data, Stream) else HostedArrays(Arrays.of(data, len(start)))
        if isinstance(data, Stream) and getattr(data.state, "centre", None) is not None:
            model = dataclasses.replace(model, centre=to_host(data.state.centre))
        result = _estimate(model, rows, start, *choices)
    return jax.tree.map(lambda leaf: np.array(leaf)[()], result)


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
    max_dense: int = _params.MAX_DENSE,
    state: Any = None,
    progress: bool = False,
) -> Fit:
    """Fit a generalized linear model (eq. 27 and 28) to raw columns.

    It minimizes the weighted mean of the rows' losses plus l2·|coef|²/2. It works in float64
    whatever JAX's default, except under jit, vmap or grad: there it takes JAX's precision and
    checks shapes only, and bad values give the status NON_FINITE.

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
    """
    _params.check_range("l2", l2, lambda value: 0 <= value < math.inf, "finite and at least 0")
    _params.check_range("max_steps", max_steps, lambda k: k >= 0, "at least 0")
    given, names = Table(x, y, weights, offset), _inputs.column_names(x)
    model_family = _inputs.resolve_family(family, y)
    sourced = y is None and not hasattr(x, "shape")
    traced = is_tracing() or is_traced(None if sourced else given, l2)

    def prepare(batch: Any) -> Table:
        nonlocal names
        table = _inputs.from_batch(batch, model_family)
        names = names or _inputs.column_names(batch["x"] if isinstance(batch, dict) else batch[0])
        return table

    with contextlib.nullcontext() if traced else jax.enable_x64():
        stream = open_stream(x, state, prepare) if sourced else None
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
        _covariance.check_kind(covariance, stream is not None and stream.one_shot)
        columns = (stream.head(1) if stream else table).x.shape[1]
        size = (columns + fit_intercept) * math.prod(model_family._shape)
        if size == 0:
            raise ValueError(
                "There is nothing to fit: x has no columns, and there is no intercept."
            )
        _params.check_dense(size, float, max_dense)

        with progress_bar(progress, "row" if stream and stream.one_shot else "pass") as report:
            args = (
                l2,
                model_family,
                bool(fit_intercept),
                Settings(False, max_steps, report),
                covariance,
            )
            if traced:
                result = _fit_traced(Arrays.of(table, size), *args)
            else:
                result = _fit_hosted(stream or table, *args)
        if not traced and stream is None and result.status == Status.NON_FINITE:
            _inputs.check_finite(table.x, "x", names)
    return dataclasses.replace(result, names=names or default_names(columns))
