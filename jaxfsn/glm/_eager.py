"""A GLM on a table in memory, in NumPy alone."""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.special import digamma

from jaxfsn._core import threads
from jaxfsn._core.types import Numbers
from jaxfsn._data.chunks import Chunks
from jaxfsn._data.source import spread_rows
from jaxfsn._fit.dense_newton import BorderedNewton, FreshNewton, dense_stepper
from jaxfsn._fit.descent import Result
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.stepper import Stepper
from jaxfsn._linalg.products import inner
from jaxfsn.glm._builtin import gaussian, negative_binomial
from jaxfsn.glm._clusters import untestable_levels, within_one_cluster
from jaxfsn.glm._estimate import Clusters, Estimate, Options, describe, minimize, runaways
from jaxfsn.glm._families import Family
from jaxfsn.glm._inputs import UNKNOWN_ALPHA, Inputs
from jaxfsn.glm._layout import Factor, Layout
from jaxfsn.glm._problem import (
    ROUGH_HESSIAN_COLUMNS,
    SAMPLE_ROWS,
    Eager,
    Scoring,
    Table,
    starting_point,
)
from jaxfsn.glm._repeats import find_repeats
from jaxfsn.glm._schema import GLANCE, Schema

_FEW_COLUMNS = 12  # numeric ones, beyond which rows hardly repeat, and a Hessian outweighs its pass
_MAX_COVARIANCE = 1024  # terms; with more, the largest factor's block is left diagonal
_CHUNK_ENTRIES = 2**20  # so that a chunk stays in cache, and threads seldom wait for Python
_CHUNK_ROWS = 2048, 32768  # at least, to outweigh Python; at most
_FEW_ROWS = 16  # in a chunk, however many classes there are
_KEPT_ENTRIES = 2**23  # up to which a centred copy of x is kept between passes
_CHEAP_TERMS = 200  # up to which the Hessian of a few numbers and some factors adds little
_SERIAL_TERMS = 2048  # up to which NumPy's and SciPy's BLAS threads only spin against each other
_POOLING = 0.05  # of the overall mean in a level's start, lest a nearly separated one be far out
_ALPHAS = 1e-6, 1e6  # at the first, the negative binomial is a Poisson
_ALPHA_ROUNDS, _ALPHA_TOLERANCE = 50, 1e-7  # it is orthogonal to the terms, so a few will do


def _separate_levels(inputs: Inputs) -> tuple[Inputs, list[Numbers]]:
    """Leave out each level that is fitted best at ±∞. Also returns each level's limit, or 0."""
    x, y, kept = inputs.table.x, inputs.table.y, inputs.kept
    limits = [np.zeros(len(labels.levels)) for labels in x.factors]
    if not x.factors or (sides := inputs.family._limits(y)) is None:
        return inputs, limits
    # Which rows would lose by going to each side. Leaving some out can separate other levels.
    against = [
        (limit, ~side) for limit, side in zip((-np.inf, np.inf), sides, strict=True) if side.any()
    ]
    while against:
        out = np.False_
        found = [known.copy() for known in limits]
        for labels, own in zip(x.factors, found, strict=True):
            rows = slice(None) if kept is None else kept
            codes = labels.codes[rows]
            for limit, losing in against:
                if np.bincount(codes[:GLANCE], losing[rows][:GLANCE], len(own)).all():
                    continue
                if (none := np.bincount(codes, losing[rows], len(own)) == 0).any():
                    none &= np.bincount(codes, minlength=len(own)) > 0
                    own[none], out = limit, out | none[labels.codes]
        rest = ~out if kept is None else kept & ~out
        if not out.any() or not rest.any():
            break
        kept, limits = rest, found
    columns = []
    for column, labels, own in zip(inputs.schema.factors, x.factors, limits, strict=True):
        moves = column.reference is not None and own.any()
        columns.append(
            column._replace(reference=int(labels.codes[kept].min())) if moves else column
        )
    return inputs._replace(schema=inputs.schema.with_factors(columns), kept=kept), limits


