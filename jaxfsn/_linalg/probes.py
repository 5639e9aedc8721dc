"""Random probes of a matrix that is known only by its products."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._core.types import Count, LinearMap, Vector, Vectors
from jaxfsn._linalg.products import positive_scale


def random_signs(key: Array, count: int, like: Vector) -> Vectors:
    """Up to 32 vectors of ±1 from one draw: a draw for each costs far more time and memory."""
    bits = jax.random.bits(key, like.shape, jnp.uint32) >> np.arange(count, dtype="uint32")[:, None]
    return 2 * (bits & 1).astype(like.dtype) - 1


def estimate_diagonal(times: LinearMap, known: Vector, seed: Count, probes: int = 4) -> Vector:
    """Hutchinson's estimate of a matrix's diagonal, exact if the matrix is diagonal.

    Probes are scaled by `known`, the diagonal as estimated so far, so that large entries do not
    drown small ones. They can be few, as the estimates of successive steps are averaged.
    """
    scale = jnp.sqrt(positive_scale(known))
    signs = random_signs(jax.random.fold_in(jax.random.key(0), seed), probes, known)
    return (signs * jax.vmap(times)(signs / scale)).mean(0) * scale
