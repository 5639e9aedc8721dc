"""Newton's method on one batch's loss plus the history's quadratic.

One round is the filter's update as written. More follow while the batch's Hessian changes along
the step, so that the curvature which the history takes in is that at the new μ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxfsn._core.backend import all_finite, select, when
from jaxfsn._core.bounds import Box, masked, moved
from jaxfsn._core.types import Count, Flag, Mask, Matrix, Scalar, Vector
from jaxfsn._linalg.bounded_step import bounded_step
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import whiten
from jaxfsn._linalg.products import add_diagonal, diagonal, positive_scale
from jaxfsn._linalg.whitened import Axes
from jaxfsn._optim.linesearch import backtrack, descends
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking.history import History
from jaxfsn._optim.tracking.probe import Probed, probed

_ROUNDS = 30  # with doubling lengths, enough for any exponential
_GRADIENT_LEFT = 0.04  # a step that leaves more of the gradient than this was not on a quadratic
_STEEP_END = 0.3  # on an exponential, a Newton step leaves 1/e of the slope however far it goes
_GROWN = 3  # times its square, beyond which a gradient is running away
_YOUNG = 8  # batches remembered, up to which a concave batch may have more rounds
_WIDTH = 0.25  # of one batch's Newton step: wide enough for many batches to have a kink within it
_NARROWEST = 64  # units in the last place of the parameters
_SLOPE_SHARE = 1e-4  # of g²/h, the least first curvature. A line search mends a step too long
_CAUTION = 3  # a step on noisy secants is shortened by so many standard errors of their mean


class Trial(NamedTuple):
    """The batch's loss at a point, with what earlier links of a chain add to it."""

    offset: Vector  # from θ
    value: Scalar
    gradient: Vector


