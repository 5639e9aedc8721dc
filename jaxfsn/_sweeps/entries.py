"""A fast path for a tiny computation under vmap, in which each entry is an array of its own.

vmap puts the trials first, so on a CPU every inner loop is two or three numbers long, and every
product is a library call. Entry by entry, each operation is a SIMD loop over the trials, and they
fuse. The arithmetic is the function's own, read from its jaxpr.
"""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfsn._sweeps import numpy_rules
from jaxfsn._tracing import blocks
from jaxfsn._tracing.blocks import Aval, Block, Instruction, Primitive, RunBody, Settings, Value

_MAX_ENTRIES = 32  # a larger array runs faster whole

_ELEMENTWISE = frozenset(
    """abs add add_any and convert_element_type div eq exp expm1 ge gt integer_pow is_finite le log
    log1p logistic lt max min mul ne neg not or pow rsqrt select_n sign sqrt square stop_gradient
    sub tanh""".split()  # noqa: SIM905
)
_REDUCTIONS = {"reduce_sum": lax.add_p, "reduce_and": lax.and_p, "reduce_or": lax.or_p}


def _is_split(value: Value) -> bool:
    """Whether it is held as entries: a NumPy array of objects, each a JAX or a NumPy scalar."""
    return isinstance(value, np.ndarray) and value.dtype == object


def _entries(scalars: Sequence[Value], shape: tuple[int, ...]) -> Value:
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def _split(value: Value) -> Value:
    if _is_split(value):
        return value
    if not isinstance(value, jax.Array):
        return _entries(list(value.flat), value.shape)
    return _entries(jnp.unstack(value.ravel()) if value.ndim else [value], value.shape)


def _whole(value: Value) -> Value:
    if not _is_split(value):
        return value
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.ndim else value[()]


def _is_small(aval: Aval) -> bool:
    return isinstance(getattr(aval, "dtype", None), np.dtype) and 0 < aval.size <= _MAX_ENTRIES


def _pack(values: Sequence[Value], avals: Sequence[Aval]) -> list[Value]:
    """As a pytree for a loop or a branch."""
    pairs = zip(values, avals, strict=True)
    return [list(_split(value).flat) if _is_small(aval) else value for value, aval in pairs]


def _unpack(parts: Sequence[Value], avals: Sequence[Aval]) -> list[Value]:
    pairs = zip(parts, avals, strict=True)
    return [_entries(part, aval.shape) if _is_small(aval) else part for part, aval in pairs]


def _scalar(primitive: Primitive, params: Settings, *args: Value) -> Value:
    """One operation, skipping sums with zero and products with one. 0 × NaN must stay NaN."""
    name, known = primitive.name, [isinstance(a, np.generic) for a in args]
    if all(known) and numpy_rules.can_fold(name, params, *args):
        return numpy_rules.FOLDS[name](*args, **params)
    if known[0] and name == "select_n":
        return args[1 + int(args[0])]
    if name in ("add", "mul") and any(known):
        constant, other = args if known[0] else args[::-1]
        if constant == (name == "mul"):
            return other
    return primitive.bind(*args, **params)


@functools.cache
def _defaults(name: str) -> Settings:
    """The parameters of a plain sum or product, which differ between versions of JAX."""
    return jax.make_jaxpr(getattr(operator, name))(1.0, 1.0).eqns[0].params


def _fold(primitive: Primitive, x: Value, axes: Sequence[int]) -> Value:
    params = _defaults("add") if primitive is lax.add_p else {}
    combine = np.frompyfunc(functools.partial(_scalar, primitive, params), 2, 1)
    for axis in sorted(axes, reverse=True):
        x = combine.reduce(x, axis, keepdims=True)
    return x.squeeze(tuple(axes))


def _each(primitive: Primitive, params: Settings, *inputs: Value) -> Value:
    inputs = np.broadcast_arrays(*inputs)
    rows = zip(*(x.flat for x in inputs), strict=True)
    return _entries([_scalar(primitive, params, *args) for args in rows], inputs[0].shape)


def _product(a: Value, b: Value, dimension_numbers: tuple) -> Value:
    factors = []
    for x, summed, shared, side in zip((a, b), *dimension_numbers, (1, 0), strict=True):
        free = [k for k in range(x.ndim) if k not in (*summed, *shared)]
        x = x.transpose(*summed, *shared, *free)
        factors.append(np.expand_dims(x.reshape(*x.shape[: x.ndim - len(free)], -1), -2 + side))
    return _fold(lax.add_p, _each(lax.mul_p, _defaults("mul"), *factors), range(len(summed)))


