"""Steps for a sum of squares, in which JᵀJ stands in for the Hessian.

With many parameters a Jacobian is dear, and each goes further with geodesic acceleration: where the
residuals bend along the step v, half an acceleration a keeps it in their valley (Transtrum and
Sethna, arXiv:1201.5885). If a is not small beside v, λ rises before the step is tried.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from jaxfsn._core.backend import epsilon_of, namespace, select, when
from jaxfsn._core.bounds import masked
from jaxfsn._core.pytrees import Shape
from jaxfsn._core.types import Batch, Flag, PerRow, Scalar, Vector
from jaxfsn._fit.loss.problem import Sums
from jaxfsn._fit.loss.user_loss import differentiating
from jaxfsn._fit.records import Descent, Iterate, Step, Task, Trial
from jaxfsn._fit.steps.amplitudes import Scaling, scaling_step
from jaxfsn._fit.steps.damping import Damping, Squares, damped_step, sizes_since
from jaxfsn._fit.steps.newton import CHEAP_HESSIAN, VANISHED, Newton, compared, identity_factor
from jaxfsn._fit.verdicts.precision import exact_fit
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.low_rank import LowRank, WoodburyFactor
from jaxfsn._linalg.products import inner

FEW_PARAMETERS = 24  # up to which a sum of squares is likely a curve, in units of any kind
_MOST_ACCELERATION = 0.75  # of the velocity's length
_PROBE = 0.1  # of the velocity, between the points that show how the residuals bend
_FORESEEN = 0.9  # of the gain that the step promised
_TIED = 100  # times ε: two parameters that agree this well are not alike by chance


@dataclasses.dataclass(frozen=True)
class GaussNewton(Newton):
    """Sums JᵀJ over blocks of rows, and factors it."""

    shapes: tuple[Shape, ...]

    uses_guess = converges_quadratically = False

    def blank(self, task: Task) -> tuple[Sums, Step]:
        sums, step = super().blank(task)
        return sums, step._replace(memory=(step.memory, Scaling.none(task.start)))

    def measure(self, task: Task, point: Vector, last: Descent) -> Sums:
        return task.source.total(Partial(_sums_and_gram, task.problem), point)

    def gram(self, here: Iterate) -> Any:
        """JᵀJ, as an operator."""
        return here.sums.hessian

    def velocity(self, factor: Any, here: Iterate) -> Vector:
        return -factor.solve(here.gradient)

    def acceleration(self, task: Task, factor: Any, here: Iterate, velocity: Vector) -> Vector:
        pull = task.source.total(Partial(_pull_of_bend, task.problem), here.point, velocity)
        return -factor.solve(masked(here.free, pull))

    def choose(self, task: Task, here: Iterate, trial: Trial, last: Step) -> Step:
        gram = self.gram(here)

        def solve(factor: Any, metric: Vector, is_damped: Flag) -> tuple[Vector, Vector, Flag]:
            xp, velocity = namespace(metric), self.velocity(factor, here)
            if len(velocity) <= CHEAP_HESSIAN or task.box:
                return velocity, velocity, xp.bool_(True)
            acceleration = when(
                is_damped,
                lambda _: self.acceleration(task, factor, here, velocity),
                xp.zeros_like(velocity),
            )
            # The difference magnifies the residuals' rounding, which must not pass for a bend.
            size = inner(acceleration, gram.times(acceleration)) * _PROBE**4
            is_straight = size <= exact_fit(here.point, gram.diagonal())
            turn = inner(metric, acceleration**2) / inner(metric, velocity**2)
            bent = select(is_straight, velocity, velocity + acceleration / 2)
            return velocity, bent, is_straight | (turn <= _MOST_ACCELERATION**2)

        # The weights of a network share their units, so that none is flung while it is idle.
        has_matrix = any(sum(length > 1 for length in shape) > 1 for shape in self.shapes)
        damping, scaling = last.memory
        afresh = trial._replace(is_start=trial.is_start | scaling.is_under_way)
        last = last._replace(memory=damping)
        step = damped_step(task, here, gram, afresh, last, Squares(has_matrix, solve))
        if isinstance(gram, Dense) and not has_matrix and len(here.point) <= FEW_PARAMETERS:
            sizes = sizes_since(task.start, here.point)
            scaling, vector = scaling_step(here, gram, sizes, trial, scaling)
            scales = step._replace(vector=vector, decrement=here.sums.value)
            step = select(scaling.is_under_way, scales, step)
        return compared(step._replace(memory=(step.memory, scaling)), afresh, last)

    def is_a_fling(self, step: Step, there: Iterate, gain: Scalar) -> Flag:
        """A column of J may vanish only as the model foresaw, as when an amplitude falls."""
        (damping, scaling), diagonal = step.memory, self.gram(there).diagonal()
        has_vanished = masked(there.free, diagonal < VANISHED * step.diagonal).any()
        is_unforeseen = has_vanished & (gain < _FORESEEN * damping.promise)
        return select(
            scaling.is_under_way, scaling.is_refuted(step.diagonal, diagonal), is_unforeseen
        )

    def may_hide_a_saddle(self, task: Task, at: Descent) -> Flag:
        """JᵀJ shows no negative curvature. Only a symmetry keeps a descent from falling off.

        Then some parameter has not moved, or two have moved equally in the units of JᵀJ.
        """
        xp, weights = namespace(task.start), at.step.diagonal
        moves = xp.sort(abs(at.here.point - task.start) * weights**0.5)
        # Rounding breaks a symmetry, and the break grows, but not yet to a decrement that matters.
        most = _TIED * epsilon_of(moves) * moves[1:] + at.precision.slack**0.5 * (moves[1:] > 0)
        is_tied = xp.diff(moves) < most
        is_unmoved = masked(at.here.free, at.here.point == task.start)
        return is_tied.any() | is_unmoved.any()


@dataclasses.dataclass(frozen=True)
class WideGaussNewton(GaussNewton):
    """For fewer residuals than parameters: keeps J, and factors JJᵀ."""

    residuals: int

    def blank(self, task: Task) -> tuple[Sums, Step]:
        start, xp = task.start, namespace(task.start)
        jacobian, zeros = xp.zeros((self.residuals, len(start)), start.dtype), xp.zeros_like(start)
        sums = task.problem.blank(start)._replace(
            hessian=(LowRank(zeros, jacobian), jacobian[:, 0])
        )
        factor = WoodburyFactor(zeros + 1, jacobian, identity_factor(jacobian[:, 0]), zeros)
        return sums, Step.none(start, factor, (Damping.none(start), Scaling.none(start)))

    def measure(self, task: Task, point: Vector, last: Descent) -> Sums:
        return task.source.total(Partial(_sums_and_jacobian, task.problem), point)

    def is_doubtful(self, task: Task, at: Descent) -> Flag:
        """JᵀJ is always singular. But no point is lower than one that fits exactly."""
        return at.here.sums.value > exact_fit(at.here.point, at.step.diagonal)

    def gram(self, here: Iterate) -> LowRank:
        return here.sums.hessian[0]

    def velocity(self, factor: WoodburyFactor, here: Iterate) -> Vector:
        return -factor.least_squares(here.sums.hessian[1])

    def acceleration(self, task: Task, factor: Any, here: Iterate, velocity: Vector) -> Vector:
        bend = task.source.total(Partial(_bend, task.problem), here.point, velocity)
        return -factor.least_squares(bend)


@differentiating
def _sums_and_gram(problem: Any, point: Vector, chunk: Batch, live: PerRow) -> Sums:
    parts = problem.curvature.moments(problem.summands(chunk, live), point)
    count, squares, gradient, gram = jax.tree.map(lambda *terms: sum(terms), *parts)
    sums = _sums(problem, live, squares, gradient, Dense(gram))
    # If all residuals vary alike, δᵀVδ / δᵀHδ is their variance along any δ.
    return sums._replace(squared_slope=squares, curvature=count) if problem.has_rows else sums


@differentiating
def _sums_and_jacobian(problem: Any, point: Vector, chunk: Batch, live: PerRow) -> Sums:
    r, jacobian = problem.curvature.linearized(problem.summands(chunk, live), point)
    return _sums(problem, live, r @ r, r @ jacobian, (LowRank(jnp.zeros_like(point), jacobian), r))


def _sums(problem: Any, live: PerRow, squares: Scalar, gradient: Vector, gram: Any) -> Sums:
    rows = problem.copies * live.sum(dtype=squares.dtype)
    return Sums(rows, squares / 2, squares / 2, gradient, gram)


def _bend(problem: Any, point: Vector, velocity: Vector, chunk: Batch, live: PerRow) -> Vector:
    """The residuals' second derivative along the velocity, as a difference."""
    residuals = functools.partial(problem.curvature.residuals, problem.summands(chunk, live))
    places = point + _PROBE * jnp.stack([0 * velocity, velocity, 2 * velocity])
    here, near, far = lax.map(residuals, places)
    return (far - near - (near - here)) / _PROBE**2


@differentiating
def _pull_of_bend(problem: Any, point: Vector, velocity: Vector, *rows: Batch) -> Vector:
    """Jᵀ times that."""
    residuals = functools.partial(problem.curvature.residuals, problem.summands(*rows))
    return jax.vjp(residuals, point)[1](_bend(problem, point, velocity, *rows))[0]
