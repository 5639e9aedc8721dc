"""What a descent has come to: a status, or a point to try.

Where H is sound, a descent's claim stands. Otherwise the point may be a saddle, a plateau, a tail
without end, or a direction that rounding has lost. The loss along a few rays tells these apart.
"""

from typing import NamedTuple

import numpy as np

from jaxfsn._core.backend import all_finite, epsilon_of, namespace, select, when
from jaxfsn._core.bounds import masked, moved
from jaxfsn._core.types import FALSE, TRUE, Count, Flag, Vector, Vectors
from jaxfsn._fit.records import RUNNING, SUSPICIOUS, Descent, Stepper, Task
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.steps.damping import sizes_of
from jaxfsn._fit.verdicts.ladder import CLEAR, Ladder, climb, find_edge, high_rise, visible_change
from jaxfsn._fit.verdicts.precision import diagonal_curvature, exact_fit
from jaxfsn._fit.verdicts.rays import Line, idle_parameters, opposite, rays_from
from jaxfsn._linalg.factor import resolution

_EDGE = 1e-9  # of the first rise that was seen: low enough to be near where it begins
_MARGIN = 16  # by which a ladder's error is overstated, at least
_NEARBY = 16  # times a ray; a rise that begins farther out is no way round a saddle
_DISTANT = 10  # times the decrement: a gain that Newton's step did not foresee


class Finding(NamedTuple):
    status: Count  # here; RUNNING if the descent is not at rest
    moves: Flag  # whether `point` should be tried
    point: Vector
    is_on_a_plateau: Flag  # or down a tail
    passes: Count


def examine(task: Task, stepper: Stepper, at: Descent) -> Finding:
    """For a descent that is at rest, or that looks suspicious."""

    def look(claim: Finding) -> Finding:
        rays, diagonal, stray_curvature, passes = rays_from(task, stepper, at)
        ladder = climb(task, at, rays, diagonal, stray_curvature)
        claim = claim._replace(passes=passes + ladder.rungs)
        if task.problem.knows_resistance:
            finding = _by_resistance(task, at, ladder, claim)
            is_separated = finding.status == Status.UNBOUNDED.value
            return select(is_separated, finding, _downhill(task, at, rays, ladder, finding))
        return _downhill(task, at, rays, ladder, _by_shape(task, stepper, at, rays, ladder, claim))

    return when(needs_a_look(task, stepper, at), look, as_claimed(at))


def as_claimed(at: Descent) -> Finding:
    xp, point = namespace(at.here.point), at.here.point
    status = select(at.claim == SUSPICIOUS, np.int32(RUNNING), at.claim)
    return Finding(status, xp.bool_(False), point, xp.bool_(False), xp.int32(0))


def needs_a_look(task: Task, stepper: Stepper, at: Descent) -> Flag:
    is_doubtful = ~at.step.curvature_holds
    if not task.problem.knows_resistance:
        is_doubtful &= ~at.step.factor.repaired  # which the stepper judges
        is_doubtful |= stepper.is_doubtful(task, at) | idle_parameters(at).any()
    is_final = ~all_finite(at.here.sums.value) | at.claims(Status.STOPPED)
    return (is_doubtful | ~at.claims(Status.CONVERGED)) & ~is_final


def _downhill(task: Task, at: Descent, rays: Vectors, ladder: Ladder, claim: Finding) -> Finding:
    """The lowest point seen, if there is one, is the one to try."""
    xp, (point, sums, _) = namespace(rays), at.here
    # Scaling all parameters is no way to descend, but it finds a flat zero or all rows separated.
    is_zero = ladder.lowest == 0
    gains = xp.where(Line.POINT.rays & ~is_zero, 0, sums.value - ladder.lowest)
    # A descent that is under way need not be disturbed for what its next step will gain.
    gains *= is_zero | (gains > at.step.decrement) | (at.claim != SUSPICIOUS)
    # Nor is a trifle worth more than a second try.
    gains *= ~claim.moves | (gains > at.precision.small)
    best = xp.argmax(gains * (1 + is_zero))
    lower = claim._replace(
        moves=TRUE, point=moved(task.box, point, ladder.lowest_at[best] * rays[best])
    )
    endless = claim._replace(status=code_of(Status.UNBOUNDED), moves=FALSE)
    return select(ladder.is_endless.any(), endless, select(gains[best] > 0, lower, claim))


def _by_shape(
    task: Task, stepper: Stepper, at: Descent, rays: Vectors, ladder: Ladder, claim: Finding
) -> Finding:
    """The verdict at rest, and a point a little way up from which to try again.

    A way down can be curved, or lie beyond a rim. A true minimum is found again from up there.
    """
    xp, is_at_rest = namespace(rays), at.claims(Status.CONVERGED) | at.claims(Status.STALLED)
    # Scaling all parameters says something only where that has taken the loss to zero.
    rises = ladder.has_risen & (~Line.POINT.rays | (at.here.sums.value == 0)) & is_at_rest
    # Level ground that reaches only one way is a plateau, a tail, or the floor of a hinge.
    is_accurate = ladder.error <= high_rise(at) + epsilon_of(rays) * ladder.change
    is_rim = rises & opposite(ladder.is_level) & is_accurate
    is_a_way_up = rises & ~(Line.STEP.rays | Line.POINT.rays) & (ladder.rise_at <= _NEARBY)
    is_a_way_up &= at.step.decrement <= at.precision.slack
    # Along a true parabola there is no saddle, unless H cannot be relied on to show one.
    worth = 2 * ladder.is_steeper_than_a_parabola + stepper.may_hide_a_saddle(task, at)
    preference = xp.where(is_rim, 4, is_a_way_up * worth)
    best, is_lost = xp.argmax(preference), is_at_rest & _has_lost_a_direction(at, rays, ladder)
    is_lost |= is_at_rest & ~is_rim.any() & _has_strayed(task, at, ladder)
    claim = claim._replace(
        status=select(is_lost, code_of(Status.STALLED), claim.status),
        moves=(preference[best] > 0) & ~is_lost,
        point=moved(task.box, at.here.point, ladder.rise_at[best] * rays[best]),
    )

    is_one_sided = is_rim[best]
    if task.box:  # the ground also levels off beyond a bound
        reach = abs(rays[best]) / sizes_of(at.here.point)
        is_one_sided &= (reach * (task.box.endless_part(-rays[best]) != 0)).max() > reach.max() / 2
    return when(is_one_sided, lambda claim: _by_edge(task, at, rays, ladder, best, claim), claim)


