"""One step of the tracking filter: minimize a batch's loss plus the history's quadratic."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp

from jaxfsn._core.backend import loop_for, namespace
from jaxfsn._core.types import Count, Flag, Scalar, Vector
from jaxfsn._linalg.operator import Curved, Factor
from jaxfsn._linalg.products import inner
from jaxfsn._optim.history import History, Place
from jaxfsn._optim.linesearch import backtrack, descends

_SLOPE_LEFT = 0.04  # a step that leaves more of the slope than this was not on a quadratic
_STEEP_END = 0.3  # on an exponential, a Newton step leaves 1/e of the slope however far it goes


class BatchLoss(Curved, Protocol):
    """The mean loss h of a batch, at and around the incoming parameters."""

    @property
    def point(self) -> Vector: ...
    @property
    def value(self) -> Scalar: ...
    @property
    def epsilon(self) -> float: ...
    def gradient(self) -> Vector: ...
    def value_and_gradient(self, point: Vector) -> tuple[Scalar, Vector]: ...


class Round(NamedTuple):
    """Progress in minimizing one step's posterior."""

    number: Count
    offset: Vector  # from the incoming parameters
    anchor: Vector  # the offset to which the damping pulls
    value: Scalar  # of the batch
    gradient: Vector  # of the batch
    history: History  # with the batch's last Q
    factor: Factor  # of the last matrix solved
    stretch: Scalar  # by which the next Newton step is extended
    length: Scalar
    repaired: Flag
    again: Flag


class Posterior(NamedTuple):
    """rows·h plus the history's quadratic, whose gradient at the incoming parameters is `pull`."""

    objective: BatchLoss
    curvature: Curved
    tilt: Vector  # what earlier links did to the gradient; adding it to h makes the search agree
    place: Place
    prior: History
    pull: Vector
    caution: Scalar  # the share of a new coordinate's curvature that becomes its floor
    max_rounds: Count | int

    def begin(self, offset: Vector, value: Scalar, gradient: Vector) -> Round:
        xp, prior = namespace(offset), self.prior
        one, no = xp.ones((), offset.dtype), xp.array(False)
        reached = offset, xp.zeros_like(offset), value.astype(offset.dtype), gradient
        return Round(xp.int32(0), *reached, prior, prior.blank_factor(), one, one, no, ~no)

    def minimize(self, first: Round) -> Round:
        """One Newton step is usually enough."""
        return loop_for(first.offset)(lambda last: last.again, self._newton_step, first)

    def _newton_step(self, last: Round) -> Round:
        objective, curvature, tilt, (_, rows, _), prior, pull, *_ = self
        xp, point = namespace(tilt), objective.point + last.offset
        history, exact = prior.plus(curvature, point, self.place)
        history = history.with_floor(last.history.floor, self.caution)
        damping, magnitude = history.damping(), rows * xp.abs(last.value)
        prior_gradient = (
            pull + prior.operator.times(last.offset) + damping * (last.offset - last.anchor)
        )
        gradient = rows * last.gradient + prior_gradient
        step, factor = exact.shifted(damping).solve(-last.stretch * gradient)
        # Where curvature has all but underflowed, the step's slope would overflow.
        step = xp.clip(step, -(far := float(jnp.finfo(step.dtype).max) ** 0.4), far)
        slope, prior_slope = inner(gradient, step), inner(prior_gradient, step)
        prior_bend = inner(step, prior.operator.times(step) + damping * step)

        def attempt(length: Scalar, _: Count) -> tuple[Flag, Any]:
            value, grad = objective.value_and_gradient(point + length * step)
            grad = grad + tilt
            change = rows * (value - last.value + length * inner(tilt, step))
            change += length * (prior_slope + length * prior_bend / 2)
            end_slope = rows * inner(grad, step) + prior_slope + length * prior_bend
            noise = objective.epsilon**0.5 * magnitude
            return descends(change, length, slope, end_slope, noise), (value, grad, end_slope)

        unmoved, halvings = (last.value, last.gradient, slope), jnp.finfo(step.dtype).maxexp // 2
        length, (value, grad, end_slope) = backtrack(attempt, unmoved, step, slope < 0, halvings)
        length = xp.where(slope < 0, length, 1)
        surprising = (xp.abs(end_slope) > -_SLOPE_LEFT * slope) | (length * last.stretch != 1)
        # A separated direction never stops surprising, so give up on gains that are negligible.
        negligible = objective.epsilon * rows * xp.abs(objective.value)
        negligible = xp.minimum(negligible, magnitude / 100) + objective.epsilon**0.5 * rows * abs(
            value
        )
        measurable = (length > 0) & (-slope > negligible)
        return Round(
            number=last.number + 1,
            offset=last.offset + length * step,
            anchor=last.anchor,
            value=value,
            gradient=grad,
            history=history.shifted(factor.indefinite * factor.shift),
            factor=factor,
            stretch=xp.where((end_slope < _STEEP_END * slope) & (length == 1), 2 * last.stretch, 1),
            length=length,
            repaired=last.repaired | factor.repaired | factor.indefinite,
            again=surprising & measurable & (last.number + 1 < self.max_rounds),
        )
