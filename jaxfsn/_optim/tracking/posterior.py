"""Newton's method on one batch's loss plus the history's quadratic.

One round is the filter's update as written. More follow while the batch's Hessian changes along
the step, so that the curvature which the history takes in is that at the new μ.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxfsn._core.backend import all_finite, loop_for, namespace, select
from jaxfsn._core.bounds import Box, masked, moved
from jaxfsn._core.types import FALSE, Count, Flag, Scalar, Vector
from jaxfsn._linalg.bounded_step import bounded_step
from jaxfsn._linalg.by_products import ByProducts
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.operator import Curved, Factor
from jaxfsn._linalg.products import inner
from jaxfsn._optim.linesearch import backtrack, descends
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking.history import BatchPosition, History
from jaxfsn._tracing.roughness import Roughness

_GRADIENT_LEFT = 0.04  # a step that leaves more of the gradient than this was not on a quadratic
_STEEP_END = 0.3  # on an exponential, a Newton step leaves 1/e of the slope however far it goes
_GROWN = 3  # times its square, beyond which a gradient is running away
_YOUNG = 8  # batches remembered, up to which a concave batch may have more rounds


class Round(NamedTuple):
    """Progress in minimizing one step's posterior."""

    number: Count
    offset: Vector  # from θ
    anchor: Vector  # the offset to which the damping pulls
    value: Scalar  # of the batch
    gradient: Vector  # of the batch, with the posterior's `gradient_shift`
    history: History  # with the batch's last Q
    factor: Factor  # of the last matrix solved
    stretch: Scalar  # by which the next Newton step is extended
    length: Scalar  # λ of the last line search
    curvature_change: Scalar  # squared and relative; the largest along any round's step
    repaired: Flag
    again: Flag


class Update(NamedTuple):
    """The history with a batch's curvature."""

    history: History
    total: Dense | ByProducts  # the same sum, exactly
    damping: Vector
    was_concave: Flag


class Line(NamedTuple):
    """The posterior along a step."""

    step: Vector
    slope: Scalar
    prior_slope: Scalar
    prior_curvature: Scalar


class Trial(NamedTuple):
    """A point on a `Line`."""

    value: Scalar  # of the batch
    gradient: Vector  # of the batch
    slope: Scalar  # of the posterior