def _by_edge(
    task: Task, at: Descent, rays: Vectors, ladder: Ladder, rim: Count, claim: Finding
) -> Finding:
    """Of all level ground with a rim on one side, only a floor is a minimum."""
    xp, sums, rise = namespace(rays), at.here.sums, ladder.rise[rim]
    error = ladder.error[rim] * (ladder.rise_at[rim] / ladder.length[rim]) ** 2
    error = xp.maximum(error, visible_change(at)) / _MARGIN
    least_rise = xp.maximum(error, max(_EDGE, 8 * epsilon_of(rays)) * rise)
    edge = find_edge(task, at, ladder.length[rim] * rays[rim], least_rise)
    is_floor = ~edge.is_a_tail & (~edge.is_a_kink | (sums.value == 0))
    # A loss of a normalized vector is level along it, all the way to its pole at zero.
    is_weak = xp.asarray(Line.WEAK_AT_RANDOM.rays | Line.WEAK_PART.rays | Line.STEP.rays)[rim]
    is_scale_free = edge.is_a_pole & is_weak & (sums.value != 0)
    is_floor |= is_scale_free
    # Without convexity, a loss that levels off one way may still have a minimum elsewhere.
    is_unbounded = edge.is_a_tail & ~at.was_indefinite
    status = select(is_unbounded, code_of(Status.UNBOUNDED), code_of(Status.STALLED))
    return claim._replace(
        status=select(is_floor, claim.status, status),
        moves=claim.moves & ~is_scale_free,
        point=select((rise > 0) & (rise < sums.magnitude), claim.point, edge.point),
        is_on_a_plateau=~is_floor,
        passes=claim.passes + edge.passes,
    )


def _has_lost_a_direction(at: Descent, rays: Vectors, ladder: Ladder) -> Flag:
    """Whether the loss has a curvature that is real, and yet below the rounding of H.

    H then cannot tell it from a redundant direction, and may hide others that are weaker still.
    """
    share = ladder.curvature / (abs(at.step.diagonal) * rays * rays).max(1)
    is_unresolved = share < resolution(at.here.point)
    is_weak = Line.WEAK_AT_RANDOM.rays | Line.WEAK_PART.rays
    # A straight ray leaves a curved floor, and so shows more curvature than there is along that.
    may_be_a_floor = Line.WEAK_PART.rays & (share < CLEAR * resolution(at.here.point))
    is_a_valley = at.step.factor.repaired & may_be_a_floor.any()
    is_a_valley &= _is_far_along(at, rays, ladder)
    return (is_weak & is_unresolved & ladder.is_a_parabola).any() | is_a_valley


def _has_strayed(task: Task, at: Descent, ladder: Ladder) -> Flag:
    """Whether a parameter has moved to where it has no effect, too far out for any rim to show."""
    is_stray = masked(at.here.free, (at.step.diagonal == 0) & (at.here.point != task.start))
    is_level = ((ladder.rise == 0) | ~Line.IDLE_AT_RANDOM.rays).all()
    is_inside = TRUE if at.here.free is None else at.here.free.all()  # or a bound may explain it
    return is_stray.any() & is_level & is_inside & (at.here.sums.value != 0)


def _is_far_along(at: Descent, rays: Vectors, ladder: Ladder) -> Flag:
    """A valley that curves shows no parabola. But only a real slope can have led far along it."""
    (point, sums, _), floor, line = at.here, at.precision.floor, 2 * Line.WEAK_PART
    both_ways = slice(line, line + 2)
    hidden = resolution(point) * diagonal_curvature(rays[line], at.step.diagonal)
    # The loss's size may be mostly a constant, which its noise is not.
    matters = namespace(point).minimum(sums.magnitude, _MARGIN * at.step.noise)
    is_far = hidden > matters + _MARGIN * floor
    # A straight, level floor is a redundancy, which matters only if it rounds the noise away.
    is_redundant = ladder.is_level[both_ways].all()
    is_redundant &= (floor < at.step.noise) | (sums.magnitude < floor)
    # So is a curved floor on which the fit is exact. A heavy term only makes a fit seem exact.
    is_exact = sums.magnitude <= exact_fit(point - rays[line], at.step.diagonal)
    is_exact &= ladder.is_steeper_than_a_parabola[both_ways].all()
    return is_far & ~is_redundant & ~is_exact


def _by_resistance(task: Task, at: Descent, ladder: Ladder, claim: Finding) -> Finding:
    """A GLM knows which rows' losses must rise in the end, however small their weights."""
    resisting, moving = task.source.total(task.problem.resistance, at.here.point, at.step.vector)
    # One far value makes a step so short that no other row seems to move.
    is_distant = at.here.sums.value - ladder.lowest.min() > _DISTANT * at.step.decrement
    is_separated = (resisting == 0) & (moving > 0) & ~is_distant
    status = select(is_separated, code_of(Status.UNBOUNDED), claim.status)
    return claim._replace(status=status, passes=claim.passes + 1)
