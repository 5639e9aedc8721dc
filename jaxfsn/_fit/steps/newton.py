"""Newton's steps, from a Hessian in every pass or from one that is kept while it serves."""

import dataclasses
from typing import Any, NamedTuple

from jaxfsn._core.backend import (
    all_finite,
    epsilon_of,
    is_coarse,
    map_rows,
    namespace,
    select,
    when,
)
from jaxfsn._core.bounds import masked
from jaxfsn._core.types import FALSE, TRUE, Flag, Scalar, Vector, Vectors
from jaxfsn._fit.loss.problem import BEND_LIMIT, Sums
from jaxfsn._fit.records import Descent, Iterate, Step, Stepper, Task, Trial, WeakDirections
from jaxfsn._fit.steps.damping import Damping, damped_step, sizes_of
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import DenseFactor, DiagonalFactor, resolution
from jaxfsn._linalg.products import inner

CHEAP_HESSIAN = 16  # up to this many parameters, a Hessian adds little to a pass
VANISHED = 1e-2  # of a parameter's curvature before a step
_ROUGH_INFLATION = 1e5  # the most ill-conditioning that a six-digit Hessian can precondition
_REUSE_RATIO = 0.1  # a Hessian is kept while each step cuts the decrement by this much
_DOUBTFUL = 0.03  # the share of H's least eigenvalue that may be rounding, without a look


def dense_stepper(parameters: int) -> Stepper:
    return Newton() if parameters <= CHEAP_HESSIAN else ReusingNewton()


def identity_factor(like: Vector) -> DenseFactor:
    xp = namespace(like)
    return DenseFactor(Dense.identity(like).array, xp.zeros_like(like), xp.bool_(False))


@dataclasses.dataclass(frozen=True)
class Newton:
    """Computes the Hessian in every pass."""

    is_dense = uses_guess = converges_quadratically = True

    def blank(self, task: Task) -> tuple[Sums, Step]:
        start = task.start
        sums = task.problem.blank(start)._replace(hessian=Dense.identity(start))
        return sums, Step.none(start, identity_factor(start), Damping.none(start))

    def measure(self, task: Task, point: Vector, last: Descent) -> Sums:
        return task.source.total(task.problem.sums_and_hessian, point, point - last.here.point)

    def choose(self, task: Task, here: Iterate, trial: Trial, last: Step) -> Step:
        step = compared(damped_step(task, here, here.sums.hessian, trial, last), trial, last)
        return _stretched(here, trial, last, step) if task.problem.has_rows else step

    def is_a_fling(self, step: Step, there: Iterate, gain: Scalar) -> Flag:
        """Negative curvature has no length of its own, and can lead far out onto a plateau."""
        if there.sums.hessian is None:  # this pass had none
            return FALSE
        has_vanished = abs(there.sums.hessian.diagonal()) < VANISHED * abs(step.diagonal)
        return has_vanished.all() & step.factor.indefinite

    def idleness(self, step: Step) -> int:
        return 1

    def may_hide_a_saddle(self, task: Task, at: Descent) -> Flag:
        return at.step.factor.indefinite

    def is_doubtful(self, task: Task, at: Descent) -> Flag:
        is_weak = _inflation(at.step) * resolution(task.start) > _DOUBTFUL
        return is_weak | at.step.factor.repaired | self.may_hide_a_saddle(task, at)

    def weak_directions(self, task: Task, at: Descent, vectors: Vectors) -> WeakDirections:
        """Inverse iteration magnifies them, and a projection restores their lengths."""
        xp, weights, factor = namespace(vectors), abs(at.step.diagonal), at.step.factor

        def weak_part(vector: Vector) -> Vector:
            weak = xp.where(
                vectors[1] != 0, factor.solve(weights * factor.solve(weights * vector)), 0
            )
            if is_coarse(epsilon_of(weak)):  # a product keeps the digits that H itself has lost
                image = task.source.total(task.problem.hessian_times, at.here.point, weak)
                weak -= xp.where(vectors[1] != 0, factor.solve(masked(at.here.free, image)), 0)
            weak /= abs(weak).max()
            return weak * (inner(weights * weak, vector) / inner(weights * weak, weak))

        of_point, at_random = map_rows(weak_part, vectors)
        downhill = factor.whitener[0] if isinstance(factor, DenseFactor) else at_random
        downhill = downhill / (abs(downhill) / sizes_of(at.here.point)).max()
        return WeakDirections(of_point, at_random, downhill, weights.dtype.type(0), xp.int32(0))


def _inflation(step: Step) -> Scalar:
    """About 1 over the least eigenvalue of H, scaled to a unit diagonal."""
    return (step.variances * abs(step.diagonal)).max()


def compared(step: Step, trial: Trial, last: Step) -> Step:
    """With whether H has held. The variances show a change along even its weakest direction."""
    are_alike = (abs(step.variances - last.variances) <= BEND_LIMIT * step.variances).all()
    return step._replace(curvature_holds=are_alike & trial.is_accepted & ~trial.is_start)