class Curvature(NamedTuple):
    """What a round has made of the batch's Hessian."""

    measured: Matrix  # mQ
    added: Matrix  # the same, or its absolute value
    floor: Vector
    peak: Vector  # the floor for the most curvature that any round has met
    trace: Scalar  # of Q before any repair, where the remembered curvature is I
    was_concave: Flag
    is_doubtful: Flag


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
    prior: History
    prior_rows: Scalar
    prior_gradient: Vector  # at θ
    floor_share: Scalar  # of a new coordinate's curvature, which becomes its floor
    may_release: Flag  # whether the floor may fall with the curvature
    damping_left: Vector
    least_kept: Scalar  # of Λ in any direction, or the batch counts as concave
    noise: Scalar  # the usual square of an innovation
    probed_axis: Count
    is_doubted: Flag  # whether recent Hessians missed the gradient's change
    is_clearly_curved: Flag
    one_round: Flag

    @property
    def room(self) -> Box | None:
        """The bounds on an offset from θ."""
        return self.objective.box and self.objective.box.around(self.objective.point)

    def point_at(self, offset: Vector) -> Vector:
        return moved(self.objective.box, self.objective.point, offset)

    def prior_gradient_at(self, offset: Vector) -> Vector:
        return self.prior_gradient + self.prior.precision @ offset

    def trial_at(self, offset: Vector) -> Trial:
        value, gradient = self.objective.loss.value_and_gradient(self.point_at(offset))
        value += offset @ (self.tilt + self.decay * offset / 2)
        return Trial(offset, value, gradient + self.tilt + self.decay * offset)

    def history_after(self, curvature: Curvature) -> History:
        return self.prior.plus(curvature.added, curvature.floor)

    def minimize(self, f: Vector, start: Vector) -> Round:
        """From θ, or from an earlier `start` if the posterior is lower there, or finite only there.

        A step that suited one small batch can be ruinous for the next.
        """
        here = Trial(jnp.zeros_like(f), self.objective.value.astype(f.dtype), f)
        there = self.trial_at(masked(~self.held, start - self.objective.point))
        prior_rise = there.offset @ self.prior_gradient_at(there.offset / 2)
        rise = self.rows * (there.value - here.value) + prior_rise
        # A surrogate's value may mean nothing, so the slope must agree.
        is_higher = (rise >= 0) | (f @ there.offset >= 0) | self.is_doubted
        is_lower = all_finite(there.value) & there.offset.any()
        is_lower &= ~is_higher | ~all_finite(here.value)

        zero, one, no = jnp.zeros((), f.dtype), jnp.ones((), f.dtype), jnp.array(False)
        blank = jnp.zeros_like(self.prior.precision)
        first = Round(
            number=jnp.int32(0),
            end=select(is_lower, there, here),
            curvature=Curvature(blank, blank, self.prior.floor, self.prior.floor, zero, no, no),
            whitener=blank,
            stretch=one,
            length=one,
            curvature_change=zero,
            again=~no,
        )
        return lax.while_loop(lambda last: last.again, self._next_round, first)

    def _next_round(self, last: Round) -> Round:
        curvature = self._curvature(last)
        is_rough = curvature.is_doubtful | self.is_doubted
        # While secants are mostly noise, a whole step may run away.
        caution = 1 + _CAUTION * jnp.sqrt(self.rows / (self.prior_rows + self.rows))
        is_noise = is_rough & ~self.is_clearly_curved & ~self.one_round
        stretch = last.stretch / jnp.where(is_noise, caution, 1)
        line, whitener = self._newton_line(last.end, curvature, stretch)
        length, end, end_slope, misleads = self._search(
            last.end, line, is_rough, curvature.added.any()
        )

        # The slope alone misses curvature that rises in one direction and falls in another.
        move = self.point_at(end.offset) - self.point_at(last.end.offset)
        predicted = curvature.measured @ move
        miss = self.rows * (end.gradient - last.end.gradient) - predicted
        vectors = jnp.stack([miss, predicted, last.end.gradient, end.gradient], 1)
        missed, changed, before, after = jnp.sum((whitener @ vectors) ** 2, 0)
        is_quadratic = abs(end_slope) <= -_GRADIENT_LEFT * line.slope
        is_quadratic &= (missed <= -(_GRADIENT_LEFT**2) * line.slope) & (length * stretch == 1)

        gains = -line.slope > self.rows * self._negligible(last.end.value, end.value)
        is_steep = (end_slope < _STEEP_END * line.slope) & (length == 1)
        # A concave batch may have no minimum of its own. It goes on only on the way down from a
        # far start, where its curvature changes and its gradient does not grow.
        is_young = self.prior_rows <= _YOUNG * self.rows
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

    def _curvature(self, last: Round) -> Curvature:
        """mQ at the point reached, as far as it can be believed."""
        loss, point, here = self.objective.loss, self.point_at(last.end.offset), last.end
        hessian, is_new = loss.hessian(point), self.prior.floor == 0

        # A first Q can be all but zero in some coordinate, whose slope still shows its units.
        by_slope = here.gradient**2 / jnp.where(here.value == 0, jnp.inf, abs(here.value))
        own = jnp.nan_to_num(abs(diagonal(hessian)), posinf=0)
        found, axes = Probed(hessian, jnp.array(False)), self._axes(masked(is_new, own + by_slope))
        if not loss.is_smooth:
            all_axes = self.is_doubted | (self.prior_rows == 0)
            width, axis = self._width(here, point, axes), self.probed_axis + last.number
            found = probed(self.objective, point, hessian, axes, width, axis, all_axes)
        curvature = add_diagonal(found.curvature, self.decay)

        # A few rows can be fitted with an ever smaller scale, unless a new floor rises with it.
        met = masked(is_new, self.rows * abs(diagonal(curvature)))
        peak = jnp.maximum(last.curvature.peak, self.floor_share * met)
        # But a poor start can have a million times the optimum's curvature, in every coordinate.
        left = jnp.max(self.floor_share * met / jnp.where(peak > 0, peak, jnp.inf))
        floor = jnp.where(self.may_release & (left > 0), left, 1) * peak
        # The value may be near zero by chance, so it counts in full only if nothing else does.
        stand_in = masked(is_new, self.rows * by_slope)
        floor = jnp.maximum(
            floor, jnp.where(met > 0, _SLOPE_SHARE * self.floor_share, 1) * stand_in
        )

        def absolute(curvature: Matrix) -> Matrix:
            values, principal = axes.absolute(axes.whitened(axes.directions @ curvature))
            return principal.with_curvatures(values)

        spare = self.prior.scaled(1 - self.least_kept).plus(self.rows * curvature, floor)
        margin = self.prior.rounding() + spare.rounding()
        margin = jnp.where(margin > 0, margin, jnp.finfo(margin.dtype).tiny ** 0.5)
        was_concave = ~whiten(add_diagonal(spare.precision, margin))[1]
        trace = jnp.sum((axes.directions @ curvature) * axes.directions)
        added = self.rows * when(was_concave, absolute, curvature)
        return Curvature(
            self.rows * curvature, added, floor, peak, trace, was_concave, found.is_doubtful
        )

    def _axes(self, new_curvature: Vector) -> Axes:
        """Of one row's remembered curvature, with a guess for the coordinates that have none."""
        rows = jnp.maximum(self.prior_rows, self.rows)
        damping = masked(self.prior.floor > 0, self.prior.damping(self.damping_left)) / rows
        entries = damping + new_curvature
        entries = jnp.where(
            entries > 0, entries, positive_scale(diagonal(self.prior.precision) / rows + entries)
        )
        metric = add_diagonal(self.prior.precision / rows, entries)
        moves = (self.prior.floor > 0) | (new_curvature > 0)  # a frozen one must stay uncoupled
        if box := self.objective.box:
            moves &= box.lower < box.upper
            metric = Dense(metric).restricted(moves).array
        return Axes(metric, masked(moves, whiten(metric)[0]))

    def _width(self, here: Trial, point: Vector, axes: Axes) -> Scalar:
        squares = jnp.sum((axes.directions @ here.gradient) ** 2)
        squares = jnp.where(self.noise > 0, jnp.clip(squares, self.noise, 4 * self.noise), squares)
        rounding = self.objective.epsilon * jnp.sqrt(diagonal(axes.metric) @ (point**2))
        width = jnp.maximum(_WIDTH * jnp.sqrt(squares / len(point)), _NARROWEST * rounding)
        return lax.stop_gradient(width)

    def _newton_line(
        self, here: Trial, curvature: Curvature, stretch: Scalar
    ) -> tuple[Line, Matrix]:
        history = self.history_after(curvature)
        damping = history.damping(self.damping_left)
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
        bent = self.prior.precision @ step + damping * step
        slope, prior_slope, prior_curvature = jnp.stack([gradient, prior_gradient, bent]) @ step
        return Line(step, slope, prior_slope, prior_curvature), whitener

    def _search(
        self, here: Trial, line: Line, is_rough: Flag, is_curved: Flag
    ) -> tuple[Scalar, Trial, Scalar, Flag]:
        """Backtrack. Returns λ, the batch and the slope there, and whether the value misled."""
        rounding = self.objective.epsilon**0.5 * self.rows * abs(here.value)

        def attempt(length: Scalar, _: Count) -> tuple[Flag, tuple[Trial, Scalar, Flag]]:
            end = self.trial_at(moved(self.room, here.offset, length * line.step))
            rise = self.rows * (end.value - here.value)
            rise += length * (line.prior_slope + length * line.prior_curvature / 2)
            slope = self.rows * (end.gradient @ line.step) + line.prior_slope
            slope += length * line.prior_curvature
            # A surrogate's value may mean nothing. That of a kink lies between its two tangents.
            is_outside = (rise < length * line.slope) | (rise > length * slope)
            rise = jnp.where(is_rough & is_outside, length * (line.slope + slope) / 2, rise)
            return descends(rise, length, line.slope, slope, rounding), (end, slope, is_outside)

        downhill = line.slope < 0
        halvings = jnp.finfo(line.step.dtype).maxexp // 2  # enough for the longest step
        # A linear batch, as one with no events is in a rate, would lead right up to a pole.
        trials = jnp.where(is_curved | (self.prior_rows == 0), halvings, 1)
        stay = here, line.slope, jnp.array(False)
        length, found = backtrack(attempt, stay, line.step, downhill, trials)
        return jnp.where(downhill, length, 1), *found

    def _relative(self, error: Scalar, size: Scalar, line: Line, curvature: Curvature) -> Scalar:
        """The ratio of two squared changes of the gradient: at most 1, and 0 if it is rounding."""
        epsilon, share = self.objective.epsilon, self.rows / (self.prior_rows + self.rows)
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
