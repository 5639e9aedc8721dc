"""Newton steps from a factored Hessian."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxfsn._core.backend import all_finite, epsilon_of, namespace, select, when
from jaxfsn._core.types import FALSE, TRUE, Count, Flag, Scalar, Vector
from jaxfsn._data.source import Pass
from jaxfsn._fit.damping import Damping, next_level
from jaxfsn._fit.problem import BEND_LIMIT, Problem, Sums
from jaxfsn._fit.search import Curvature, Direction, Iterate, Search, Task
from jaxfsn._fit.stepper import FlatDirections, Stepper
from jaxfsn._linalg.bounded_step import bounded_step
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import DenseFactor, DiagonalFactor, inflation, resolution
from jaxfsn._linalg.operator import Solver
from jaxfsn._linalg.products import inner
from jaxfsn._linalg.spectrum import Spectrum

CHEAP_HESSIAN = 16  # up to this many parameters, a Hessian adds little to a pass
_ROUGH_INFLATION = 1e5  # the most ill-conditioning that a six-digit Hessian can precondition
_REUSE_RATIO = 0.1  # a Hessian is kept while each step cuts the decrement by this much
_WEAK = 1e-2  # an eigenvalue of the scaled Hessian; under this it is watched for fading
_RANDOM_MIXTURES = 2  # of the flat directions; a product of four zeros falls along half of them

Plan = tuple[Curvature, Direction]


class _Memory(NamedTuple):
    damping: Damping
    inflation: Scalar  # the largest of the last Hessian: about 1 over its least scaled eigenvalue


def dense_stepper(parameters: int) -> Stepper:
    return FreshNewton() if parameters <= CHEAP_HESSIAN else ReusingNewton()


@dataclasses.dataclass(frozen=True)
class ReusingNewton:
    """Computes a Hessian only when the last one has stopped serving."""

    filters_densely = True
    uses_guess = solves_exactly = True
    adapts_its_length = takes_runs = False

    def measure(self, problem: Problem) -> Pass:
        return problem.sums

    def blank(self, task: Task) -> tuple[Sums, Curvature]:
        sums, identity = Sums.zero(task.start), Dense.identity(task.start)
        return sums, _unknown(task.start, DenseFactor(identity.array, sums.gradient, FALSE))

    def choose(self, task: Task, last: Search, iterate: Iterate, noise: Scalar) -> Plan:
        trusted = last.curvature.exact & (iterate.sums.bent_rows == 0) & ~last.is_blank
        old = last.curvature._replace(trusted=trusted)
        direction = _newton_direction(old, iterate)

        done = trusted & (direction.decrement <= task.tolerance * noise) & ~old.factor.indefinite
        slow = last.is_blank | ~(direction.decrement < _REUSE_RATIO * last.direction.decrement)
        unconfirmed = ~trusted & (direction.decrement <= noise)
        stale = ~done & (slow | unconfirmed | old.nonconvex)
        stale |= task.box is not None  # a factor holds for only one set of free coordinates
        stale &= all_finite(iterate.sums.value, iterate.gradient)
        return when(stale, lambda _: _refreshed(task, last, iterate, old), (old, direction))

    def bend(self, search: Search) -> float:
        return 0.0

    def may_hide_a_saddle(self, task: Task, search: Search) -> Flag:
        return search.curvature.fading

    def flat_directions(self, task: Task, search: Search) -> FlatDirections:
        xp, point = namespace(task.start), search.iterate.point
        hessian = self._hessian_at(task, search.iterate).restricted(search.iterate.free)
        # Scaled by its own diagonal, a fading direction along an axis would look like any other.
        fading = search.curvature.fading & ~search.curvature.factor.repaired
        scale = select(fading, search.curvature.memory.damping.scale, hessian.diagonal())
        root, values, vectors = Spectrum.of(hessian, scale)
        weakest = select(search.curvature.fading, 2 * values[0], 0)
        flat = vectors * (values < xp.maximum(weakest, max(1000 * resolution(point), 1e-6)))
        ends = xp.stack([flat[:, 0], flat[:, xp.maximum(flat.any(0).sum() - 1, 0)]])
        weights = np.random.default_rng(0).normal(size=(_RANDOM_MIXTURES, len(point)))
        return FlatDirections(
            directions=xp.concatenate([ends, weights.astype(point.dtype) @ flat.T]) / root,
            point_along_them=flat @ ((point * root) @ flat) / root,
        )

    def _hessian_at(self, task: Task, iterate: Iterate) -> Dense:
        return task.source.total(task.problem.hessian, iterate.point)

    def solve(self, task: Task, point: Vector, diagonal: Vector, b: Vector) -> Vector:
        hessian = task.source.total(task.problem.hessian, point)
        return hessian.restricted(task.box and task.box.interior(point)).factor().solve(b)


class BorderedNewton(ReusingNewton):
    """For a Hessian that is `Bordered`, and so never held as one matrix."""

    uses_guess = False

    def blank(self, task: Task) -> tuple[Sums, Curvature]:
        sums = Sums.zero(task.start)
        identity = DiagonalFactor(sums.gradient + 1, sums.gradient, FALSE)
        return sums, _unknown(task.start, identity)


class FreshNewton(ReusingNewton):
    """Computes the Hessian in every pass."""

    def measure(self, problem: Problem) -> Pass:
        return problem.sums_and_hessian

    def blank(self, task: Task) -> tuple[Sums, Curvature]:
        sums, curvature = super().blank(task)
        return sums._replace(hessian=Dense.identity(task.start)), curvature

    def _hessian_at(self, task: Task, iterate: Iterate) -> Dense:
        return iterate.sums.hessian

    def choose(self, task: Task, last: Search, iterate: Iterate, noise: Scalar) -> Plan:
        assert iterate.sums.hessian is not None
        hessian = iterate.sums.hessian.restricted(iterate.free)
        curvature, direction = _adopt(
            task, last, iterate, last.curvature, hessian, hessian.factor()
        )
        move = iterate.point - last.iterate.point
        earlier, later = inner(move, last.iterate.sums.hessian.times(move)), iterate.sums.curvature
        stretch = _stretch_for_bending(inner(move, iterate.gradient), earlier, later)
        if not task.problem.counts_bent_rows:
            # Along nearly collinear columns, these two are small differences of large terms.
            rounding = resolution(move) * inner(abs(hessian.diagonal()), move**2)
            bent = abs(later - earlier) > BEND_LIMIT * abs(later) + rounding
            curvature = curvature._replace(bent=bent & ~last.is_blank)
        by_matrix = inner(move, iterate.sums.hessian.times(move))
        overstatement = namespace(move).fmax(by_matrix / later, 1)
        # Near the end, only a full step settles every direction.
        far = direction.decrement > 1e-3 * iterate.sums.magnitude
        applies = far & ~last.is_blank & ~curvature.nonconvex & all_finite(stretch)
        return (
            curvature._replace(trusted=curvature.exact, overstatement=overstatement),
            direction._replace(stretch=select(applies, stretch, direction.stretch)),
        )


def _unknown(start: Vector, identity: DenseFactor | DiagonalFactor) -> Curvature:
    memory = _Memory(Damping.none(start), inflation=start.dtype.type(np.inf))
    return Curvature.unknown(start, identity, memory)


def _newton_direction(curvature: Curvature, iterate: Iterate) -> Direction:
    step = -curvature.factor.solve(iterate.gradient)
    return Direction.along(step, decrement=-inner(step, iterate.gradient))


def _stretch_for_bending(slope: Scalar, earlier: Scalar, later: Scalar) -> Scalar:
    """Fit the next step to a curvature that goes on growing, or fading, as along the last move.

    If it grows by exp(k) over the Newton step, the slope is zero at log(1 + k) / k of that step.
    """
    xp = namespace(slope)
    growth = xp.maximum(-slope / later * xp.log(later / earlier), -0.99)
    return xp.clip(xp.log1p(growth) / growth, 0.5, 2)


class _Factored(NamedTuple):
    hessian: Dense
    factor: Solver
    passes: Count


def _refreshed(task: Task, last: Search, iterate: Iterate, old: Curvature) -> Plan:
    """Factor the cheapest Hessian that will do: the filter's, a rough one, or the exact one."""
    xp, problem = namespace(task.start), task.problem

    def factored(hessian: Dense, passes: Count) -> _Factored:
        hessian = hessian.restricted(iterate.free) if task.box else hessian
        return _Factored(hessian, hessian.factor(), passes)

    def exact(before: _Factored) -> _Factored:
        return factored(task.source.total(problem.hessian, iterate.point), before.passes + 1)

    def from_all_rows(before: _Factored) -> _Factored:
        if not problem.has_rough_hessian:
            return exact(before)
        rough = factored(task.source.total(problem.rough_hessian, iterate.point), before.passes + 1)
        return when(_is_too_rough(rough), exact, rough)

    blank = _Factored(Dense(jax.tree.leaves(old.factor)[0]), old.factor, xp.int32(0))
    at_guess = (iterate.passes == 1) & (task.guess is not None)
    found = when(~at_guess, from_all_rows, blank)
    if guess := task.guess:
        from_filter = guess.hessian.scaled(iterate.sums.rows)
        found = when(at_guess, lambda _: factored(from_filter, xp.int32(0)), found)
    old = old._replace(passes=old.passes + found.passes)
    return _adopt(task, last, iterate, old, found.hessian, found.factor, exact=~at_guess)


