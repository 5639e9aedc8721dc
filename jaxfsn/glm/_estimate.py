"""Solving a GLM on any source, and the statistics of its solution."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial

from jaxfsn._core.backend import namespace
from jaxfsn._core.types import Flag, Matrix, PerRow, Scalar, Vector
from jaxfsn._data.source import Pass, Source, as_pytree
from jaxfsn._fit import covariance
from jaxfsn._fit.descent import Result
from jaxfsn._fit.implicit import differentiable
from jaxfsn._fit.result import Status
from jaxfsn._fit.search import Task
from jaxfsn._fit.solve import solve
from jaxfsn._fit.stepper import Settings, Stepper
from jaxfsn._linalg.products import inner, product
from jaxfsn.glm._builtin import Binary, NegativeBinomial
from jaxfsn.glm._families import Family
from jaxfsn.glm._parts import Cells, SquareOf
from jaxfsn.glm._problem import Linear, Rows, Table

# Within 0.3% of a standard error even before the last step, which gains about two more digits.
_TOLERANCE = 1e-5
_SMALL_PROBLEM = 20_000  # entries of x up to which further digits cost next to nothing
_ROUNDED_PLACES = 3, 4, 5, 6  # with fewer, any fraction would pass for a rounded share of trials
_RUNAWAY = 0.01  # of the largest move in a last step, from which a term counts as running off


class Options(NamedTuple):
    """The static arguments of `glm.fit`."""

    intercept: bool
    covariance: str | None
    repeats: bool  # whether weights count rows
    max_steps: int
    max_dense: int
    report: Callable[..., None] | None = None


class Estimate(NamedTuple):
    """Flat, with the intercept first, in the order of the problem's terms."""

    result: Result
    values: Vector
    errors: Vector | None
    unidentified: Any
    covariance: Matrix | None
    dispersion: Scalar | None
    likelihood: tuple[Scalar, ...]  # with the deviance and AIC, if they are known

    def without_errors_for(self, entries: Any) -> "Estimate":
        """With NaN for the standard errors and covariances of a mask of entries."""
        errors: Any = None if self.errors is None else np.where(entries, np.nan, self.errors)
        if self.covariance is None:
            return self._replace(errors=errors)
        covariance: Any = np.where(entries | entries[:, None], np.nan, self.covariance)
        return self._replace(errors=errors, covariance=covariance)


class Clusters(NamedTuple):
    number: int = 0
    nested_terms: int = 0  # of factors that lie within the clusters


_NO_CLUSTERS = Clusters()


def minimize(
    problem: Linear, source: Source, start: Vector, stepper: Stepper, options: Options
) -> Result:
    small = (source.size or math.inf) * len(start) <= _SMALL_PROBLEM
    settings = Settings(stepper, options.max_steps, options.report)
    task = Task(problem, source, start, tolerance=_TOLERANCE**2 if small else _TOLERANCE)
    return differentiable(task, solve(task, settings), stepper)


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


def describe(
    problem: Linear,
    source: Source,
    result: Result,
    change: Matrix,
    options: Options,
    clustering: Clusters = _NO_CLUSTERS,
) -> Estimate:
    """`change` takes the point to the raw columns' terms. If it is smaller, H is bordered."""
    xp, family, point = namespace(result.point), problem.family, result.point
    repeats, corner = np.bool_(options.repeats), change.shape[0]
    bordered, clusters = corner < len(point), clustering.number

    # An iterator cannot be read again, so the filter's curvature must do, with no dispersion.
    kind = options.covariance if source.rereadable or not family.estimate_dispersion else None
    known = bordered and problem.quadratic  # its Hessian is costly, and the same everywhere
    passes: dict[str, Pass] = {}  # summed in one reading of the rows
    if kind and not known:
        passes["hessian"] = as_pytree(problem.information if kind == "model" else problem.hessian)
    if kind == "sandwich":
        passes["scores"] = (
            Partial(_cluster_scores, problem, clusters)
            if clusters
            else Partial(_score_products, problem, repeats)
        )
    if family.estimate_dispersion or clusters:
        passes["pearson"] = Partial(_pearson, problem, repeats)
    dispersion = scale = xp.ones(())
    if family._has_likelihood and not family.estimate_dispersion:
        passes["likelihood"] = Partial(_likelihood, problem, repeats, scale)
    sums = source.total(Partial(_together, passes), point) if passes and source.rereadable else {}

    hessian, scores = sums.get("hessian"), sums.get("scores")
    information = covariance.Information(
        result.factor if hessian is None else hessian.factor(),
        result.diagonal if hessian is None else hessian.diagonal(),
        SquareOf(scores) if clusters and scores is not None else scores,
    )
    spread, unidentified, rank = (covariance.variances if bordered else covariance.covariance)(
        information, change
    )

    if "pearson" in sums:
        count, chi_squared = sums["pearson"]
        freedom = xp.where(count > rank, count - rank, xp.nan)
        if family.estimate_dispersion:
            dispersion = chi_squared / freedom
            # The normal likelihood is quoted at its own maximum.
            scale = chi_squared / count if problem.quadratic else dispersion
        if clusters:
            # The sum over a cluster has lost a nested term's degree of freedom already.
            freedom += clustering.nested_terms
            spread = spread * clusters / (clusters - 1) * (count - 1) / freedom
    spread = spread * dispersion if kind == "model" else spread
    likelihood: tuple[Scalar, ...] = ()
    fitted_alpha = isinstance(family, NegativeBinomial)
    if source.rereadable and family._has_likelihood:
        log_likelihood, deviance = sums.get("likelihood") or source.total(
            Partial(_likelihood, problem, repeats, scale), point
        )
        likelihood = (log_likelihood, deviance, 2 * (rank + fitted_alpha - log_likelihood))
    return Estimate(
        result=result,
        values=xp.concatenate([product(change, point[:corner]), point[corner:]]),
        errors=xp.sqrt(spread if bordered else xp.diagonal(spread)) if kind else None,
        unidentified=unidentified,
        covariance=spread if kind and not bordered else None,
        dispersion=xp.asarray(family.alpha)
        if isinstance(family, NegativeBinomial)
        else dispersion
        if kind
        else None,
        likelihood=likelihood,
    )


def _column_squares(problem: Linear, point: Vector, chunk: Table, live: PerRow) -> Vector:
    x, _, _, weights = problem.read(point, chunk, live)
    return x.gram(weights).diagonal()


def runaways(problem: Linear, source: Source, result: Result) -> Any:
    """Which terms are running off to infinity: those that the next step would still move."""
    terms = len(result.point) // math.prod(problem.family._shape)
    if result.status != Status.UNBOUNDED or result.checkpoint is None:
        return np.zeros(terms, bool)
    sizes = source.total(Partial(_column_squares, problem), result.point) ** 0.5
    step = result.factor.solve(result.checkpoint.sums.gradient)
    moves = np.nan_to_num(abs(step).reshape(terms, -1).max(1) * sizes)
    return moves > _RUNAWAY * moves.max()
