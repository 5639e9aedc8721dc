"""Newton steps from a factored Hessian."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxfsn._core.backend import all_finite, loop_for, namespace, select, switch, when
from jaxfsn._core.types import Flag, Scalar, Vector, Vectors
from jaxfsn._data.source import Pass, Source
from jaxfsn._fit.damping import Damping, damp, flat_ways
from jaxfsn._fit.problem import Problem
from jaxfsn._fit.stepper import Search, Stepper, Task
from jaxfsn._fit.stopping import rounding_floor
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.diagonal import DiagonalFactor
from jaxfsn._linalg.factor import DenseFactor, inflation
from jaxfsn._linalg.products import inner
from jaxfsn._optim.tracking.history import DenseHistory

_CHEAP_HESSIAN = 16  # up to this many parameters, a Hessian adds little to a pass
_ROUGH_INFLATION = 1e5  # the most ill-conditioning that a six-digit Hessian can precondition
_REUSE_RATIO = 0.1  # a Hessian is kept while each step cuts the decrement by this much


def dense_stepper(parameters: int) -> Stepper:
    return FreshNewton() if parameters <= _CHEAP_HESSIAN else ReusingNewton()


def _newton_step(search: Search) -> Search:
    step = -search.factor.solve(search.sums.gradient)
    return search._replace(step=step, decrement=-inner(step, search.sums.gradient))


def _adopt(
    task: Task,
    before: Search,
    search: Search,
    hessian: Dense,
    factor: DenseFactor,
    exact: Any = np.True_,
) -> Search:
    new = _newton_step(
        search._replace(
            factor=factor, diagonal=hessian.diagonal(), anchor=search.point, exact=exact
        )
    )
    if task.problem.convex:
        return new
    # Autodiff can give NaN at one point of a smooth loss, as for abs(z) ** 2 at 0. The last
    # Hessian, or at first the identity, then serves for one step.
    old = _newton_step(search)
    old = old._replace(exact=old.exact & (old.decrement <= rounding_floor(old, old.point)))
    keeps_old = ~all_finite(hessian) & ((before.steps == 0) | search.exact)
    return select(keeps_old, old, damp(before, new, hessian))


@dataclasses.dataclass(frozen=True)
class ReusingNewton:
    """Computes a Hessian only when the last one has stopped serving."""

    history = DenseHistory
    uses_guess = sees_saddles = True

    def start(self, problem: Problem, search: Search) -> Search:
        eye = Dense.identity(search.point).array
        factor = DenseFactor(eye, search.sums.gradient, search.exact)
        return search._replace(factor=factor, memory=Damping.none(search.point))

    def measure(self, problem: Problem) -> Pass:
        return problem.sums

    def plan(
        self, task: Task, before: Search, search: Search, noise: Scalar
    ) -> tuple[Search, Flag]:
        search = _newton_step(search)
        trusted = search.exact & (search.sums.bent_rows == 0) & (before.steps > 0)
        done = trusted & (search.decrement <= task.tolerance * noise) & ~search.factor.indefinite
        slow = (before.steps == 0) | ~(search.decrement < _REUSE_RATIO * before.decrement)
        doubtful = ~trusted & (search.decrement <= noise)
        stale = (
            all_finite(search.sums.value, search.sums.gradient)
            & ~done
            & (slow | doubtful | (search.memory.level > 0))
        )
        return when(stale, lambda s: _refresh(task, before, s), search), trusted

    def doubts(self, task: Task, search: Search) -> tuple[Vectors, Vector]:
        return flat_ways(task.source.total(task.problem.hessian, search.point), search.point)

    def solve(
        self, problem: Problem, source: Source, point: Vector, diagonal: Vector, b: Vector
    ) -> Vector:
        return source.total(problem.hessian, point).factor().solve(b)


def _refresh(task: Task, before: Search, search: Search) -> Search:
    """Factor a new Hessian: the filter's at first, if there is one, and then one from all rows."""
    (problem, source, _, guess), xp = task, namespace(search.point)
    ways = [lambda: source.total(problem.hessian, search.point)]
    if problem.has_rough_hessian:
        ways.insert(0, lambda: source.total(problem.rough_hessian, search.point))
    if guess:
        ways.insert(0, lambda: guess.hessian.scaled(search.sums.rows))

    def compute(carry: Any) -> Any:
        way, *_ = carry
        hessian = switch(way, ways)
        factor = hessian.factor()
        again = np.False_
        if problem.has_rough_hessian:
            too_rough = xp.any(inflation(hessian.array, factor.whitener) > _ROUGH_INFLATION)
            too_rough |= factor.repaired | ~all_finite(factor.whitener[-1])
            again = (way == len(ways) - 2) & too_rough
        return way + 1, again, hessian, factor

    guessed = (search.passes == 1) & (guess is not None)  # the guess passed its first trial
    first = np.int32(guess is not None) * ~guessed
    start = first, np.True_, Dense(jax.tree.leaves(search.factor)[0]), search.factor
    end, _, hessian, factor = loop_for(search.point)(lambda carry: carry[1], compute, start)
    search = search._replace(passes=search.passes + (end - first) * ~guessed)
    return _adopt(task, before, search, hessian, factor, exact=~guessed)


class BorderedNewton(ReusingNewton):
    """For a Hessian that is `Bordered`, and so never held as one matrix."""

    uses_guess = False

    def start(self, problem: Problem, search: Search) -> Search:
        factor = DiagonalFactor(search.diagonal, search.sums.gradient, search.exact)
        return search._replace(factor=factor, memory=Damping.none(search.point))


class FreshNewton(ReusingNewton):
    """Computes the Hessian in every pass."""

    def start(self, problem: Problem, search: Search) -> Search:
        sums = search.sums._replace(hessian=Dense.identity(search.point))
        return super().start(problem, search._replace(sums=sums))

    def measure(self, problem: Problem) -> Pass:
        return problem.sums_and_hessian

    def plan(
        self, task: Task, before: Search, search: Search, noise: Scalar
    ) -> tuple[Search, Flag]:
        assert search.sums.hessian is not None
        search = _adopt(task, before, search, search.sums.hessian, search.sums.hessian.factor())
        return _correct_length(before, search), search.exact


def _correct_length(before: Search, search: Search) -> Search:
    """Fit the planned step to a curvature that goes on growing, or fading, as in the last step.

    If it grows by exp(k) over the Newton step, the slope is zero at log(1 + k) / k of that step.
    """
    xp, way = namespace(search.point), search.point - before.point
    assert before.sums.hessian is not None
    earlier = inner(way, before.sums.hessian.times(way))
    onward = -inner(way, search.sums.gradient) / search.sums.curvature
    growth = xp.maximum(onward * xp.log(search.sums.curvature / earlier), -0.99)
    length = xp.clip(xp.log1p(growth) / growth, 0.5, 2)
    known = (before.steps > 0) & (search.stretch == 1) & xp.isfinite(length)
    # Near the end, only a full step settles every direction.
    known &= ~search.nonconvex
    known &= search.decrement > 1e-3 * search.sums.magnitude
    return search._replace(stretch=select(known, length, search.stretch))
