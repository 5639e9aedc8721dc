"""What a descent has come to: a status, or a point to try.

Where H is sound, a descent's claim stands. Otherwise the point may be a saddle, a plateau, a tail
without end, or a direction that rounding has lost. The loss along a few lines tells these apart.
"""

from typing import NamedTuple

import numpy as np

from jaxfsn._core.backend import all_finite, epsilon_of, namespace, select, when
from jaxfsn._core.bounds import masked, moved
from jaxfsn._core.types import FALSE, TRUE, Count, Flag, Mask, Vector, Vectors
from jaxfsn._fit.records import RUNNING, SUSPICIOUS, Descent, Stepper, Task, WeakDirections
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.steps.damping import sizes_of
from jaxfsn._fit.verdicts.ladder import FIRST_RUNG, Ladder, climb, find_edge, visible_change
from jaxfsn._fit.verdicts.precision import diagonal_curvature
from jaxfsn._linalg.factor import resolution
from jaxfsn._linalg.products import positive_scale

# The lines, in the order in which they are preferred for a second try. Each gives two rays.
_WEAK_AT_RANDOM, _IDLE_PART, _WEAK_PART, _IDLE_AT_RANDOM, _STEP, _POINT = range(6)
_LINES = 6
_EDGE = 1e-9  # of the first rise that was seen: low enough to be near where it begins
_DISTANT = 10  # times the decrement: a gain that Newton's step did not foresee
_REAL_CURVATURE = 1e3  # times ε², in units of the diagonal; a redundant direction has less


class Finding(NamedTuple):
    status: Count  # RUNNING if the descent is to go on
    moves: Flag  # whether it goes on from `point` or, with a status, deserves a second try there
    point: Vector
    is_on_a_plateau: Flag  # or down a tail
    passes: Count


def examine(task: Task, stepper: Stepper, descent: Descent) -> Finding:
    """For a descent that is at rest, or that has been running for suspiciously long."""
    here, step = descent.here, descent.step
    is_idle = _idle_parameters(descent)
    is_doubtful = ~step.curvature_holds
    if not task.problem.knows_resistance:
        is_doubtful |= stepper.is_doubtful(task, descent) | is_idle.any()
    is_plain = descent.claims(Status.CONVERGED) & ~is_doubtful
    is_final = ~all_finite(here.sums.value) | descent.claims(Status.STOPPED)

    def look(claim: Finding) -> Finding:
        weak = WeakDirections(here.point, here.point, here.point, 0, 0)
        if not task.problem.knows_resistance:
            weak = stepper.weak_directions(task, descent, _vectors_to_filter(descent, is_idle))
        lines = _lines(task, descent, weak, is_idle)
        rays = namespace(lines).stack([lines, -lines], 1).reshape(2 * _LINES, -1)
        ladder = climb(task, descent, rays, _stray_curvature(descent, rays, weak))
        claim = claim._replace(passes=weak.passes + ladder.rungs)
        if task.problem.knows_resistance:
            claim = _by_resistance(task, descent, rays, ladder, claim)
        else:
            claim = _by_shape(task, stepper, descent, rays, ladder, claim)
        return _downhill(task, descent, rays, ladder, claim)

    xp = namespace(here.point)
    status = select(descent.claim == SUSPICIOUS, np.int32(RUNNING), descent.claim)
    claim = Finding(status, xp.bool_(False), here.point, xp.bool_(False), xp.int32(0))
    return when(~is_plain & ~is_final, look, claim)


def _idle_parameters(at: Descent) -> Mask:
    """Those that could change by their own size and, by H, leave the loss as it is."""
    point = at.here.point
    is_idle = diagonal_curvature(
        sizes_of(point)[:, None], at.step.diagonal[:, None]
    ) <= visible_change(at, point)
    return is_idle if at.here.free is None else is_idle & at.here.free


def _random_vector(like: Vector) -> np.ndarray:
    return np.random.default_rng(0).normal(size=len(like)).astype(like.dtype)


