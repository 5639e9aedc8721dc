"""Levenberg and Marquardt's steps for a sum of squares, with geodesic acceleration.

The velocity v solves (JᵀJ + λD) v = −Jᵀr. Where the residuals bend along v, half an acceleration
a keeps the step in their valley (Transtrum and Sethna, arXiv:1201.5885). If a is not small beside
v, the step would leave the region that J describes, and λ rises before it is tried.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxfsn._core.backend import all_finite, epsilon_of, loop_for, map_rows, namespace, select, when
from jaxfsn._core.bounds import masked
from jaxfsn._core.pytrees import Shape
from jaxfsn._core.types import FALSE, TRUE, Batch, Count, Flag, PerRow, Scalar, Vector
from jaxfsn._data.source import Pass
from jaxfsn._fit.problem import BEND_LIMIT, Problem, Sums
from jaxfsn._fit.search import Curvature, Direction, Iterate, Search, Task
from jaxfsn._fit.stepper import FlatDirections, Stepper
from jaxfsn._fit.stopping import rounding_floor
from jaxfsn._linalg.bounded_step import bounded_step
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import DenseFactor, resolution
from jaxfsn._linalg.low_rank import LowRank, WoodburyFactor
from jaxfsn._linalg.products import inner, positive_scale

_FIRST_LEVEL = 1e-3  # λ; the acceleration raises it at once if that is too bold
# Times its own size, or 1. A parameter that hardly matters at the start would otherwise be sent to
# where it does not matter at all.
_LONGEST = 10
_FALL, _RISE = 3, 4  # of λ: from step to step; and for a step that is refused
_MOST_ACCELERATION = 0.75  # of the velocity's length
_PROBE = 0.1  # of the velocity, between the points that show how the residuals bend
_ATTEMPTS = 24  # at a step from one Jacobian
_HELD = 1e-2  # if the least damping supplies this share of a direction's curvature, it is flat


class _Step(NamedTuple):
    """What one λ gives."""

    velocity: Vector
    bend: Vector  # half of the acceleration
    decrement: Scalar
    promise: Scalar  # the gain that the linear model predicts
    boldness: Scalar  # above 1, the step is refused


class _Memory(NamedTuple):
    level: Scalar  # λ
    scale: Vector  # the largest diagonal of JᵀJ so far
    step: _Step


class _Attempt(NamedTuple):
    number: Count
    level: Scalar
    is_undamped: Flag  # but for what rounding needs
    again: Flag
    factor: Any
    step: _Step


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt:
    """Sums JᵀJ over blocks of rows, and factors it."""

    shapes: tuple[Shape, ...]
    newton: Stepper  # for the solves that need the true Hessian

    adapts_its_length = True
    uses_guess = solves_exactly = takes_runs = False

    @property
    def filters_densely(self) -> bool:
        return self.newton.filters_densely

    def measure(self, problem: Problem) -> Pass:
        return Partial(_sums_and_gram, problem)

    def blank(self, task: Task) -> tuple[Sums, Curvature]:
        sums, zero = Sums.zero(task.start), task.start.dtype.type(0)
        zeros = sums.gradient
        hessian, factor = self._blank_gram(task.start)
        memory = _Memory(zero + _FIRST_LEVEL, zeros, _Step(zeros, zeros, zero, zero, zero))
        return sums._replace(hessian=hessian), Curvature.unknown(task.start, factor, memory)

    def _blank_gram(self, like: Vector) -> tuple[Any, Any]:
        identity = Dense.identity(like)
        return identity, DenseFactor(identity.array, namespace(like).zeros_like(like), FALSE)

    def gram(self, iterate: Iterate) -> Any:
        """JᵀJ, as an operator."""
        return iterate.sums.hessian

    def velocity(self, factor: Any, iterate: Iterate) -> Vector:
        return -factor.solve(iterate.gradient)

    def acceleration(self, task: Task, factor: Any, iterate: Iterate, velocity: Vector) -> Vector:
        pull = task.source.total(Partial(_pull_of_bend, task.problem), iterate.point, velocity)
        return -factor.solve(masked(iterate.free, pull))

    def choose(
        self, task: Task, last: Search, iterate: Iterate, noise: Scalar
    ) -> tuple[Curvature, Direction]:
        xp, old = namespace(task.start), last.curvature
        gram = self.gram(iterate)
        gram, diagonal = gram.restricted(iterate.free), gram.diagonal()
        scale = xp.maximum(old.memory.scale, diagonal)
        floor = rounding_floor(iterate.point, diagonal, task.start)
        attempt = functools.partial(
            _attempt, self, task, iterate, gram, self._units(scale), task.tolerance * noise, floor
        )
        first = _Attempt(
            number=xp.int32(0),
            level=select(last.is_blank, old.memory.level, _next_level(last, iterate)),
            is_undamped=FALSE,
            again=TRUE,
            factor=old.factor,
            step=old.memory.step,
        )
        end = loop_for(task.start)(lambda last: last.again, attempt, first)

        least = _least_damping(gram)
        flat = _flat_part(end.factor, least, _random_directions(1, least)[0])
        singular = end.is_undamped & (inner(least, flat**2) > _HELD**2)
        curvature = old._replace(
            factor=end.factor._replace(shift=singular * least),
            diagonal=diagonal,
            anchor=iterate.point,
            exact=end.is_undamped,
            trusted=end.is_undamped,
            bent=end.is_undamped & (abs(diagonal - old.diagonal) > BEND_LIMIT * diagonal).any(),
            memory=_Memory(end.level, scale, end.step),
            passes=old.passes + end.number,
        )
        return curvature, Direction.along(end.step.velocity + end.step.bend, end.step.decrement)

    def bend(self, search: Search) -> Vector:
        """There is none if a look along a ladder has replaced the step."""
        own = search.curvature.memory.step
        return own.bend * (search.direction.step == own.velocity + own.bend).all()

    def _units(self, scale: Vector) -> Vector:
        """D. The weights of a network share their units, so that none is flung while it is idle."""
        xp = namespace(scale)
        if all(sum(length > 1 for length in shape) < 2 for shape in self.shapes):
            return positive_scale(scale)
        return positive_scale(xp.full_like(scale, scale.mean()))

    def may_hide_a_saddle(self, task: Task, search: Search) -> Flag:
        """JᵀJ shows no negative curvature. Only a symmetry that holds a parameter leads there."""
        return _unmoved(task, search).any()

    def flat_directions(self, task: Task, search: Search) -> FlatDirections:
        xp, factor, point = namespace(task.start), search.curvature.factor, search.iterate.point
        random = _random_directions(4, positive_scale(search.curvature.diagonal))
        flat_part = functools.partial(_flat_part, factor, factor.shift)
        flat = map_rows(flat_part, xp.concatenate([point[None], random]))
        unmoved = masked(_unmoved(task, search), random)
        return FlatDirections(select(factor.repaired, flat[1:], unmoved), flat[0])

    def solve(self, task: Task, point: Vector, diagonal: Vector, b: Vector) -> Vector:
        return self.newton.solve(task, point, diagonal, b)


@dataclasses.dataclass(frozen=True)
class WideLevenbergMarquardt(LevenbergMarquardt):
    """For fewer residuals than parameters: keeps J, and factors JJᵀ."""

    residuals: int

    def measure(self, problem: Problem) -> Pass:
        return Partial(_sums_and_jacobian, problem)

    def _blank_gram(self, like: Vector) -> tuple[Any, Any]:
        xp = namespace(like)
        jacobian, zeros = xp.zeros((self.residuals, len(like)), like.dtype), xp.zeros_like(like)
        _, core = super()._blank_gram(jacobian[:, 0])
        linearized = LowRank(zeros, jacobian), jacobian[:, 0]
        return linearized, WoodburyFactor(zeros + 1, jacobian, core, zeros)

    def gram(self, iterate: Iterate) -> LowRank:
        return iterate.sums.hessian[0]

    def velocity(self, factor: WoodburyFactor, iterate: Iterate) -> Vector:
        return -factor.least_squares(iterate.sums.hessian[1])

    def acceleration(self, task: Task, factor: Any, iterate: Iterate, velocity: Vector) -> Vector:
        bend = task.source.total(Partial(_bend, task.problem), iterate.point, velocity)
        return -factor.least_squares(bend)


def _sums_and_gram(problem: Any, point: Vector, move: Vector, chunk: Batch, live: PerRow) -> Sums:
    parts = problem.curvature.moments(problem.summands(chunk, live), point)
    count, squares, gradient, gram = jax.tree.map(lambda *terms: sum(terms), *parts)
    return _sums(live, count, squares, gradient, Dense(gram), move)


def _sums_and_jacobian(
    problem: Any, point: Vector, move: Vector, chunk: Batch, live: PerRow
) -> Sums:
    r, jacobian = problem.curvature.linearized(problem.summands(chunk, live), point)
    sums = _sums(live, len(r), r @ r, r @ jacobian, LowRank(jnp.zeros_like(point), jacobian), move)
    return sums._replace(hessian=(sums.hessian, r))


def _sums(
    live: PerRow, count: Any, squares: Scalar, gradient: Vector, gram: Any, move: Vector
) -> Sums:
    curvature = inner(move, gram.times(move))
    return Sums(
        rows=live.sum(dtype=squares.dtype),
        value=squares / 2,
        magnitude=squares / 2,
        squared_slope=curvature * squares / jnp.maximum(count, 1),  # if all vary alike
        curvature=curvature,
        bent_rows=jnp.zeros_like(squares),
        gradient=gradient,
        hessian=gram,
    )


def _bend(problem: Any, point: Vector, velocity: Vector, chunk: Batch, live: PerRow) -> Vector:
    """The residuals' second derivative along the velocity, as a difference."""
    residuals = functools.partial(problem.curvature.residuals, problem.summands(chunk, live))
    places = point + _PROBE * jnp.stack([0 * velocity, velocity, 2 * velocity])
    here, near, far = lax.map(residuals, places)
    return (far - near - (near - here)) / _PROBE**2


