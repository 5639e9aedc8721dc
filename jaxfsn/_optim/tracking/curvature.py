"""What the dense form takes in of a batch's Hessian.

It is checked against the gradient's change, mended if it would undo the history, and gives a
coordinate that is seen for the first time the floor of its damping.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxfsn._core.backend import when
from jaxfsn._core.bounds import masked
from jaxfsn._core.types import Count, Flag, Matrix, Scalar, Vector
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import whiten
from jaxfsn._linalg.products import add_diagonal, diagonal, positive_scale
from jaxfsn._linalg.whitened import Axes
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking.history import History
from jaxfsn._optim.tracking.probe import Probed, probed

_WIDTH = 0.25  # of one batch's Newton step: wide enough for many batches to have a kink within it
_NARROWEST = 64  # units in the last place of the parameters
_SLOPE_SHARE = 1e-4  # of g²/h, the least first curvature. A line search mends a step too long


class Curvature(NamedTuple):
    """What has been made of the batch's Hessian at one point."""

    measured: Matrix  # mQ
    added: Matrix  # the same, or its absolute value
    floor: Vector
    peak: Vector  # the floor for the most curvature that any round has met
    trace: Scalar  # of Q before any repair, where the remembered curvature is I
    was_concave: Flag
    is_doubtful: Flag


class Prior(NamedTuple):
    """The history that a batch meets, and how far it trusts that batch's Hessian."""

    history: History
    rows: Scalar
    damping_left: Vector
    floor_share: Scalar  # of a new coordinate's curvature, which becomes its floor
    may_release: Flag  # whether the floor may fall with the curvature
    least_kept: Scalar  # of Λ in any direction, or the batch counts as concave
    noise: Scalar  # the usual square of an innovation
    is_doubted: Flag  # whether recent Hessians missed the gradient's change


class Site(NamedTuple):
    """A batch at a point, with what earlier links of a chain add to its loss."""

    objective: Objective
    rows: Scalar
    point: Vector
    value: Scalar
    gradient: Vector
    decay: Vector


def believed(site: Site, prior: Prior, earlier_peak: Vector, probed_axis: Count) -> Curvature:
    """mQ at the site, as far as it can be believed."""
    hessian, is_new = site.objective.loss.hessian(site.point), prior.history.floor == 0

    # A first Q can be all but zero in some coordinate, whose slope still shows its units.
    by_slope = site.gradient**2 / jnp.where(site.value == 0, jnp.inf, abs(site.value))
    own = jnp.nan_to_num(abs(diagonal(hessian)), posinf=0)
    axes = _axes(site, prior, masked(is_new, own + by_slope))
    found = Probed(hessian, jnp.array(False))
    if not site.objective.loss.is_smooth:
        all_axes, width = prior.is_doubted | (prior.rows == 0), _width(site, prior, axes)
        found = probed(site.objective, site.point, hessian, axes, width, probed_axis, all_axes)
    curvature = add_diagonal(found.curvature, site.decay)

    met, stand_in = (masked(is_new, site.rows * a) for a in (abs(diagonal(curvature)), by_slope))
    floor, peak = _floor_and_peak(prior, earlier_peak, met, stand_in)

    def absolute(curvature: Matrix) -> Matrix:
        values, principal = axes.absolute(axes.whitened(axes.directions @ curvature))
        return principal.with_curvatures(values)

    spare = prior.history.scaled(1 - prior.least_kept).plus(site.rows * curvature, floor)
    margin = prior.history.rounding() + spare.rounding()
    margin = jnp.where(margin > 0, margin, jnp.finfo(margin.dtype).tiny ** 0.5)
    was_concave = ~whiten(add_diagonal(spare.precision, margin))[1]
    return Curvature(
        measured=site.rows * curvature,
        added=site.rows * when(was_concave, absolute, curvature),
        floor=floor,
        peak=peak,
        trace=jnp.sum((axes.directions @ curvature) * axes.directions),
        was_concave=was_concave,
        is_doubtful=found.is_doubtful,
    )


def _floor_and_peak(
    prior: Prior, earlier_peak: Vector, met: Vector, stand_in: Vector
) -> tuple[Vector, Vector]:
    """From the curvature `met` in new coordinates, and the `stand_in` that their slopes give."""
    # A few rows can be fitted with an ever smaller scale, unless a new floor rises with it.
    peak = jnp.maximum(earlier_peak, prior.floor_share * met)
    # But a poor start can have a million times the optimum's curvature, in every coordinate.
    left = jnp.max(prior.floor_share * met / jnp.where(peak > 0, peak, jnp.inf))
    floor = jnp.where(prior.may_release & (left > 0), left, 1) * peak
    # The value may be near zero by chance, so it counts in full only if nothing else does.
    least = jnp.where(met > 0, _SLOPE_SHARE * prior.floor_share, 1) * stand_in
    return jnp.maximum(floor, least), peak


def _axes(site: Site, prior: Prior, new_curvature: Vector) -> Axes:
    """Of one row's remembered curvature, with a guess for the coordinates that have none."""
    history, rows = prior.history, jnp.maximum(prior.rows, site.rows)
    entries = masked(history.floor > 0, history.damping(prior.damping_left)) / rows + new_curvature
    entries = jnp.where(
        entries > 0, entries, positive_scale(diagonal(history.precision) / rows + entries)
    )
    metric = add_diagonal(history.precision / rows, entries)
    moves = (history.floor > 0) | (new_curvature > 0)  # a frozen one must stay uncoupled
    if box := site.objective.box:
        moves &= box.lower < box.upper
        metric = Dense(metric).restricted(moves).array
    return Axes(metric, masked(moves, whiten(metric)[0]))


def _width(site: Site, prior: Prior, axes: Axes) -> Scalar:
    """Of a difference along one of the axes."""
    squares = jnp.sum((axes.directions @ site.gradient) ** 2)
    squares = jnp.where(prior.noise > 0, jnp.clip(squares, prior.noise, 4 * prior.noise), squares)
    rounding = site.objective.epsilon * jnp.sqrt(diagonal(axes.metric) @ (site.point**2))
    width = jnp.maximum(_WIDTH * jnp.sqrt(squares / len(site.point)), _NARROWEST * rounding)
    return lax.stop_gradient(width)
