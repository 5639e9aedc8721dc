"""What the dense tracking filter does where the curvature at hand misleads it.

A poor start can have a million times the optimum's curvature. A robust loss on widely spread data
has none at almost any point, and a great deal at the kinks where steps come to rest.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxfsn._core.backend import all_finite, select, when
from jaxfsn._core.types import Flag, LinearMap, Matrix, Scalar, Vector
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.products import congruence, diagonal, positive_scale, product
from jaxfsn._optim.history import History
from jaxfsn._optim.posterior import BatchLoss, Posterior, Round

_FALLEN = 0.35  # of its curvature at the start, in every coordinate
_MAX_RELEASES = 60  # each lowers the floor threefold or, mostly, far more
_BLIND = 0.01  # of the remembered curvature per row, in every coordinate
_WIDTH = 0.25  # of a row's own noise: about a fifth of the rows have a kink within it
_AGREEMENT = 4  # the ratio within which two noisy curvatures count as the same
_MAX_WIDENINGS = 24  # each by a factor of up to 4
_PROBES_AT_ONCE = 64  # each needs its own copy of the loss's temporaries


def minimize_from_afar(posterior: Posterior, first: Round, needed: Flag) -> Round:
    """Minimize, and if `needed`, lower the floor for as long as all curvature falls with it.

    That ends at the batch's own optimum, unless the batch is separated. Then the floor stays.
    """

    def release(carry: Any) -> Any:
        number, _, held, last = carry
        last = posterior.minimize(last._replace(number=0 * last.number, again=jnp.array(True)))
        floor, curvature = last.history.floor, abs(last.history.operator.diagonal())
        left = jnp.max(posterior.caution * curvature / jnp.where(floor > 0, floor, jnp.inf))
        again = needed & (left > 0) & (left < _FALLEN) & (number < _MAX_RELEASES)
        history = dataclasses.replace(last.history, floor=jnp.where(again, left, 1) * floor)
        onward = last._replace(history=history, anchor=jnp.where(again, last.offset, last.anchor))
        return number + 1, again, select(number == 0, last, held), onward

    start = jnp.int32(0), jnp.array(True), first, first
    releases, _, held, last = lax.while_loop(lambda carry: carry[1], release, start)

    def keep_if_bounded(held: Round) -> Round:
        objective = posterior.objective
        beyond, _ = objective.value_and_gradient(objective.point + 2 * last.offset)
        rounding = objective.epsilon**0.5 * (abs(last.value) + jnp.minimum(abs(held.value), 1))
        return select(beyond <= last.value + rounding, held, last)

    return when(releases > 1, keep_if_bounded, held)


class Smoothed(NamedTuple):
    """`Curved`: the batch's own Hessian or, where that is blind, one from finite differences."""

    objective: BatchLoss
    blind: Flag
    matrix: Matrix
    trust: Scalar  # the share of the history that this curvature supports

    @classmethod
    def of(cls, objective: BatchLoss, f: Vector, history: History, rows: Scalar) -> "Smoothed":
        """`rows` are those behind the history."""
        remembered = history.operator.scaled(1 / jnp.maximum(rows, 1))
        root = jnp.sqrt(positive_scale(remembered.diagonal()))
        seen = abs(objective.hessian_map(objective.point)(jnp.sign(f) / root)) / root
        known = remembered.diagonal().any()
        blind = (seen.max() <= _BLIND * known) & f.any() & (objective.value != 0)

        def smooth(_: Any) -> tuple[Matrix, Scalar]:
            return _finite_differences(
                objective, remembered.shifted(root**2 * objective.epsilon**0.5)
            )

        matrix, ratio = when(blind, smooth, (remembered.array, jnp.ones((), f.dtype)))
        blind &= all_finite(matrix, ratio)
        return cls(
            objective, blind, matrix, jnp.where(blind, jnp.minimum(_AGREEMENT * ratio, 1), 1)
        )

    def hessian(self, point: Vector) -> Matrix:
        return when(~self.blind, lambda _: self.objective.hessian(point), self.matrix)

    def hessian_map(self, point: Vector) -> LinearMap:
        return Dense(self.hessian(point)).times


def _finite_differences(objective: BatchLoss, guess: Dense) -> tuple[Matrix, Scalar]:
    """The curvature over a width that it sets itself, and at most how many times `guess` it is."""
    # Such losses are zero at a perfect fit, so their value measures the noise.
    width = (_WIDTH * jnp.sqrt(abs(objective.value))).astype(guess.array.dtype)

    def slope_change(way: Vector) -> Vector:
        ahead, behind = (
            objective.value_and_gradient(objective.point + w * way)[1] for w in (width, -width)
        )
        return (ahead - behind) / (2 * width)

    def measure(carry: Any) -> Any:
        number, _, metric = carry
        whitener = metric.factor().whitener
        changes = lax.map(slope_change, whitener, batch_size=_PROBES_AT_ONCE)
        measured = product(changes, whitener.T)
        # Adding a little of the old metric keeps the new one positive where no row responded.
        whitened = Dense((measured + measured.T) / 2).shifted(1 / _AGREEMENT**2)
        whitened = whitened.shifted(whitened.factor().shift)
        ratios = whitened.diagonal()
        again = (ratios.min() < 1 / _AGREEMENT) | (ratios.max() > _AGREEMENT)
        metric = Dense(congruence(metric.times(whitener.T), whitened.array))
        return number + 1, again & (number < _MAX_WIDENINGS), metric

    *_, metric = lax.while_loop(lambda carry: carry[1], measure, (0, jnp.array(True), guess))
    return metric.array, diagonal(congruence(guess.factor().whitener, metric.array)).max()
