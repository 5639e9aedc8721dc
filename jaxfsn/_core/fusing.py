"""Tiny sums and products in forms that XLA fuses with their neighbours.

On a CPU each `dot_general` or `sum` is a library call, which for a sweep's thousand tiny matrices
costs several times its arithmetic. A loop with none of them becomes a single kernel.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

# Crossovers, measured on sweeps of 1000 trials.
MAX_TERMS = 32
MAX_PRODUCT = 2048  # multiplications


def small_sum(x: Array, axes: Sequence[int]) -> Array:
    # XLA hands a reduction to its library if it is plain addition. A NaN would stay one anyway.
    add = lambda a, b: lax.select(a != a, a, a + b)  # noqa: E731
    return lax.reduce(x, jnp.zeros((), x.dtype), add, tuple(axes))


def small_product(a: Array, b: Array, dimension_numbers: Any) -> Array:
    """`lax.dot_general`."""
    sides = list(zip((a, b), *dimension_numbers, strict=True))
    free = [
        [k for k in range(x.ndim) if k not in (*summed, *shared)] for x, summed, shared in sides
    ]
    (_, summed, shared), place = sides[0], len(sides[0][2])
    lengths = [a.shape[k] for k in (*shared, *free[0])] + [b.shape[k] for k in free[1]]
    shape, factors = (*lengths, *(a.shape[k] for k in summed)), []
    for (x, summed, shared), own in zip(sides, free, strict=True):
        axes = (
            *range(len(shared)),
            *range(place, place := place + len(own)),
            *range(len(lengths), len(shape)),
        )
        factors.append(
            lax.broadcast_in_dim(lax.transpose(x, (*shared, *own, *summed)), shape, axes)
        )
    return small_sum(lax.mul(*factors), range(len(lengths), len(shape)))


def fused(name: str, params: dict[str, Any], inputs: Sequence[Array]) -> Array | None:
    """The result of a primitive, if it is a small enough sum or product."""
    if name not in ("reduce_sum", "dot_general") or any(
        jnp.result_type(x).name not in ("float32", "float64") for x in inputs
    ):
        return None
    a, b = map(jnp.asarray, (inputs[0], inputs[-1]))
    if name == "reduce_sum":
        terms = math.prod(a.shape[k] for k in params["axes"])
        return (
            small_sum(a, params["axes"])
            if 1 < terms <= MAX_TERMS and a.size <= MAX_PRODUCT
            else None
        )
    summed, shared = (
        math.prod(a.shape[k] for k in axes[0]) for axes in params["dimension_numbers"]
    )
    plain = a.dtype == b.dtype and params["preferred_element_type"] in (None, a.dtype)
    if plain and 0 < summed <= MAX_TERMS and 0 < a.size * b.size <= MAX_PRODUCT * summed * shared:
        return small_product(a, b, params["dimension_numbers"])
    return None
