"""Curvature for losses, such as Huber's or the absolute error, that have it in their kinks.

Their Hessian is zero at almost any point. Such losses are also zero at a perfect fit, so that
their value measures the noise, and gives the width over which the kinks are spread.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax

from jaxfsn._core.backend import all_finite, when
from jaxfsn._core.bounds import moved
from jaxfsn._core.types import Count, Flag, LinearMap, Matrix, Scalar, Vector
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.products import congruence, diagonal, inner, positive_scale
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking.history import History
from jaxfsn._optim.tracking.secants import secants_along

_VANISHED = 0.01  # of the remembered curvature per row, in every coordinate
_WIDTH = 0.25  # of a row's own noise: about a fifth of the rows have a kink within it
_AGREEMENT = 4  # the ratio within which two noisy curvatures count as the same
_MAX_WIDENINGS = 24  # each by a factor of up to 4


class FromGradientNoise(NamedTuple):
    """`Curved`: the batch's Hessian or, if that is wrongly zero, the gradients' variance over h.

    It is rough, but cheap. That suits a filter whose check corrects it.
    """

    objective: Objective
    gradient: Vector
    rows: Scalar
    is_first: Flag  # whether there is no curvature yet, so that a step needs some

    def hessian(self, point: Vector) -> Matrix:
        hessian, value = self.objective.loss.hessian(point), abs(self.objective.value)
        weight = (self.rows / jnp.where(value > 0, value, jnp.inf)).astype(point.dtype)
        variance = jnp.outer(weight * self.gradient, self.gradient)
        is_zero = ~hessian.any()
        is_wrong = when(is_zero, lambda _: self.is_first | self._has_a_kink_ahead(), is_zero)
        return jnp.where(is_wrong, variance, hessian)

    def _has_a_kink_ahead(self) -> Flag:
        """Whether the slope has changed by where it would have taken the loss from h to −h.

        If not, this batch really is linear, as one with no events is in a rate.
        """
        objective, f = self.objective, self.objective.gradient()
        step = -2 * abs(objective.value).astype(f.dtype) * f / positive_scale(inner(f, f)[None])
        _, ahead = objective.loss.value_and_gradient(moved(objective.box, objective.point, step))
        return (abs(ahead - f) > objective.epsilon**0.5 * abs(f)).any()

    def hessian_map(self, point: Vector) -> LinearMap:
        return self.objective.loss.hessian_map(point)


class Differenced(NamedTuple):
    """`Curved`: the batch's Hessian or, where that vanishes, one from finite differences."""

    objective: Objective
    vanishes: Flag
    matrix: Matrix
    trust: Scalar  # the share of the history that this curvature supports

    @classmethod
    def where_hessian_vanishes(
        cls, objective: Objective, f: Vector, history: History, rows: Scalar
    ) -> Self:
        """`rows` are those behind the history."""
        remembered = history.operator.scaled(1 / jnp.maximum(rows, 1))
        root = jnp.sqrt(positive_scale(remembered.diagonal()))
        seen = abs(objective.loss.hessian_map(objective.point)(jnp.sign(f) / root)) / root
        known = remembered.diagonal().any()
        vanishes = (seen.max() <= _VANISHED * known) & f.any() & (objective.value != 0)

        def measure(_: object) -> tuple[Matrix, Scalar]:
            guess = remembered.shifted(root**2 * objective.epsilon**0.5)
            return _finite_differences(objective, guess)

        matrix, ratio = when(vanishes, measure, (remembered.array, jnp.ones((), f.dtype)))
        vanishes &= all_finite(matrix, ratio)
        trust = jnp.where(vanishes, jnp.minimum(_AGREEMENT * ratio, 1), 1)
        return cls(objective, vanishes, matrix, trust)

    def hessian(self, point: Vector) -> Matrix:
        return when(~self.vanishes, lambda _: self.objective.loss.hessian(point), self.matrix)

    def hessian_map(self, point: Vector) -> LinearMap:
        return Dense(self.hessian(point)).times


def _finite_differences(objective: Objective, guess: Dense) -> tuple[Matrix, Scalar]:
    """The curvature over a width that it sets itself, and at most how many times `guess` it is."""
    width = (_WIDTH * jnp.sqrt(abs(objective.value))).astype(guess.array.dtype)

    def measure(carry: tuple[Count, Flag, Dense]) -> tuple[Count, Flag, Dense]:
        number, _, metric = carry
        whitener = metric.factor().whitener
        measured = secants_along(objective.loss, objective.point, whitener, width)
        # Adding a little of the old metric keeps the new one positive where no row responded.
        whitened = Dense(measured).shifted(1 / _AGREEMENT**2)
        whitened = whitened.shifted(whitened.factor().shift)
        ratios = whitened.diagonal()
        again = (ratios.min() < 1 / _AGREEMENT) | (ratios.max() > _AGREEMENT)
        metric = Dense(congruence(metric.times(whitener.T), whitened.array))
        return number + 1, again & (number < _MAX_WIDENINGS), metric

    first = jnp.int32(0), jnp.array(True), guess
    *_, metric = lax.while_loop(lambda carry: carry[1], measure, first)
    return metric.array, diagonal(congruence(guess.factor().whitener, metric.array)).max()