def _vectors_to_filter(at: Descent, is_idle: Mask) -> Vectors:
    xp, point = namespace(is_idle), at.here.point
    weights = positive_scale(at.step.diagonal)
    # As long as would change the loss by its own size, if it were not weak.
    change = select(
        at.here.sums.magnitude > 0, at.here.sums.magnitude, (weights * sizes_of(point) ** 2).min()
    )
    random = _random_vector(point) * (change / weights) ** 0.5
    return masked(at.here.free, xp.where(is_idle, 0, xp.stack([point, random])))


def _lines(task: Task, at: Descent, weak: WeakDirections, is_idle: Mask) -> Vectors:
    xp, (point, _, free) = namespace(is_idle), at.here
    # A long ladder would magnify what is only the rounding of parameters that have settled.
    is_settled = abs(at.step.vector) < epsilon_of(point) ** 0.5 * abs(point)
    lines = [xp.zeros_like(point)] * _LINES
    is_regular = at.claims(Status.CONVERGED) & at.step.curvature_holds & ~at.step.factor.repaired
    lines[_STEP] = xp.where(is_settled | is_regular, 0, at.step.vector)
    if not task.problem.knows_resistance:
        lines[_STEP] = select(
            at.step.factor.indefinite & (at.claim != SUSPICIOUS), weak.downhill, lines[_STEP]
        )
        lines[_POINT] = xp.where(is_regular, 0, point / FIRST_RUNG)  # which reaches zero at once
        lines[_WEAK_AT_RANDOM] = weak.at_random / xp.maximum(
            (abs(weak.at_random) / sizes_of(point)).max(), 1
        )
        lines[_WEAK_PART] = weak.of_point
        lines[_IDLE_PART] = xp.where(is_idle, point, 0)
        random = _random_vector(point) * sizes_of(point)
        if task.box:  # away from any bound
            random = xp.where(moved(task.box, point, random) == point, -random, random)
        lines[_IDLE_AT_RANDOM] = xp.where(is_idle, random, 0)
    if task.problem.may_stop_gradients:  # a frozen parameter is idle too, and must stay
        # At a saddle itself, a unit that is switched off would pass for frozen.
        aside = point + sizes_of(point) * _random_vector(point)
        free = masked(free, task.source.total(task.problem.dependence, aside)) > 0
    return masked(free, xp.nan_to_num(xp.stack(lines), posinf=0, neginf=0))


def _is_line(line: int) -> np.ndarray:
    """Over the rays."""
    return np.arange(2 * _LINES) // 2 == line


def _stray_curvature(at: Descent, rays: Vectors, weak: WeakDirections) -> Vector:
    by_rounding = epsilon_of(rays) ** 1.5 * diagonal_curvature(rays, at.step.diagonal)
    return by_rounding + weak.curvature * _is_line(_WEAK_AT_RANDOM)


def _downhill(task: Task, at: Descent, rays: Vectors, ladder: Ladder, claim: Finding) -> Finding:
    """Go on from the lowest point seen, if there is one. That overrules all else."""
    xp, (point, sums, _) = namespace(rays), at.here
    # Scaling all parameters is no way to descend, but it finds a flat zero or all rows separated.
    gains = xp.where(_is_line(_POINT) & (ladder.lowest != 0), 0, sums.value - ladder.lowest)
    best = xp.argmax(gains + gains * (ladder.lowest == 0))
    # A descent that is under way need not be disturbed for what its next step will gain.
    is_enough = (
        (gains[best] > at.step.decrement) | (at.claim != SUSPICIOUS) | (ladder.lowest[best] == 0)
    )
    is_lower = (gains[best] > 0) & is_enough
    if task.problem.knows_resistance:
        is_lower &= claim.status != Status.UNBOUNDED.value
    lower = claim._replace(
        moves=TRUE,
        point=moved(task.box, point, ladder.lowest_at[best] * rays[best]),
    )
    endless = claim._replace(status=code_of(Status.UNBOUNDED), moves=FALSE)
    return select(ladder.is_endless.any(), endless, select(is_lower, lower, claim))