def _on_entries(instruction: Instruction, inputs: list[Value]) -> list[Value] | None:
    """The results, in any shapes of the right sizes, if the operation is one that this knows."""
    primitive, settings = instruction.primitive, instruction.settings
    kind, dtype = primitive.name, instruction.output_types[0].dtype
    if kind in numpy_rules.MOVES and numpy_rules.is_known(kind, settings):
        return numpy_rules.MOVES[kind](*map(_split, inputs), **settings)
    # Sums and products are simplified, which a setting such as another dtype would forbid.
    if kind in _ELEMENTWISE and (kind not in ("add", "mul") or settings == _defaults(kind)):
        return [_each(primitive, settings, *map(_split, inputs))]
    # XLA adds up narrow floats in a wider type.
    wide = dtype.itemsize >= 4 or dtype.kind == "b"
    if kind in _REDUCTIONS and wide:
        return [_fold(_REDUCTIONS[kind], _split(inputs[0]), settings["axes"])]
    one_type = all(aval.dtype == dtype for aval in instruction.input_types)
    if kind == "dot_general" and dtype.itemsize >= 4 and one_type:
        return [_product(_split(inputs[0]), _split(inputs[1]), settings["dimension_numbers"])]
    return None


def _cond(instruction: Instruction, inputs: list[Value], run_body: RunBody) -> list[Value]:
    """Branches are guards that seldom run, so they are left as they are, and compile quickly."""

    def branch(block: Block) -> list[Value]:
        operands = list(map(_whole, inputs[1:])) if block.instructions else inputs[1:]
        return _pack(run_body(block, operands, blocks.replay), instruction.output_types)

    branches = [functools.partial(branch, block) for block in instruction.bodies]
    return _unpack(lax.switch(_whole(inputs[0]), branches), instruction.output_types)


def _while(instruction: Instruction, inputs: list[Value], run_body: RunBody) -> list[Value]:
    (test_block, body_block), types = instruction.bodies, instruction.output_types
    fixed = len(inputs) - len(types)

    def run(block: Block, args: Sequence[Value]) -> list[Value]:
        carry = _unpack(args[-len(types) :], types)
        return run_body(block, [*args[: -len(types)], *carry], _rule)

    end = blocks.while_loop(
        lambda *args: list(map(_whole, run(test_block, args))),
        lambda *args: _pack(run(body_block, args), types),
        inputs[:fixed] + _pack(inputs[fixed:], types),
        **instruction.settings,
    )
    return _unpack(end, types)


def _scan(instruction: Instruction, inputs: list[Value], run_body: RunBody) -> list[Value]:
    fixed, carried = instruction.settings["fixed"], instruction.settings["carried"]
    types, end = instruction.output_types[:carried], fixed + carried

    def body(*args: Value) -> list[Value]:
        arguments = [*args[:fixed], *_unpack(args[fixed:end], types), *args[end:]]
        results = run_body(instruction.bodies[0], arguments, _rule)
        return _pack(results[:carried], types) + list(map(_whole, results[carried:]))

    start = [*inputs[:fixed], *_pack(inputs[fixed:end], types), *map(_whole, inputs[end:])]
    results = blocks.scan(body, start, **instruction.settings)
    return _unpack(results[:carried], types) + results[carried:]


_CONTROL_FLOW = {"cond": _cond, "while": _while, "scan": _scan}


def _checked(entries: Value, aval: Aval) -> Value:
    """In the right shape. A wrong dtype would otherwise fail only when it is too late."""
    if any(entry.dtype != aval.dtype for entry in np.ravel(entries)):
        raise blocks.UnknownConstruct("an operation that changes the dtype")
    return entries.reshape(aval.shape)


def _rule(instruction: Instruction, inputs: list[Value], run_body: RunBody) -> list[Value]:
    types = instruction.output_types
    if instruction.bodies:
        return _CONTROL_FLOW[instruction.primitive.name](instruction, inputs, run_body)
    small = types and all(map(_is_small, instruction.input_types + types))
    if small and (found := _on_entries(instruction, inputs)):
        return [_checked(x, aval) for x, aval in zip(found, types, strict=True)]
    return blocks.bind(instruction, *map(_whole, inputs))


def by_entries(jaxpr: Value, constants: Sequence[Array], *arguments: Array) -> list[Array]:
    """As `jax.core.eval_jaxpr`, for results that are never differentiated."""
    block = blocks.read(jaxpr, constants=constants, inline_rules=True)
    return [jnp.asarray(_whole(x)) for x in blocks.run(block, arguments, _rule)]
