"""A search that keeps going slowly one way has no minimizer ahead, or a distant one."""

import functools

import numpy as np

from jaxfsn._core.backend import all_finite, epsilon_of, namespace, select, when
from jaxfsn._core.types import Flag, Scalar
from jaxfsn._fit.ladder import Ladder, climb
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.search import RUNNING, Search, Task
from jaxfsn._fit.stepper import Stepper
from jaxfsn._linalg.products import inner

# Slow steps before a look, which costs passes. Fewer do once there is almost nothing left to gain.
_PATIENCE, _PATIENCE_WHEN_FLAT = 6, 3
_FLAT = 1e-8  # a ladder sees a penalty of about the square of this
_LEAP = 128  # Newton steps, each of which leaves 1/e of a separated row's loss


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


def look_ahead(task: Task, last: Search, search: Search) -> Search:
    """If the iterates seem to be running off, find out: end as unbounded, or jump ahead."""
    iterate, direction = search.iterate, search.direction
    flat = direction.decrement <= _flatness(task.start) * iterate.sums.magnitude
    slow = search.progress.slow_steps >= select(flat, _PATIENCE_WHEN_FLAT, _PATIENCE)
    slow = when(slow, lambda _: _still_slopes(last, search), slow)
    suspect = slow | (direction.stretch > 2) | search.ended_as(Status.STALLED)
    suspect &= all_finite(iterate.sums.value) & ~search.ended_as(Status.CONVERGED)
    suspect &= ~last.escapes.is_leaping
    return when(suspect, functools.partial(_look, task, slow, flat), search)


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
    return select(separated & ~unbounded & ~search.escapes.is_held, _leaping(search), search)


def _leaping(search: Search) -> Search:
    """Go to where the separated rows count for nothing, so that whatever else acts there shows."""
    xp, direction = namespace(search.iterate.point), search.direction
    return search._replace(
        direction=direction._replace(
            stretch=xp.full_like(direction.stretch, _LEAP)[()], is_restart=xp.bool_(True)
        ),
        progress=search.progress._replace(status=xp.int32(RUNNING)),
        escapes=search.escapes._replace(is_leaping=xp.bool_(True)),
    )


def judge_leap(stepper: Stepper, last: Search, search: Search) -> Search:
    """If the step to here was a leap, Newton's next step says what lies this far out.

    Separated rows leave it next to nothing. A penalty sends it all the way back, and the rows that
    a far value was hiding send it far on or far back. Only if it goes on does the search stay here.
    """
    xp, gradient = namespace(search.iterate.point), last.iterate.gradient
    leap = search.iterate.point - last.iterate.point
    share = inner(gradient, search.direction.step) / inner(gradient, leap)  # in the metric of H
    if stepper.solves_exactly:
        is_held, goes_on = share < -0.5, share > 0.5
    else:  # its step wanders where the loss is flat, so only a gain means anything
        promised = search.iterate.sums.value - search.direction.decrement / 2
        is_held, goes_on = xp.bool_(False), promised < last.iterate.sums.value - last.visible

    here = search.iterate
    before = here._replace(
        point=last.iterate.point, sums=here.sums._replace(value=last.iterate.sums.value)
    )
    ended = search._replace(
        iterate=before, progress=search.progress._replace(status=code_of(Status.UNBOUNDED))
    )
    sent_back = search.sent(-leap)._replace(escapes=search.escapes._replace(is_held=xp.bool_(True)))
    search = select(last.escapes.is_leaping & ~goes_on, select(is_held, sent_back, ended), search)
    return search._replace(escapes=search.escapes._replace(is_leaping=xp.bool_(False)))
