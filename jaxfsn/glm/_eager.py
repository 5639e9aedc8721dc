"""A GLM on a table in memory, in NumPy alone. `fit_eager` lists the steps."""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np
import scipy.sparse

from jaxfsn._core import threads
from jaxfsn._core.types import Numbers
from jaxfsn._data.chunks import Chunks
from jaxfsn._data.source import spread_rows
from jaxfsn._fit.records import Ending, Stepper
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.steps.newton import BorderedNewton, Newton, dense_stepper
from jaxfsn.glm._chunking import chunks_of
from jaxfsn.glm._clusters import NO_CLUSTERS, Clusters, numbered
from jaxfsn.glm._estimate import Estimate, Options, minimize
from jaxfsn.glm._inputs import UNKNOWN_ALPHA, Inputs
from jaxfsn.glm._layout import CodedFactor, Layout
from jaxfsn.glm._negative_binomial import with_fitted_alpha
from jaxfsn.glm._problem import ROUGH_HESSIAN_COLUMNS, SAMPLE_ROWS, Eager, Linear, Scoring
from jaxfsn.glm._repeats import merge_repeats
from jaxfsn.glm._schema import Schema
from jaxfsn.glm._separation import runaways, without_separated_levels
from jaxfsn.glm._start import at_the_level_means, at_the_mean
from jaxfsn.glm._statistics import describe

_MAX_COVARIANCE = 1024  # terms; with more, the largest factor's block is left diagonal
_TINY = 2**13  # entries
_CHEAP_COLUMNS, _CHEAP_TERMS = 12, 200  # up to which a Hessian of numbers and factors adds little
_SERIAL_TERMS = 2048  # up to which NumPy's and SciPy's BLAS threads only spin against each other


def fit_eager(inputs: Inputs, l2: float, options: Options) -> tuple[Inputs, Estimate, Numbers]:
    """The inputs as they were fitted, the estimate, and which terms run off."""
    # Set aside the levels whose estimates are known to be infinite.
    limits = np.zeros(options.intercept + inputs.schema.width)
    if l2 == 0:
        inputs, limits = without_separated_levels(inputs, options.intercept)
    rows = None if inputs.kept is None else np.flatnonzero(inputs.kept)

    # Lay out the other terms.
    factors, clusters = _fitted_factors(inputs, limits, options.intercept), NO_CLUSTERS
    if inputs.table.clusters is not None:
        numbers = numbered(inputs.table.clusters, rows)
        inputs = inputs._replace(table=inputs.table._replace(clusters=numbers))
        clusters = Clusters.of(numbers, rows, inputs.schema, factors, options.intercept)
    layout, classes = _layout(inputs, rows, factors, l2, options), math.prod(inputs.family._shape)

    # Fit them.
    source = chunks_of(inputs.table, rows, layout, classes)
    is_small = classes * layout.corner <= _SERIAL_TERMS
    # Finding BLAS takes longer than a tiny fit, for which it starts no threads anyway.
    is_tiny = source.size * classes * layout.corner <= _TINY
    with threads.serial_blas() if is_small and not is_tiny else contextlib.nullcontext():
        problem, result = _minimize(inputs, rows, layout, source, l2, options)
        change = problem.for_each_class(layout.change)
        estimate = describe(problem, source, result, change, options, clusters)
        running = limits != 0
        running[layout.terms] = runaways(problem, source, result)

    # Put them back among the others.
    estimate = _in_the_models_order(estimate, layout, limits, classes)
    if clusters.untestable is not None and clusters.untestable.any():
        estimate = estimate.without_errors_for(clusters.untestable.repeat(classes))
    if limits.any() and result.status == Status.CONVERGED:
        estimate = estimate._replace(result=result._replace(status=code_of(Status.UNBOUNDED)))
    return inputs._replace(family=problem.family), estimate, running


def _fitted_factors(inputs: Inputs, limits: Numbers, intercept: bool) -> list[CodedFactor]:
    factors = []
    for labels, places in zip(inputs.table.x.factors, inputs.schema.places()[1], strict=True):
        is_fitted = (places >= 0) & (limits[intercept + places] == 0)
        factors.append(CodedFactor(labels.codes, np.where(is_fitted, intercept + places, -1)))
    return factors


