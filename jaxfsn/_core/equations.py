"""Running the equations of a jaxpr one at a time: in JAX, or in NumPy if their inputs are known."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core


def evaluate(
    closed: Any, arguments: Sequence[Any], apply: Callable[[Any, list[Any]], Sequence[Any]]
) -> list[Any]:
    """A jaxpr's results, by `apply(equation, inputs)`. Constants reach it as NumPy arrays."""
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    values.update(zip(jaxpr.constvars, closed.consts, strict=True))

    def read(atom: Any) -> Any:
        value = atom.val if isinstance(atom, core.Literal) else values[atom]
        as_is = isinstance(value, jax.Array) or type(value) is np.ndarray
        return value if as_is else np.asarray(value, atom.aval.dtype)

    for equation in jaxpr.eqns:
        with equation.ctx.manager:  # such as the mesh that it was traced under
            results = apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def bind(primitive: core.Primitive, params: dict[str, Any], *inputs: Any) -> list[Array]:
    results = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return list(results) if primitive.multiple_results else [results]


def _broadcast(x: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> list[Any]:
    new = tuple(set(range(len(shape))) - set(broadcast_dimensions))
    return [np.broadcast_to(np.expand_dims(x, new), shape)]


def _slice(x: Any, start_indices: Any, limit_indices: Any, strides: Any) -> list[Any]:
    return [x[*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...]]


MOVES: dict[str, Callable[..., list[Any]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: [np.concatenate(xs, dimension)],
    "iota": lambda shape, dtype, dimension, **_: [np.indices(shape, dtype)[dimension]],
    "reshape": lambda x, dimensions, **_: [x if dimensions is None else x.transpose(dimensions)],
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, **_: [x],
    "stack": lambda *xs, axis: [np.stack(xs, axis)],
    "transpose": lambda x, permutation: [x.transpose(permutation)],
    "unstack": lambda x, axis: np.split(x, x.shape[axis], axis),
}
"""Operations that only place entries, in NumPy. The results have yet to be reshaped."""

FOLDS: dict[str, Callable[..., Any]] = {
    "add": lambda x, y, **_: x + y,
    "convert_element_type": lambda x, new_dtype, **_: x.astype(new_dtype),
    "eq": np.equal,
}
"""Enough arithmetic in NumPy to know the identity matrix that `jax.hessian` starts from."""


def scan_params(params: dict[str, Any]) -> dict[str, Any]:
    """The settings for `scan`, from those of an equation."""
    if "ft_in" in params:  # newer JAX
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    else:
        fixed, carried = params["num_consts"], params["num_carry"]
    shared = {name: params[name] for name in ("length", "reverse", "unroll")}
    return {"fixed": fixed, "carried": carried, **shared}


def scan(body: Any, inputs: list[Array], fixed: int, carried: int, **settings: Any) -> list[Array]:
    """`lax.scan` on flat lists, as its equation has them."""

    def advance(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = body(*inputs[:fixed], *carry, *row)
        return results[:carried], results[carried:]

    start, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]
    carry, stacked = lax.scan(advance, start, rows, **settings)
    return [*carry, *stacked]


def while_loop(
    test: Any, body: Any, inputs: list[Any], cond_nconsts: int, body_nconsts: int
) -> list[Any]:
    """`lax.while_loop` on flat lists, as its equation has them."""
    fixed = cond_nconsts + body_nconsts
    return lax.while_loop(
        lambda carry: test(*inputs[:cond_nconsts], *carry)[0],
        lambda carry: body(*inputs[cond_nconsts:fixed], *carry),
        inputs[fixed:],
    )


def of_moved(
    fn: Callable[..., Any], primals: Sequence[Array], tangents: Sequence[Any]
) -> tuple[Callable[[dict[int, Array]], Any], dict[int, Array], dict[int, Array]]:
    """`fn` as a function of the arguments whose tangents are not zero, those, and the tangents."""
    zero = jax.custom_derivatives.SymbolicZero
    moved = {place: t for place, t in enumerate(tangents) if not isinstance(t, zero)}

    def call(given: dict[int, Array]) -> Any:
        return fn(*(given.get(place, value) for place, value in enumerate(primals)))

    return call, {place: primals[place] for place in moved}, moved
