"""The Hessian H of the expected loss at one point, from fresh draws: dense, or by its products."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfsn._core.types import Count, Flag, Vector, Vectors
from jaxfsn._expectation.draws import Draws, hessian, hessian_map
from jaxfsn._linalg.cg import conjugate_gradient
from jaxfsn._linalg.factor import eigh, resolution
from jaxfsn._linalg.probes import random_signs
from jaxfsn._linalg.products import diagonal

_GROUPS = 8  # of draws whose gradients are solved for, if Hessian-free; each costs a solve
_CG_STEPS, _CG_TOLERANCE = 200, 0.01  # a rougher solve would understate the excess


class Solved(NamedTuple):
    gradients: Vectors  # each the mean of an equal group of draws
    solutions: Vectors  # H⁻¹ times each
    directions: Vectors  # along which a minimum must rise, each with |vᵀHv| about 1
    accurate: Flag


def solve_dense(
    draws: Draws, first: Count, count: Count, point: Vector, gradients: Vectors, _: Vector
) -> Solved:
    """By H's eigenvectors, with absolute eigenvalues. The directions tell a saddle later."""
    matrix = draws.mean_over_batches(lambda keys: hessian(draws.loss, point, keys), first, count)
    curvature = abs(diagonal(matrix))
    units = jnp.where(curvature > 0, curvature**-0.5, 1 + abs(point))
    values, vectors = eigh(units[:, None] * matrix * units)
    whitener = (units[:, None] * vectors / jnp.sqrt(jnp.maximum(abs(values), resolution(point)))).T
    # Eigenvectors with like values are any mixture of the parameters, so look along these too.
    nearest_to_axes = vectors @ whitener
    directions = jnp.concatenate([whitener, nearest_to_axes])
    return Solved(gradients, gradients @ whitener.T @ whitener, directions, jnp.array(True))


def solve_hessian_free(
    draws: Draws, first: Count, count: Count, point: Vector, gradients: Vectors, scale: Vector
) -> Solved:
    """By conjugate gradients, with `scale` for H's diagonal.

    One more solve, for a random vector, leads towards the lowest curvature.
    """

    def times(v: Vector) -> Vector:
        return draws.mean_over_batches(
            lambda keys: hessian_map(draws.loss, point, keys)(v), first, count
        )

    def solve(b: Vector) -> tuple[Vector, Vector, Flag]:
        end = conjugate_gradient(times, b, lambda v: v / scale, _CG_STEPS, _CG_TOLERANCE)
        direction = jnp.where(
            end.flat, end.direction / jnp.sqrt(end.size), end.x / jnp.sqrt(end.x @ b)
        )
        return end.x, jnp.nan_to_num(direction), end.solved

    gradients = gradients.reshape(_GROUPS, -1, len(point)).mean(1)
    probe = jnp.sqrt(scale) * random_signs(first, 1, point)
    solutions, directions, solved = jax.lax.map(solve, jnp.concatenate([gradients, probe]))
    return Solved(gradients, solutions[:-1], directions, solved[:-1].all())
