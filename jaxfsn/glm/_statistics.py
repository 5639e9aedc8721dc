"""The standard errors, dispersion and likelihood of a fitted GLM."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial

from jaxfsn._core.backend import namespace
from jaxfsn._core.types import FALSE, TRUE, Flag, Matrix, PerRow, Scalar, Vector
from jaxfsn._data.source import Pass, Source, as_pytree
from jaxfsn._fit.inference import covariance
from jaxfsn._fit.records import Ending
from jaxfsn._linalg.products import inner, product
from jaxfsn.glm._builtin import Binary, NegativeBinomial
from jaxfsn.glm._clusters import NO_CLUSTERS, Clusters
from jaxfsn.glm._estimate import Estimate, Options
from jaxfsn.glm._families import Family
from jaxfsn.glm._parts import Cells, SquareOf
from jaxfsn.glm._problem import Linear, Rows, Table

_ROUNDED_PLACES = 3, 4, 5, 6  # with fewer, any fraction would pass for a rounded share of trials


def describe(
    problem: Linear,
    source: Source,
    result: Ending,
    change: Matrix,
    options: Options,
    clusters: Clusters = NO_CLUSTERS,
) -> Estimate:
    """`change` takes the point to the raw columns' terms. If it is smaller, H is bordered."""
    xp, family, point = namespace(result.point), problem.family, result.point
    corner, repeats = change.shape[0], TRUE if options.repeats else FALSE
    bordered = corner < len(point)
    # An iterator cannot be read again, so the filter's curvature must do, with no dispersion.
    kind = options.covariance if source.rereadable or not family.estimate_dispersion else None
    passes = _last_passes(problem, kind, repeats, clusters, bordered)
    sums = source.total(Partial(_together, passes), point) if passes and source.rereadable else {}

    hessian, scores = sums.get("hessian"), sums.get("scores")
    information = covariance.Information(
        factor=result.factor if hessian is None else hessian.factor(),
        diagonal=result.diagonal if hessian is None else hessian.diagonal(),
        score_products=SquareOf(scores) if clusters.number and scores is not None else scores,
    )
    spread_of = covariance.variances if bordered else covariance.covariance
    spread, unidentified, rank = spread_of(information, change)

    dispersion, likelihood = xp.ones(()), sums.get("likelihood")
    if "pearson" in sums:
        count, chi_squared = sums["pearson"]
        freedom = xp.where(count > rank, count - rank, xp.nan)
        if clusters.number:
            # The sum over a cluster has lost a nested term's degree of freedom already.
            nested = math.prod(family._shape) * clusters.nested_terms
            spread = spread * clusters.number / (clusters.number - 1)
            spread = spread * (count - 1) / (freedom + nested)
        if family.estimate_dispersion:
            dispersion = chi_squared / freedom
        if family.estimate_dispersion and family._has_likelihood:
            # The normal likelihood is quoted at its own maximum.
            scale = chi_squared / count if problem.quadratic else dispersion
            likelihood = source.total(Partial(_likelihood, problem, repeats, scale), point)
    spread = spread * dispersion if kind == "model" else spread

    reported_dispersion, fitted = dispersion if kind else None, rank
    if isinstance(family, NegativeBinomial):
        reported_dispersion, fitted = xp.asarray(family.alpha), rank + 1
    return Estimate(
        result=result,
        values=xp.concatenate([product(change, point[:corner]), point[corner:]]),
        errors=xp.sqrt(spread if bordered else xp.diagonal(spread)) if kind else None,
        unidentified=unidentified,
        covariance=spread if kind and not bordered else None,
        dispersion=reported_dispersion,
        likelihood=(*likelihood, 2 * (fitted - likelihood[0])) if likelihood else (),
    )


def _last_passes(
    problem: Linear, kind: str | None, repeats: Flag, clusters: Clusters, bordered: bool
) -> dict[str, Pass]:
    """What to sum in one more reading of the rows, for this `kind` of covariance."""
    family, passes = problem.family, dict[str, Pass]()
    known = bordered and problem.quadratic  # its Hessian is costly, and the same everywhere
    if kind and not known:
        passes["hessian"] = as_pytree(problem.information if kind == "model" else problem.hessian)
    if kind == "sandwich" and clusters.number:
        passes["scores"] = Partial(_cluster_scores, problem, clusters.number)
    elif kind == "sandwich":
        passes["scores"] = Partial(_score_products, problem, repeats)
    if family.estimate_dispersion or clusters.number:
        passes["pearson"] = Partial(_pearson, problem, repeats)
    if family._has_likelihood and not family.estimate_dispersion:
        passes["likelihood"] = Partial(_likelihood, problem, repeats, 1.0)
    return passes


