"""Newton's method on one batch's loss plus the history's quadratic.

One round is the filter's update as written. More follow while the batch's Hessian changes along
the step, so that the curvature which the history takes in is that at the new μ.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxfsn._core.backend import all_finite, loop_for, select
from jaxfsn._core.bounds import Box, masked, moved
from jaxfsn._core.types import Count, Flag, Mask, Matrix, Scalar, Vector
from jaxfsn._linalg.bounded_step import bounded_step
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import whiten
from jaxfsn._linalg.products import diagonal
from jaxfsn._optim.linesearch import backtrack, descends
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking.curvature import Curvature, Prior, Site, believed
from jaxfsn._optim.tracking.history import History

_ROUNDS = 30  # with doubling lengths, enough for any exponential
_GRADIENT_LEFT = 0.04  # a step that leaves more of the gradient than this was not on a quadratic
_STEEP_END = 0.3  # on an exponential, a Newton step leaves 1/e of the slope however far it goes
_GROWN = 3  # times its square, beyond which a gradient is running away
_YOUNG = 8  # batches remembered, up to which a concave batch may have more rounds
_CAUTION = 3  # a step on noisy secants is shortened by so many standard errors of their mean


class Trial(NamedTuple):
    """The batch's loss at a point, with what earlier links of a chain add to it."""

    offset: Vector  # from θ
    value: Scalar
    gradient: Vector


class Round(NamedTuple):
    """Progress in minimizing one step's posterior."""

    number: Count
    end: Trial
    curvature: Curvature
    whitener: Matrix  # of the last matrix solved, with zeros where a parameter was not free
    stretch: Scalar  # by which the next Newton step is extended
    length: Scalar  # λ of the last line search
    curvature_change: Scalar  # squared and relative; the largest along any round's step
    again: Flag


class Line(NamedTuple):
    """The posterior along a step."""

    step: Vector
    slope: Scalar
    prior_slope: Scalar
    prior_curvature: Scalar


