"""A GLM on numeric columns in JAX: under a transformation, on a stream, or on other devices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn._core.backend import namespace, select, to_host
from jaxfsn._core.types import Flag, PerRow, Vector
from jaxfsn._data.arrays import Arrays
from jaxfsn._data.hosted import HostedArrays
from jaxfsn._data.stream import Stream
from jaxfsn._fit.one_pass import StreamState
from jaxfsn._fit.steps.newton import dense_stepper
from jaxfsn.glm._estimate import Estimate, Options, minimize
from jaxfsn.glm._families import Family
from jaxfsn.glm._problem import SAMPLE_ROWS, Compiled, Table, uncentring
from jaxfsn.glm._separation import runaways
from jaxfsn.glm._start import at_the_mean
from jaxfsn.glm._statistics import describe


def _weighted_mean(
    sample: Arrays, of: Callable[[Table], Array], origin: Any = 0.0
) -> tuple[Array, Array]:
    """The weighted mean of the finite `of(rows)` − origin, and the mean weight."""

    def sums(origin: Array, chunk: Table, live: PerRow) -> tuple[Array, Array]:
        weights = live * (1.0 if chunk.weights is None else chunk.weights.astype(float))
        values = of(chunk).astype(float) - origin
        return weights @ namespace(values).nan_to_num(values, posinf=0, neginf=0), weights.sum()

    total, weight = sample.total(sums, origin)
    mean = select(weight > 0, total / weight, namespace(total).zeros_like(total))
    return mean, weight / sample.size


def build(
    rows: Arrays, l2: Any, family: Family, intercept: bool, weigh_centre: bool = True
) -> tuple[Compiled, Vector]:
    """The model, and a point to start from, both judged from a sample of the rows."""
    sample = rows.sample(0, SAMPLE_ROWS)
    xp, terms = namespace(*sample.data), sample.data.x.shape[1] + intercept
    y, weight = _weighted_mean(sample, lambda chunk: chunk.y)
    has_offset = sample.data.offset is not None
    offset = _weighted_mean(sample, lambda chunk: chunk.offset)[0] if has_offset else 0.0
    start = at_the_mean(family, terms, intercept, y, offset)
    if not weigh_centre:
        sample = dataclasses.replace(sample, data=sample.data._replace(weights=None))
    centre = xp.zeros(sample.data.x.shape[1])
    for _ in range(2 * intercept):  # the second round makes a constant column's centre exact
        centre = centre + _weighted_mean(sample, lambda chunk: chunk.x, centre)[0]
    return Compiled(xp.asarray(l2, float), weight, family, intercept, centre), start


_compiled_build = jax.jit(build, static_argnums=(2, 3))


def _estimate(problem: Compiled, source: Any, start: Vector, options: Options) -> Estimate:
    result = minimize(problem, source, start, dense_stepper(len(start)), options)
    change = problem.for_each_class(uncentring(problem.centre, problem.intercept))
    return describe(problem, source, result, change, options)


def _is_valid(table: Table, family: Family) -> Flag:
    """Whether the responses and weights are such as would be accepted outside jit."""
    is_allowed = family._support(table.y)[0].reshape(len(table.y), -1).all(1)
    if table.weights is None:
        return is_allowed.all()
    return ((is_allowed & (table.weights > 0)) | (table.weights == 0)).all()


@functools.partial(jax.jit, static_argnums=(2, 3))
def fit_traced(rows: Arrays, l2: Any, family: Family, options: Options) -> Estimate:
    l2 = jnp.where(_is_valid(rows.data, family), l2, jnp.nan)  # so that it ends as NON_FINITE
    # Without the weights the centre is the same in every trial of a bootstrap, and so the trials
    # share their design matrix. It is only a choice of coordinates, so nothing depends on it.
    problem, start = build(rows, l2, family, options.intercept, weigh_centre=False)
    problem = dataclasses.replace(problem, centre=jax.lax.stop_gradient(problem.centre))
    estimate = _estimate(problem, rows, start, options)
    result = estimate.result._replace(factor=None, checkpoint=None)  # type: ignore[arg-type]
    return estimate._replace(result=result)


def fit_hosted(
    data: Arrays | Stream, l2: float, family: Family, options: Options
) -> tuple[Estimate, Any]:
    """Also returns which terms run off."""
    source = data if isinstance(data, Stream) else HostedArrays(data)
    rows = Arrays.of(data.head(SAMPLE_ROWS), 0) if isinstance(data, Stream) else data
    if rows.sharding is None:  # in NumPy, which spares a first fit one compilation
        problem, start = build(
            Arrays(to_host(rows.data), SAMPLE_ROWS, None), l2, family, options.intercept
        )
    else:
        problem, start = to_host(_compiled_build(rows, l2, family, options.intercept))
    if isinstance(source.state, StreamState) and source.state.centre is not None:
        problem = dataclasses.replace(problem, centre=to_host(source.state.centre))
    estimate = _estimate(problem, source, start, options)
    return estimate, runaways(problem, source, estimate.result)
