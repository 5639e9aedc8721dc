"""`glm.fit`."""

import contextlib
import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxfsn._core import checks
from jaxfsn._core.backend import must_compile, namespace
from jaxfsn._core.compiling import precise
from jaxfsn._core.display import progress_bar
from jaxfsn._core.types import FALSE, Flag
from jaxfsn._data.arrays import Arrays
from jaxfsn._data.stream import Stream, open_stream, refuse_if_traced
from jaxfsn._fit.inference.covariance import check_kind
from jaxfsn._fit.result import Status
from jaxfsn._tables.columns import is_frame
from jaxfsn.glm import _inputs
from jaxfsn.glm._compiled import fit_hosted, fit_traced
from jaxfsn.glm._eager import fit_eager
from jaxfsn.glm._estimate import Estimate, Options
from jaxfsn.glm._families import Family
from jaxfsn.glm._inputs import Inputs
from jaxfsn.glm._problem import Table
from jaxfsn.glm._result import Details, Fit

_COVARIANCES = "model", "sandwich"
_WEIGHT_TYPES = "frequency", "variance", "sampling"
_ONE_ROW = 1.5  # a total weight below this is 1, however the shares were rounded
_NO_COUNTS = 0.1  # a mean weight below this hardly counts rows


def _is_elsewhere(leaf: Any) -> bool:
    """Whether NumPy would have to fetch it."""
    devices: Any = leaf.sharding.device_set if isinstance(leaf, jax.Array) else ()
    return len(devices) > 1 or any(device.platform != "cpu" for device in devices)


def _check_size(inputs: Inputs, options: Options, dense: bool) -> int:
    size = (inputs.schema.width + options.intercept) * math.prod(inputs.family._shape)
    if size == 0:
        raise ValueError("There is nothing to fit: x has no columns, and there is no intercept.")
    if dense:
        checks.check_dense(size, float, options.max_dense)
        if inputs.family is _inputs.UNKNOWN_ALPHA or inputs.table.clusters is not None:
            raise ValueError(
                "Clusters and the negative binomial need arrays or a frame in memory on one CPU, "
                "outside jit, vmap and grad."
            )
    return size


def _stream_if_mapped(inputs: Inputs, state: Any, reader: _inputs.BatchReader) -> Stream | None:
    """A memory map is read as a stream, unless the model needs all rows at hand."""
    table = inputs.table
    if table.x.factors or table.clusters is not None or inputs.family is _inputs.UNKNOWN_ALPHA:
        return None
    return open_stream(table._replace(x=table.x.numeric), state, reader)


def _fit_stream(
    stream: Stream, reader: _inputs.BatchReader, l2: float, options: Options
) -> tuple[Inputs, Estimate, Any]:
    check_kind(options.covariance, stream.rereadable, _COVARIANCES)
    has_offset = stream.head(1).offset is not None
    assert reader.first
    inputs = reader.first._replace(table=Table(None, None, offset=has_offset or None))
    _check_size(inputs, options, dense=True)
    return inputs, *fit_hosted(stream, l2, inputs.family, options)


def _fit_table(
    inputs: Inputs, l2: Any, options: Options, traced: bool
) -> tuple[Inputs, Estimate, Any]:
    table, schema = inputs.table, inputs.schema
    eager = not traced and not any(map(_is_elsewhere, (table.x.numeric, *table[1:])))
    size = _check_size(inputs, options, dense=not eager)
    if eager:
        numeric = table.x.numeric
        numeric = numeric if scipy.sparse.issparse(numeric) else np.asarray(numeric)
        rest = (a if a is None else np.asarray(a) for a in table[1:])
        kept = None if inputs.kept is None else np.asarray(inputs.kept)
        table = Table(table.x._replace(numeric=numeric), *rest)
        return fit_eager(inputs._replace(table=table, kept=kept), float(l2), options)
    if table.x.factors or scipy.sparse.issparse(table.x.numeric):
        raise TypeError("Under jit, vmap or grad, and across devices, x must be dense and numeric.")
    rows = Arrays.of(table._replace(x=table.x.numeric), size)
    if traced:
        return inputs, fit_traced(rows, l2, inputs.family, options), None
    estimate, running = fit_hosted(rows, float(l2), inputs.family, options)
    if estimate.result.status == Status.NON_FINITE:
        schema.require_finite(table.x, inputs.kept)
    return inputs, estimate, running


