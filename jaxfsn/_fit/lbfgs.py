"""One iteration of preconditioned L-BFGS, which mostly takes one pass."""

from typing import NamedTuple, Self

import numpy as np

from jaxfsn._core.backend import namespace, select
from jaxfsn._core.bounds import masked, moved
from jaxfsn._core.types import Count, Flag, LinearMap, Mask, Scalar, Vector
from jaxfsn._fit.search import Task
from jaxfsn._linalg.products import inner
from jaxfsn._optim.linesearch import backtrack, descends

_PAIRS = 6  # few are needed, as lengths that are nearly exact keep the directions conjugate
_TRIALS, _SHRINK = 30, 0.2  # a poor preconditioner can make the first step 10²⁰ times too long


class InverseHessian(NamedTuple):
    """What L-BFGS has learnt, on top of the preconditioner."""

    pairs: tuple[tuple[Vector, Vector], ...]  # (s, y) scaled to sᵀy = 1, the newest first
    scale: Scalar  # of the preconditioner's inverse

    @classmethod
    def blank(cls, like: Vector) -> Self:
        zeros = namespace(like).zeros_like(like)
        return cls(((zeros, zeros),) * _PAIRS, like.dtype.type(1))

    def times(self, v: Vector, precondition: LinearMap) -> Vector:
        """The two-loop recursion."""
        weights = []
        for s, y in self.pairs:
            weights.append(inner(s, v))
            v = v - weights[-1] * y
        result = self.scale * precondition(v)
        for (s, y), weight in zip(self.pairs[::-1], weights[::-1], strict=True):
            result = result + (weight - inner(y, result)) * s
        return result

    def updated(self, s: Vector, y: Vector, precondition: LinearMap) -> Self:
        """After a step s that changed the gradient by y. Without curvature, steps lengthen."""
        curvature = inner(s, y)
        root = namespace(s).sqrt(curvature)
        learnt = type(self)(
            ((s / root, y / root), *self.pairs[:-1]), curvature / inner(y, precondition(y))
        )
        return select(curvature > 0, learnt, self._replace(scale=4 * self.scale))


class Run(NamedTuple):
    """L-BFGS, which goes on from one step of the fit to the next."""

    point: Vector
    value: Scalar
    gradient: Vector
    inverse: InverseHessian
    gain: Scalar  # the decrease in this step of the fit
    rate: Scalar  # the decrease of one iteration, lately
    peak_rate: Scalar
    iterations: Count
    passes: Count

    @classmethod
    def blank(cls, point: Vector) -> Self:
        xp, zero = namespace(point), point.dtype.type(0)
        return cls(
            point=point,
            value=zero,
            gradient=xp.zeros_like(point),
            inverse=InverseHessian.blank(point),
            gain=zero,
            rate=zero,
            peak_rate=zero,
            iterations=xp.int32(0),
            passes=xp.int32(0),
        )

    @property
    def window(self) -> Count:
        """A fit gains far more than eight e-folds, so in this many iterations it gains one."""
        return 4 + self.iterations // 8

    @property
    def gain_left(self) -> Scalar:
        return self.rate * self.window


class _Found(NamedTuple):
    """The end of a line search."""

    point: Vector
    gradient: Vector
    gain: Scalar
    passes: Count


def _direction(
    task: Task, precondition: LinearMap, diagonal: Vector, run: Run
) -> tuple[Vector, Mask | None]:
    """The step, and which coordinates it treats as free.

    As in Bertsekas's projected Newton method, one that is about to be pressed against a bound
    goes there by itself. Otherwise the others would count on a move that it cannot make.
    """
    if task.box is None:
        return -run.inverse.times(run.gradient, precondition), None
    xp, alone = namespace(run.point), -run.inverse.scale * run.gradient / diagonal
    free = task.box.free(moved(task.box, run.point, alone), run.gradient)
    step = -run.inverse.times(masked(free, run.gradient), precondition)
    step = xp.where(free, step, task.box.around(run.point).project(alone))
    return masked(task.box.free(run.point, -step), step), free


def _line_search(task: Task, rounding: Scalar, run: Run, step: Vector) -> _Found:
    downhill = inner(masked(task.box and step != 0, run.gradient), step) < 0

    def attempt(length: Scalar, trial: Count) -> tuple[Flag, _Found]:
        point = moved(task.box, run.point, length * step)
        value, gradient = task.source.total(task.problem.value_and_gradient, point)
        move = point - run.point if task.box else length * step
        moving = task.box and move != 0
        slope, end_slope = (inner(masked(moving, g), move) for g in (run.gradient, gradient))
        change = value - run.value
        lower = descends(change, 1, slope, end_slope, rounding) & (slope < 0)

        # On a parabola the slopes give the change, and say where the minimum is. Going there
        # costs no pass, as the next one finds any error in its gradient.
        stretch = slope / (slope - end_slope)
        parabola = abs(change - (slope + end_slope) / 2) <= rounding - slope / 100
        parabola &= (slope < 0) & (stretch > 0.1) & (stretch < 4)
        vertex = run.point + stretch * move
        if task.box:
            parabola &= (task.box.interior(vertex) & task.box.interior(point) | (move == 0)).all()
        at_vertex = _Found(
            point=vertex,
            gradient=run.gradient + stretch * (gradient - run.gradient),
            gain=-stretch * slope / 2,
            passes=trial + 1,
        )
        found = select(parabola, at_vertex, _Found(point, gradient, -change, trial + 1))
        lost = (point == run.point).all()  # in rounding, as any shorter step would be
        return lower | parabola | lost, select(lost, unmoved._replace(passes=trial + 1), found)

    unmoved = _Found(run.point, run.gradient, step.dtype.type(0), np.int32(_TRIALS) * downhill)
    return backtrack(attempt, unmoved, step, downhill, _TRIALS, _SHRINK)[1]


def iterate(
    task: Task, precondition: LinearMap, diagonal: Vector, rounding: Scalar, run: Run
) -> Run:
    """`rounding` is that of the loss, and `diagonal` that of the preconditioner."""
    xp = namespace(run.point)
    step, free = _direction(task, precondition, diagonal, run)
    found = _line_search(task, rounding, run, step)

    s, y = masked(free, found.point - run.point), masked(free, found.gradient - run.gradient)
    failed = (found.point == run.point).all()
    gain = xp.maximum(found.gain, 0)
    rate = select(run.iterations > 0, run.rate + (gain - run.rate) / (run.window / 3), gain)
    return Run(
        point=found.point,
        value=run.value - found.gain,
        gradient=found.gradient,
        # After a failure, the same memory would give the same direction again.
        inverse=select(failed, InverseHessian.blank(s), run.inverse.updated(s, y, precondition)),
        gain=run.gain + found.gain,
        rate=select(failed, xp.zeros_like(rate), rate).astype(s.dtype),
        peak_rate=xp.maximum(run.peak_rate, found.gain),
        iterations=run.iterations + 1,
        passes=run.passes + found.passes,
    )
