"""Running a tiny computation under vmap with each entry of each array as an array of its own.

vmap puts the trials first, so on a CPU every inner loop is two or three numbers long, and every
product is a library call. Entry by entry, each operation is a SIMD loop over the trials, and they
fuse. The arithmetic is the function's own, read from its jaxpr.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxfsn._core.equations import FOLDS, MOVES, bind, evaluate, scan, scan_params

_MAX_ENTRIES = 32  # a larger array runs faster whole

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_ELEMENTWISE = frozenset(
    """abs add add_any and convert_element_type div eq exp expm1 ge gt integer_pow is_finite le log
    log1p logistic lt max min mul ne neg not or pow rsqrt select_n sign sqrt square stop_gradient
    sub tanh""".split()  # noqa: SIM905
)
_REDUCTIONS = {"reduce_sum": lax.add_p, "reduce_and": lax.and_p, "reduce_or": lax.or_p}

# Either an array, or its entries: a NumPy array of objects, each a JAX or a NumPy scalar.
Value = Any


def _is_split(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _entries(scalars: Sequence[Any], shape: tuple[int, ...]) -> Value:
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def _split(value: Value) -> Value:
    if _is_split(value):
        return value
    if not isinstance(value, jax.Array):
        return _entries(list(value.flat), value.shape)
    return _entries(jnp.unstack(value.ravel()) if value.ndim else [value], value.shape)


def _whole(value: Value) -> Any:
    if not _is_split(value):
        return value
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.ndim else value[()]


def _is_small(aval: Any) -> bool:
    return isinstance(getattr(aval, "dtype", None), np.dtype) and 0 < aval.size <= _MAX_ENTRIES


def _pack(values: Sequence[Value], avals: Sequence[Any]) -> list[Any]:
    """As a pytree for a loop or a branch."""
    pairs = zip(values, avals, strict=True)
    return [list(_split(value).flat) if _is_small(aval) else value for value, aval in pairs]


def _unpack(parts: Sequence[Any], avals: Sequence[Any]) -> list[Value]:
    pairs = zip(parts, avals, strict=True)
    return [_entries(part, aval.shape) if _is_small(aval) else part for part, aval in pairs]


def _scalar(primitive: core.Primitive, params: dict[str, Any], *args: Any) -> Any:
    """One operation, skipping sums with zero and products with one. 0 × NaN must stay NaN."""
    name, known = primitive.name, [isinstance(a, np.generic) for a in args]
    if all(known) and name in FOLDS:
        return FOLDS[name](*args, **params)
    if known[0] and name == "select_n":
        return args[1 + int(args[0])]
    if name in ("add", "mul") and any(known):
        constant, other = args if known[0] else args[::-1]
        if constant == (name == "mul"):
            return other
    return primitive.bind(*args, **params)


@functools.cache
def _defaults(name: str) -> dict[str, Any]:
    """The parameters of a plain sum or product, which differ between versions of JAX."""
    return jax.make_jaxpr(getattr(operator, name))(1.0, 1.0).eqns[0].params


def _fold(primitive: core.Primitive, x: Value, axes: Sequence[int]) -> Value:
    params = _defaults("add") if primitive is lax.add_p else {}
    combine = np.frompyfunc(functools.partial(_scalar, primitive, params), 2, 1)
    for axis in sorted(axes, reverse=True):
        x = combine.reduce(x, axis, keepdims=True)
    return x.squeeze(tuple(axes))


def _each(primitive: core.Primitive, params: dict[str, Any], *inputs: Value) -> Value:
    inputs = np.broadcast_arrays(*inputs)
    rows = zip(*(x.flat for x in inputs), strict=True)
    return _entries([_scalar(primitive, params, *args) for args in rows], inputs[0].shape)


def _product(a: Value, b: Value, dimension_numbers: Any) -> Value:
    factors = []
    for x, summed, shared, side in zip((a, b), *dimension_numbers, (1, 0), strict=True):
        free = [k for k in range(x.ndim) if k not in (*summed, *shared)]
        x = x.transpose(*summed, *shared, *free)
        factors.append(np.expand_dims(x.reshape(*x.shape[: x.ndim - len(free)], -1), -2 + side))
    return _fold(lax.add_p, _each(lax.mul_p, _defaults("mul"), *factors), range(len(summed)))


def _by_entries(equation: Any, inputs: list[Value]) -> list[Value] | None:
    """The results, in any shapes of the right sizes, if the operation is one that this knows."""
    primitive, params, name = equation.primitive, equation.params, equation.primitive.name
    dtype = equation.outvars[0].aval.dtype
    if name in MOVES:
        return MOVES[name](*map(_split, inputs), **params)
    if name in _ELEMENTWISE:
        return [_each(primitive, params, *map(_split, inputs))]
    if name in _REDUCTIONS:
        return [_fold(_REDUCTIONS[name], _split(inputs[0]), params["axes"])]
    plain = dtype.itemsize >= 4 and all(v.aval.dtype == dtype for v in equation.invars)
    if name == "dot_general" and plain:
        return [_product(_split(inputs[0]), _split(inputs[1]), params["dimension_numbers"])]
    return None


def _control(
    name: str, params: dict[str, Any], inputs: list[Value], avals: list[Any]
) -> list[Value]:
    if name == "cond":
        # Branches are guards that seldom run, so they are left as they are, and compile quickly.
        def branch(closed: Any) -> list[Any]:
            run = core.jaxpr_as_fun(closed)
            return _pack(
                run(*map(_whole, inputs[1:])) if closed.eqns else _run(closed, inputs[1:]), avals
            )

        return _unpack(
            lax.switch(
                _whole(inputs[0]), [functools.partial(branch, b) for b in params["branches"]]
            ),
            avals,
        )
    if name == "while":
        tests, steps = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        end = lax.while_loop(
            lambda carry: _whole(
                _run(params["cond_jaxpr"], inputs[:tests] + _unpack(carry, avals))[0]
            ),
            lambda carry: _pack(
                _run(params["body_jaxpr"], inputs[tests:steps] + _unpack(carry, avals)), avals
            ),
            _pack(inputs[steps:], avals),
        )
        return _unpack(end, avals)
    settings = scan_params(params)
    fixed, carried = settings["fixed"], settings["carried"]

    def body(*args: Any) -> list[Any]:
        carry = _unpack(args[fixed : fixed + carried], avals[:carried])
        results = _run(params["jaxpr"], [*args[:fixed], *carry, *args[fixed + carried :]])
        return _pack(results[:carried], avals[:carried]) + list(map(_whole, results[carried:]))

    start = _pack(inputs[fixed : fixed + carried], avals[:carried])
    results = scan(
        body, [*inputs[:fixed], *start, *map(_whole, inputs[fixed + carried :])], **settings
    )
    return _unpack(results[:carried], avals[:carried]) + results[carried:]


def _apply(equation: Any, inputs: list[Value]) -> list[Value]:
    name, params = equation.primitive.name, equation.params
    avals = [var.aval for var in equation.outvars]
    if name in _CALLS:
        return _run(params[_CALLS[name]], inputs)
    if name in ("while", "scan") or (name == "cond" and len(params) == 1):
        return _control(name, params, inputs, avals)
    small = avals and all(_is_small(v.aval) for v in (*equation.invars, *equation.outvars))
    if small and (found := _by_entries(equation, inputs)):
        return [x.reshape(aval.shape) for x, aval in zip(found, avals, strict=True)]
    return bind(equation.primitive, params, *map(_whole, inputs))


def _run(closed: Any, arguments: Sequence[Value]) -> list[Value]:
    return evaluate(closed, arguments, _apply)


def by_entries(closed: Any, *arguments: Array) -> list[Array]:
    """The results of a jaxpr."""
    return [jnp.asarray(_whole(x)) for x in _run(closed, arguments)]
