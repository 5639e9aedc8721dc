"""The filter's update over a sample of the rows, which spares an exact fit its first steps."""

from typing import NamedTuple

from jaxfsn._core.backend import all_finite, epsilon_of, loop_for, namespace, select
from jaxfsn._core.types import Count, Flag, Scalar, Vector
from jaxfsn._fit.loss.batch_loss import BatchMean
from jaxfsn._fit.records import Guess, Task
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.products import inner
from jaxfsn._optim.linesearch import backtrack, descends

_BATCHES = 6  # about as many steps as Newton's method needs from a cold start
_KEPT = 0.9  # of the history; the first batches' curvature is measured far from the optimum
_WORTH_FILTERING = 10**6  # rows × parameters; below it, a pass costs no more than its dispatch


class _Filtering(NamedTuple):
    batches: Count
    weight: Scalar  # the batches behind the precision, after discounting
    point: Vector
    precision: Dense  # the discounted sum of the batches' Hessians
    floor: Vector  # of the damping
    start_loss: Scalar


def _sample_size(rows: int | None, parameters: int) -> int:
    """How many rows to filter: none if Newton steps on all of them would be as quick.

    `rows` is None for a stream, whose sample has to be held in memory.
    """
    if rows and rows * parameters < _WORTH_FILTERING:
        return 0
    size = min(max(8192, 200 * parameters), rows // 8 if rows else 20_000)
    return size if size >= max(4096, 40 * parameters) else 0


def _including(last: _Filtering, loss: BatchMean) -> _Filtering:
    """One damped Newton step on the batch's loss plus the history's quadratic."""
    xp, point = namespace(last.point), last.point
    (value, gradient), hessian = loss.value_and_gradient(point), Dense(loss.hessian(point))
    # A level that is rare in the sample is not to be fitted to extremes.
    share = xp.where(last.batches > 0, 1, (len(point) / loss.rows) ** 2).astype(point.dtype)
    floor = xp.where(last.floor > 0, last.floor, share * abs(hessian.diagonal()))
    weight, prior = _KEPT * last.weight + 1, last.precision.scaled(_KEPT)
    damped = prior.shifted(floor / weight)
    step, _ = damped.plus(hessian).solve(-gradient)
    slope, bend = inner(gradient, step), inner(step, damped.times(step))

    def attempt(length: Scalar, _: Count) -> tuple[Flag, None]:
        end_value, end_gradient = loss.value_and_gradient(point + length * step)
        rise, end_slope = end_value - value + length**2 * bend / 2, inner(end_gradient, step)
        rounding = epsilon_of(point) ** 0.5 * abs(value)
        return descends(rise, length, slope, end_slope + length * bend, rounding), None

    length, _ = backtrack(attempt, None, step, slope < 0)
    new = last._replace(
        weight=weight, point=point + length * step, precision=prior.plus(hessian), floor=floor
    )
    return select(all_finite(value, step), new, last)


def guess(task: Task) -> Guess | None:
    """Filter a sample, if that is worth it and the source has rows enough."""
    xp, start = namespace(task.start), task.start
    sample = 0 if task.problem.quadratic else _sample_size(task.source.size, len(start))
    if not sample or sample > ((pool := task.source.pool(sample)).size or 0):
        return None

    def filter_batch(last: _Filtering) -> _Filtering:
        batch = pool.sample(last.batches, sample // _BATCHES)
        loss = BatchMean(task.problem, batch.total, xp.asarray(batch.counted, start.dtype))
        return _including(last, loss)._replace(
            batches=last.batches + 1, start_loss=last.start_loss + loss.value(start) / _BATCHES
        )

    zero, nothing = start.dtype.type(0), xp.zeros_like(start)
    first = _Filtering(xp.int32(0), zero, start, Dense(xp.diag(nothing)), nothing, zero)
    end = loop_for(start)(lambda last: last.batches < _BATCHES, filter_batch, first)
    return Guess(end.point, end.start_loss, end.precision.scaled(1 / end.weight))
