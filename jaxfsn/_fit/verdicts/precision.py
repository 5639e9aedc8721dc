"""Which changes in the loss matter, and which are rounding. All of these scale as the loss does."""

import numpy as np

from jaxfsn._core.backend import epsilon_of, namespace, select
from jaxfsn._core.types import Scalar, Vector, Vectors
from jaxfsn._fit.records import Iterate, Precision, Step, Task

_HARMLESS = 1e-3  # of the sampling error: a thirtieth of a standard error
_SUMMING = 16  # times ε: the rounding of a sum, as a share of the sum of its terms' sizes


def diagonal_curvature(vectors: Vector | Vectors, diagonal: Vector) -> Scalar:
    """Σ|Hᵢᵢ|vᵢ², for a vector or each of several. It scales before it squares, lest it overflow."""
    return ((vectors * namespace(diagonal).sqrt(abs(diagonal))) ** 2).sum(-1)


def rounding_floor(points: Vector | Vectors, diagonal: Vector) -> Scalar:
    """The decrement that rounding a point can cause, or that for each of several."""
    return diagonal_curvature(2 * epsilon_of(diagonal) * points, diagonal)


def exact_fit(point: Vector, diagonal: Vector) -> Scalar:
    """The most that rounding leaves of a loss that should be zero: all errors may add up."""
    return (
        _SUMMING * epsilon_of(point) * abs(point) * namespace(point).sqrt(abs(diagonal))
    ).sum() ** 2


def inherited_rounding(floor: Scalar, magnitude: Scalar) -> Scalar:
    """A close fit squares differences of far larger numbers, and its loss has their rounding."""
    xp = namespace(floor)
    return floor + xp.sqrt(floor) * xp.sqrt(magnitude)


def precision_at(task: Task, here: Iterate, step: Step) -> Precision:
    xp, magnitude = namespace(here.point), here.sums.magnitude
    floor, zero = rounding_floor(here.point, step.diagonal), exact_fit(here.point, step.diagonal)
    summing, harmless = _SUMMING * epsilon_of(here.point) * magnitude, _HARMLESS * step.noise
    underflow = _SUMMING * np.finfo(magnitude.dtype).tiny
    goal = xp.maximum(task.tolerance * step.noise, floor + underflow)
    slack = xp.maximum(
        goal, select(magnitude <= zero, _SUMMING * zero, xp.minimum(harmless, summing))
    )
    return Precision(
        floor=floor,
        rounding=summing + inherited_rounding(floor, magnitude),
        goal=goal,
        slack=slack,
        small=xp.maximum(slack, harmless),
    )
