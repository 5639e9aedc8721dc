"""Lower and upper bounds on the parameters."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfsn._core import pytrees
from jaxfsn._core.backend import constant, is_traced, namespace
from jaxfsn._core.types import Bounds, Mask, Params, PyTree, Vector


class Box(NamedTuple):
    """The bounds as two flat vectors. Without bounds there is no box, and so no work."""

    lower: Vector
    upper: Vector

    @classmethod
    def of(cls, bounds: Bounds | None, params: Params) -> Self | None:
        """From a `bounds=` argument. Traced bounds that cross become NaN, as jit cannot raise."""
        if bounds is None:
            return None
        if not isinstance(bounds, tuple) or len(bounds) != 2:
            raise ValueError(
                "bounds must be a tuple (lower, upper), and not a pair for each parameter. Each "
                "side is None, a scalar, or a pytree prefix of params."
            )
        if bounds[0] is None and bounds[1] is None:
            return None
        lowers = _for_each_leaf(bounds[0], params, "lower", -np.inf)
        uppers = _for_each_leaf(bounds[1], params, "upper", np.inf)
        xp = jnp if is_traced(bounds) else np
        dtypes = _leaf_dtypes(params)
        for name, leaf_dtype in zip(lowers, dtypes, strict=True):
            lower, upper = lowers[name], uppers[name]
            lowers[name], uppers[name] = _narrowed(lower, upper, leaf_dtype)
            valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
            if is_traced(valid):
                lowers[name] = jnp.where(valid, lowers[name], jnp.nan)
            elif not valid.all():
                k = np.argmin(valid)
                raise ValueError(
                    f"The bounds of {name} are NaN, crossed or hold no finite number: its entry "
                    f"{k} has lower {lower[k]:g} and upper {upper[k]:g}."
                )
        dtype = pytrees.layout([*lowers.values()])[1]
        return cls(*(pytrees.ravel([*side.values()], dtype, xp) for side in (lowers, uppers)))

    def project(self, point: Vector) -> Vector:
        return namespace(point, self.lower).clip(point, self.lower, self.upper)

    def around(self, point: Vector) -> "Box":
        """The bounds on a step from `point`."""
        return Box(self.lower - point, self.upper - point)

    def interior(self, point: Vector) -> Mask:
        return (point > self.lower) & (point < self.upper)

    def free(self, point: Vector, gradient: Vector) -> Mask:
        """The coordinates that the gradient does not press against a bound."""
        held = ((point <= self.lower) & (gradient > 0)) | ((point >= self.upper) & (gradient < 0))
        return ~held & (self.lower < self.upper)

    def endless_part(self, direction: Vector) -> Vector:
        """The direction, without the coordinates that would meet a bound."""
        xp = namespace(direction)
        return xp.where(xp.isinf(xp.where(direction > 0, self.upper, self.lower)), direction, 0)


def moved(box: Box | None, point: Vector, step: Vector) -> Vector:
    """point + step, projected. A step that reaches a bound lands on it exactly."""
    if box is None:
        return point + step
    xp, room = namespace(point, step), box.around(point)
    inside = xp.where(step >= room.upper, box.upper, box.project(point + step))
    return xp.where(step <= room.lower, box.lower, inside)


def masked(free: Mask | None, vectors: Array) -> Array:
    """A vector, or each in a stack, with zeros where it is not free."""
    return vectors if free is None else namespace(free, vectors).where(free, vectors, 0)


def confined(box: Box | None, params: Params) -> Params:
    """What to call a loss with, so that no probe can take it outside.

    Unlike `clip`, this has a slope of 1 on a bound, so the loss keeps its gradient there.
    """
    if box is None:
        return params

    def confine(leaf: Array, lower: Array, upper: Array) -> Array:
        return jnp.where(leaf < lower, lower, jnp.where(leaf > upper, upper, leaf))

    unravel = pytrees.Unravel.like(params)
    return jax.tree.map(confine, params, unravel(box.lower), unravel(box.upper))


def rounded_inwards(box: Box | None, params: Params, updates: Params) -> Params:
    """The updates, such that rounding cannot take params − updates outside. NaN bounds give 0."""
    if box is None:
        return updates

    def nudged(leaf: Array, update: Array, lower: Array, upper: Array) -> Array:
        below, above = leaf - update < lower, leaf - update > upper
        value = lax.stop_gradient(update)  # as `nextafter` has no derivative
        inwards = jnp.where(below, -jnp.inf, jnp.inf).astype(value.dtype)
        nudge = jnp.nextafter(value, inwards) - value
        return jnp.where(jnp.isnan(update), 0, jnp.where(below | above, update + nudge, update))

    unravel = pytrees.Unravel.like(params)
    return jax.tree.map(nudged, params, updates, unravel(box.lower), unravel(box.upper))


def _leaf_dtypes(params: Params) -> list[np.dtype]:
    leaves = (leaf for leaf in jax.tree.leaves(params) if not callable(leaf))
    return [jnp.finfo(jnp.result_type(leaf)).dtype for leaf in leaves]


def _narrowed(lower: Vector, upper: Vector, dtype: np.dtype) -> tuple[Vector, Vector]:
    """Both in the dtype, and rounded inwards wherever a number lies between them."""
    xp = namespace(lower, upper)
    with np.errstate(over="ignore", under="ignore"):
        low, high = lower.astype(dtype), upper.astype(dtype)

        def next_after(values: Vector, limit: float) -> Vector:
            fixed = constant(values)  # as `nextafter` has no derivative
            fixed = xp.where(xp.isinf(fixed), xp.zeros_like(fixed), fixed)
            return values + (xp.nextafter(fixed, xp.asarray(limit, dtype)) - fixed)

        inner_low = xp.where(low < lower, next_after(low, np.inf), low)
        inner_high = xp.where(high > upper, next_after(high, -np.inf), high)
    has_room = inner_low <= inner_high
    return xp.where(has_room, inner_low, low), xp.where(has_room, inner_high, high)


def _for_each_leaf(
    bound: PyTree, params: Params, side: str, default: float, name: str = "params"
) -> dict[str, Vector]:
    """One side of the bounds as a vector for each leaf, by the leaf's name."""
    if not jax.tree.leaves(params) or (_is_leaf(params) and callable(params)):
        return {}
    if _is_leaf(params):
        return {name: _for_leaf(bound, params, f"The {side} bound of {name}", default)}
    children, structure = jax.tree.flatten_with_path(params, lambda node: node is not params)
    if bound is None or _is_leaf(bound):
        parts = [bound] * len(children)
    else:
        parts, given = jax.tree.flatten(bound, lambda node: node is not bound)
        if str(given) != str(structure):
            raise ValueError(
                f"The {side} bound is no prefix of params: it has {given} where {name} is "
                f"{structure}."
            )
    found: dict[str, Vector] = {}
    for (path, child), part in zip(children, parts, strict=True):
        found |= _for_each_leaf(part, child, side, default, name + jax.tree_util.keystr(path))
    return found