def _source(table: Table, rows: Numbers | None, layout: Layout, classes: int) -> Chunks:
    """`rows` are those to fit, or None for all."""

    def take(part: Any) -> Table:
        chosen = part if rows is None else rows[part]
        y, weights, offset = (a if a is None else np.asarray(a[chosen], float) for a in table[1:4])
        clusters = None if table.clusters is None else table.clusters[chosen]
        return Table(
            layout.design(chosen),
            y,
            np.ones_like(y) if weights is None else weights,
            offset,
            clusters,
        )

    size, numeric = len(table.y if rows is None else rows), table.x.numeric
    width = 1 if scipy.sparse.issparse(numeric) else numeric.shape[1] + 1
    chunk = int(np.clip(_CHUNK_ENTRIES // (width + classes**2), *_CHUNK_ROWS))
    # Each chunk also pays for its own Hessian, and for a pass over the cells.
    chunk = max(
        chunk,
        min(
            max(4 * layout.corner, layout.corner**2 // 8 * (width < 8), 16 * layout.cells),
            -(-size // threads.cores()),
        ),
    )
    # A vector η has a matrix of curvatures for each row.
    chunk = min(chunk, max(_FEW_ROWS, 2 * _CHUNK_ENTRIES // classes**2)) if classes > 1 else chunk
    free = (
        layout.shares_memory and rows is None and table.y.dtype == float and table.weights is None
    )
    return Chunks(take, size, chunk, keep=size * width <= _KEPT_ENTRIES or (free and width > 8))


def _merged(inputs: Inputs, rows: Numbers | None, layout: Layout) -> Chunks | None:
    """The rows with each group of equal ones as one, if that saves much."""
    (x, y, weights, offset, _), family = inputs.table, inputs.family
    linear = family._has_likelihood and not family._shape and family is not gaussian
    if not linear or scipy.sparse.issparse(x.numeric) or x.numeric.shape[1] > _FEW_COLUMNS:
        return None
    columns = [
        *x.numeric.T,
        *(labels.codes for labels in x.factors),
        *([] if offset is None else [offset]),
    ]
    if not columns or not (
        found := find_repeats(columns if rows is None else [a[rows] for a in columns])
    ):
        return None
    first, groups = found
    if rows is not None:
        first, y, weights = rows[first], y[rows], None if weights is None else weights[rows]
    means, totals = np.zeros((2, x.rows))
    totals[first] = np.bincount(groups, weights)
    means[first] = np.bincount(groups, y if weights is None else weights * y) / totals[first]
    return _source(Table(x, means, totals, offset), np.sort(first), layout, 1)


def _start(
    inputs: Inputs, rows: Numbers | None, layout: Layout, intercept: bool
) -> tuple[Any, float]:
    """A point at the mean response, and the mean weight."""
    y, weights, offset = (a if a is None or rows is None else a[rows] for a in inputs.table[1:4])
    mean_y, mean_offset = (
        0.0 if a is None else np.average(a, 0, weights).astype(float) for a in (y, offset)
    )
    start = starting_point(inputs.family, len(layout.terms), intercept, mean_y, mean_offset)
    return start, 1.0 if weights is None else float(weights.mean())


def _level_means(family: Family, source: Chunks, corner: int) -> Any:
    """The η that fits each level of the largest factor by itself, which spares half the steps."""

    def sums(chunk: Table, live: None) -> Any:
        x, y, weights, offset, _ = chunk
        terms = weights, weights * y, weights * (0 if offset is None else offset)
        return np.stack([x.transposed_times(term)[corner:] for term in terms])

    weights, responses, offsets = source.total(sums)
    means = responses / weights
    overall = responses.sum() / weights.sum()
    etas = family._link(means + _POOLING * (overall - means)) - offsets / weights
    return np.nan_to_num(etas, posinf=0, neginf=0)


def _best_alpha(problem: Eager, source: Chunks, point: Any) -> float:
    """The negative binomial's maximum likelihood, given the means."""

    def slope(size: float, chunk: Table, live: None) -> Any:
        _, eta, y, weights = problem.read(point, chunk, live)
        mean = np.exp(eta)
        each = (
            digamma(y + size) - digamma(size) - np.log1p(mean / size) + (mean - y) / (mean + size)
        )
        return inner(weights, each)

    def in_log_alpha(log_alpha: float) -> float:
        return source.total(slope, math.exp(-log_alpha)) * math.exp(-log_alpha)

    # The root is bracketed from near the last one, as the slope is mostly rounding at tiny α.
    here, (low, high) = math.log(problem.family.alpha), np.log(_ALPHAS)  # type: ignore[attr-defined]
    stride = -0.5 if (falling := in_log_alpha(here) > 0) else 0.5
    while (there := np.clip(here + stride, low, high)) != here:
        if (in_log_alpha(there) > 0) != falling:
            return math.exp(scipy.optimize.brentq(in_log_alpha, here, there, xtol=1e-9))
        here, stride = there, 2 * stride
    return math.exp(here)


def _with_alpha(
    problem: Eager, source: Chunks, result: Result, stepper: Stepper, options: Options
) -> tuple[Eager, Result]:
    for _ in range(_ALPHA_ROUNDS):
        if result.status not in (Status.CONVERGED, Status.UNBOUNDED):
            return problem, result
        alpha = _best_alpha(problem, source, result.point)
        if math.isclose(alpha, problem.family.alpha, rel_tol=_ALPHA_TOLERANCE, abs_tol=_ALPHAS[0]):  # type: ignore[attr-defined]
            return problem, result
        problem, passes = (
            dataclasses.replace(problem, family=negative_binomial(alpha)),
            result.passes,
        )
        result = minimize(problem, source, result.point, stepper, options)
        result = result._replace(passes=result.passes + passes)
    return problem, result._replace(status=code_of(Status.OUT_OF_BUDGET))


def _fit_layout(
    inputs: Inputs,
    rows: Numbers | None,
    layout: Layout,
    l2: float,
    options: Options,
    clusters: Clusters,
) -> tuple[Family, Estimate, Any]:
    """The family as fitted, the estimate and which terms run off, both in the layout's order."""
    table, schema, family, x = inputs.table, inputs.schema, inputs.family, inputs.table.x
    classes, numbers = math.prod(family._shape), x.numeric.shape[1]
    size, bordered = classes * len(layout.terms), layout.corner < len(layout.terms)
    source = _source(table, rows, layout, classes)
    start, weight = _start(inputs, rows, layout, options.intercept)
    wide = numbers >= ROUGH_HESSIAN_COLUMNS and not scipy.sparse.issparse(x.numeric)
    kind = Scoring if bordered and not family._convex else Eager
    problem = kind(l2, weight, family, options.intercept, wide and not bordered and classes == 1)
    if bordered and l2 == 0 and family._has_likelihood and not problem.quadratic:
        start[layout.corner :] = _level_means(family, source, layout.corner) - start[0]
    cheap = classes == 1 and x.factors and numbers <= _FEW_COLUMNS and size <= _CHEAP_TERMS
    cheap = cheap and not problem.quadratic  # whose one Hessian serves throughout
    stepper = BorderedNewton() if bordered else FreshNewton() if cheap else dense_stepper(size)
    if merged := _merged(inputs, rows, layout):
        weight *= source.size / merged.size
    result = minimize(
        dataclasses.replace(problem, mean_weight=weight), merged or source, start, stepper, options
    )
    if result.status == Status.NON_FINITE:
        schema.require_finite(x, inputs.kept)
    if family is UNKNOWN_ALPHA:
        problem, result = _with_alpha(problem, source, result, stepper, options)
    change = problem.for_each_class(layout.change)
    estimate = describe(problem, source, result, change, options, clusters)
    return problem.family, estimate, runaways(problem, source, result)


def fit_eager(inputs: Inputs, l2: float, options: Options) -> tuple[Inputs, Estimate, Any]:
    """The inputs as they were fitted, the estimate, and which terms run off."""
    x, intercept, classes = inputs.table.x, options.intercept, math.prod(inputs.family._shape)
    limits = [np.zeros(len(labels.levels)) for labels in x.factors]
    if l2 == 0:
        inputs, limits = _separate_levels(inputs)
    table, schema, kept = inputs.table, inputs.schema, inputs.kept
    rows, clusters = None if kept is None else np.flatnonzero(kept), 0
    if table.clusters is not None:
        distinct = np.unique(table.clusters if rows is None else table.clusters[rows])
        if (clusters := len(distinct)) < 2:
            raise ValueError("clusters must have at least two different values.")
        table = table._replace(clusters=np.searchsorted(distinct, table.clusters))

    places, by_factor = schema.places()
    fitted = [
        np.where((own >= 0) & (limit == 0), own + intercept, -1)
        for own, limit in zip(by_factor, limits, strict=True)
    ]
    widths = [int((terms >= 0).sum()) for terms in fitted]
    size = (intercept + len(places) + sum(widths)) * classes
    bordered = (
        classes == 1
        and size > min(_MAX_COVARIANCE, options.max_dense)
        and max(widths, default=0) > 1
    )
    dense = size - bordered * max(widths, default=0)
    if dense > options.max_dense:
        raise ValueError(_too_many_terms(schema, dense, options.max_dense))
    untestable, nested_terms = np.zeros(intercept + schema.width, bool), 0
    if clusters:
        for column, labels, terms in zip(schema.factors, x.factors, fitted, strict=True):
            within, is_nested = within_one_cluster(labels, table.clusters, rows)
            untestable[terms[untestable_levels(column, within) & (terms >= 0)]] = True
            if column.reference is not None and intercept:
                untestable[0] |= within[column.reference]
            nested_terms += (
                classes * is_nested * int((terms >= 0).sum() - (column.reference is None))
            )
    count, wanted = x.rows if rows is None else len(rows), max(SAMPLE_ROWS, 4 * len(places))
    sample = np.arange(count) if count <= wanted else spread_rows(np.arange(wanted), count)  # type: ignore[arg-type]
    sample = sample if rows is None else rows[sample]
    if not np.isfinite(x.numeric[sample].sum()):
        schema.require_finite(x, kept)
    factors = [Factor(labels.codes, terms) for labels, terms in zip(x.factors, fitted, strict=True)]
    layout = Layout(x.numeric, places + intercept, factors, sample, intercept, l2 > 0, bordered)

    with threads.serial_blas() if dense <= _SERIAL_TERMS else contextlib.nullcontext():
        family, estimate, runs_off = _fit_layout(
            inputs._replace(table=table),
            rows,
            layout,
            l2,
            options,
            Clusters(clusters, nested_terms),
        )

    # Back to the model's terms, with the levels that were left out.
    limit = np.zeros(intercept + schema.width)
    for own, values in zip(by_factor, limits, strict=True):
        limit[own[values != 0] + intercept] = values[values != 0]
    running = limit != 0
    running[layout.terms] = runs_off
    estimate = _in_order(
        estimate,
        (classes * layout.terms[:, None] + np.arange(classes)).ravel(),
        limit.repeat(classes),
    )
    if untestable.any():
        estimate = estimate.without_errors_for(untestable.repeat(classes))
    if limit.any() and (result := estimate.result).status == Status.CONVERGED:
        estimate = estimate._replace(result=result._replace(status=code_of(Status.UNBOUNDED)))
    return inputs._replace(family=family), estimate, running


def _too_many_terms(schema: Schema, dense: int, max_dense: int) -> str:
    factors = sorted(schema.factors, key=lambda column: -len(column.levels))
    largest = ", ".join(f"{column.name} ({len(column.levels):,} levels)" for column in factors[:2])
    advice = f" Only one large factor is absorbed, and the largest are {largest}. Merge levels"
    return (
        f"{dense:,} parameters need a dense matrix of {8 * dense**2 / 1e9:.2g} GB, and the limit "
        f"is max_dense={max_dense:,}.{advice if factors else ' Drop columns'}, or raise max_dense."
    )


def _in_order(estimate: Estimate, places: Numbers, limits: Numbers) -> Estimate:
    def spread(values: Any, blank: Any) -> Any:
        if values is None:
            return None
        whole = np.full((len(limits),) * values.ndim, blank)
        whole[np.ix_(*[places] * values.ndim)] = values
        return whole

    return estimate._replace(
        values=spread(estimate.values, 0.0) + limits,
        errors=spread(estimate.errors, np.nan),
        unidentified=spread(estimate.unidentified, False),
        covariance=spread(estimate.covariance, np.nan),
    )
