"""A search that keeps going slowly one way has no minimizer ahead, or a distant one."""

import functools

import numpy as np

from jaxfsn._core.backend import all_finite, epsilon_of, namespace, select, when
from jaxfsn._core.types import Flag, Scalar
from jaxfsn._fit.ladder import Ladder, climb
from jaxfsn._fit.leap import LEFT_IN_A_TAIL, leaping
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.search import Search, Task, is_long
from jaxfsn._fit.stepper import Stepper
from jaxfsn._linalg.products import inner

# Slow steps before a look, which costs passes. Fewer do once there is almost nothing left to gain.
_PATIENCE, _PATIENCE_WHEN_FLAT = 6, 3
_FLAT = 1e-8  # a ladder sees a penalty of about the square of this
_STEEP_FALL = 9  # e-folds in one move; over fewer, a power looks like an exponential
_FADED = 0.25  # a move's last curvature over its first slope, which is 1 on a parabola


def _flatness(like: Scalar) -> float:
    """The share of the loss under which a decrement counts as almost nothing."""
    return max(_FLAT, 100 * epsilon_of(like))


def falls_without_end(ladder: Ladder, convex: Flag) -> Flag:
    """Whether the loss has no minimum along this ladder, or anywhere else on that account."""
    *_, third_last, second_last, last = ladder.values
    # A rise can hide in the rounding of a huge loss, but it goes on in step with the length.
    regrows = (last > 0) & (last > 2 * abs(second_last)) & (second_last > 2 * abs(third_last))
    # Without convexity, a loss that levels off one way may still have a minimum elsewhere.
    still_falling = last < second_last - epsilon_of(ladder.values) ** 0.5 * ladder.base.magnitude
    return ladder.falls().all() & ~regrows & (convex | still_falling | (last == -np.inf))


def is_separated(ladder: Ladder, decrement: Scalar) -> Flag:
    """Whether a few rows are being fitted ever better, while all the others have settled.

    The rest of such a step is an error about as small as those rows' loss, and a long ladder
    would magnify it. So the loss need only keep from rising on the first rungs.
    """
    flatness = _flatness(ladder.values)
    too_far = ladder.lengths > 0.1 / flatness**0.5
    level = ladder.falls(allowance=decrement / 4)
    return (decrement <= flatness * ladder.base.magnitude) & (level | too_far).all()


def next_stretch(ladder: Ladder, decrement: Scalar) -> tuple[Scalar, Flag]:
    """How many times its length to go along the step, and whether a distant minimum is why."""
    xp, dtype = namespace(ladder.values), ladder.values.dtype
    lengths = xp.asarray(ladder.lengths, dtype)
    rounding_so_far_out = epsilon_of(lengths) * lengths * ladder.base.magnitude
    values = xp.nan_to_num(ladder.values, nan=np.inf) + rounding_so_far_out

    # Go on to the last rung that leaves some of the gain, so that curvature does not vanish.
    gain = ladder.base.value - values.min()
    rung = xp.argmax(values <= values.min() + gain / 100) - 1
    distant = (rung > 0) & (gain > ladder.base.rounding + 10 * decrement)
    # Far up an exponential, each Newton step comes down by a factor of only e.
    steep = (decrement > ladder.base.magnitude / 100) & (values[1] < values[0])
    return select(distant, lengths[rung], select(steep, lengths[1] / 2, dtype.type(1))), distant


def look_ahead(task: Task, stepper: Stepper, last: Search, search: Search) -> Search:
    """If the iterates seem to be running off, find out: end as unbounded, or jump ahead."""
    iterate, direction = search.iterate, search.direction
    flat = direction.decrement <= _flatness(task.start) * iterate.sums.magnitude
    slow = search.progress.slow_steps >= select(flat, _PATIENCE_WHEN_FLAT, _PATIENCE)
    slow = when(slow, lambda _: _still_slopes(last, search), slow)
    suspect = slow | (direction.stretch > 2) | search.ended_as(Status.STALLED)
    suspect &= all_finite(iterate.sums.value) & ~search.ended_as(Status.CONVERGED)
    # One run of L-BFGS goes as far down a tail as ten Newton steps, so its steps are never slow.
    if stepper.takes_runs:
        suspect |= _has_fallen_exponentially(last, search)
    suspect &= ~last.escapes.is_leaping
    search = when(suspect, functools.partial(_look, task, slow, flat), search)
    return _leap_from_a_tail(task, last, search) if stepper.takes_runs else search