def _is_leaf(node: PyTree) -> bool:
    return jax.tree_util.all_leaves([node])


def _for_leaf(bound: PyTree, leaf: Array, what: str, default: float) -> Vector:
    shape = np.shape(leaf)
    xp = jnp if is_traced(bound) else np
    if jnp.iscomplexobj(leaf):
        if bound is not None:
            raise ValueError(f"{what} must be None, as complex numbers have no order.")
        return xp.full(2 * np.size(leaf), default)
    # A tuple here is most likely one parameter's (lower, upper), as SciPy would take it.
    if not (bound is None or _is_leaf(bound) or isinstance(bound, list)):
        raise ValueError(f"{what} must be a scalar or an array; got a {type(bound).__name__}.")
    values = xp.asarray(default if bound is None else bound, float)
    try:
        return xp.broadcast_to(values, shape).ravel()
    except ValueError:
        raise ValueError(f"{what} has shape {values.shape}, which does not fit {shape}.") from None


def names_at_bounds(box: Box | None, params: Params, real_params: Params) -> list[str]:
    """The entries of `params` whose real parts are at a bound, if that is known yet."""
    if box is None or is_traced(box, real_params):
        return []
    at_bound = ~box.interior(pytrees.ravel(real_params, box.lower.dtype, np))
    leaves = [
        (path, leaf) for path, leaf in jax.tree.leaves_with_path(params) if not callable(leaf)
    ]
    parts = pytrees.split(at_bound, pytrees.Unravel.like(real_params).shapes)
    return [
        f"params{jax.tree_util.keystr(path)}{index.tolist() or ''}"
        for (path, _), part in zip(leaves, parts, strict=True)
        for index in np.argwhere(part)
    ]
