"""Random probes of a matrix that is known only by its products."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._core.backend import namespace
from jaxfsn._core.types import Count, LinearMap, Vector, Vectors
from jaxfsn._linalg.products import positive_scale


def random_signs(seed: Count | int, count: int, like: Vector) -> Vectors:
    """Up to 32 vectors of ±1, from a hash of each place: `jax.random` costs more than their use."""
    xp = namespace(like, seed)
    bits = xp.arange(len(like), dtype="uint32") + mixed_bits(xp.asarray(seed).astype("uint32"))
    bits = mixed_bits(bits) >> np.arange(count, dtype="uint32")[:, None]
    return 2 * (bits & 1).astype(like.dtype) - 1


def mixed_bits(bits: Array) -> Array:
    """MurmurHash3's finalizer."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def estimate_diagonals(
    times: LinearMap, known: Vector, seed: Count, probes: int = 4, stride: int = 1
) -> Vectors:
    """Hutchinson's estimates of a matrix's diagonal, each exact if the matrix is diagonal.

    Probes are scaled by `known`, the diagonal as estimated so far, so that large entries do not
    drown small ones. They can be few, as the estimates of successive steps are averaged.

    With a `stride`, each probe is split into as many products, on coordinates that far apart. The
    estimates are then exact for a matrix that couples only nearer neighbours.
    """
    scale = jnp.sqrt(positive_scale(known))
    signs = random_signs(seed, probes, known)
    if stride == 1:
        return signs * jax.vmap(times)(signs / scale) * scale
    combs = jnp.arange(len(known)) % stride == jnp.arange(stride)[:, None]
    images = jax.vmap(jax.vmap(times))(combs * (signs / scale)[:, None])
    return signs * (combs * images).sum(1) * scale
