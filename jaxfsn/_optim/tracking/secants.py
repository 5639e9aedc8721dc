"""Curvature from a batch's gradient at nearby points, where `jax.hessian` may not show it.

A kink has no Hessian, and a surrogate has another one than its objective. The differences go along
the axes in which the remembered curvature is I, and are a fair share of one batch's Newton step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxfsn._core.backend import all_finite
from jaxfsn._core.types import Count, Flag, LinearMap, Mask, Matrix, Scalar, Vector, Vectors
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.products import congruence, diagonal, positive_scale, product
from jaxfsn._optim.objective import FlatLoss, Objective

_WIDTH = 0.25  # of that step: wide enough for most batches to have a kink within it
_AGREEMENT = 3  # the ratio within which two noisy curvatures count as the same
# The first batch finds the parameters' units. A gradient that levels off fits any width that is
# too large, so it starts from one that is too small: this share of a parameter's size, or of 1.
_FIRST_WIDTH, _WIDENING, _FIRST_MEASUREMENTS = 1e-8, 4, 40
_NARROWEST = 64  # units in the last place of the parameters
_PROBES_AT_ONCE = 64  # each needs its own copy of the loss's temporaries


def secants_along(loss: FlatLoss, point: Vector, axes: Vectors, width: Scalar) -> Matrix:
    """The curvature in the coordinates of these axes, by central differences."""
    ends = point + width * jnp.concatenate([axes, -axes])
    groups = max(2, -(-len(ends) // _PROBES_AT_ONCE))  # so that none is larger than a Hessian
    padded = jnp.resize(ends, (groups, -(-len(ends) // groups), len(point)))
    gradients = lax.map(jax.vmap(lambda end: loss.value_and_gradient(end)[1]), padded)
    ahead, behind = jnp.split(gradients.reshape(-1, len(point))[: len(ends)], 2)
    measured = product(ahead - behind, axes.T) / jnp.where(width > 0, 2 * width, 1)
    return (measured + measured.T) / 2


class _Measurement(NamedTuple):
    number: Count
    again: Flag
    metric: Dense  # in which the axes have unit length
    axes: Vectors
    whitened: Matrix

    def unwhitened(self, matrix: Matrix) -> Matrix:
        return congruence(self.metric.times(self.axes.T), matrix)


class Secants(NamedTuple):
    """`Curved`, for a surrogate."""

    objective: Objective
    remembered: Dense  # one row's curvature, damped
    is_known: Mask  # for each coordinate, whether it has had any curvature yet
    noise: Scalar  # the usual square of a gradient that this curvature has whitened

    def hessian(self, point: Vector) -> Matrix:
        found = self._measured(point)
        # One batch's differences are noisy, and by chance show no curvature in some direction.
        first = Dense(found.whitened).shifted(jnp.where(self.is_known.any(), 0, 1))
        return found.unwhitened(first.array)

    def hessian_map(self, point: Vector) -> LinearMap:
        return Dense(self.hessian(point)).times

    def _measured(self, point: Vector) -> _Measurement:
        gradient, is_first = self.objective.gradient(), ~self.is_known.any()
        moves = self.is_known | (gradient != 0)  # a frozen parameter must not be coupled to others

        def measure(last: _Measurement) -> _Measurement:
            # Until the units are found, an axis is widened for as long as nothing responds.
            metric = Dense(last.metric.array * jnp.where(_is_idle(last.whitened), 1 / _WIDENING, 1))
            factor = metric.factor()
            squares = jnp.maximum(self.noise, jnp.sum(factor.whiten(gradient) ** 2))
            rounding = self.objective.epsilon * jnp.sqrt(metric.diagonal() @ point**2)
            width = jnp.maximum(_WIDTH * jnp.sqrt(squares / len(point)), _NARROWEST * rounding)
            axes = jnp.where(moves, factor.whitener, 0)
            whitened = secants_along(self.objective.loss, point, axes, width)
            again = (
                is_first & (moves & _is_idle(whitened)).any() & (last.number < _FIRST_MEASUREMENTS)
            )
            return _Measurement(
                last.number + 1, again, metric.shifted(factor.shift), axes, whitened
            )

        guess = positive_scale(gradient) / (_FIRST_WIDTH * jnp.maximum(abs(point), 1))
        metric = Dense(jnp.where(is_first, jnp.diag(guess), self.remembered.array))
        identity = Dense.identity(point).array
        first = _Measurement(jnp.int32(0), jnp.array(True), metric, identity, identity)
        return lax.while_loop(lambda last: last.again, measure, first)


def _is_idle(whitened: Matrix) -> Mask:
    """For each axis, whether the gradient changed far less along it than was assumed."""
    return jnp.sum(whitened**2, 0) < 1 / _AGREEMENT**2


class HessianOrSecants(Secants):
    """For a loss that may have kinks: its Hessian, along each axis on which that is not low."""

    def hessian(self, point: Vector) -> Matrix:
        found, hessian = self._measured(point), self.objective.loss.hessian(point)
        own = congruence(found.axes, hessian)
        missed = all_finite(found.whitened) & (
            diagonal(found.whitened) > _AGREEMENT * abs(diagonal(own))
        )
        if self.objective.box:  # a bound is a kink too, and would set the first batch's units
            missed &= self.is_known.any() | ~self._explains_the_slope(hessian)
        return hessian + found.unwhitened(
            jnp.where(missed | missed[:, None], found.whitened - own, 0)
        )

    def _explains_the_slope(self, hessian: Matrix) -> Mask:
        """For each coordinate, whether Newton's step would gain no more than about the value."""
        most = _AGREEMENT * abs(self.objective.value) * diagonal(hessian)
        return self.objective.gradient() ** 2 < most
