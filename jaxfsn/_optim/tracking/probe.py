"""Whether a batch's Hessian can be believed, from how its gradient changes.

A kink has no Hessian, and a surrogate has another one than its objective. So the gradient is also
differenced along an axis. On a smooth loss that secant lies among the Hessian's products at the
middle and the two ends. Where it does not, it takes the Hessian's place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfsn._core.backend import loop_for
from jaxfsn._core.types import Count, Flag, Matrix, Scalar, Vector, Vectors
from jaxfsn._linalg.whitened import Axes
from jaxfsn._optim.objective import Objective

_UNEXPLAINED = 0.1  # of the larger of secant and Hessian: beyond it, the secant is taken
_DOUBTFUL = 0.5  # and beyond this, later batches are differenced along every axis too
_NEGLIGIBLE = 0.05  # of the remembered curvature


class Probed(NamedTuple):
    curvature: Matrix
    is_doubtful: Flag


class _Probing(NamedTuple):
    done: Count
    corrections: Vectors  # to the Hessian's product with each axis
    is_doubtful: Flag


def probed(
    objective: Objective,
    point: Vector,
    hessian: Matrix,
    axes: Axes,
    width: Scalar,
    first: Count,
    all_axes: Flag,
) -> Probed:
    """The `hessian`, corrected along axis number `first` and, if there is doubt, along all."""
    loss, box, size, whitener = objective.loss, objective.box, len(point), axes.directions
    is_finite = jnp.isfinite(hessian).all()  # as in float16 it may not be
    hessian = jnp.where(is_finite, hessian, 0)

    def along_next(last: _Probing) -> _Probing:
        place = (first % size + last.done) % size
        axis = whitener[place]

        def gradient_and_product(end: Vector) -> tuple[Vector, Vector]:
            value, gradient = loss.value_and_gradient(end)
            in_domain = jnp.where(jnp.isfinite(value), gradient, jnp.nan)
            return in_domain, loss.hessian_map(end)(axis)

        ends = point + width * jnp.stack([axis, -axis])
        if box:  # a bound would pass for a kink, so both ends move inside, if there is room
            reach = abs(width * axis)
            inside = jnp.clip(point, box.lower + reach, box.upper - reach) - point
            has_room = 2 * reach <= box.upper - box.lower
            ends = jnp.where(has_room, box.project(ends + inside), jnp.nan)
        (ahead, behind), at_ends = jax.vmap(gradient_and_product)(ends)
        secant, own = (ahead - behind) / (2 * width), hessian @ axis
        products = jnp.concatenate([own[None], jnp.where(is_finite, at_ends, 0), secant[None]])
        miss = _miss(products @ whitener.T)
        is_doubtful = miss > _DOUBTFUL
        is_taken = is_doubtful | (all_axes & (miss > _UNEXPLAINED))
        corrections = last.corrections.at[place].set(jnp.where(is_taken, secant - own, 0))
        return _Probing(last.done + 1, corrections, last.is_doubtful | is_doubtful)

    def has_more(last: _Probing) -> Flag:
        return last.done < jnp.where(all_axes | last.is_doubtful, size, 1)

    unprobed = _Probing(jnp.int32(0), 0 * hessian, ~is_finite)
    end = loop_for(hessian)(has_more, along_next, unprobed)
    return Probed(hessian + axes.unwhitened(axes.whitened(end.corrections)), end.is_doubtful)


def _miss(whitened: Vectors) -> Scalar:
    """How far the last row lies outside the range of the others, relatively. NaN is no miss."""
    own, secant = whitened[:-1], whitened[-1]
    outside = secant - jnp.clip(secant, own.min(0), own.max(0))
    return jnp.sqrt(jnp.sum(outside**2) / (jnp.max(whitened**2, 0).sum() + _NEGLIGIBLE**2))
