"""A zero gradient where some direction is flat may be a minimum, a saddle or a plateau."""

import numpy as np
from jax import Array

from jaxfsn._core.backend import namespace, select, when
from jaxfsn._core.bounds import masked
from jaxfsn._core.types import Count, Flag, Mask, Scalar, Vectors
from jaxfsn._fit.damping import NO_CURVATURE
from jaxfsn._fit.ladder import RUNGS, losses_along
from jaxfsn._fit.plateaus import may_try_again, trying_again
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.search import RUNNING, Direction, Search, Task
from jaxfsn._fit.stepper import Settings, Stepper
from jaxfsn._linalg.probes import random_signs
from jaxfsn._linalg.products import inner

_WHOLE_WAY = 10  # the rung whose length is 1
_LENGTHS = 4.0 ** (np.arange(RUNGS) - _WHOLE_WAY)  # times the parameters' own size
_RESTART_RISE = 0.03  # of the loss, at most; from higher up the search may find another valley
_STEEPER_THAN_A_PARABOLA = 40  # from one rung to the next; a parabola grows 16-fold, a cubic 64


def hidden_parameters(search: Search) -> Mask:
    """The parameters so large that rounding hides their rows, as it does separated ones."""
    point, sums = search.iterate[:2]
    least = namespace(point).minimum(search.visible, NO_CURVATURE * sums.magnitude)
    return (abs(search.curvature.diagonal) * point**2 <= least) & (abs(point) > 1)


def _may_be_at_a_saddle(task: Task, stepper: Stepper, search: Search) -> Flag:
    xp, curvature, direction = namespace(search.iterate.point), search.curvature, search.direction
    ended = search.ended_as(Status.CONVERGED) | search.ended_as(Status.STALLED)
    # The shift that mends a zero on the diagonal can be so large as to hide any slope.
    promised = xp.fmax(direction.decrement, -inner(search.iterate.gradient, direction.step))
    stuck = search.is_running & curvature.factor.indefinite & (promised <= search.visible)
    degenerate = curvature.factor.repaired | stepper.may_hide_a_saddle(task, search)
    return (ended | stuck) & (degenerate | hidden_parameters(search).any())


def _directions_to_try(task: Task, stepper: Stepper, search: Search) -> Vectors:
    """Flat directions both ways, each as long as the parameters. The last leads towards zero."""
    xp, point, curvature = namespace(task.start), search.iterate.point, search.curvature
    flat, free = stepper.flat_directions(task, search), search.iterate.free
    inward = xp.where(hidden_parameters(search), point, flat.point_along_them)
    directions, inward = masked(free, flat.directions), masked(free, inward)
    if task.problem.may_stop_gradients:  # a frozen parameter is flat too, and must stay
        # At the saddle itself, a unit that is switched off would pass for frozen.
        aside = point + xp.maximum(abs(point), 1) * random_signs(0, 1, point)[0]
        movable = task.source.total(task.problem.dependence, aside) > 0
        directions, inward = masked(movable, directions), masked(movable, inward)

    # At a saddle, a parameter that has only rounding or the last step's error in it is zero.
    zero = abs(curvature.diagonal) * point**2 <= search.visible
    zero &= curvature.factor.indefinite | curvature.fading
    sizes = xp.where((point == 0) | zero, xp.maximum(abs(point), 1), abs(point))
    relative = directions / sizes

    # Parameters with no curvature swamp a direction, so try two without those, or the largest part.
    idle = abs(curvature.diagonal) * sizes**2 <= NO_CURVATURE * search.iterate.sums.magnitude
    largest = xp.arange(len(point)) == abs(relative[:2]).argmax(1, keepdims=True)
    trimmed = xp.where(idle | (largest & ~idle.any()), 0, relative[:2])
    relative = xp.concatenate([trimmed, relative])

    reach = abs(relative).max(1, keepdims=True)
    directions = relative * (sizes / xp.where(reach > 0, reach, 1))
    return xp.concatenate([directions, -directions, -inward[None]])


def way_down(rises: Array) -> tuple[Count, Count]:
    """The direction and the nearest rung with half of the best gain. The lowest may saturate."""
    xp = namespace(rises)
    best = xp.argmin(rises.min(1))
    return best, xp.argmax(rises[best] <= rises.min() / 2)


def way_up(rises: Array, least: Scalar, most: Scalar, nonconvex: Flag) -> tuple[Count, Count, Flag]:
    """A direction and a rung to start again from, and whether there is one.

    A way down can be curved, as from a mixture whose parts coincide, so that the loss rises along
    every straight line. It then rises more slowly than a parabola at first, and faster later.
    """
    xp = namespace(rises)
    gentle = (rises > least) & (rises < most)
    of_higher_order = gentle[:, :-1] & (rises[:, 1:] > _STEEPER_THAN_A_PARABOLA * rises[:, :-1])
    gentle &= nonconvex | of_higher_order.any()
    first = xp.argmax(gentle.any(1))
    return first, xp.argmax(xp.where(gentle[first], rises[first], 0)), gentle.any()


def leave_saddle(task: Task, settings: Settings, search: Search) -> Search:
    """If the search has come to rest where some direction is flat, look along it."""
    xp, sums, visible = namespace(task.start), search.iterate.sums, search.visible

    def look(search: Search) -> Search:
        directions = _directions_to_try(task, settings.stepper, search)
        return when(directions.any(), lambda search: leave(directions, search), search)

    def leave(directions: Vectors, search: Search) -> Search:
        values = losses_along(task, search.iterate.point, directions, _LENGTHS)
        rises = xp.nan_to_num(values, nan=np.inf) - sums.value
        falls = rises.min() < -visible - 2 * xp.nan_to_num(search.direction.decrement)
        falls &= sums.value < search.escapes.last_value - visible / 2  # or the last led nowhere
        # One restart is enough, as a true minimum is found again.
        most = _RESTART_RISE * sums.magnitude
        *uphill, can_restart = way_up(rises[:-1], visible, most, search.curvature.nonconvex)
        restarts = can_restart & ~falls & ~search.escapes.has_restarted

        which, rung = select(restarts, tuple(uphill), way_down(rises))
        step = xp.asarray(_LENGTHS, values.dtype)[rung] * directions[which]
        exhausted = search.progress.steps > settings.max_steps
        onward = search._replace(
            direction=Direction.along(step, abs(rises[which, rung]))._replace(is_restart=restarts),
            progress=search.progress._replace(
                status=select(exhausted, code_of(Status.OUT_OF_BUDGET), np.int32(RUNNING)),
                idle_steps=xp.int32(0),
            ),
            escapes=search.escapes._replace(
                last_value=select(restarts, search.escapes.last_value, sums.value),
                has_restarted=search.escapes.has_restarted | restarts,
            ),
        )
        # If the loss is flat here and not at zero, this may be the far side of separated rows.
        is_one_sided = (rises[-1, _WHOLE_WAY] > visible) & (rises[-1, _WHOLE_WAY - 2] < visible)
        retries = is_one_sided & ~falls & ~search.curvature.nonconvex & may_try_again(search)
        again = trying_again(search, directions[-1])
        search = select(retries, again, select(falls | restarts, onward, search))
        return search._replace(ladder_passes=search.ladder_passes + 1)

    return when(_may_be_at_a_saddle(task, settings.stepper, search), look, search)