def _layout(
    inputs: Inputs, rows: Numbers | None, factors: list[CodedFactor], l2: float, options: Options
) -> Layout:
    x, schema, classes = inputs.table.x, inputs.schema, math.prod(inputs.family._shape)
    places = options.intercept + schema.places()[0]  # of the numeric columns
    size = classes * (options.intercept + len(places) + sum(factor.width for factor in factors))
    largest = max((factor.width for factor in factors), default=0)
    bordered = classes == 1 and size > min(_MAX_COVARIANCE, options.max_dense) and largest > 1
    if (dense := size - largest if bordered else size) > options.max_dense:
        raise ValueError(_too_many_terms(schema, dense, options.max_dense))

    count, wanted = x.rows if rows is None else len(rows), max(SAMPLE_ROWS, 4 * len(places))
    sample: Any = np.arange(min(count, wanted))
    sample = spread_rows(sample, count) if count > wanted else sample
    sample = sample if rows is None else rows[sample]
    if not np.isfinite(x.numeric[sample].sum()):
        schema.require_finite(x, inputs.kept)
    return Layout(x.numeric, places, factors, sample, options.intercept, l2 > 0, bordered)


def _too_many_terms(schema: Schema, dense: int, max_dense: int) -> str:
    factors = sorted(schema.factors, key=lambda column: -len(column.levels))
    largest = ", ".join(f"{column.name} ({len(column.levels):,} levels)" for column in factors[:2])
    advice = f" Only one large factor is absorbed, and the largest are {largest}. Merge levels"
    return (
        f"{dense:,} parameters need a dense matrix of {8 * dense**2 / 1e9:.2g} GB, and the limit "
        f"is max_dense={max_dense:,}.{advice if factors else ' Drop columns'}, or raise max_dense."
    )


def _minimize(
    inputs: Inputs,
    rows: Numbers | None,
    layout: Layout,
    source: Chunks,
    l2: float,
    options: Options,
) -> tuple[Linear, Ending]:
    table, family = inputs.table, inputs.family
    weight, mean_y, mean_offset = _means(inputs, rows)
    wide = table.x.numeric.shape[1] >= ROUGH_HESSIAN_COLUMNS
    wide = wide and not scipy.sparse.issparse(table.x.numeric)
    kind = Scoring if layout.bordered and not family._convex else Eager
    problem: Linear = kind(
        l2=l2,
        mean_weight=weight,
        family=family,
        intercept=options.intercept,
        has_rough_hessian=wide and not layout.bordered and math.prod(family._shape) == 1,
    )
    start = at_the_mean(family, len(layout.terms), options.intercept, mean_y, mean_offset)
    if layout.bordered and l2 == 0 and family._has_likelihood and not problem.quadratic:
        start = at_the_level_means(family, source, start, layout.corner)
    stepper = _stepper(inputs, layout, problem)

    if merged := merge_repeats(table, family, rows):
        groups = chunks_of(merged.table, merged.rows, layout, classes=1)
        of_groups = dataclasses.replace(problem, mean_weight=weight * source.size / groups.size)
        result = minimize(of_groups, groups, start, stepper, options)
    else:
        result = minimize(problem, source, start, stepper, options)
    if result.status == Status.NON_FINITE:
        inputs.schema.require_finite(table.x, inputs.kept)
    if family is UNKNOWN_ALPHA:
        return with_fitted_alpha(problem, source, result, stepper, options)
    return problem, result


def _means(inputs: Inputs, rows: Numbers | None) -> tuple[float, Numbers, Numbers | float]:
    """The mean weight, and the weighted means of the response and the offset."""
    columns = inputs.table.weights, inputs.table.y, inputs.table.offset
    weights, y, offset = (a if a is None or rows is None else a[rows] for a in columns)
    return (
        1.0 if weights is None else float(weights.mean()),
        np.average(y, 0, weights).astype(float),
        0.0 if offset is None else np.average(offset, 0, weights).astype(float),
    )


def _stepper(inputs: Inputs, layout: Layout, problem: Linear) -> Stepper:
    if layout.bordered:
        return BorderedNewton()
    x, classes = inputs.table.x, math.prod(inputs.family._shape)
    few_terms = x.numeric.shape[1] <= _CHEAP_COLUMNS and len(layout.terms) <= _CHEAP_TERMS
    # A quadratic's one Hessian serves throughout.
    if classes == 1 and x.factors and few_terms and not problem.quadratic:
        return Newton()
    return dense_stepper(classes * len(layout.terms))


def _in_the_models_order(
    estimate: Estimate, layout: Layout, limits: Numbers, classes: int
) -> Estimate:
    places = (classes * layout.terms[:, None] + np.arange(classes)).ravel()

    def spread(values: Any, blank: float) -> Any:
        if values is None:
            return None
        whole = np.full((classes * len(limits),) * values.ndim, blank)
        whole[np.ix_(*[places] * values.ndim)] = values
        return whole

    return estimate._replace(
        values=spread(estimate.values, 0.0) + limits.repeat(classes),
        errors=spread(estimate.errors, np.nan),
        unidentified=spread(estimate.unidentified, False),
        covariance=spread(estimate.covariance, np.nan),
    )