def _pull_of_bend(problem: Any, point: Vector, velocity: Vector, *rows: Batch) -> Vector:
    """Jᵀ times that."""
    residuals = functools.partial(problem.curvature.residuals, problem.summands(*rows))
    return jax.vjp(residuals, point)[1](_bend(problem, point, velocity, *rows))[0]


def _attempt(
    stepper: LevenbergMarquardt,
    task: Task,
    iterate: Iterate,
    gram: Any,
    units: Vector,
    negligible: Scalar,
    rounding: Scalar,
    last: _Attempt,
) -> _Attempt:
    """Solve at one λ. If that promises nothing, the next attempt judges the point without it."""
    xp, gradient = namespace(task.start), iterate.gradient
    damping = select(last.is_undamped, _least_damping(gram), last.level * units)
    damped = gram.shifted(damping)
    factor = damped.cholesky()
    velocity = stepper.velocity(factor, iterate)
    decrement = -inner(gradient, velocity)
    if task.box:
        assert iterate.free is not None
        room = task.box.around(iterate.point)
        velocity = bounded_step(damped, gradient, velocity, iterate.free, room)
    promise = -inner(velocity, gradient + gram.times(velocity) / 2)

    at_rest = (abs(decrement) <= xp.maximum(negligible, rounding)) & ~last.is_undamped
    acceleration = when(
        ~at_rest & ~last.is_undamped & last.again,
        lambda _: stepper.acceleration(task, factor, iterate, velocity),
        xp.zeros_like(velocity),
    )
    turn = xp.sqrt(inner(units, acceleration**2) / inner(units, velocity**2))
    reach = (abs(velocity) / xp.maximum(abs(iterate.point), 1)).max()
    # The difference magnifies the residuals' rounding, which must not pass for a bend.
    is_straight = inner(acceleration, damped.times(acceleration)) * _PROBE**4 <= 16 * rounding
    boldness = xp.maximum(turn / _MOST_ACCELERATION, reach / _LONGEST)
    boldness = select(is_straight, xp.zeros_like(boldness), boldness)
    accelerates = ~is_straight & (boldness <= 1)
    if task.box:
        bent = velocity + acceleration / 2
        accelerates &= (room.project(bent) == bent).all()
    bend = select(accelerates, acceleration / 2, xp.zeros_like(velocity))

    refused = ~(decrement >= 0) | ~(boldness <= 1)
    again = (at_rest | refused) & (last.number < _ATTEMPTS) & all_finite(gradient)
    return _Attempt(
        number=last.number + 1,
        level=select(again & ~at_rest, _RISE * last.level, last.level),
        is_undamped=select(again, at_rest, last.is_undamped),
        again=again,
        factor=factor,
        step=_Step(velocity, bend, decrement, promise, boldness),
    )


