"""Stochastic Newton optimization with Bayesian filtering, in JAX."""

from jaxfsn import diagnostics, dkf, glm, numpyro, plot  # noqa: F401
from jaxfsn._curvature.squares import squares
from jaxfsn._data.batches import draw_batches, index_batches
from jaxfsn._data.stream import SourceError
from jaxfsn._expectation.entry import minimize_expectation
from jaxfsn._fit.minimize import minimize
from jaxfsn._fit.result import Solution, Status
from jaxfsn._optim.filtered import filtered_newton, scale_by_filtered_newton
from jaxfsn._optim.kronecker import kronecker_newton, scale_by_kronecker_newton
from jaxfsn._optim.linesearch import scale_by_armijo
from jaxfsn._optim.run import Path, run
from jaxfsn._optim.stochastic import scale_by_stochastic_newton, stochastic_newton
from jaxfsn._optim.tracking.error_bars import tracked_covariance
from jaxfsn._optim.tracking.health import tracked_health
from jaxfsn._optim.tracking.optimizers import (
    adaptive_newton,
    scale_by_adaptive_newton,
    scale_by_tracking_newton,
    tracking_newton,
)
from jaxfsn._saved import upgrade_state

# `numpyro` is left out, as a star import would hide the user's own module of that name.
__all__ = [
    "Path",
    "Solution",
    "SourceError",
    "Status",
    "adaptive_newton",
    "diagnostics",
    "dkf",
    "draw_batches",
    "filtered_newton",
    "glm",
    "index_batches",
    "kronecker_newton",
    "minimize",
    "minimize_expectation",
    "plot",
    "run",
    "scale_by_adaptive_newton",
    "scale_by_armijo",
    "scale_by_filtered_newton",
    "scale_by_kronecker_newton",
    "scale_by_stochastic_newton",
    "scale_by_tracking_newton",
    "squares",
    "stochastic_newton",
    "tracked_covariance",
    "tracked_health",
    "tracking_newton",
    "upgrade_state",
]