def _is_too_rough(rough: _Factored) -> Flag:
    assert isinstance(rough.factor, DenseFactor)
    whitener = rough.factor.whitener
    ill_conditioned = (inflation(rough.hessian.diagonal(), whitener) > _ROUGH_INFLATION).any()
    return ill_conditioned | rough.factor.repaired | ~all_finite(whitener[-1])


def _adopt(
    task: Task,
    last: Search,
    iterate: Iterate,
    old: Curvature,
    hessian: Dense,
    factor: Solver,
    exact: Flag = TRUE,
) -> Plan:
    """Step by a new Hessian, which is restricted to the free coordinates."""
    new = old._replace(
        factor=factor, diagonal=hessian.diagonal(), anchor=iterate.point, exact=exact
    )
    direction = _newton_direction(new, iterate)
    if task.box:
        step = _within_bounds(task, iterate, hessian.shifted(factor.shift), direction.step)
        direction = direction._replace(step=step)
    if task.problem.convex:
        return new, direction
    return _damped(task, last, iterate, _watched(new), hessian, direction)


def _within_bounds(task: Task, iterate: Iterate, matrix: Dense, step: Vector) -> Vector:
    assert task.box and iterate.free is not None
    room = task.box.around(iterate.point)
    return bounded_step(matrix, iterate.gradient, step, iterate.free, room)


