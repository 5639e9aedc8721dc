"""The negative binomial's α, fitted in turns with the terms."""

import dataclasses
import math

import numpy as np
import scipy.optimize
from scipy.special import digamma

from jaxfsn._core.types import PerRow, Scalar, Vector
from jaxfsn._data.source import Source
from jaxfsn._fit.records import Ending, Stepper
from jaxfsn._fit.result import Status, code_of
from jaxfsn._linalg.products import inner
from jaxfsn.glm._builtin import NegativeBinomial, negative_binomial
from jaxfsn.glm._estimate import Options, minimize
from jaxfsn.glm._problem import Linear, Table

_LEAST, _MOST = 1e-6, 1e6  # at the first, the negative binomial is a Poisson
_TURNS, _TOLERANCE = 50, 1e-7  # α is orthogonal to the terms, so a few turns will do


def _best_alpha(problem: Linear, source: Source, point: Vector, last: float) -> float:
    """Its maximum likelihood, given the means."""

    def slope_in_size(size: float, chunk: Table, live: PerRow) -> Scalar:
        rows = problem.read(point, chunk, live)
        y, mean = rows.y, np.exp(rows.eta)
        each = digamma(y + size) - digamma(size) - np.log1p(mean / size)
        return inner(rows.weights, each + (mean - y) / (mean + size))

    def slope(log_alpha: float) -> float:
        """Of the loss."""
        size = math.exp(-log_alpha)
        return source.total(slope_in_size, size) * size

    # The root is bracketed from near the last one, as the slope is mostly rounding at tiny α.
    here = math.log(last)
    rising = slope(here) > 0
    stride = -0.5 if rising else 0.5
    while (there := np.clip(here + stride, np.log(_LEAST), np.log(_MOST))) != here:
        if (slope(there) > 0) != rising:
            return math.exp(scipy.optimize.brentq(slope, here, there, xtol=1e-9))
        here, stride = there, 2 * stride
    return math.exp(here)


def with_fitted_alpha(
    problem: Linear, source: Source, result: Ending, stepper: Stepper, options: Options
) -> tuple[Linear, Ending]:
    """Go on from a `result` for the problem's own α."""
    for _ in range(_TURNS):
        assert isinstance(problem.family, NegativeBinomial)
        if result.status not in (Status.CONVERGED, Status.UNBOUNDED):
            return problem, result
        alpha = _best_alpha(problem, source, result.point, problem.family.alpha)
        if math.isclose(alpha, problem.family.alpha, rel_tol=_TOLERANCE, abs_tol=_LEAST):
            return problem, result
        problem = dataclasses.replace(problem, family=negative_binomial(alpha))
        refitted = minimize(problem, source, result.point, stepper, options)
        result = refitted._replace(passes=result.passes + refitted.passes)
    return problem, result._replace(status=code_of(Status.OUT_OF_BUDGET))
