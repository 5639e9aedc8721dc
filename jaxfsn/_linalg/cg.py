"""Preconditioned conjugate gradients."""

from typing import NamedTuple

from jax.typing import ArrayLike

from jaxfsn._core.backend import Loop, loop_for, namespace
from jaxfsn._core.types import Count, Flag, LinearMap, Scalar, Vector
from jaxfsn._linalg.factor import resolution
from jaxfsn._linalg.products import inner


class Approach(NamedTuple):
    """How far a solve has come."""

    x: Vector
    residual: Vector
    direction: Vector  # the next, or the one that was flat
    norm: Scalar  # of the residual, squared
    size: Scalar  # of the direction, squared, in M's norm
    steps: Count
    solved: Flag
    flat: Flag  # whether non-positive curvature was met


def conjugate_gradient(
    times: LinearMap,
    b: Vector,
    precondition: LinearMap,
    max_steps: int,
    tolerance: ArrayLike,
    loop: Loop | None = None,
) -> Approach:
    """Solve times(x) = b, given M⁻¹ for some positive definite M near that matrix.

    Unlike JAX's solver this stops at non-positive curvature, so that x is always a descent
    direction, and its tolerance is in the preconditioner's norm, so that it has no units.
    """
    xp, first = namespace(b), precondition(b)
    initial = inner(b, first)

    def unfinished(last: Approach) -> Flag:
        return (last.steps < max_steps) & (last.norm > tolerance**2 * initial) & ~last.flat

    def iterate(last: Approach) -> Approach:
        direction, image = last.direction, times(last.direction)
        curvature = inner(direction, image)
        flat = ~(curvature > resolution(b[:1]) * last.size)
        length = xp.where(flat, last.steps == 0, last.norm / xp.where(flat, 1, curvature))
        residual = last.residual - length * image
        norm = inner(residual, steepest := precondition(residual))
        onward = xp.where(flat, direction, steepest + norm / last.norm * direction)
        size = norm + (norm / last.norm) ** 2 * last.size
        x, solved = last.x + length * direction, norm <= tolerance**2 * initial
        return Approach(x, residual, onward, norm, size, last.steps + 1, solved, flat)

    flags = initial <= 0, xp.zeros((), bool)
    start = Approach(xp.zeros_like(b), b, first, initial, initial, xp.int32(0), *flags)
    return (loop or loop_for(b))(unfinished, iterate, start)