def _watched(curvature: Curvature) -> Curvature:
    """Note what a new Hessian shows of convexity, of the scales and of its weakest direction."""
    xp, factor, damping = namespace(curvature.diagonal), curvature.factor, curvature.memory.damping
    assert isinstance(factor, DenseFactor)
    scale = xp.maximum(damping.scale, abs(curvature.diagonal))
    largest = inflation(scale, factor.whitener).max()
    return curvature._replace(
        nonconvex=curvature.nonconvex | factor.indefinite,
        fading=(largest > 1 / _WEAK) & (largest > 2 * curvature.memory.inflation),
        memory=_Memory(damping._replace(scale=scale), largest),
    )


def _damped(
    task: Task,
    last: Search,
    iterate: Iterate,
    curvature: Curvature,
    hessian: Dense,
    newton: Direction,
) -> Plan:
    """Replace Newton's step by the damped one, from the first indefinite Hessian on."""

    def damp(_: Plan) -> Plan:
        damping = curvature.memory.damping._replace(level=next_level(last, iterate))
        model = damping.applied_to(hessian, iterate, singular=curvature.factor.repaired)
        step = -model.solve(iterate.gradient)
        if task.box:
            step = _within_bounds(task, iterate, model.matrix(), step)
        # Where the loss cannot show a gain any more, λ has nothing to follow.
        settled = newton.decrement <= epsilon_of(step) ** 0.5 / 100 * iterate.sums.magnitude
        step = select(settled & ~curvature.factor.indefinite, newton.step, step)
        memory = curvature.memory._replace(damping=damping)
        return curvature._replace(memory=memory), newton._replace(step=step)

    return when(curvature.nonconvex & all_finite(hessian), damp, (curvature, newton))