def _has_fallen_exponentially(last: Search, search: Search) -> Flag:
    """As the whole loss does when all rows are separated.

    An exponential that falls by e^k along a move has k² times its value for curvature, and a
    normal tail 4k². A power, as of a hinge at the edge of its floor, has far more.
    """
    sums, xp = search.iterate.sums, namespace(search.iterate.point)
    k = xp.log(last.iterate.sums.magnitude) - xp.log(sums.magnitude)
    is_a_tail = (sums.magnitude < sums.curvature) & (sums.curvature < 8 * k**2 * sums.magnitude)
    return (k > _STEEP_FALL) & is_a_tail & ~last.direction.is_restart


def _leap_from_a_tail(task: Task, last: Search, search: Search) -> Search:
    """Go on along a long move that gained almost nothing, and along which the curvature faded.

    A ladder would not do, as it magnifies the error that L-BFGS leaves in the other parameters.
    """
    start, sums, escapes = last.iterate.point, search.iterate.sums, search.escapes
    move = search.iterate.point - start
    move = task.box.endless_part(move) if task.box else move
    slope = -inner(last.iterate.gradient, move)
    is_flat = slope <= max(LEFT_IN_A_TAIL, _flatness(slope)) * sums.magnitude
    has_faded = abs(sums.curvature) < _FADED * slope
    is_a_tail = is_long(start, start + move) & is_flat & has_faded
    has_jumped = escapes.is_held | escapes.is_leaping | last.direction.is_restart
    return select(is_a_tail & search.is_running & ~has_jumped, leaping(search.sent(move)), search)


def _still_slopes(last: Search, search: Search) -> Flag:
    """After a move that lands on the minimum, the next step is too short for a ladder to rise."""
    gradient, move = search.iterate.gradient, search.iterate.point - last.iterate.point
    return -inner(gradient, search.direction.step) > 1e-3 * inner(abs(gradient), abs(move))


def _look(task: Task, slow: Flag, flat: Flag, search: Search) -> Search:
    """Climb one ladder along the whole way so far and, if the steps are `slow`, along the next."""
    xp, iterate, direction = namespace(task.start), search.iterate, search.direction
    travelled = iterate.point - task.start
    endless = task.box.endless_part(travelled) if task.box else travelled
    directions = xp.stack([xp.where(slow, direction.step, 0), endless])
    allowance = select(flat, direction.decrement / 4, 0)
    (ahead, onward), passes = climb(task, iterate, directions, allowance)
    stretch, distant = next_stretch(ahead, direction.decrement)

    # Beside a pole, steps are so short that a whole ladder does not leave the neighbourhood.
    reaches_far = (abs(direction.step) > epsilon_of(task.start) * abs(travelled)).any()
    convex = ~search.curvature.nonconvex
    falls_ahead = reaches_far & falls_without_end(ahead, convex)
    # A search that has come to rest bends no row's curvature.
    separated = search.is_bent & is_separated(ahead, direction.decrement)
    separated &= reaches_far & convex & (~distant | falls_ahead)
    unbounded = (falls_ahead & ~separated) | falls_without_end(onward, convex)
    if task.box:  # the loss also levels off beyond a bound
        endless_slope = inner(iterate.gradient, task.box.endless_part(direction.step))
        is_open = endless_slope < inner(iterate.gradient, direction.step) / 2
        unbounded, separated = unbounded & is_open, separated & is_open

    # One row of tiny weight, one far value or a tiny penalty can hold it, unseen by the ladder.
    if task.problem.knows_resistance:
        passes += separated
        count = task.problem.resisting_rows, iterate.point, direction.step
        unbounded |= when(separated, lambda _: task.source.total(*count) == 0, separated)

    progress = search.progress._replace(
        status=select(unbounded, code_of(Status.UNBOUNDED), search.progress.status),
        slow_steps=select(convex & ~distant, search.progress.slow_steps, np.int32(0)),
    )
    search = search._replace(
        direction=direction._replace(stretch=select(stretch > 1, stretch, direction.stretch)),
        progress=progress,
        ladder_passes=search.ladder_passes + passes,
    )
    if task.problem.knows_resistance:
        return search
    return select(separated & ~unbounded & ~search.escapes.is_held, leaping(search), search)