def _may_have_trials(family: Family, chunk: Table) -> bool:
    """False where it is plain that `_are_trials` would find none, which spares its cost."""
    if not isinstance(family, Binary) or chunk.weights is None:
        return False
    return namespace(chunk.weights) is jnp or bool((chunk.weights > 1).any())


def _are_trials(rows: Rows, repeats: Flag) -> PerRow:
    """Which rows are a whole number of successes, and of failures, in several trials."""
    xp, successes = namespace(rows.y), rows.weights * rows.y
    mixed = (successes > 0.5) & (successes < rows.weights - 0.5)
    error = abs(successes - xp.round(successes))
    whole = error < 1e-3
    for places in _ROUNDED_PLACES:  # a share that was saved with so few is off by half of the last
        scaled = rows.y * 10**places
        is_rounded = abs(scaled - xp.round(scaled)) <= 4 * jnp.finfo(scaled.dtype).eps * scaled
        whole |= (
            is_rounded & (error <= rows.weights * 0.5001 / 10**places) & (rows.weights % 1 == 0)
        )
    return repeats & mixed & whole


def _score_products(
    problem: Linear, repeats: Flag, point: Vector, chunk: Table, live: PerRow
) -> Any:
    """V."""
    x, eta, y, weights = rows = problem.read(point, chunk, live)
    family, xp = problem.family, namespace(eta)
    slopes = family._derivatives(eta, y)[1]
    squares = slopes[:, :, None] * slopes[:, None] if family._shape else slopes**2
    if _may_have_trials(family, chunk):  # a group's trials differ from their mean
        gap = (
            family._derivatives(eta, xp.ones_like(y))[1]
            - family._derivatives(eta, xp.zeros_like(y))[1]
        )
        squares = squares + _are_trials(rows, repeats) * y * (1 - y) * gap**2
    return problem.gram(x, xp.where(repeats, weights, weights**2), squares)


def _cluster_scores(problem: Linear, count: int, point: Vector, chunk: Table, live: Any) -> Any:
    """Each cluster's gradient, as a row of a sparse matrix."""
    x: Any
    x, eta, y, weights = problem.read(point, chunk, live)
    slopes = problem.family._derivatives(eta, y)[1].reshape(len(y), -1)
    groups = Cells(chunk.clusters, np.arange(count)[None], count)
    by_class = scipy.sparse.hstack([x.cross(weights * slope, groups) for slope in slopes.T], "csr")
    return by_class[:, np.arange(len(point)).reshape(slopes.shape[1], -1).T.ravel()]


def _counts(weights: PerRow, repeats: Flag) -> PerRow:
    return namespace(weights).where(repeats, weights, weights > 0)


def _pearson(problem: Linear, repeats: Flag, point: Vector, chunk: Table, live: PerRow) -> Any:
    """The number of observations, and Pearson's χ² if the family estimates its dispersion."""
    _, eta, y, weights = problem.read(point, chunk, live)
    family, count = problem.family, _counts(weights, repeats).sum()
    if not family.estimate_dispersion:
        return count, namespace(count).zeros_like(count)
    return count, inner(weights, family._derivatives(eta, y)[1] ** 2 / family._information(eta))


def _likelihood(
    problem: Linear, repeats: Flag, dispersion: Scalar, point: Vector, chunk: Table, live: PerRow
) -> Any:
    """The log-likelihood and the deviance."""
    _, eta, y, weights = rows = problem.read(point, chunk, live)
    family, xp = problem.family, namespace(eta)
    counts, precision = weights, 1 / dispersion
    if family.estimate_dispersion and (xp is not np or not repeats):
        counts = _counts(weights, repeats)
        precision = precision * xp.where(repeats | (weights == 0), 1, weights)
    deviances, densities = family._likelihood(eta, y, precision)
    total = inner(counts, densities)
    if isinstance(family, Binary) and _may_have_trials(family, chunk):
        total += xp.where(_are_trials(rows, repeats), family._log_orders(weights, y), 0).sum()
    return total, inner(weights, deviances)


def _together(passes: dict[str, Pass], *inputs: Any) -> dict[str, Any]:
    return {name: fn(*inputs) for name, fn in passes.items()}