class Posterior(NamedTuple):
    """rows·h plus the history's quadratic."""

    objective: Objective
    curvature: Curved
    gradient: Vector  # f, at θ
    gradient_shift: Vector  # f − ∇h, as from earlier links of a chain; it tilts h to agree with f
    position: BatchPosition
    prior: History
    prior_gradient: Vector  # at θ
    floor_share: Scalar  # of a new coordinate's curvature, which becomes its floor
    max_rounds: Count | int
    checked: bool = False  # whether alarms will undo any curvature or floor that is too high
    damping_left: Vector | float = 1.0
    by_slopes: bool = False  # whether the loss's value may mean nothing

    @property
    def room(self) -> Box | None:
        """The bounds on an offset from θ."""
        return self.objective.box and self.objective.box.around(self.objective.point)

    def point_at(self, offset: Vector) -> Vector:
        return moved(self.objective.box, self.objective.point, offset)

    def prior_gradient_at(self, offset: Vector) -> Vector:
        return self.prior_gradient + self.prior.operator.times(offset)

    def gradient_at(self, last: Round) -> Vector:
        """Without the damping."""
        return self.position.rows * last.gradient + self.prior_gradient_at(last.offset)

    def first_round(self) -> Round:
        xp, dtype = namespace(self.gradient), self.gradient.dtype
        return Round(
            number=xp.int32(0),
            offset=xp.zeros_like(self.gradient),
            anchor=xp.zeros_like(self.gradient),
            value=self.objective.value.astype(dtype),
            gradient=self.gradient,
            history=self.prior,
            factor=self.prior.blank_factor(),
            stretch=xp.ones((), dtype),
            length=xp.ones((), dtype),
            curvature_change=xp.zeros((), dtype),
            repaired=xp.array(False),
            again=xp.array(True),
        )

    def first_round_here_or_at(self, point: Vector) -> Round:
        """Begin at θ, or at `point` if the posterior is lower there, or finite only there."""
        here, offset = self.first_round(), point - self.objective.point
        value, gradient = self.objective.loss.value_and_gradient(point)
        prior_rise = inner(offset, self.prior_gradient_at(offset / 2))
        rise = self.position.rows * (value - here.value + inner(self.gradient_shift, offset))
        lower = all_finite(value, gradient) & offset.any() & ~(rise + prior_rise >= 0)
        there = here._replace(offset=offset, value=value, gradient=gradient + self.gradient_shift)
        return select(lower, there, here)

    def minimize(self, first: Round) -> Round:
        return loop_for(first.offset)(lambda last: last.again, self._next_round, first)

    def _next_round(self, last: Round) -> Round:
        update = self._update(last)
        line, factor = self._newton_line(last, update)
        length, end = self._search(last, line)
        is_quadratic, change = self._bending(last, update, factor, line, length, end)

        xp = namespace(last.offset)
        gains = -line.slope > self.position.rows * self._negligible(last.value, end.value)
        # On a concave history or batch, more rounds would run away with one batch's noise.
        again = ~is_quadratic & gains & (length > 0) & (line.prior_curvature >= 0)
        again &= ~update.was_concave | self._is_on_its_way(last, end, factor)
        steep = (end.slope < _STEEP_END * line.slope) & (length == 1)
        return Round(
            number=last.number + 1,
            offset=moved(self.room, last.offset, length * line.step),
            anchor=last.anchor,
            value=end.value,
            gradient=end.gradient,
            history=update.history.shifted(factor.indefinite * factor.shift),
            factor=factor,
            stretch=xp.where(steep, 2 * last.stretch, 1),
            length=length,
            curvature_change=xp.maximum(last.curvature_change, change),
            repaired=last.repaired | update.was_concave | factor.repaired | factor.indefinite,
            again=again & (last.number + 1 < self.max_rounds),
        )

    def _is_on_its_way(self, last: Round, end: Trial, factor: Factor) -> Flag:
        """Whether a concave batch is an early one on the way down from a far start.

        Where the batch has no minimum of its own, its gradient grows instead. Differences
        are too noisy to tell.
        """
        before, after = ((factor.whiten(g) ** 2).sum() for g in (last.gradient, end.gradient))
        is_young = self.position.earlier_rows <= _YOUNG * self.position.rows
        is_smooth = self.objective.loss.roughness < Roughness.KINKED
        return is_young & is_smooth & (after < _GROWN * before)

    def _update(self, last: Round) -> Update:
        """Λ + mQ, with Q at the point reached, and its damping."""
        history, total = self.prior.plus(self.curvature, self.point_at(last.offset), self.position)
        # A few rows can be fitted with an ever smaller scale, unless a new floor rises with it.
        fixed = self.prior.floor if self.checked else last.history.floor
        history = history.with_floor(fixed, last.history.floor, self.floor_share)
        damping, was_concave = history.damping(self.damping_left), FALSE
        # A stand-in for the Hessian, such as JᵀJ, is chosen to be positive.
        if self.checked and self.objective.loss.roughness != Roughness.APPROXIMATED:
            history, total, was_concave = history.convexified(
                total, self.prior, damping, self._units_of_a_flat_prior(last)
            )
        return Update(history, total, damping, was_concave)

    def _units_of_a_flat_prior(self, last: Round) -> Vector:
        """A first Q can be all but zero in some coordinate, whose slope still shows its units."""
        xp, size = namespace(last.offset), abs(last.value)
        is_flat = (self.position.earlier_rows == 0) & (size > 0) & (not self.by_slopes)
        return xp.where(is_flat, last.gradient**2 / xp.where(is_flat, size, 1), 0)

    def _newton_line(self, last: Round, update: Update) -> tuple[Line, Factor]:
        xp, damping = namespace(last.offset), update.damping
        prior_gradient = self.prior_gradient_at(last.offset) + damping * (last.offset - last.anchor)
        gradient = self.position.rows * last.gradient + prior_gradient
        matrix = update.total.shifted(damping)
        step, factor = self._newton_step(matrix, last.stretch * gradient, last)
        # Where curvature has all but underflowed, the step's slope would overflow.
        longest = float(jnp.finfo(step.dtype).max) ** 0.4
        step = xp.clip(step, -longest, longest)
        line = Line(
            step=step,
            slope=inner(gradient, step),
            prior_slope=inner(prior_gradient, step),
            prior_curvature=inner(step, self.prior.operator.times(step) + damping * step),
        )
        return line, factor

    def _bending(
        self, last: Round, update: Update, factor: Factor, line: Line, length: Scalar, end: Trial
    ) -> tuple[Flag, Scalar]:
        """Whether the loss was a quadratic along the step, and how much its curvature changed."""
        move = length * line.step
        # The slope alone misses curvature that rises in one direction and falls in another.
        squared_error, squared_change = update.history.misprediction(
            factor,
            self.position.rows * (end.gradient - last.gradient),
            lambda: update.total.times(move) - self.prior.operator.times(move),
        )
        is_quadratic = abs(end.slope) <= -_GRADIENT_LEFT * line.slope
        is_quadratic &= squared_error <= -(_GRADIENT_LEFT**2) * line.slope
        is_quadratic &= length * last.stretch == 1
        return is_quadratic, self._relative(squared_error, squared_change, line)

    def _newton_step(
        self, matrix: Dense | ByProducts, gradient: Vector, last: Round
    ) -> tuple[Vector, Factor]:
        if self.room is None:
            return matrix.solve(-gradient)
        free = self.room.free(last.offset, gradient)
        step, factor = matrix.restricted(free).solve(masked(free, -gradient))
        room = self.room.around(last.offset)
        return bounded_step(matrix.shifted(factor.shift), gradient, step, free, room), factor

    def _search(self, last: Round, line: Line) -> tuple[Scalar, Trial]:
        """Backtrack on the posterior. The batch's loss alone would ignore the history."""
        xp, rows = namespace(line.step), self.position.rows
        rounding = self.objective.epsilon**0.5 * rows * xp.abs(last.value)

        def attempt(length: Scalar, _: Count) -> tuple[Flag, Trial]:
            trial_point = self.point_at(last.offset + length * line.step)
            value, gradient = self.objective.loss.value_and_gradient(trial_point)
            gradient = gradient + self.gradient_shift
            rise = rows * (value - last.value + length * inner(self.gradient_shift, line.step))
            rise += length * (line.prior_slope + length * line.prior_curvature / 2)
            slope = rows * inner(gradient, line.step) + line.prior_slope
            slope += length * line.prior_curvature
            if self.by_slopes:
                rise = length * (line.slope + slope) / 2
            accepted = descends(rise, length, line.slope, slope, rounding)
            return accepted, Trial(value, gradient, slope)

        start, downhill = Trial(last.value, last.gradient, line.slope), line.slope < 0
        halvings = jnp.finfo(line.step.dtype).maxexp // 2  # enough for the longest step
        length, end = backtrack(attempt, start, line.step, downhill, halvings)
        return xp.where(downhill, length, 1), end

    def _relative(self, error: Scalar, size: Scalar, line: Line) -> Scalar:
        """The ratio of two squared changes of the gradient: at most 1, and 0 if it is rounding."""
        xp = namespace(error)
        measurable = error > -self.objective.epsilon * line.slope
        return xp.where(measurable, error / xp.where(measurable, xp.maximum(size, error), 1), 0)

    def _negligible(self, before: Scalar, after: Scalar) -> Scalar:
        """A gain for each row that is not worth a round. A separated direction never runs out."""
        xp, epsilon = namespace(before), self.objective.epsilon
        rounding_at_start = xp.minimum(epsilon * abs(self.objective.value), abs(before) / 100)
        return rounding_at_start + epsilon**0.5 * abs(after)
