"""One iteration of preconditioned L-BFGS, which mostly takes one pass."""

from typing import NamedTuple, Self

import numpy as np

from jaxfsn._core.backend import namespace, select
from jaxfsn._core.bounds import masked, moved
from jaxfsn._core.types import FALSE, TRUE, Count, Flag, LinearMap, Scalar, Vector
from jaxfsn._fit.records import Task
from jaxfsn._linalg.products import inner
from jaxfsn._optim.lbfgs import InverseHessian, projected_direction
from jaxfsn._optim.linesearch import backtrack, descends

_PARABOLA = 1e-4  # of the slope; a rougher fit leaves errors that outweigh the next gains
_TRIALS, _SHRINK = 30, 0.2  # a poor preconditioner can make the first step 10²⁰ times too long


class Gains(NamedTuple):
    """The decreases of the latest iterations, summed in blocks so that old ones drop out whole."""

    earlier: Scalar  # in the last complete block
    latest: Scalar  # since then
    earlier_count: Count
    latest_count: Count
    peak: Scalar  # the largest of any one iteration

    @classmethod
    def none(cls, like: Vector) -> Self:
        zero, count = like.dtype.type(0), namespace(like).int32(0)
        return cls(earlier=zero, latest=zero, earlier_count=count, latest_count=count, peak=zero)

    @property
    def rate(self) -> Scalar:
        """The decrease of one iteration, lately."""
        count = namespace(self.latest).maximum(self.earlier_count + self.latest_count, 1)
        return (self.earlier + self.latest) / count.astype(self.latest.dtype)

    def including(self, gain: Scalar, block: Count) -> Self:
        xp = namespace(gain)
        new = self._replace(
            latest=self.latest + gain,
            latest_count=self.latest_count + 1,
            peak=xp.maximum(self.peak, gain),
        )
        closed = self.none(gain)._replace(
            earlier=new.latest, earlier_count=new.latest_count, peak=new.peak
        )
        return select(new.latest_count >= block, closed, new)


class Run(NamedTuple):
    """L-BFGS, which goes on from one step of the fit to the next."""

    point: Vector
    value: Scalar
    gradient: Vector
    inverse: InverseHessian
    gain: Scalar  # the decrease in this step of the fit
    gains: Gains
    is_estimated: Flag  # whether the value and gradient come from a parabola, and not from a pass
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
            gains=Gains.none(point),
            is_estimated=xp.bool_(False),
            iterations=xp.int32(0),
            passes=xp.int32(0),
        )

    @property
    def window(self) -> Count:
        """A fit gains far more than eight e-folds, so in this many iterations it gains one."""
        return 4 + self.iterations // 8

    @property
    def gain_left(self) -> Scalar:
        return self.gains.rate * self.window


class _Found(NamedTuple):
    """The end of a line search."""

    point: Vector
    gradient: Vector
    gain: Scalar
    is_estimated: Flag
    passes: Count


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
        parabola = abs(change - (slope + end_slope) / 2) <= rounding - _PARABOLA * slope
        parabola &= (slope < 0) & (stretch > 0.1) & (stretch < 4)
        vertex = run.point + stretch * move
        parabola &= (vertex != run.point).any()
        if task.box:
            parabola &= (task.box.interior(vertex) & task.box.interior(point) | (move == 0)).all()
        at_vertex = _Found(
            point=vertex,
            gradient=run.gradient + stretch * (gradient - run.gradient),
            gain=-stretch * slope / 2,
            is_estimated=TRUE,
            passes=trial + 1,
        )
        reached = _Found(point, gradient, -change, is_estimated=FALSE, passes=trial + 1)
        unmoved = (point == run.point).all()  # if lost in rounding, any shorter step would be too
        return lower | parabola | unmoved, select(parabola, at_vertex, reached)

    failed = _Found(
        run.point, run.gradient, step.dtype.type(0), FALSE, np.int32(_TRIALS) * downhill
    )
    # If the first trial fails, an estimate may be to blame. So the second measures the start.
    shrink = select(run.is_estimated, 0, _SHRINK)
    return backtrack(attempt, failed, step, downhill, _TRIALS, shrink)[1]


def iterate(
    task: Task, precondition: LinearMap, diagonal: Vector, rounding: Scalar, run: Run
) -> Run:
    """`rounding` is that of the loss, and `diagonal` that of the preconditioner."""
    xp = namespace(run.point)
    step, free = projected_direction(
        task.box, run.point, run.gradient, run.inverse, precondition, diagonal
    )
    found = _line_search(task, rounding, run, step)
    here = run._replace(
        point=found.point,
        value=run.value - found.gain,
        gradient=found.gradient,
        gain=run.gain + found.gain,
        is_estimated=found.is_estimated,
        iterations=run.iterations + 1,
        passes=run.passes + found.passes,
    )

    s, y = masked(free, found.point - run.point), masked(free, found.gradient - run.gradient)
    advanced = here._replace(
        inverse=run.inverse.updated(s, y, precondition),
        gains=run.gains.including(xp.maximum(found.gain, 0), block=run.window // 2),
    )
    # After a failure, the same memory would give the same direction again.
    failed = here._replace(
        inverse=InverseHessian.blank(s),
        gains=Gains.none(s)._replace(peak=run.gains.peak),
    )
    unmoved = (found.point == run.point).all()
    return select(unmoved, select(run.is_estimated, here, failed), advanced)