def _stretched(here: Iterate, trial: Trial, last: Step, step: Step) -> Step:
    """Fit the step to a curvature that goes on growing, or fading, as along the last move.

    If it grows by exp(k) over Newton's step, the slope is zero at log(1 + k) / k of that step.
    """
    xp, later = namespace(here.point), here.sums.curvature
    earlier = trial.slope**2 / last.decrement
    growth = xp.maximum(-inner(trial.move, here.gradient) / later * xp.log(later / earlier), -0.99)
    stretch = xp.clip(xp.log1p(growth) / growth, 0.5, 2)
    # Near the end, only a full step settles every direction.
    applies = (step.decrement > 1e-3 * here.sums.magnitude) & (step.memory.level == 0)
    applies &= trial.is_accepted & ~trial.is_start & all_finite(stretch)
    return step._replace(vector=select(applies, stretch * step.vector, step.vector))


class _Memory(NamedTuple):
    damping: Damping
    hessian: Any
    anchor: Vector  # where it was computed
    is_sampled: Flag  # whether it is the filter's, and not from all rows


@dataclasses.dataclass(frozen=True)
class ReusingNewton(Newton):
    """Computes a Hessian only when the last one has stopped serving."""

    def blank(self, task: Task) -> tuple[Sums, Step]:
        start, xp = task.start, namespace(task.start)
        memory = _Memory(Damping.none(start), Dense.identity(start), start, xp.bool_(False))
        return Sums.zero(start), Step.none(start, identity_factor(start), memory)

    def measure(self, task: Task, point: Vector, last: Descent) -> Sums:
        anchor = select(last.is_start, point, last.step.memory.anchor)
        return task.source.total(task.problem.sums, point, point - anchor)

    def choose(self, task: Task, here: Iterate, trial: Trial, last: Step) -> Step:
        memory, vector = last.memory, -last.factor.solve(here.gradient)
        decrement, noise = -inner(vector, here.gradient), task.problem.noise(here.sums)
        holds = (here.sums.bent_rows == 0) & ~memory.is_sampled & trial.is_accepted
        holds &= ~trial.is_start
        reused = last._replace(
            vector=vector,
            decrement=decrement,
            curvature_holds=holds,
            noise=noise,
            passes=0 * last.passes,
            memory=memory._replace(damping=memory.damping._replace(promise=decrement / 2)),
        )

        is_done = holds & (decrement <= task.tolerance * noise)
        is_slow = ~(decrement < _REUSE_RATIO * last.decrement)
        is_unconfirmed = ~holds & (decrement <= noise)
        is_stale = ~is_done & (is_slow | is_unconfirmed)
        is_stale |= trial.is_start | ~trial.is_accepted | ~last.is_full | last.factor.indefinite
        is_stale |= task.box is not None  # a factor holds for only one set of free coordinates

        def refresh(_: Step) -> Step:
            return _refreshed(task, here, trial, last)._replace(curvature_holds=holds)

        return when(is_stale, refresh, reused)


class BorderedNewton(ReusingNewton):
    """For a Hessian that is `Bordered`, and so never held as one matrix."""

    uses_guess = False

    def blank(self, task: Task) -> tuple[Sums, Step]:
        sums = Sums.zero(task.start)
        identity = DiagonalFactor(sums.gradient + 1, sums.gradient, FALSE)
        memory = _Memory(Damping.none(task.start), None, task.start, FALSE)
        return sums, Step.none(task.start, identity, memory)


def _refreshed(task: Task, here: Iterate, trial: Trial, last: Step) -> Step:
    """By the cheapest Hessian that will do: the last, the filter's, a rough one, the exact one."""
    xp, problem, memory = namespace(task.start), task.problem, last.memory
    is_known = (memory.anchor == here.point).all() & ~trial.is_start & ~memory.is_sampled
    hessian, is_sampled = memory.hessian, xp.bool_(False)
    if guess := task.guess:
        is_sampled = trial.is_start & (here.point == guess.point).all()
        hessian = select(is_sampled, guess.hessian.scaled(here.sums.rows), hessian)
    is_new = ~is_known & ~is_sampled

    # What an old Hessian's step came to is no reason to damp a new one's.
    was_old = (last.passes == 0) & last.is_full
    trial = select(was_old, trial._replace(is_accepted=TRUE, gain=memory.damping.promise), trial)

    def step_by(hessian: Any, passes: Any) -> Step:
        step = damped_step(task, here, hessian, trial, last._replace(memory=memory.damping))
        new = _Memory(step.memory, hessian, here.point, is_sampled)
        return step._replace(memory=new, passes=xp.int32(passes))

    step = step_by(
        when(is_new, lambda _: task.source.total(problem.rough_hessian, here.point), hessian),
        is_new,
    )
    if not problem.has_rough_hessian:
        return step
    is_too_rough = is_new & (step.factor.repaired | ~(_inflation(step) < _ROUGH_INFLATION))
    return when(
        is_too_rough, lambda _: step_by(task.source.total(problem.hessian, here.point), 2), step
    )