def _next_level(last: Search, iterate: Iterate) -> Scalar:
    """λ after the step from `last`, by Nielsen's rule. It falls less if that step was bold."""
    xp, memory, epsilon = namespace(iterate.point), last.curvature.memory, epsilon_of(iterate.point)
    move, step = iterate.point - last.iterate.point, last.direction.step
    gain = last.iterate.sums.value - iterate.sums.value
    ratio = select(memory.step.promise < 100 * iterate.sums.rounding, 1, gain / memory.step.promise)
    # A λ that hardly shortened the step would only slow the last digits.
    held_back = 2 * memory.step.promise / memory.step.decrement - 1
    least = xp.clip(_FALL * held_back, _FALL**-3, 1 / _FALL)
    factor = xp.maximum(1 - (2 * xp.clip(ratio, 0, 1) - 1) ** 3, least)
    factor = xp.maximum(factor, xp.minimum(memory.step.boldness, 1))
    was_cut_short = inner(abs(move), memory.scale**0.5) < inner(abs(step), memory.scale**0.5) / 2
    level = memory.level * select(was_cut_short | ~xp.isfinite(factor), _FALL, factor)
    return xp.clip(level, epsilon**2, 1 / epsilon).astype(move.dtype)


def _least_damping(gram: Any) -> Vector:
    diagonal = gram.diagonal()
    return 4 * resolution(diagonal) * positive_scale(diagonal)


def _flat_part(factor: Any, damping: Vector, v: Vector) -> Vector:
    """The part of v along which the damping, and not JᵀJ, supplies the curvature."""
    return factor.solve(damping * v)


def _random_directions(count: int, diagonal: Vector) -> Vector:
    normal = np.random.default_rng(0).normal(size=(count, len(diagonal)))
    return normal.astype(diagonal.dtype) / diagonal**0.5


def _unmoved(task: Task, search: Search) -> Vector:
    return masked(search.iterate.free, search.iterate.point == task.start).astype(bool)
