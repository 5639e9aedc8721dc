"""Stochastic Newton optimization with Bayesian filtering, in JAX."""

from jaxfsn import diagnostics, dkf, glm, plot
from jaxfsn._batches import draw_batches, index_batches
from jaxfsn._filtered import filtered_newton, scale_by_filtered_newton
from jaxfsn._linesearch import scale_by_armijo
from jaxfsn._minimize import Solution, minimize
from jaxfsn._run import Path, run
from jaxfsn._status import Status
from jaxfsn._stochastic import scale_by_stochastic_newton, stochastic_newton
from jaxfsn._stream import SourceError
from jaxfsn._tracking import scale_by_tracking_newton, tracked_covariance, tracking_newton

__all__ = [
    "Path",
    "Solution",
    "SourceError",
    "Status",
    "diagnostics",
    "dkf",
    "draw_batches",
    "filtered_newton",
    "glm",
    "index_batches",
    "minimize",
    "plot",
    "run",
    "scale_by_armijo",
    "scale_by_filtered_newton",
    "scale_by_stochastic_newton",
    "scale_by_tracking_newton",
    "stochastic_newton",
    "tracked_covariance",
    "tracking_newton",
]
