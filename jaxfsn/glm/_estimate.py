"""Solving a GLM on any source, and the record of what that gives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxfsn._core.backend import namespace
from jaxfsn._core.types import Matrix, Scalar, Vector
from jaxfsn._data.source import Source
from jaxfsn._fit.inference.implicit import differentiable
from jaxfsn._fit.records import Ending, Settings, Stepper, Task
from jaxfsn._fit.solve import solve
from jaxfsn.glm._problem import Linear

# Within 0.3% of a standard error even before the last step, which gains about two more digits.
_TOLERANCE = 1e-5
_SMALL_PROBLEM = 20_000  # entries of x up to which further digits cost next to nothing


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

    result: Ending
    values: Vector
    errors: Vector | None
    unidentified: Any
    covariance: Matrix | None
    dispersion: Scalar | None
    likelihood: tuple[Scalar, ...]  # with the deviance and AIC, if they are known

    def without_errors_for(self, entries: Any) -> "Estimate":
        """With NaN for the standard errors and covariances of a mask of entries."""
        xp = namespace(entries, self.values)
        errors = None if self.errors is None else xp.where(entries, np.nan, self.errors)
        if self.covariance is None:
            return self._replace(errors=errors)
        covariance = xp.where(entries | entries[:, None], np.nan, self.covariance)
        return self._replace(errors=errors, covariance=covariance)


def minimize(
    problem: Linear, source: Source, start: Vector, stepper: Stepper, options: Options
) -> Ending:
    small = (source.size or math.inf) * len(start) <= _SMALL_PROBLEM
    settings = Settings(stepper, options.max_steps, options.report)
    task = Task(problem, source, start, tolerance=_TOLERANCE**2 if small else _TOLERANCE)
    return differentiable(task, solve(task, settings))
