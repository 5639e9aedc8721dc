"""The derivatives of the minimizer with respect to what the loss holds: dθ = −H⁻¹ ∂g.

With few parameters, both factors are differences in θ, as in the search, so kinks do no harm.
Otherwise they are JAX's. A real change of the inputs then checks them, since a draw can depend on
an input in ways that no derivative shows.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfsn._core.backend import is_traced
from jaxfsn._core.bounds import Box, masked
from jaxfsn._core.compiling import precise
from jaxfsn._core.pytrees import Moved, moving, no_tangent, restricted
from jaxfsn._core.threads import add_up
from jaxfsn._core.types import Count, Flag, Mask, PyTree, Scalar, Vector, Vectors
from jaxfsn._expectation.draws import Sampler
from jaxfsn._expectation.model import stride
from jaxfsn._fit.inference.implicit import nan_unless_zero
from jaxfsn._fit.result import Status
from jaxfsn._linalg.cg import conjugate_gradient
from jaxfsn._linalg.products import inner, restricted_map

_DENSE_DRAWS, _HESSIAN_FREE_DRAWS = 2**15, 2**10
_CLEAR = 100  # times those draws' noise: the least rise over a difference, so that it meets kinks
_WIDEST = 0.1  # of the reach, for a difference
_CG_STEPS, _CG_TOLERANCE = 500, 1e-2
_TRIED = 0.05  # of each input, at most, for the check
_AGREEMENT = 0.25  # of the change in the gradient, which the minimizer's move may fail to undo
_INVISIBLE = 1e-4  # of the rise: a disagreement that moves the minimizer by next to nothing

# The mean loss on fixed draws, of (the inputs that move, the free coordinates).
MeanLoss = Callable[[Moved, Vector], Scalar]


class End(NamedTuple):
    """What is kept of a search."""

    point: Vector
    value: Scalar
    excess: Scalar
    attainable: Scalar
    draws: Count
    stages: Count
    status: Count
    diagonal: Vector  # of H
    axes: Vectors | None  # conjugate, and of about unit curvature; None if Hessian-free
    noise: Scalar  # the excess that one draw would leave


Search = Callable[[Sampler, Box | None, Vector, Scalar, Count], End]


def differentiable(search: Search) -> Search:
    wrapped = jax.custom_jvp(search)

    @precise()
    def rule(primals: PyTree, tangents: PyTree) -> tuple[End, End]:
        end, (sampler, box, _, tolerance, _) = wrapped(*primals), primals
        unchanged = jax.tree.map(no_tangent, end)
        if not (changes := moving(jax.tree.leaves(tangents[:2]))):
            return end, unchanged
        point, value = _changes(sampler, box, end, tolerance, changes)
        return end, unchanged._replace(point=point, value=value)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _changes(
    sampler: Sampler, box: Box | None, end: End, tolerance: Scalar, changes: Moved
) -> tuple[Vector, Scalar]:
    free = box.interior(end.point) if box else jnp.ones(len(end.point), bool)
    draws = _HESSIAN_FREE_DRAWS if end.axes is None else _DENSE_DRAWS
    rise = jnp.maximum(tolerance, _CLEAR * end.noise / draws)
    leaves, structure = jax.tree.flatten((sampler, box))
    rebuilt, inputs = restricted(
        lambda *given: jax.tree.unflatten(structure, given), leaves, changes
    )
    inputs, changes = jax.tree.map(jnp.asarray, (inputs, changes))

    def placed(inputs: Moved, point: Vector) -> Vector:
        """With the other coordinates on their bounds."""
        if (varied := rebuilt(inputs)[1]) is None or box is None:
            return point
        return jnp.where(free, point, jnp.where(end.point > box.lower, varied.upper, varied.lower))

    def loss(inputs: Moved, point: Vector) -> Scalar:
        return rebuilt(inputs)[0].mean_loss(placed(inputs, point), end.draws, draws)

    if end.axes is None:
        move_for = _by_autodiff(loss, inputs, end, free)
    else:
        move_for = _by_differences(loss, inputs, end, _steps(end, box, free, rise))
    has_converged = end.status == Status.CONVERGED.value
    is_right = _is_confirmed(loss, inputs, end, free, rise, move_for)
    if not is_traced(is_right) and has_converged and not is_right:
        raise ValueError(
            "minimize_expectation has no derivative to give here: a real change of the loss's "
            "inputs contradicts it. The cause is a stop_gradient or a discrete draw that depends "
            "on them, a kink if Hessian-free, or a minimum that is not unique."
        )

    is_known = has_converged & is_right
    kept = {place: jnp.where(is_known, change, 0) for place, change in changes.items()}
    held, value = jax.jvp(
        lambda at: (placed(at, end.point), loss(at, end.point)), (inputs,), (kept,)
    )[1]
    any_change = add_up(change.sum().real.astype(value.dtype) for change in changes.values())
    unknown = nan_unless_zero(~is_known, any_change)
    return jnp.where(is_known, jnp.where(free, move_for(kept), held), 0) + unknown, value + unknown


def _steps(end: End, box: Box | None, free: Mask, rise: Scalar) -> Vectors:
    """Along each axis, as far as the loss takes to `rise`, within the bounds."""
    steps = jnp.sqrt(2 * rise) * jnp.where(free, end.axes, 0)  # type: ignore[arg-type]
    excess = stride(end.point, steps) / _WIDEST
    if box:
        room = jnp.minimum(box.upper - end.point, end.point - box.lower)
        excess = jnp.maximum(excess, jnp.where(free, abs(steps) / room, 0).max(1))
    return steps / jnp.maximum(excess, 1)[:, None]


def _by_differences(
    loss: MeanLoss, inputs: Moved, end: End, steps: Vectors
) -> Callable[[Moved], Vector]:
    """A difference in θ of the slope in an input is a difference in that input of the gradient."""
    ends = end.point + jnp.concatenate([steps, -steps])
    slopes = lax.map(functools.partial(jax.grad(loss, (0, 1)), inputs), ends)
    mixed, images = jax.tree.map(lambda both: both[: len(steps)] - both[len(steps) :], slopes)
    curvature = images @ steps.T
    curvature = (curvature + curvature.T) / 2 + jnp.diag(~steps.any(1))
    weights = -steps.T @ jnp.linalg.inv(curvature)

    def move_for(changes: Moved) -> Vector:
        parts = (mixed[k].reshape(len(steps), -1) @ change.ravel() for k, change in changes.items())
        return weights @ jnp.real(add_up(parts)).astype(weights.dtype)

    return move_for


def _by_autodiff(loss: MeanLoss, inputs: Moved, end: End, free: Mask) -> Callable[[Moved], Vector]:
    gradient = jax.grad(loss, 1)
    times = restricted_map(
        lambda v: jax.jvp(lambda at: gradient(inputs, at), (end.point,), (v,))[1], free
    )

    def solve(times: Callable[[Vector], Vector], b: Vector) -> Vector:
        b = masked(free, b)
        return conjugate_gradient(times, b, lambda v: v / end.diagonal, _CG_STEPS, _CG_TOLERANCE).x

    def move_for(changes: Moved) -> Vector:
        _, pull = jax.jvp(lambda at: gradient(at, end.point), (inputs,), (changes,))
        return -lax.custom_linear_solve(times, masked(free, pull), solve, symmetric=True)

    return move_for


def _is_confirmed(
    loss: MeanLoss,
    inputs: Moved,
    end: End,
    free: Mask,
    rise: Scalar,
    move_for: Callable[[Moved], Vector],
) -> Flag:
    """Whether the move for a random change of the inputs undoes that change's gradient."""
    rng = np.random.default_rng(0)

    def at_random(array: Array) -> Array:
        sizes = jnp.where(array.any(), abs(array), 1) * jnp.isfinite(array)
        return _TRIED * jnp.nan_to_num(sizes) * rng.choice([-1, 1], array.shape).astype(array.dtype)

    changes = jax.tree.map(at_random, inputs)
    move = move_for(changes)

    def gradient_at(shares: Vector) -> Vector:
        changed = jax.tree.map(lambda a, b: a + shares[0].astype(a.dtype) * b, inputs, changes)
        return masked(free, jax.grad(loss, 1)(changed, end.point + shares[1] * move))

    # The move is to be about as long as a difference.
    curvature = inner(end.diagonal, move**2)
    if end.axes is not None:
        curvature = jnp.sum(jnp.linalg.solve(end.axes.T, move) ** 2)
    share = jnp.minimum(jnp.sqrt(2 * rise / curvature), 1)
    shares = share * jnp.array([[1, 0], [-1, 0], [1, 1], [-1, -1]], move.dtype)
    gradients = lax.map(gradient_at, shares)
    caused, left = ((gradients[::2] - gradients[1::2]) ** 2 / end.diagonal).sum(1)
    return left <= _AGREEMENT**2 * caused + _INVISIBLE * rise
