"""Preconditioned conjugate gradients."""

from typing import NamedTuple

from jax.typing import ArrayLike

from jaxfsn._core.backend import loop_for, namespace
from jaxfsn._core.types import Count, Flag, LinearMap, Scalar, Vector
from jaxfsn._linalg.factor import resolution
from jaxfsn._linalg.products import inner


class Iterate(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    norm: Scalar  # of the residual, squared
    steps: Count
    solved: Flag
    flat: Flag  # whether non-positive curvature was met


def conjugate_gradient(
    times: LinearMap, b: Vector, preconditioner: Vector, max_steps: int, tolerance: ArrayLike
) -> Iterate:
    """Solve times(x) = b, preconditioned by a positive diagonal.

    Unlike JAX's solver this stops at non-positive curvature, so that x is always a descent
    direction, and its tolerance is in the preconditioner's norm, so that it has no units.
    """
    xp = namespace(b)
    initial = inner(b, b / preconditioner)

    def unfinished(last: Iterate) -> Flag:
        return (last.steps < max_steps) & (last.norm > tolerance**2 * initial) & ~last.flat

    def iterate(last: Iterate) -> Iterate:
        direction, image = last.direction, times(last.direction)
        curvature = inner(direction, image)
        flat = ~(curvature > resolution(b[:1]) * inner(direction, preconditioner * direction))
        length = xp.where(flat, last.steps == 0, last.norm / curvature)
        residual = last.residual - length * image
        norm = inner(residual, residual / preconditioner)
        onward = residual / preconditioner + norm / last.norm * direction
        x, solved = last.x + length * direction, norm <= tolerance**2 * initial
        return Iterate(x, residual, onward, norm, last.steps + 1, solved, flat)

    flags = initial <= 0, xp.zeros((), bool)
    start = Iterate(xp.zeros_like(b), b, b / preconditioner, initial, xp.int32(0), *flags)
    return loop_for(b)(unfinished, iterate, start)