def _by_shape(
    task: Task, stepper: Stepper, at: Descent, rays: Vectors, ladder: Ladder, claim: Finding
) -> Finding:
    """The verdict at rest, if no ray leads down."""
    xp, point = namespace(rays), at.here.point
    is_at_rest = at.claims(Status.CONVERGED) | at.claims(Status.STALLED)
    rises = ladder.has_risen & ~_is_line(_POINT)

    # Level ground that reaches only one way is a plateau, a tail, or the floor of a hinge.
    is_rim = rises & ladder.is_level.reshape(-1, 2)[:, ::-1].ravel()
    rim = xp.argmax(is_rim)
    is_one_sided = is_at_rest & is_rim.any()
    if task.box:  # the ground also levels off beyond a bound
        reach = abs(rays[rim]) / sizes_of(point)
        is_open = (reach * (task.box.endless_part(-rays[rim]) != 0)).max() > reach.max() / 2
        is_one_sided &= is_open

    # A way down can be curved, or lie beyond a rim. A true minimum is found again from up there.
    is_degenerate = ~at.step.curvature_holds | stepper.may_hide_a_saddle(task, at)
    choices = xp.where(is_rim.any(), is_rim, rises & is_degenerate & ~_is_line(_STEP))
    chosen, is_lost = xp.argmax(choices), is_at_rest & _has_lost_a_direction(at, rays, ladder)
    claim = claim._replace(
        status=select(is_lost, code_of(Status.STALLED), claim.status),
        moves=is_at_rest & ~is_lost & choices.any(),
        point=moved(task.box, point, ladder.rise_at[chosen] * rays[chosen]),
    )

    def by_its_edge(claim: Finding) -> Finding:
        least_rise = xp.maximum(ladder.error[rim], _EDGE * ladder.rise[rim])
        edge = find_edge(task, at, ladder.length[rim] * rays[rim], least_rise)
        is_floor = ~edge.is_a_tail & (~edge.is_a_kink | (at.here.sums.value == 0))
        # Without convexity, a loss that levels off one way may still have a minimum elsewhere.
        is_unbounded = edge.is_a_tail & ~at.was_indefinite
        status = select(is_unbounded, code_of(Status.UNBOUNDED), code_of(Status.STALLED))
        is_gentle = (ladder.rise[rim] > 0) & (ladder.rise[rim] < at.here.sums.magnitude)
        return claim._replace(
            status=select(is_floor, claim.status, status),
            point=select(is_gentle, claim.point, edge.point),
            is_on_a_plateau=~is_floor,
            passes=claim.passes + edge.passes,
        )

    return when(is_one_sided, by_its_edge, claim)


def _has_lost_a_direction(at: Descent, rays: Vectors, ladder: Ladder) -> Flag:
    """Whether the fit depends on a direction whose curvature is real, but is below H's rounding."""
    both_ways = np.flatnonzero(_is_line(_WEAK_PART))
    curvature = (ladder.rise / ladder.rise_at**2)[both_ways].sum()
    diagonal = diagonal_curvature(rays[2 * _WEAK_PART], at.step.diagonal)
    is_real = curvature > _REAL_CURVATURE * epsilon_of(rays) ** 2 * diagonal
    return (
        is_real
        & (curvature > at.step.noise + 4 * visible_change(at, at.here.point))
        & (curvature < resolution(rays[0]) * diagonal)
    )


def _by_resistance(
    task: Task, at: Descent, rays: Vectors, ladder: Ladder, claim: Finding
) -> Finding:
    """A GLM knows which rows' losses must rise in the end, however small their weights."""
    resisting, yielding = task.source.total(task.problem.resistance, at.here.point, at.step.vector)
    # One far value makes a step so short that no other row seems to move.
    is_distant = at.here.sums.value - ladder.lowest[2 * _STEP] > _DISTANT * at.step.decrement
    is_separated = (resisting == 0) & (yielding > 0) & ~is_distant
    status = select(is_separated, code_of(Status.UNBOUNDED), claim.status)
    return claim._replace(status=status, passes=claim.passes + 1)
