"""Forward derivatives of `custom_vjp` functions, which JAX refuses and Hessians need."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.flatten_util import ravel_pytree

from jaxfsn._core.compiling import lenient
from jaxfsn._core.equations import bind, of_moved
from jaxfsn._core.pytrees import zero_tangent
from jaxfsn._core.types import PyTree

Moved = dict[int, Array]
Function = Callable[[Moved], list[Array]]


def _pull_back(fn: Function, at: Moved) -> tuple[list[Array], Any, list[Any]]:
    results, pull = jax.vjp(fn, at)
    return results, pull, [zero_tangent(result) for result in results]


def _by_transposing(fn: Function, at: Moved, tangents: Moved) -> PyTree:
    results, pull, zeros = _pull_back(fn, at)
    return results, jax.vjp(pull, zeros)[1]((tangents,))[0]


def _has_transpose(fn: Function, at: Moved) -> bool:
    """A rule that runs a loop of its own on the cotangent has none, as for an ODE's adjoint.

    One that only guards its result is not linear either, but has a transpose near zero.
    """

    def transpose(at: Moved) -> PyTree:
        _, pull, zeros = _pull_back(fn, at)
        if "while[" in str(jax.make_jaxpr(pull)(zeros)):
            return jax.linear_transpose(pull, zeros)((at,))
        return jax.vjp(pull, zeros)[1]((at,))

    try:
        jax.eval_shape(transpose, at)
    except Exception:
        return False
    return True


def _by_sensitivities(fn: Function, at: Moved, tangents: Moved) -> PyTree:
    """As a product with the whole Jacobian, since reverse mode cannot go through the loop."""
    flat, unravel = ravel_pytree(tangents)
    results, columns = jax.vmap(lambda v: jax.jvp(fn, (at,), (unravel(v),)), out_axes=(None, 0))(
        jnp.eye(len(flat), dtype=flat.dtype)
    )
    return results, [
        jnp.tensordot(flat, each, 1).astype(result.dtype)
        if jnp.issubdtype(result.dtype, jnp.inexact)
        else zero_tangent(result)
        for result, each in zip(results, columns, strict=True)
    ]


def with_forward_mode(
    primitive: core.Primitive, params: dict[str, Any], trace: Callable[..., Callable[..., PyTree]]
) -> Callable[..., list[Array]]:
    """The function of a `custom_vjp_call`. `trace` gives this treatment to any that it calls."""
    call = functools.partial(bind, primitive, params)

    @lenient()
    def rule(primals: Any, tangents: Any) -> PyTree:
        fn, at, moved = of_moved(call, primals, tangents)
        source: Callable[..., list[Array]]
        way, source = _by_transposing, call
        if not _has_transpose(fn, at):
            primal = core.jaxpr_as_fun(params["call_jaxpr"])
            way, source = _by_sensitivities, trace(primal, *primals)

        def push(primals: Any, moved: Moved) -> PyTree:
            return way(*of_moved(source, primals, tangents)[:2], moved)

        return trace(push, primals, moved)(primals, moved)

    wrapped = jax.custom_jvp(lambda *args: call(*args))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def with_differences(primitive: core.Primitive, params: dict[str, Any]) -> Callable[..., Any]:
    """The function of a callback, with forward derivatives by central differences."""
    wrapped = jax.custom_jvp(lambda *args: bind(primitive, params, *args))

    @lenient()
    def rule(primals: Any, tangents: Any) -> PyTree:
        fn, at, moved = of_moved(wrapped, primals, tangents)
        results = fn(at)
        if not moved:
            return results, [zero_tangent(result) for result in results]
        epsilon = max(float(jnp.finfo(array.dtype).eps) for array in at.values())
        speed = jnp.stack([jnp.max(abs(moved[k]) / (1 + abs(at[k]))) for k in at]).max()
        width = lax.stop_gradient(epsilon ** (1 / 3) / jnp.where(speed > 0, speed, 1))
        ahead, behind = (
            fn({k: (at[k] + length * moved[k]).astype(at[k].dtype) for k in at})
            for length in (width, -width)
        )
        return results, [
            ((high - low) / (2 * width)).astype(high.dtype)
            if jnp.issubdtype(high.dtype, jnp.inexact)
            else zero_tangent(high)
            for high, low in zip(ahead, behind, strict=True)
        ]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
