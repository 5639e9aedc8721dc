"""Steps for many parameters: each is a run of preconditioned L-BFGS."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxfsn._core.backend import (
    all_finite,
    epsilon_of,
    is_coarse,
    loop_for,
    namespace,
    select,
    when,
)
from jaxfsn._core.bounds import masked
from jaxfsn._core.pytrees import Shape
from jaxfsn._core.types import FALSE, TRUE, Flag, LinearMap, Mask, Scalar, Vector
from jaxfsn._data.source import Pass
from jaxfsn._fit import eigenbasis, lbfgs
from jaxfsn._fit.preconditioner import FitPreconditioner, ProbedDiagonal
from jaxfsn._fit.problem import Problem, Sums
from jaxfsn._fit.saddles import hidden_parameters
from jaxfsn._fit.search import Curvature, Direction, Iterate, Search, Task, is_long
from jaxfsn._fit.stepper import FlatDirections
from jaxfsn._fit.stopping import rounding_floor
from jaxfsn._linalg.cg import conjugate_gradient
from jaxfsn._linalg.factor import DiagonalFactor
from jaxfsn._linalg.products import inner, positive_scale, restricted_map

FIRST_RUN, LONGEST_RUN = 4, 64  # iterations; between those, each run triples the total
_FAR = 3e-3  # of the loss, still to be gained; until then the curvature goes on changing
_SLOW = 12  # iterations, after which a better preconditioner is worth a second or so
_MAX_CG_STEPS = 2000  # for implicit derivatives; each is a pass
_SADDLE_STEPS = 6  # passes spent looking for negative curvature at the end
_POLISH, _POLISH_WITHIN = 1e-4, 200  # of the tolerance, and iterations, where they cost little
_MISJUDGED = 100  # how far the preconditioner may understate a curvature; or d times, if more


class _Memory(NamedTuple):
    run: lbfgs.Run
    preconditioner: FitPreconditioner


@dataclasses.dataclass(frozen=True)
class QuasiNewton:
    shapes: tuple[Shape, ...]
    cheap_iterations: int  # which cost so little that they may go beyond the tolerance

    filters_densely = False
    takes_runs = True
    uses_guess = adapts_its_length = solves_exactly = False

    def measure(self, problem: Problem) -> Pass:
        return problem.sums

    def blank(self, task: Task) -> tuple[Sums, Curvature]:
        sums, structured = Sums.zero(task.start), eigenbasis.suits(self.shapes)
        kind: type[FitPreconditioner] = ProbedDiagonal
        if task.problem.has_rows and structured:
            kind = eigenbasis.Eigenbasis
        memory = _Memory(lbfgs.Run.blank(task.start), kind.blank(self.shapes, task.start))
        identity = DiagonalFactor(sums.gradient + 1, sums.gradient, FALSE)
        return sums, Curvature.unknown(task.start, identity, memory)

    def choose(
        self, task: Task, last: Search, iterate: Iterate, noise: Scalar
    ) -> tuple[Curvature, Direction]:
        xp, curvature = namespace(task.start), self._prepared(task, last, iterate)
        run, preconditioner = curvature.memory
        polishes = run.iterations < min(self.cheap_iterations, _POLISH_WITHIN)
        polishes &= task.problem.has_rows and not is_coarse(epsilon_of(task.start))
        allowed = task.tolerance * xp.maximum(noise, curvature.least_noise)
        run, settled = _run(task, iterate, curvature, allowed * select(polishes, _POLISH, 1) / 4)

        # At a kink nothing is gained either, but the gradient stays large.
        least = inner(iterate.gradient, preconditioner.solve(iterate.gradient))
        least /= max(len(task.start), _MISJUDGED)
        decrement = xp.maximum(2 * (xp.maximum(run.gain, 0) + run.gain_left), least)
        curvature = curvature._replace(
            anchor=iterate.point,
            overstatement=xp.maximum(curvature.memory.run.inverse.scale, 1),
            exact=settled,
            trusted=settled,
            memory=curvature.memory._replace(run=run),
            passes=run.passes,
        )
        direction = Direction.along(run.point - iterate.point, decrement)
        return curvature, direction._replace(gain=run.gain)

    def _prepared(self, task: Task, last: Search, iterate: Iterate) -> Curvature:
        """With a new preconditioner, and a measure of the noise, if either is due."""
        sums, (run, preconditioner) = iterate.sums, last.curvature.memory
        left = run.inverse.scale * inner(iterate.gradient, preconditioner.solve(iterate.gradient))
        far, bent = left > _FAR * sums.magnitude, sums.bent_rows > 0
        going, steps = all_finite(sums.value) & ~last.curvature.exact, last.progress.steps
        overdue = bent & (run.iterations >= 3 * _SLOW)
        if not task.problem.has_rows:  # one row seldom shows a bend, so also at steps 4, 8, 16, …
            overdue |= (steps >= 4) & (steps & (steps - 1) == 0)
        search_failed = run.gains.rate == 0
        stale = last.is_blank | (far & (bent | search_failed)) | (going & overdue)
        # Most of the loss may have gone with a stiff term, whose curvature then went too.
        stale |= last.direction.decrement > 10 * sums.magnitude
        # A parameter may have run off to where its rows vanish, which only the diagonal shows.
        stale |= last.curvature.exact & is_long(last.iterate.point, iterate.point)
        stale |= last.direction.is_restart
        stale &= all_finite(sums.value)
        curvature = when(stale, functools.partial(_refreshed, task, last, iterate), last.curvature)
        if not task.problem.has_rows:
            return curvature
        # Far from the minimum, gradients are much noisier than at it.
        worthwhile = going & ~last.is_blank & ~far & (run.iterations >= self.cheap_iterations)
        unknown = stale | (curvature.least_noise == 0)
        return when(worthwhile & unknown, functools.partial(_with_noise, task, iterate), curvature)

    def bend(self, search: Search) -> float:
        return 0.0

    def may_hide_a_saddle(self, task: Task, search: Search) -> Flag:
        return TRUE

    def flat_directions(self, task: Task, search: Search) -> FlatDirections:
        """Conjugate gradients from a random start soon meet any negative curvature."""
        point, free = search.iterate.point, search.iterate.free
        preconditioner = search.curvature.memory.preconditioner
        noise = np.random.default_rng(0).normal(size=len(point)).astype(point.dtype)
        end = conjugate_gradient(
            _hessian(task, point, free),
            masked(free, preconditioner.root_times(noise)),
            restricted_map(preconditioner.solve, free),
            max_steps=_SADDLE_STEPS,
            tolerance=0.01,
        )
        # Which part of the point is flat is not known, unless the diagonal shows it.
        all_of_it = end.flat & ~hidden_parameters(search).any()
        return FlatDirections((end.flat * end.direction)[None], all_of_it * point)

    def solve(self, task: Task, point: Vector, diagonal: Vector, b: Vector) -> Vector:
        times = _hessian(task, point, task.box and task.box.interior(point))
        diagonal = positive_scale(diagonal)

        def iterate(_: LinearMap, b: Vector) -> Vector:
            accuracy = epsilon_of(b) ** 0.6
            b = masked(task.box and task.box.interior(point), b)
            return conjugate_gradient(times, b, lambda v: v / diagonal, _MAX_CG_STEPS, accuracy).x

        return lax.custom_linear_solve(times, b, iterate, symmetric=True)


def _run(
    task: Task, iterate: Iterate, curvature: Curvature, target: Scalar
) -> tuple[lbfgs.Run, Flag]:
    """L-BFGS from the iterate, and whether it ended with less than `target` left to gain."""
    xp, sums, last = namespace(task.start), iterate.sums, curvature.memory.run
    end = last.iterations + xp.clip(2 * last.iterations, FIRST_RUN, LONGEST_RUN)
    floor = rounding_floor(iterate.point, curvature.diagonal, task.start) / 4

    def settled(run: lbfgs.Run) -> Flag:
        # A start that is already close has not yet shown how slowly the rest will come.
        small = run.gain_left <= target * select(run.gains.rate < run.gains.peak / 1000, 1, 1e-3)
        long_enough = run.iterations >= xp.minimum(last.iterations + run.window // 2, end)
        return (small | (run.gain_left <= floor)) & long_enough

    precondition = curvature.memory.preconditioner.solve
    diagonal = positive_scale(curvature.diagonal)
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
            passes=curvature.passes,
        ),
    )
    return run, settled(run)


def _refreshed(task: Task, last: Search, iterate: Iterate, curvature: Curvature) -> Curvature:
    run, old = curvature.memory
    step_number, slow = last.progress.steps + 1, run.iterations >= _SLOW
    new, diagonal, passes = old.refreshed(task, iterate, step_number, slow)
    run = run._replace(inverse=run.inverse.rescaled(new.solve))
    run = select(last.direction.is_restart, _restarted(run, last), run)
    whitener = positive_scale(diagonal) ** -0.5
    return curvature._replace(
        memory=_Memory(run, new),
        diagonal=diagonal,
        factor=DiagonalFactor(whitener, curvature.factor.shift, curvature.factor.indefinite),
        passes=curvature.passes + passes,
    )


def _restarted(run: lbfgs.Run, last: Search) -> lbfgs.Run:
    """Without its pairs, which describe another place and would only lead back along the jump.

    A second try also begins with short runs again, so that it cannot pass a whole tail unseen.
    """
    blank = lbfgs.Run.blank(run.point)
    is_a_leap = last.escapes.is_leaping | last.escapes.is_held  # there or back
    return select(is_a_leap, run._replace(inverse=blank.inverse), blank)


def _with_noise(task: Task, iterate: Iterate, curvature: Curvature) -> Curvature:
    """If u has covariance V, then uᵀH⁻¹u has mean tr(H⁻¹V), and is at least (uᵀw)² / wᵀHw."""
    u = masked(iterate.free, task.source.total(task.problem.gradient_noise, iterate.point))
    w = masked(iterate.free, curvature.memory.preconditioner.solve(u))
    bound = inner(u, w) / inner(w, _hessian(task, iterate.point, iterate.free)(w)) * inner(u, w)
    known = all_finite(bound) & (bound > 0)
    return curvature._replace(least_noise=select(known, bound, 0), passes=curvature.passes + 2)


def _hessian(task: Task, point: Vector, free: Mask | None) -> LinearMap:
    times = functools.partial(task.source.total, task.problem.hessian_times, point)
    return restricted_map(times, free)