class Posterior(NamedTuple):
    """m·h plus the history's quadratic."""

    objective: Objective
    tilt: Vector  # f − ∇h at θ; it makes h agree with the gradient that came in
    decay: Vector  # the curvature that goes with the tilt
    rows: Scalar  # m
    held: Mask
    prior: Prior
    prior_gradient: Vector  # at θ
    probed_axis: Count
    is_clearly_curved: Flag
    one_round: Flag

    @property
    def room(self) -> Box | None:
        """The bounds on an offset from θ."""
        return self.objective.box and self.objective.box.around(self.objective.point)

    def point_at(self, offset: Vector) -> Vector:
        return moved(self.objective.box, self.objective.point, offset)

    def prior_gradient_at(self, offset: Vector) -> Vector:
        return self.prior_gradient + self.prior.history.precision @ offset

    def trial_at(self, offset: Vector) -> Trial:
        value, gradient = self.objective.loss.value_and_gradient(self.point_at(offset))
        value += offset @ (self.tilt + self.decay * offset / 2)
        return Trial(offset, value, gradient + self.tilt + self.decay * offset)

    def history_after(self, curvature: Curvature) -> History:
        return self.prior.history.plus(curvature.added, curvature.floor)

    def minimize(self, f: Vector, start: Vector) -> Round:
        """From θ, or from an earlier `start` if the posterior is lower there, or finite only there.

        A step that suited one small batch can be ruinous for the next.
        """
        here = Trial(jnp.zeros_like(f), self.objective.value.astype(f.dtype), f)
        there = self.trial_at(masked(~self.held, start - self.objective.point))
        prior_rise = there.offset @ self.prior_gradient_at(there.offset / 2)
        rise = self.rows * (there.value - here.value) + prior_rise
        # A surrogate's value may mean nothing, so the slope must agree.
        is_higher = (rise >= 0) | (f @ there.offset >= 0) | self.prior.is_doubted
        is_lower = all_finite(there.value) & there.offset.any()
        is_lower &= ~is_higher | ~all_finite(here.value)

        zero, one, no = jnp.zeros((), f.dtype), jnp.ones((), f.dtype), jnp.array(False)
        blank, floor = jnp.zeros_like(self.prior.history.precision), self.prior.history.floor
        first = Round(
            number=jnp.int32(0),
            end=select(is_lower, there, here),
            curvature=Curvature(blank, blank, floor, floor, zero, no, no),
            whitener=blank,
            stretch=one,
            length=one,
            curvature_change=zero,
            again=~no,
        )
        return loop_for(first.stretch)(lambda last: last.again, self._next_round, first)

    def _next_round(self, last: Round) -> Round:
        point = self.point_at(last.end.offset)
        site = Site(self.objective, self.rows, point, last.end.value, last.end.gradient, self.decay)
        curvature = believed(site, self.prior, last.curvature.peak, self.probed_axis + last.number)
        is_rough = curvature.is_doubtful | self.prior.is_doubted
        # While secants are mostly noise, a whole step may run away.
        caution = 1 + _CAUTION * jnp.sqrt(self.rows / (self.prior.rows + self.rows))
        is_noise = is_rough & ~self.is_clearly_curved & ~self.one_round
        stretch = last.stretch / jnp.where(is_noise, caution, 1)
        line, whitener = self._newton_line(last.end, curvature, stretch)
        length, end, end_slope, misleads = self._search(
            last.end, line, is_rough, curvature.added.any()
        )

        # The slope alone misses curvature that rises in one direction and falls in another.
        move = self.point_at(end.offset) - point
        predicted = curvature.measured @ move
        miss = self.rows * (end.gradient - last.end.gradient) - predicted
        vectors = jnp.stack([miss, predicted, last.end.gradient, end.gradient], 1)
        missed, changed, before, after = jnp.sum((whitener @ vectors) ** 2, 0)
        is_quadratic = abs(end_slope) <= -_GRADIENT_LEFT * line.slope
        is_quadratic &= (missed <= -(_GRADIENT_LEFT**2) * line.slope) & (length * stretch == 1)

        gains = -length * line.slope > self.rows * self._negligible(last.end.value, end.value)
        is_steep = (end_slope < _STEEP_END * line.slope) & (length == 1)
        # A concave batch may have no minimum of its own. It goes on only on the way down from a
        # far start, where its curvature changes and its gradient does not grow.
        is_young = self.prior.rows <= _YOUNG * self.rows
        is_on_its_way = is_young & (after < _GROWN * before)
        is_on_its_way &= missed > _GRADIENT_LEFT**2 * changed
        again = ~is_quadratic & gains & (length > 0) & (~curvature.was_concave | is_on_its_way)
        # Rounds that went on to the minimum would end in a kink, and overstate the curvature.
        again &= ~is_rough | (is_steep & ~misleads)
        again &= ~self.one_round & (last.number + 1 < _ROUNDS)
        change = self._relative(missed, changed, line, curvature)
        return Round(
            number=last.number + 1,
            end=end,
            curvature=curvature._replace(
                was_concave=curvature.was_concave | last.curvature.was_concave,
                # On a separated batch all curvature falls too, but the rounds find no minimum.
                floor=jnp.maximum(curvature.floor, masked(~is_quadratic, curvature.peak)),
            ),
            whitener=whitener,
            stretch=jnp.where(is_steep, 2 * last.stretch, 1),
            length=length,
            curvature_change=jnp.maximum(last.curvature_change, change),
            again=again,
        )

    def _newton_line(
        self, here: Trial, curvature: Curvature, stretch: Scalar
    ) -> tuple[Line, Matrix]:
        history = self.history_after(curvature)
        damping = history.damping(self.prior.damping_left)
        prior_gradient = self.prior_gradient_at(here.offset) + damping * here.offset
        gradient = self.rows * here.gradient + prior_gradient
        free = ~self.held & self.room.free(here.offset, gradient) if self.room else ~self.held
        matrix = Dense(history.precision).shifted(damping)
        whitener = masked(free, whiten(matrix.restricted(free).array)[0])
        step = -stretch * (whitener.T @ (whitener @ gradient))
        if self.room:
            step = bounded_step(
                matrix, stretch * gradient, step, free, self.room.around(here.offset)
            )
        # Where curvature has all but underflowed, the step's slope would overflow.
        longest = float(jnp.finfo(step.dtype).max) ** 0.4
        step = jnp.clip(step, -longest, longest)
        bent = self.prior.history.precision @ step + damping * step
        slope, prior_slope, prior_curvature = jnp.stack([gradient, prior_gradient, bent]) @ step
        return Line(step, slope, prior_slope, prior_curvature), whitener

    def _search(
        self, here: Trial, line: Line, is_rough: Flag, is_curved: Flag
    ) -> tuple[Scalar, Trial, Scalar, Flag]:
        """Backtrack. Returns λ, the batch and the slope there, and whether the value misled."""
        coarse = self.objective.epsilon**0.5
        rounding = coarse * self.rows * abs(here.value)

        def attempt(length: Scalar, _: Count) -> tuple[Flag, tuple[Trial, Scalar, Flag]]:
            end = self.trial_at(moved(self.room, here.offset, length * line.step))
            rise = self.rows * (end.value - here.value)
            rise += length * (line.prior_slope + length * line.prior_curvature / 2)
            slope = self.rows * (end.gradient @ line.step) + line.prior_slope
            slope += length * line.prior_curvature
            # A surrogate's value may mean nothing. That of a kink lies between its two tangents.
            is_outside = (rise < length * line.slope) | (rise > length * slope)
            # On a plateau the slope is gone, and only the value shows how high that lies.
            has_slope = abs(end.gradient @ line.step) >= coarse * abs(here.gradient @ line.step)
            by_slopes = length * (line.slope + slope) / 2
            rise = jnp.where(is_rough & is_outside & has_slope, by_slopes, rise)
            return descends(rise, length, line.slope, slope, rounding), (end, slope, is_outside)

        downhill = line.slope < 0
        halvings = jnp.finfo(line.step.dtype).maxexp // 2  # enough for the longest step
        # A linear batch, as one with no events is in a rate, would lead right up to a pole.
        trials = jnp.where(is_curved | (self.prior.rows == 0), halvings, 1)
        stay = here, line.slope, jnp.array(False)
        length, found = backtrack(attempt, stay, line.step, downhill, trials)
        return jnp.where(downhill, length, 1), *found

    def _relative(self, error: Scalar, size: Scalar, line: Line, curvature: Curvature) -> Scalar:
        """The ratio of two squared changes of the gradient: at most 1, and 0 if it is rounding."""
        epsilon, share = self.objective.epsilon, self.rows / (self.prior.rows + self.rows)
        of_point = share * (
            abs(diagonal(curvature.added)) @ ((epsilon * self.objective.point) ** 2)
        )
        measurable = error > of_point - epsilon * line.slope
        return jnp.where(measurable, error / jnp.where(measurable, jnp.maximum(size, error), 1), 0)

    def _negligible(self, before: Scalar, after: Scalar) -> Scalar:
        """A gain for each row that is not worth a round. A separated direction never runs out."""
        epsilon = self.objective.epsilon
        rounding_at_start = jnp.minimum(epsilon * abs(self.objective.value), abs(before) / 100)
        return rounding_at_start + epsilon**0.5 * abs(after)
