"""Newton steps where the loss is not convex, with a damping that has no units.

The Hessian is scaled by the largest root of its diagonal so far, its eigenvalues are made positive,
and λ is added to them. λ follows the ratio of the actual decrease to the predicted one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfsn._core.backend import all_finite, namespace, select, when
from jaxfsn._core.types import Matrix, Scalar, Vector, Vectors
from jaxfsn._fit.stepper import Search
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import eigh, resolution
from jaxfsn._linalg.products import inner, positive_scale

_FIRST_LEVEL = 1.0  # as much as the scaled diagonal: the model has just proved unsound
# Curvatures, in units of the loss over the square of a parameter's size, which is at least 1.
UNSEEN = 1e-6  # below this, the parameter counts as having none
_ANCHOR = 1e-2  # what it is then given, so that it moves by about its size at most
_FLAT_WAYS = 2  # random mixtures; a product of four zeros falls along half of them


class Damping(NamedTuple):
    level: Scalar  # λ; zero until negative curvature is met
    scale: Vector  # the largest |diagonal| of the Hessian so far

    @classmethod
    def none(cls, like: Vector) -> "Damping":
        xp = namespace(like)
        return cls(xp.zeros((), like.dtype)[()], xp.zeros_like(like))


def _spectrum(hessian: Dense, root: Vector) -> tuple[Vector, Matrix]:
    scaled = namespace(root).nan_to_num(hessian.array / root / root[:, None], posinf=0, neginf=0)
    return eigh(scaled)


def _next_level(before: Search, search: Search) -> Scalar:
    xp, way = namespace(search.point), search.point - before.point
    slope, end_slope = inner(before.sums.gradient, way), inner(search.sums.gradient, way)
    change = search.sums.value - before.sums.value
    hidden = abs(change) < 100 * jnp.finfo(way.dtype).eps * search.sums.magnitude
    # The damped model's least value is at the end of the step, where it has fallen by this much.
    predicted = (slope - before.memory.level * inner(before.memory.scale, way**2)) / 2
    ratio = xp.clip(select(hidden, (slope + end_slope) / 2, change) / predicted, 0, 1)
    length = slope / inner(before.sums.gradient, before.step)
    ratio = select(length > 1.1, 1, ratio)  # a step that could be stretched was damped too much
    factor = select(length < 0.9, 4.0, xp.maximum(1 / 3, 1 - (2 * ratio - 1) ** 3))
    return before.memory.level * select(xp.isfinite(factor), factor, 1)


def damp(before: Search, search: Search, hessian: Dense) -> Search:
    """Replace Newton's step by the damped one, from the first indefinite Hessian on."""
    xp, gradient = namespace(search.point), search.sums.gradient
    scale = xp.maximum(search.memory.scale, abs(hessian.diagonal()))
    nonconvex = search.nonconvex | (search.factor.indefinite & all_finite(hessian))
    search = search._replace(nonconvex=nonconvex, memory=search.memory._replace(scale=scale))

    def damped(search: Search) -> Search:
        level = select(before.nonconvex, _next_level(before, search), _FIRST_LEVEL)
        level = xp.maximum(level, jnp.finfo(scale.dtype).eps ** 2).astype(scale.dtype)
        # A parameter that has shown no curvature has shown no units, and rounding would fling it.
        unit = search.sums.magnitude / xp.maximum(abs(search.point), 1) ** 2
        anchor = xp.where(scale < UNSEEN * unit, _ANCHOR * unit, 0)
        root = xp.sqrt(positive_scale(scale + anchor))
        values, vectors = _spectrum(hessian.shifted(anchor), root)
        noise = select(search.factor.repaired, resolution(root), 0)
        step = -(vectors @ ((gradient / root) @ vectors / (abs(values) + level + noise))) / root
        # Where the loss cannot show a gain any more, λ has nothing to follow.
        settled = (
            search.decrement <= jnp.finfo(scale.dtype).eps ** 0.5 * 1e-2 * search.sums.magnitude
        )
        step = select(settled & ~search.factor.indefinite, search.step, step)
        return search._replace(step=step, memory=Damping(level, scale))

    return when(nonconvex, damped, search)


def flat_ways(hessian: Dense, point: Vector) -> tuple[Vectors, Vector]:
    """See `Stepper.doubts`."""
    xp = namespace(point)
    root = xp.sqrt(positive_scale(hessian.diagonal()))
    values, vectors = _spectrum(hessian, root)
    flat = vectors * (values < max(1000 * resolution(point), 1e-6))
    mixtures = np.random.default_rng(0).normal(size=(_FLAT_WAYS, len(point))).astype(point.dtype)
    ends = xp.stack([flat[:, 0], flat[:, xp.maximum(flat.any(0).sum() - 1, 0)]])
    ways = xp.concatenate([ends, mixtures @ flat.T]) / root
    return ways, flat @ ((point * root) @ flat) / root
