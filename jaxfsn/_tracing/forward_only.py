"""Reverse-mode derivatives for a function with a `while_loop`, to which JAX gives only forward."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxfsn._core.compiling import lenient
from jaxfsn._core.pytrees import moving, restricted


def by_forward_mode(fn: Callable[..., Array]) -> Callable[..., Array]:
    """`fn`, a function of arrays, with derivatives of every order in either mode.

    Each is a product with the whole Jacobian, which JAX can transpose.
    """
    wrapped = jax.custom_jvp(fn)

    def jacobian(places: tuple[int, ...], *primals: Array) -> Array:
        of_moved, at = restricted(fn, primals, places)
        point, unravel = ravel_pytree(at)
        return jax.jacfwd(lambda point: of_moved(unravel(point)))(point)

    @lenient()
    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        moved, result = moving(tangents), wrapped(*primals)
        slopes = by_forward_mode(functools.partial(jacobian, tuple(moved)))(*primals)
        change = jnp.matmul(slopes, ravel_pytree(moved)[0], precision="highest")
        return result, change.astype(result.dtype)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
