"""The directions along which an examination evaluates the loss: six lines, each both ways."""

import enum
from typing import NamedTuple

import numpy as np

from jaxfsn._core.backend import epsilon_of, namespace, select
from jaxfsn._core.bounds import masked, moved
from jaxfsn._core.types import Count, Mask, Vector, Vectors
from jaxfsn._fit.records import SUSPICIOUS, Descent, Stepper, Task
from jaxfsn._fit.result import Status
from jaxfsn._fit.steps.damping import sizes_of
from jaxfsn._fit.verdicts.ladder import FIRST_RUNG, visible_change
from jaxfsn._fit.verdicts.precision import diagonal_curvature
from jaxfsn._linalg.products import positive_scale

_FADED = 1e-4  # of a parameter's greatest curvature


class Line(enum.IntEnum):
    """In the order in which they are preferred for a second try."""

    WEAK_AT_RANDOM = 0  # among the directions in which H is least
    IDLE_PART = 1  # of the point
    WEAK_PART = 2
    IDLE_AT_RANDOM = 3
    STEP = 4  # the next or, at a saddle, the direction of negative curvature
    POINT = 5

    @property
    def rays(self) -> np.ndarray:
        """A mask of its two rays. Ray 2k goes forwards along line k, and ray 2k + 1 back."""
        return np.arange(2 * len(Line)) // 2 == self


class Rays(NamedTuple):
    vectors: Vectors  # zero where there is nothing to look at
    diagonal: Vector  # of H, without the idle parameters, whose curvature may not last
    stray_curvature: Vector  # what errors in them may give the loss along each
    passes: Count


def opposite(flags: Mask) -> Mask:
    """For each ray, the flag of the ray that points the other way."""
    return flags.reshape(-1, 2)[:, ::-1].ravel()


def idle_parameters(at: Descent) -> Mask:
    """Those that could change by their own size and, by H, leave the loss as it is."""
    point, _, free = at.here
    diagonal = abs(at.step.diagonal)
    # One that is small may be so only by its units, if its size once mattered.
    largest, visible = at.step.largest_diagonal, visible_change(at)
    has_faded = (diagonal < _FADED * largest) & (largest * point * point > visible)
    sizes = namespace(point).where(has_faded, abs(point), sizes_of(point))
    is_idle = diagonal * sizes * sizes <= visible
    return is_idle if free is None else is_idle & free


def rays_from(task: Task, stepper: Stepper, at: Descent) -> Rays:
    xp, (point, sums, free), step = namespace(at.here.point), at.here, at.step
    sizes, normal = sizes_of(point), np.random.default_rng(0).normal(size=len(point))
    random = xp.asarray(normal, point.dtype)

    # A long ladder would magnify what is only the rounding of parameters that have settled.
    has_settled = abs(step.vector) < epsilon_of(point) ** 0.5 * abs(point)
    is_regular = at.claims(Status.CONVERGED) & step.curvature_holds & ~step.factor.repaired
    lines = {Line.STEP: xp.where(has_settled | is_regular, 0, step.vector)}
    diagonal, stray, passes = step.diagonal, point.dtype.type(0), xp.int32(0)

    if not task.problem.knows_resistance:
        # Each entry alone would change the loss by about its own size.
        change = sums.magnitude + (sums.magnitude == 0)
        scaled = random * xp.sqrt(change / positive_scale(step.diagonal))
        is_idle = idle_parameters(at)
        vectors = masked(free, xp.where(is_idle, 0, xp.stack([point, scaled])))
        weak = stepper.weak_directions(task, at, vectors)
        diagonal, stray, passes = xp.where(is_idle, 0, diagonal), weak.curvature, weak.passes
        aside = random * sizes
        if task.box:  # away from any bound
            aside = xp.where(moved(task.box, point, aside) == point, -aside, aside)
        is_at_a_saddle = step.factor.indefinite & (at.claim != SUSPICIOUS)
        lines = {
            Line.WEAK_AT_RANDOM: weak.at_random / xp.maximum(abs(weak.at_random / sizes).max(), 1),
            Line.IDLE_PART: xp.where(is_idle, point, 0),
            Line.WEAK_PART: weak.of_point,
            Line.IDLE_AT_RANDOM: xp.where(is_idle, aside, 0),
            Line.STEP: select(is_at_a_saddle, weak.downhill, lines[Line.STEP]),
            Line.POINT: xp.where(is_regular, 0, point / FIRST_RUNG),  # which reaches zero at once
        }
    if task.problem.may_stop_gradients:  # a frozen parameter is idle too, and must stay
        # At a saddle itself, a unit that is switched off would pass for frozen.
        free = masked(free, task.source.total(task.problem.dependence, point + random * sizes)) > 0

    forwards = xp.stack([lines.get(line, 0 * point) for line in Line])
    forwards = masked(free, xp.where(xp.isfinite(forwards), forwards, 0))
    rays = (forwards[:, None] * np.array([[1], [-1]], point.dtype)).reshape(-1, len(point))
    by_rounding = epsilon_of(point) ** 1.5 * diagonal_curvature(rays, diagonal)
    return Rays(rays, diagonal, by_rounding + stray * Line.WEAK_AT_RANDOM.rays, passes)
