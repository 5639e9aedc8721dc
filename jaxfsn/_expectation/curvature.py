"""The Hessian H of the expected loss at one point, from fresh draws: dense, or by its products."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn._core.bounds import masked
from jaxfsn._core.types import Count, Flag, LinearMap, Mask, Vector, Vectors
from jaxfsn._expectation.draws import Draws, hessian, hessian_map
from jaxfsn._linalg.bounded_step import Restrictable
from jaxfsn._linalg.cg import Iterate, conjugate_gradient
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import eigh, resolution
from jaxfsn._linalg.probes import random_signs
from jaxfsn._linalg.products import restricted_map
from jaxfsn._tracing.program import Program

_GROUPS = 8  # of draws whose gradients are solved for, if Hessian-free; each costs a solve
_CG_STEPS, _CG_TOLERANCE = 200, 0.01  # a rougher solve would understate the excess


class Site(NamedTuple):
    """Where to measure: on `count` draws from number `first`, over the free coordinates."""

    draws: Draws
    first: Count
    count: Count  # type: ignore[assignment]
    point: Vector
    free: Mask | None

    def mean(self, fn: Callable[[Program, Vector, Array], Array]) -> Array:
        """Of `fn(loss, point, keys)` over the batches."""
        of_keys = functools.partial(fn, self.draws.loss, self.point)
        return self.draws.mean_over_batches(of_keys, self.first, self.count)


class Solved(NamedTuple):
    gradients: Vectors  # each the mean of an equal group of draws
    solutions: Vectors  # H⁻¹ times each
    directions: Vectors  # along which a minimum must rise, each with |vᵀHv| about 1
    accurate: Flag
    hessian: Restrictable


class _ByProducts(NamedTuple):
    """H, known by its products and a rough diagonal."""

    times: LinearMap
    diagonal: Vector

    def restricted(self, free: Mask | None) -> "_ByProducts":
        return self._replace(times=restricted_map(self.times, free))

    def solve(self, b: Vector) -> tuple[Vector, Iterate]:
        end = conjugate_gradient(
            self.times, b, lambda v: v / self.diagonal, _CG_STEPS, _CG_TOLERANCE
        )
        return end.x, end


def solve_dense(site: Site, gradients: Vectors, _: Vector) -> Solved:
    """By H's eigenvectors, with absolute eigenvalues. The directions tell a saddle later."""
    matrix = Dense(site.mean(hessian)).restricted(site.free)
    curvature = abs(matrix.diagonal())
    units = jnp.where(curvature > 0, curvature**-0.5, 1 + abs(site.point))
    values, vectors = eigh(units[:, None] * matrix.array * units)
    roots = jnp.sqrt(jnp.maximum(abs(values), resolution(site.point)))
    whitener, root = (units[:, None] * vectors / roots).T, vectors * roots / units[:, None]
    # Eigenvectors with like values are any mixture of the parameters, so look along these too.
    nearest_to_axes = vectors @ whitener
    return Solved(
        gradients=gradients,
        solutions=gradients @ whitener.T @ whitener,
        directions=jnp.concatenate([whitener, nearest_to_axes]),
        accurate=jnp.array(True),
        hessian=Dense(root @ root.T),
    )


def solve_hessian_free(site: Site, gradients: Vectors, scale: Vector) -> Solved:
    """By conjugate gradients, with `scale` for H's diagonal.

    One more solve, for a random vector, leads towards the lowest curvature.
    """

    def times(v: Vector) -> Vector:
        return site.mean(lambda *inputs: hessian_map(*inputs)(v))

    matrix = _ByProducts(times, scale).restricted(site.free)

    def solve(b: Vector) -> tuple[Vector, Vector, Flag]:
        _, end = matrix.solve(b)
        direction = jnp.where(
            end.flat, end.direction / jnp.sqrt(end.size), end.x / jnp.sqrt(end.x @ b)
        )
        return end.x, jnp.nan_to_num(direction), end.solved

    gradients = gradients.reshape(_GROUPS, -1, len(scale)).mean(1)
    probe = masked(site.free, jnp.sqrt(scale) * random_signs(site.first, 1, scale))
    solutions, directions, solved = jax.lax.map(solve, jnp.concatenate([gradients, probe]))
    return Solved(
        gradients=gradients,
        solutions=solutions[:-1],
        directions=directions,
        accurate=solved[:-1].all(),
        hessian=matrix,
    )