def _are_no_counts(weights: Any, is_declared: bool) -> Flag:
    """Weights that add up to 1 are shares, and so, if not declared, are others that are tiny."""
    weights = weights.astype(float)
    total, has_fractions = weights.sum(), (weights % 1 != 0).any()
    is_tiny = (total < _NO_COUNTS * (weights > 0).sum()) & (not is_declared)
    return has_fractions & ((total < _ONE_ROW) | is_tiny)


def _package(inputs: Inputs, estimate: Estimate, running: Any, intercept: bool) -> Fit:
    shape, names = inputs.family._shape, inputs.schema.terms()

    def split(flat: Any) -> tuple[Any, Any]:
        terms = flat.reshape(-1, *shape)
        return (terms[0], terms[1:]) if intercept else (None, terms)

    constant, coef = split(estimate.values)
    intercept_stderr, stderr = (None, None) if estimate.errors is None else split(estimate.errors)
    separated = np.zeros(len(names), bool) if running is None else running[intercept:]
    return Fit(
        code=estimate.result.status,
        passes=estimate.result.passes,
        state=None,
        coef=coef,
        intercept=constant if intercept else namespace(coef).zeros(shape),
        stderr=stderr,
        intercept_stderr=intercept_stderr,
        covariance=estimate.covariance,
        dispersion=estimate.dispersion,
        identified=~estimate.unidentified.reshape(len(names) + intercept, -1).any(1),
        family=inputs.family,
        names=names,
        details=Details(separated, *estimate.likelihood),
        classes=inputs.classes,
        schema=inputs.schema,
        has_offset=inputs.table.offset is not None,
    )


