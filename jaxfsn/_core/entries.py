"""Running a tiny computation under vmap with each entry of each array as an array of its own.

vmap puts the trials first, so on a CPU every inner loop is two or three numbers long, and every
product is a library call. Entry by entry, each operation is a SIMD loop over the trials, and they
fuse. The arithmetic is the function's own, read from its jaxpr.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend import core

from jaxfsn._core.compiling import precise
from jaxfsn._core.program import bind, scan, scan_params
from jaxfsn._core.types import PyTree

# Crossovers, measured on sweeps.
_MAX_ENTRIES = 32
_MIN_TRIALS = 64

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_ELEMENTWISE = frozenset(
    """abs add add_any and convert_element_type div eq exp expm1 ge gt integer_pow is_finite le log
    log1p logistic lt max min mul ne neg not or pow rsqrt select_n sign sqrt square stop_gradient
    sub tanh""".split()  # noqa: SIM905
)
_FOLDED = {"add": np.add, "eq": np.equal}  # enough to know an identity matrix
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
    """One operation, skipping the ones and zeros of the basis that `jax.hessian` multiplies by."""
    name, known = primitive.name, [isinstance(a, np.generic) for a in args]
    if all(known) and name in _FOLDED:
        return _FOLDED[name](*args)
    if known[0] and name == "convert_element_type":
        return args[0].astype(params["new_dtype"])
    if known[0] and name == "select_n":
        return args[1 + int(args[0])]
    if name in ("add", "mul") and any(known):
        constant, other = args if known[0] else args[::-1]
        if constant in (0, name == "mul"):
            return other if constant == (name == "mul") else constant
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
    shape, dtype = equation.outvars[0].aval.shape, equation.outvars[0].aval.dtype
    rules: dict[str, Callable[..., Value]] = {
        "iota": lambda: _split(np.indices(shape, dtype)[params["dimension"]]),
        "squeeze": lambda x: x,
        "reshape": lambda x: (
            x if params["dimensions"] is None else x.transpose(params["dimensions"])
        ),
        "transpose": lambda x: x.transpose(params["permutation"]),
        "broadcast_in_dim": lambda x: np.broadcast_to(
            np.expand_dims(x, tuple(set(range(len(shape))) - set(params["broadcast_dimensions"]))),
            shape,
        ),
        "slice": lambda x: x[
            *map(
                slice,
                params["start_indices"],
                params["limit_indices"],
                params["strides"] or [1] * x.ndim,
            ),
            ...,
        ],
        "concatenate": lambda *xs: np.concatenate(xs, params["dimension"]),
        "stack": lambda *xs: np.stack(xs, params["axis"]),
    }
    if name == "split":
        return np.split(_split(inputs[0]), np.cumsum(params["sizes"])[:-1], params["axis"])
    if name == "unstack":
        return np.split(_split(inputs[0]), len(equation.outvars), params["axis"])
    if name in _ELEMENTWISE:
        rules[name] = functools.partial(_each, primitive, params)
    if name in _REDUCTIONS:
        rules[name] = lambda x: _fold(_REDUCTIONS[name], x, params["axes"])
    if (
        name == "dot_general"
        and all(v.aval.dtype == dtype for v in equation.invars)
        and dtype.itemsize >= 4
    ):
        rules[name] = lambda a, b: _product(a, b, params["dimension_numbers"])
    return [rules[name](*map(_split, inputs))] if name in rules else None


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


def _run(closed: Any, arguments: Sequence[Value]) -> list[Value]:
    jaxpr = closed.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))

    def read(atom: Any) -> Value:
        value = atom.val if isinstance(atom, core.Literal) else values[atom]
        return (
            value
            if isinstance(value, jax.Array) or _is_split(value)
            else np.asarray(value, atom.aval.dtype)
        )

    for equation in jaxpr.eqns:
        name, params, inputs = (
            equation.primitive.name,
            equation.params,
            list(map(read, equation.invars)),
        )
        avals = [var.aval for var in equation.outvars]
        if name in _CALLS:
            results = _run(params[_CALLS[name]], inputs)
        elif name in ("while", "scan") or (name == "cond" and len(params) == 1):
            results = _control(name, params, inputs, avals)
        elif (
            avals
            and all(_is_small(v.aval) for v in (*equation.invars, *equation.outvars))
            and (found := _by_entries(equation, inputs))
        ):
            results = [x.reshape(aval.shape) for x, aval in zip(found, avals, strict=True)]
        else:
            results = bind(equation.primitive, params, *map(_whole, inputs))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def by_entries_under_vmap(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`fn(*args)`. Derivatives are taken of the function as it is."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    count = len(closed.consts)

    def opened(run: Callable[..., Any], *inputs: Array) -> list[Array]:
        return run(core.ClosedJaxpr(closed.jaxpr, inputs[:count]), inputs[count:])

    plain = functools.partial(opened, lambda closed, inputs: core.jaxpr_as_fun(closed)(*inputs))
    split = functools.partial(opened, lambda *call: [jnp.asarray(_whole(x)) for x in _run(*call)])
    either = custom_vmap(lambda *inputs: plain(*inputs))

    @either.def_vmap
    @precise()
    def of_trials(trials: int, batched: list[bool], *inputs: Array) -> tuple[PyTree, PyTree]:
        on_a_mesh = any(not jax.typeof(x).sharding.mesh.empty for x in inputs)
        suits = trials >= _MIN_TRIALS and jax.default_backend() == "cpu" and not on_a_mesh
        results = jax.vmap(split if suits else plain, [0 if flag else None for flag in batched])(
            *inputs
        )
        return results, [True] * len(results)

    def differentiate(primals: Any, tangents: Any) -> PyTree:
        zero = jax.custom_derivatives.SymbolicZero
        moved = {k: t for k, t in enumerate(tangents) if not isinstance(t, zero)}
        return jax.jvp(
            lambda moved: plain(*(moved.get(k, x) for k, x in enumerate(primals))),
            ({k: primals[k] for k in moved},),
            (moved,),
        )

    call = jax.custom_jvp(lambda *inputs: either(*inputs))
    call.defjvp(differentiate, symbolic_zeros=True)
    results = (plain if closed.effects else call)(*closed.consts, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
