"""Steps for many parameters: each is a run of preconditioned L-BFGS."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxfsn._core.backend import (
    all_finite,
    epsilon_of,
    is_coarse,
    is_power_of_two,
    loop_for,
    namespace,
    select,
    when,
)
from jaxfsn._core.bounds import masked
from jaxfsn._core.pytrees import Shape
from jaxfsn._core.types import FALSE, TRUE, Count, Flag, LinearMap, Mask, Scalar, Vector, Vectors
from jaxfsn._fit.loss.problem import Sums
from jaxfsn._fit.records import SUSPICIOUS, Descent, Iterate, Step, Task, Trial, WeakDirections
from jaxfsn._fit.steps import eigenbasis, lbfgs
from jaxfsn._fit.steps.preconditioner import FitPreconditioner, ProbedDiagonal
from jaxfsn._fit.verdicts.precision import exact_fit, rounding_floor
from jaxfsn._linalg.cg import conjugate_gradient
from jaxfsn._linalg.factor import DiagonalFactor
from jaxfsn._linalg.products import inner, positive_scale, restricted_map

FIRST_RUN, LONGEST_RUN = 4, 64  # iterations; between those, each run triples the total
_FAR = 3e-3  # of the loss, still to be gained; until then the curvature goes on changing
_SLOW = 12  # iterations, after which a better preconditioner is worth a second or so
_SETTLED_RUN = 12  # Newton steps, which go as far down a tail
_PRODUCTS = 6  # in each round of the search for a weak direction
_PUREST = 1e-18  # a quotient below which its own rounding may have hidden some curvature
_PURER = 100  # times less curvature, without which a round is the last
_POLISH, _POLISH_WITHIN = 1e-4, 200  # of the tolerance, and iterations, where they cost little
_MISJUDGED = 100  # how far the preconditioner may understate a curvature; or d times, if more


class _Memory(NamedTuple):
    run: lbfgs.Run
    preconditioner: FitPreconditioner
    least_noise: Scalar  # a lower bound on tr(H⁻¹V), if one has been measured
    runs: Count


@dataclasses.dataclass(frozen=True)
class QuasiNewton:
    shapes: tuple[Shape, ...]
    cheap_iterations: int  # which cost so little that they may go beyond the tolerance

    is_dense = uses_guess = converges_quadratically = False

    def blank(self, task: Task) -> tuple[Sums, Step]:
        start, sums = task.start, Sums.zero(task.start)
        kind: type[FitPreconditioner] = ProbedDiagonal
        if task.problem.has_rows and eigenbasis.suits(self.shapes):
            kind = eigenbasis.Eigenbasis
        run = lbfgs.Run.blank(start)
        memory = _Memory(run, kind.blank(self.shapes, start), sums.value, run.iterations)
        return sums, Step.none(
            start, DiagonalFactor(sums.gradient + 1, sums.gradient, FALSE), memory
        )

    def measure(self, task: Task, point: Vector, last: Descent) -> Sums:
        return task.source.total(task.problem.sums, point, point - last.here.point)

    def choose(self, task: Task, here: Iterate, trial: Trial, last: Step) -> Step:
        xp, step = namespace(task.start), self._prepared(task, here, trial, last)
        run, preconditioner, least_noise, runs = step.memory
        noise = xp.maximum(task.problem.noise(here.sums), least_noise)
        noise = select(noise > 0, noise, last.noise)  # a run that did not move shows none
        polishes = run.iterations < min(self.cheap_iterations, _POLISH_WITHIN)
        polishes &= task.problem.has_rows and not is_coarse(epsilon_of(task.start))
        run, settled = _run(
            task, here, step, task.tolerance * noise * select(polishes, _POLISH, 1) / 4
        )

        # At a kink nothing is gained either, but the gradient stays large.
        least = inner(here.gradient, preconditioner.solve(here.gradient))
        least /= max(len(task.start), _MISJUDGED)
        return step._replace(
            vector=run.point - here.point,
            decrement=xp.maximum(2 * (xp.maximum(run.gain, 0) + run.gain_left), least),
            is_full=settled | (here.sums.magnitude <= exact_fit(here.point, step.diagonal)),
            curvature_holds=(here.sums.bent_rows == 0) & trial.is_accepted & ~trial.is_start,
            noise=noise,
            passes=run.passes,
            memory=step.memory._replace(run=run, runs=runs + 1),
        )

    def _prepared(self, task: Task, here: Iterate, trial: Trial, last: Step) -> Step:
        """With a new preconditioner, and a measure of the noise, if either is due."""
        # Its pairs describe another place, and would only lead back along a jump.
        blank = last.memory._replace(run=lbfgs.Run.blank(here.point), runs=0 * last.memory.runs)
        step = last._replace(
            memory=select(trial.is_start, blank, last.memory), passes=0 * last.passes
        )
        sums, (run, preconditioner, least_noise, runs) = here.sums, step.memory
        left = run.inverse.scale * inner(here.gradient, preconditioner.solve(here.gradient))
        is_far, is_bent = left > _FAR * sums.magnitude, sums.bent_rows > 0

        is_overdue = is_bent & (run.iterations >= 3 * _SLOW)
        if not task.problem.has_rows:  # one row seldom shows a bend
            is_overdue |= (runs >= 4) & is_power_of_two(runs)
        has_changed = is_far & (is_bent | (run.gains.rate == 0))
        has_lost_a_stiff_term = last.decrement > 10 * sums.magnitude
        # A parameter may have run off to where its rows vanish, which only the diagonal shows.
        may_have_run_off = last.is_full & is_bent
        is_stale = trial.is_start | has_changed | has_lost_a_stiff_term | may_have_run_off
        is_stale = (is_stale | (is_overdue & ~last.is_full)) & all_finite(sums.value)
        step = when(is_stale, functools.partial(_refreshed, task, here), step)
        if not task.problem.has_rows:
            return step
        # Far from the minimum, gradients are much noisier than at it.
        is_worthwhile = ~(last.is_full | trial.is_start | is_far) & all_finite(sums.value)
        is_worthwhile &= run.iterations >= self.cheap_iterations
        is_unknown = is_stale | (least_noise == 0)
        return when(is_worthwhile & is_unknown, functools.partial(_with_noise, task, here), step)

    def is_a_fling(self, step: Step, there: Iterate, gain: Scalar) -> Flag:
        return FALSE

    def idleness(self, step: Step) -> Count:
        """A run that was cut off may still be gaining by its slopes."""
        return select(step.is_full, np.int32(_SETTLED_RUN), np.int32(1))

    def is_doubtful(self, task: Task, at: Descent) -> Flag:
        return TRUE

    def may_hide_a_saddle(self, task: Task, at: Descent) -> Flag:
        return FALSE

    def weak_directions(self, task: Task, at: Descent, vectors: Vectors) -> WeakDirections:
        """Solving Hx = Hv by conjugate gradients finds all of v but its weakest directions.

        They soon meet any negative curvature, too. Only the random vector is filtered.
        """
        xp, (point, _, free) = namespace(vectors), at.here
        times, weights = _hessian(task, point, free), positive_scale(at.step.diagonal)
        precondition = restricted_map(at.step.memory.preconditioner.solve, free)
        # One direction is about 1/√d of a random vector, and must stand out from what is left.
        weak, accuracy = epsilon_of(point) ** 0.5, 0.03 / len(point) ** 0.5

        def filtered(last: _Filtering) -> _Filtering:
            end = conjugate_gradient(times, last.image, precondition, _PRODUCTS, accuracy)
            vector = select(end.flat, end.direction, last.vector - end.x)
            growth = (inner(weights, last.vector**2) / inner(weights, vector**2)) ** 0.5
            vector, image = growth * vector, times(growth * vector)
            quotient = inner(vector, image) / inner(weights, vector**2)
            quotient = select(growth * accuracy > 1, last.quotient, quotient)  # only error is left
            goes_on = (quotient > weak**2) & (quotient < last.quotient / _PURER)
            return _Filtering(vector, image, quotient, goes_on, last.passes + end.steps + 1)

        first = _Filtering(
            vectors[1], times(vectors[1]), point.dtype.type(1), at.claim != SUSPICIOUS, xp.int32(1)
        )
        end = loop_for(point)(lambda last: last.goes_on, filtered, first)
        vector = xp.where(end.quotient < weak, end.vector, 0)
        curvature = xp.fmax(end.quotient, _PUREST) * inner(weights, vector**2)
        return WeakDirections(xp.zeros_like(point), vector, vector, curvature, end.passes)


class _Filtering(NamedTuple):
    vector: Vector
    image: Vector  # H times it
    quotient: Scalar  # Rayleigh's, in units of the diagonal
    goes_on: Flag
    passes: Count


def _run(task: Task, iterate: Iterate, step: Step, target: Scalar) -> tuple[lbfgs.Run, Flag]:
    """L-BFGS from the iterate, and whether it ended with less than `target` left to gain."""
    xp, sums, last = namespace(task.start), iterate.sums, step.memory.run
    end = last.iterations + xp.clip(2 * last.iterations, FIRST_RUN, LONGEST_RUN)
    floor = rounding_floor(iterate.point, step.diagonal) / 4

    def settled(run: lbfgs.Run) -> Flag:
        # A start that is already close has not yet shown how slowly the rest will come.
        small = run.gain_left <= target * select(run.gains.rate < run.gains.peak / 1000, 1, 1e-3)
        long_enough = run.iterations >= xp.minimum(last.iterations + run.window // 2, end)
        return (small | (run.gain_left <= floor)) & long_enough

    precondition = step.memory.preconditioner.solve
    diagonal = positive_scale(step.diagonal)
    rounding = 64 * epsilon_of(task.start) * sums.magnitude
    run = loop_for(task.start)(
        lambda run: (run.iterations < end) & ~settled(run),
        functools.partial(lbfgs.iterate, task, precondition, diagonal, rounding),
        last._replace(
            point=iterate.point,
            value=sums.value,
            gradient=sums.gradient,
            gain=xp.zeros_like(last.gain),
            is_estimated=FALSE,
            passes=step.passes,
        ),
    )
    return run, settled(run)


def _refreshed(task: Task, here: Iterate, step: Step) -> Step:
    run, old, _, runs = step.memory
    new, diagonal, passes = old.refreshed(task, here, runs + 1, run.iterations >= _SLOW)
    run = run._replace(inverse=run.inverse.rescaled(new.solve))
    return step._replace(
        memory=step.memory._replace(run=run, preconditioner=new),
        diagonal=diagonal,
        largest_diagonal=namespace(diagonal).maximum(diagonal, step.largest_diagonal),
        factor=DiagonalFactor(positive_scale(diagonal) ** -0.5, step.factor.shift, FALSE),
        passes=step.passes + passes,
    )


def _with_noise(task: Task, here: Iterate, step: Step) -> Step:
    """If u has covariance V, then uᵀH⁻¹u has mean tr(H⁻¹V), and is at least (uᵀw)² / wᵀHw."""
    u = masked(here.free, task.source.total(task.problem.gradient_noise, here.point))
    w = masked(here.free, step.memory.preconditioner.solve(u))
    bound = inner(u, w) / inner(w, _hessian(task, here.point, here.free)(w)) * inner(u, w)
    least_noise = select(all_finite(bound) & (bound > 0), bound, 0 * step.noise)
    return step._replace(
        memory=step.memory._replace(least_noise=least_noise), passes=step.passes + 2
    )


def _hessian(task: Task, point: Vector, free: Mask | None) -> LinearMap:
    times = functools.partial(task.source.total, task.problem.hessian_times, point)
    return restricted_map(times, free)
