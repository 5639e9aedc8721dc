"""Steps for many parameters: each is a run of preconditioned L-BFGS, at one pass an iteration."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfsn._core.backend import all_finite, is_coarse, loop_for, namespace, select, when
from jaxfsn._core.pytrees import Shape
from jaxfsn._core.types import Count, Flag, LinearMap, Scalar, Vector, Vectors
from jaxfsn._data.source import Pass, Source
from jaxfsn._fit import eigenbasis
from jaxfsn._fit.preconditioner import Preconditioner, ProbedDiagonal
from jaxfsn._fit.problem import Problem
from jaxfsn._fit.stepper import Search, Task
from jaxfsn._linalg.cg import conjugate_gradient
from jaxfsn._linalg.diagonal import DiagonalFactor
from jaxfsn._linalg.products import inner
from jaxfsn._optim.linesearch import backtrack, descends
from jaxfsn._optim.tracking.history import SketchedHistory

_PAIRS = 6  # few are needed, as lengths that are nearly exact keep the directions conjugate
_FIRST_RUN, _LONGEST_RUN = 4, 64  # iterations; between those, each run triples the total
_FAR = 3e-3  # of the loss, still to be gained
_SLOW = 12  # iterations, after which a better preconditioner is worth a second or so
_MAX_CG_STEPS = 2000  # for implicit derivatives; each is a pass
_DOUBT_STEPS = 6  # passes spent looking for negative curvature at the end
_POLISH, _POLISH_WITHIN = 1e-4, 200  # of the tolerance, and iterations, where they cost little
_MISJUDGED = 100  # how far the preconditioner may understate a curvature; or d times, if more
_TRIALS, _SHRINK = 30, 0.2


class _Run(NamedTuple):
    """L-BFGS, which goes on from one step to the next."""

    point: Vector
    value: Scalar
    gradient: Vector
    pairs: tuple[tuple[Vector, Vector], ...]  # (s, y) scaled to sᵀy = 1, the newest first
    scale: Scalar  # of the preconditioner's inverse
    gain: Scalar  # the decrease in this run
    recent: Scalar  # the decrease of one iteration, lately
    peak: Scalar  # the most that this has been
    iterations: Count
    passes: Count

    @property
    def window(self) -> Count:
        """A fit gains far more than eight e-folds, so in this many iterations it gains one."""
        return 4 + self.iterations // 8


def _direction(run: _Run, precondition: LinearMap) -> Vector:
    rest, weights = -run.gradient, []
    for s, y in run.pairs:
        weights.append(inner(s, rest))
        rest = rest - weights[-1] * y
    step = run.scale * precondition(rest)
    for (s, y), weight in zip(run.pairs[::-1], weights[::-1], strict=True):
        step = step + (weight - inner(y, step)) * s
    return step


def _iterate(task: Task, precondition: LinearMap, rounding: Scalar, run: _Run) -> _Run:
    xp, step = namespace(run.point), _direction(run, precondition)
    slope = inner(run.gradient, step)

    def attempt(length: Scalar, trial: Count) -> tuple[Flag, Any]:
        point = run.point + length * step
        value, gradient = task.source.total(task.problem.value_and_gradient, point)
        change, end_slope = value - run.value, inner(gradient, step)
        # On a parabola the slopes give the change, and say where the minimum is.
        modelled = length * (slope + end_slope) / 2
        parabola = abs(change - modelled) <= rounding - length * slope / 100
        stretch = slope / (slope - end_slope)
        parabola &= (stretch > 0.1) & (stretch < 4)
        lower = descends(change, length, slope, end_slope, rounding)
        gain = select(parabola, -stretch * length * slope / 2, -change)
        found = select(parabola, stretch, 1), gain, value, gradient, trial
        lost = (point == run.point).all()  # in rounding, as any shorter step would be
        return lower | parabola | lost, select(lost, (*unmoved[:-1], trial), found)

    zero = slope.dtype.type(0)
    unmoved = zero, zero, run.value, run.gradient, np.int32(_TRIALS - 1)
    length, (stretch, gain, _, gradient, trial) = backtrack(
        attempt, unmoved, step, slope < 0, _TRIALS, _SHRINK
    )
    # Going to that minimum costs no pass, as the next one finds any error in its gradient.
    s, y = stretch * length * step, stretch * (gradient - run.gradient)
    curvature = inner(s, y)
    curved = curvature > 0
    pair = s / xp.sqrt(curvature), y / xp.sqrt(curvature)
    recent = xp.maximum(gain, 0)
    recent = select(
        run.iterations > 0, run.recent + (recent - run.recent) / (run.window / 3), recent
    )
    # After a failure, the same memory would give the same direction again.
    blank = ((0 * s, 0 * s),) * _PAIRS, zero + 1
    memory = select(stretch > 0, (run.pairs, run.scale * (1 + 3 * length)), blank)
    learnt = (pair, *run.pairs[:-1]), curvature / inner(y, precondition(y))
    pairs, scale = select(curved, learnt, memory)
    return _Run(
        point=run.point + s,
        value=run.value - gain,
        gradient=run.gradient + y,
        pairs=pairs,
        scale=scale,
        gain=run.gain + gain,
        recent=(recent * (stretch > 0)).astype(s.dtype),
        peak=xp.maximum(run.peak, gain),
        iterations=run.iterations + 1,
        passes=run.passes + (trial + 1) * (slope < 0),
    )


@dataclasses.dataclass(frozen=True)
class QuasiNewton:
    shapes: tuple[Shape, ...]
    cheap_iterations: int  # which cost so little that they may go beyond the tolerance

    history = SketchedHistory
    uses_guess = sees_saddles = False

    def start(self, problem: Problem, search: Search) -> Search:
        zero, none = search.decrement, search.sums.gradient
        pairs, count = ((none, none),) * _PAIRS, search.steps
        run = _Run(search.point, zero, none, pairs, zero + 1, zero, zero, zero, count, count)
        structured = problem.has_rows and eigenbasis.suits(self.shapes)
        kind: type[Preconditioner] = eigenbasis.Eigenbasis if structured else ProbedDiagonal
        blank = kind.blank(self.shapes, none)
        factor = DiagonalFactor(search.diagonal, none, search.exact)
        return search._replace(factor=factor, memory=(run, blank))

    def measure(self, problem: Problem) -> Pass:
        return problem.sums

    def plan(
        self, task: Task, before: Search, search: Search, noise: Scalar
    ) -> tuple[Search, Flag]:
        xp, sums, (run, preconditioner) = namespace(search.point), search.sums, search.memory
        first, going = before.steps == 0, all_finite(sums.value) & ~before.exact
        left = run.scale * inner(sums.gradient, preconditioner.solve(sums.gradient))
        far = left > _FAR * sums.magnitude
        stale = going & (first | (sums.bent_rows > 0) & (far | (run.iterations >= 3 * _SLOW)))
        stale |= far & (run.recent == 0) & all_finite(sums.value)  # the last search failed
        search = when(stale, functools.partial(_refresh, task), search)
        cheap = run.iterations < self.cheap_iterations
        if task.problem.has_rows:
            # Far from the minimum, gradients are much noisier than at it.
            unknown = going & ~first & ~far & ~cheap & (stale | (search.least_noise == 0))
            search = when(unknown, functools.partial(_measure_noise, task), search)
        (run, preconditioner), epsilon = search.memory, jnp.finfo(search.point.dtype).eps
        target = task.tolerance * xp.maximum(noise, search.least_noise)
        polishes = cheap & (run.iterations < _POLISH_WITHIN) & (not is_coarse(epsilon))
        target = target * select(polishes, _POLISH, 1) / 4
        floor = inner(abs(search.diagonal), (epsilon * search.point) ** 2)
        begun = run.iterations
        end = begun + xp.clip(2 * begun, _FIRST_RUN, _LONGEST_RUN)

        def settled(run: _Run) -> Flag:
            left = run.recent * run.window
            # A start that is already close has not yet shown how slowly the rest will come.
            small = left <= target * select(run.recent < run.peak / 1000, 1, 1e-3)
            enough = run.iterations >= xp.minimum(begun + run.window // 2, end)
            return (small | (left <= floor)) & enough

        run = loop_for(search.point)(
            lambda run: (run.iterations < end) & ~settled(run),
            functools.partial(_iterate, task, preconditioner.solve, 64 * epsilon * sums.magnitude),
            run._replace(
                point=search.point,
                value=sums.value,
                gradient=sums.gradient,
                gain=0 * run.gain,
                passes=search.passes,
            ),
        )
        # At a kink nothing is gained either, but the gradient stays large.
        least = inner(sums.gradient, preconditioner.solve(sums.gradient))
        least /= max(len(search.point), _MISJUDGED)
        search = search._replace(
            step=run.point - search.point,
            decrement=xp.maximum(2 * (xp.maximum(run.gain, 0) + run.recent * run.window), least),
            anchor=search.point,
            exact=settled(run),
            passes=run.passes,
            memory=(run, preconditioner),
        )
        return search, search.exact

    def doubts(self, task: Task, search: Search) -> tuple[Vectors, Vector]:
        """Conjugate gradients from a random start soon meet any negative curvature."""
        point, preconditioner = search.point, search.memory[1]
        noise = np.random.default_rng(0).normal(size=len(point)).astype(point.dtype)
        start = preconditioner.root_times(noise)
        end = conjugate_gradient(
            _hessian(task, search), start, preconditioner.solve, _DOUBT_STEPS, 0.01
        )
        return (end.flat * end.direction)[None], end.flat * point

    def solve(
        self, problem: Problem, source: Source, point: Vector, diagonal: Vector, b: Vector
    ) -> Vector:
        times = functools.partial(source.total, problem.hessian_times, point)

        def iterate(_: LinearMap, b: Vector) -> Vector:
            accuracy = float(jnp.finfo(b.dtype).eps) ** 0.6
            return conjugate_gradient(times, b, lambda v: v / diagonal, _MAX_CG_STEPS, accuracy).x

        return lax.custom_linear_solve(times, b, iterate, symmetric=True)


def _refresh(task: Task, search: Search) -> Search:
    run, old = search.memory
    new, diagonal, passes = old.refreshed(task, search, run.iterations >= _SLOW)
    return search._replace(
        memory=(run, new),
        diagonal=diagonal,
        factor=search.factor._replace(whitener=diagonal**-0.5),
        passes=search.passes + passes,
    )


def _measure_noise(task: Task, search: Search) -> Search:
    """If u has covariance V, then uᵀH⁻¹u has mean tr(H⁻¹V), and is at least (uᵀw)² / wᵀHw."""
    u = task.source.total(task.problem.gradient_noise, search.point)
    w = search.memory[1].solve(u)
    bound = inner(u, w) / inner(w, _hessian(task, search)(w)) * inner(u, w)
    known = all_finite(bound) & (bound > 0)
    return search._replace(least_noise=select(known, bound, 0), passes=search.passes + 2)


def _hessian(task: Task, search: Search) -> LinearMap:
    return functools.partial(task.source.total, task.problem.hessian_times, search.point)
