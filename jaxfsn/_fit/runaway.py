"""A search that keeps going slowly one way has no minimizer ahead, or a distant one."""

import functools

import numpy as np

from jaxfsn._core.backend import all_finite, epsilon_of, namespace, select, when
from jaxfsn._core.types import Flag, Scalar
from jaxfsn._fit.ladder import Ladder, climb
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.search import Search, Task
from jaxfsn._linalg.products import inner

# Slow steps before a look, which costs passes. Fewer do once there is almost nothing left to gain.
_PATIENCE, _PATIENCE_WHEN_FLAT = 6, 3
# A ladder sees a penalty of about the square of this. Known rows say for themselves what resists.
_FLAT, _FLAT_IF_ROWS_ARE_KNOWN = 1e-10, 1e-8


def _flatness(like: Scalar, knows_resistance: bool = False) -> float:
    """The share of the loss under which a decrement counts as almost nothing."""
    return max(_FLAT_IF_ROWS_ARE_KNOWN if knows_resistance else _FLAT, 100 * epsilon_of(like))


def falls_without_end(ladder: Ladder, convex: Flag) -> Flag:
    """Whether the loss has no minimum along this ladder, or anywhere else on that account."""
    *_, third_last, second_last, last = ladder.values
    # A rise can hide in the rounding of a huge loss, but it goes on in step with the length.
    regrows = (last > 0) & (last > 2 * abs(second_last)) & (second_last > 2 * abs(third_last))
    # Without convexity, a loss that levels off one way may still have a minimum elsewhere.
    still_falling = last < second_last - epsilon_of(ladder.values) ** 0.5 * ladder.base.magnitude
    return ladder.falls().all() & ~regrows & (convex | still_falling | (last == -np.inf))


def is_separated(ladder: Ladder, decrement: Scalar, knows_resistance: bool = False) -> Flag:
    """Whether a few rows are being fitted ever better, while all the others have settled.

    The rest of such a step is an error about as small as those rows' loss, and a long ladder
    would magnify it. So the loss need only keep from rising on the first rungs.
    """
    flatness = _flatness(ladder.values, knows_resistance)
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
    flatness = _flatness(task.start, task.problem.knows_resistance)
    flat = direction.decrement <= flatness * iterate.sums.magnitude
    slow = search.progress.slow_steps >= select(flat, _PATIENCE_WHEN_FLAT, _PATIENCE)
    slow = when(slow, lambda _: _still_slopes(last, search), slow)
    suspect = slow | (direction.stretch > 2) | search.ended_as(Status.STALLED)
    suspect &= all_finite(iterate.sums.value) & ~search.ended_as(Status.CONVERGED)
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

    # A search that has come to rest bends no row's curvature.
    separated = search.is_bent & is_separated(
        ahead, direction.decrement, task.problem.knows_resistance
    )
    if task.problem.knows_resistance:  # one row of tiny weight can hold it, unseen by the ladder
        passes += separated
        count = task.problem.resisting_rows, iterate.point, direction.step
        separated = when(separated, lambda _: task.source.total(*count) == 0, separated)
    convex = ~search.curvature.nonconvex
    # Beside a pole, steps are so short that a whole ladder does not leave the neighbourhood.
    reaches_far = (abs(direction.step) > epsilon_of(task.start) * abs(travelled)).any()
    unbounded = (reaches_far & falls_without_end(ahead, convex)) | falls_without_end(onward, convex)
    unbounded |= separated & reaches_far & convex & ~distant
    if task.box:  # the loss also levels off beyond a bound
        endless_slope = inner(iterate.gradient, task.box.endless_part(direction.step))
        unbounded &= endless_slope < inner(iterate.gradient, direction.step) / 2

    progress = search.progress._replace(
        status=select(unbounded, code_of(Status.UNBOUNDED), search.progress.status),
        slow_steps=select(convex & ~distant, search.progress.slow_steps, np.int32(0)),
    )
    return search._replace(
        direction=direction._replace(stretch=select(stretch > 1, stretch, direction.stretch)),
        progress=progress,
        ladder_passes=search.ladder_passes + passes,
    )