@precise()
def fit(
    x: Any,
    y: Any = None,
    family: str | Family = "gaussian",
    *,
    fit_intercept: bool = True,
    weights: Any = None,
    weight_type: str | None = None,
    offset: Any = None,
    clusters: Any = None,
    l2: float = 0.0,
    covariance: str | None = "model",
    max_steps: int = 200,
    max_dense: int = checks.MAX_DENSE,
    state: Any = None,
    progress: bool = False,
) -> Fit:
    """Fit a generalized linear model (eq. 27 and 28) to raw columns.

    It minimizes the weighted mean of the rows' losses plus l2·|coef|²/2. It works in float64
    whatever JAX's default, and warns if it does not converge. Under jit, vmap or grad it takes
    JAX's precision and checks shapes only, and bad values give the status NON_FINITE.

    Examples:
        >>> import jaxfsn
        >>> fit = jaxfsn.glm.fit(["a", "a", "b", "b"], [1, 3, 5, 7], "poisson")
        >>> print(fit.names, fit.predict(["a", "b"]).round(6))
        ('x0[b]',) [2. 6.]

    Args:
        x: (rows, columns), as an array, a memory map, a SciPy sparse matrix, or a pandas, polars
            or Arrow table. A column of text or categories is a factor, and dates count days. Or,
            with `y` left out, an iterable of batches (x, y[, weights[, offset]]).
        y: the response of each row. Labels may be any two values, or for the multinomial any names.
        family: "gaussian", "binomial", "probit", "poisson", "negative_binomial", "gamma",
            "multinomial", or a `Family` such as `tweedie(1.5)`.
        fit_intercept: add an intercept, which is never penalized.
        weights: each row's weight in the loss. A row of weight zero may hold anything.
        weight_type: what the standard errors take weights to be. "frequency", the default: how
            many times a row counts, or its trials. "variance": its precision. "sampling": the
            inverse of its chance of being drawn, which implies a sandwich.
        offset: added to each row's linear predictor.
        clusters: each row's group, for standard errors that allow any dependence within one.
        l2: the strength of the penalty.
        covariance: "model" (inverse Fisher information), "sandwich" (HC0) or None.
        max_steps: the most Newton steps on all rows.
        max_dense: the most parameters for which a d × d matrix is allowed. The levels of the
            largest factor do not count.
        state: for a stream, the `state` of a `SourceError` or an earlier fit, to go on from.
        progress: show a progress bar (needs tqdm).

    Returns:
        The estimates and their standard errors. Check `converged`; `message` says why if not.

    Raises:
        ValueError: if a value, shape or setting is invalid.
        TypeError: if a column holds neither numbers, dates nor labels.
        SourceError: if a source of batches fails.
    """
    checks.check_range("l2", l2, lambda value: 0 <= value < math.inf, "finite and at least 0")
    checks.check_range("max_steps", max_steps, lambda k: k >= 0, "at least 0")
    check_kind(covariance, True, _COVARIANCES)
    if weight_type not in (*_WEIGHT_TYPES, None):
        raise ValueError(f"weight_type must be one of {_WEIGHT_TYPES}; got {weight_type!r}.")
    if covariance and (clusters is not None or weight_type == "sampling"):
        covariance = "sandwich"
    given, intercept = Table(x, y, weights, offset, clusters), bool(fit_intercept)
    sourced = y is None and not hasattr(x, "shape") and not is_frame(x)
    traced = must_compile(None if sourced else given, l2)
    model = _inputs.resolve_family(family)
    reader = _inputs.BatchReader(model, intercept)
    stream = open_stream(x, state, reader) if sourced else None
    if stream and any(part is not None for part in given[2:]):
        raise ValueError(
            "A source of batches takes no clusters. Weights and offset go in each batch."
        )

    with (
        contextlib.nullcontext() if traced else jax.enable_x64(),
        progress_bar(progress, "row" if stream and not stream.rereadable else "pass") as report,
        np.errstate(all="ignore"),
    ):
        options = Options(
            intercept, covariance, weight_type in (None, "frequency"), max_steps, max_dense, report
        )
        if stream is None:
            inputs = _inputs.read(given, model, intercept, traced)
            reader = _inputs.BatchReader(inputs.family, intercept)
            stream = _stream_if_mapped(inputs, state, reader)
        refuse_if_traced(stream, traced)
        if stream:
            streamed, estimate, running = _fit_stream(stream, reader, float(l2), options)
            inputs = streamed if sourced else inputs
        else:
            inputs, estimate, running = _fit_table(inputs, l2, options, traced)
        if covariance == "sandwich" and running is not None and running.any():
            # A separated term's scores vanish with its curvature, and leave a small, false error.
            estimate = estimate.without_errors_for(running.repeat(math.prod(inputs.family._shape)))
        weights, not_counts = inputs.table.weights, FALSE
        if covariance and options.repeats and weights is not None:
            not_counts = _are_no_counts(weights, is_declared=weight_type is not None)
            estimate = estimate.without_errors_for(not_counts & np.ones(len(estimate.values), bool))
        result = _package(inputs, estimate, running, intercept)
        if traced:
            return result
    result = jax.tree.map(lambda leaf: np.array(leaf)[()], result)
    result = dataclasses.replace(result, state=stream and stream.state)
    if not_counts:
        warnings.warn(
            "The weights add up to too little to be counts of rows, so there are no standard "
            'errors. Pass weight_type="variance" or "sampling".',
            stacklevel=3,
        )
    if result.status not in (Status.CONVERGED, Status.ONE_PASS):
        warnings.warn(result.message, stacklevel=3)
    return result
