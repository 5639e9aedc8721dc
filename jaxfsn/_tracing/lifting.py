"""A fast path that lifts a function's numbers out of its jaxpr, and identifies what is left.

A loss that differs from the last only in a float, such as a penalty, then compiles nothing.
"""

import enum
import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._core.backend import is_traced
from jaxfsn._core.pytrees import zero_tangent
from jaxfsn._core.types import PyTree
from jaxfsn._tracing import blocks
from jaxfsn._tracing.blocks import Aval, Block, Instruction, Name, RunBody, UnknownConstruct, Value
from jaxfsn._tracing.contents import PRINTS, Traced

_RULE_DEPTH = 2  # a rule may call a function that has a rule of its own, and Hessians use both
_RULES = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "fwd_jaxpr_thunk"}
# These have functions among their settings, which stand for themselves.
_WITH_FUNCTIONS = PRINTS | {"checkpoint", "remat2", "pure_callback", "random_seed", "random_wrap"}
_DATA = (type(None), int, float, complex, str, bytes, enum.Enum, np.dtype, np.generic, frozenset)

_rule_keys: weakref.WeakKeyDictionary[Callable, dict[int, Hashable]] = weakref.WeakKeyDictionary()


class Lifted(NamedTuple):
    block: Block
    arrays: list[Value]
    floats: dict[str, np.ndarray]  # by dtype, so that each dtype is one argument of compiled code
    key: Hashable  # equal for two functions that differ only in those arrays and floats


def lift(jaxpr: Traced, rule_depth: int = _RULE_DEPTH) -> Lifted:
    """Read a jaxpr, leaving its constants out."""
    arrays: list[Value] = []
    floats: dict[str, list[np.generic]] = {}

    def name_constant(value: Value, aval: Aval, is_exponent: bool) -> Name:
        if aval.dtype == jax.dtypes.float0:  # the tangent of an integer
            return Name("literal", np.zeros(aval.shape, aval.dtype))
        if aval.ndim or is_traced(value) or jnp.issubdtype(aval.dtype, jax.dtypes.extended):
            arrays.append(value if isinstance(value, jax.Array) else np.asarray(value))
            return Name("array", len(arrays) - 1)
        number: Value = np.asarray(value, aval.dtype)[()]
        # XLA has quick forms for powers such as 2 and ½, if it can see them.
        if not jnp.issubdtype(aval.dtype, jnp.floating) or (is_exponent and 2 * number % 1 == 0):
            return Name("literal", number)
        floats.setdefault(aval.dtype.name, []).append(number)
        return Name(aval.dtype.name, len(floats[aval.dtype.name]) - 1)

    block = blocks.read(jaxpr, name_constant)
    stacked = {dtype: np.array(group) for dtype, group in floats.items()}
    for group in stacked.values():
        group.setflags(write=False)  # so that no call waits for the device to have read it
    return Lifted(block, arrays, stacked, _block_key(block, rule_depth))


def run(
    block: Block,
    arrays: Sequence[Array],
    floats: dict[str, Array],
    arguments: Sequence[Array],
    silent: bool,
) -> list[Array]:
    """The block's results with these constants, and if `silent` without its prints."""
    rule = _silently if silent else blocks.replay
    return blocks.run(block, arguments, rule, {"array": arrays, **floats})  # type: ignore[dict-item]


def _silently(instruction: Instruction, inputs: list[Value], run_body: RunBody) -> list[Array]:
    if instruction.primitive.name in PRINTS:
        return []
    return blocks.replay(instruction, inputs, run_body, _silently)


def _names_key(names: tuple[Name, ...]) -> Hashable:
    return tuple(
        (name.place.dtype, name.place.tobytes()) if name.store == "literal" else name
        for name in names
    )


def _block_key(block: Block, rule_depth: int) -> Hashable:
    key: list[Hashable] = [block.input_types, _names_key(block.outputs)]
    for instruction in block.instructions:
        kind = instruction.primitive.name
        key += [instruction.primitive, _names_key(instruction.inputs), instruction.input_types]
        key += [_block_key(body, rule_depth) for body in instruction.bodies]
        if kind in _RULES:
            key.append(_rule_key(instruction, rule_depth))
        else:
            key.append(_setting_key(instruction.settings, rule_depth, kind in _WITH_FUNCTIONS))
    return tuple(key)


def _setting_key(value: object, rule_depth: int, with_functions: bool = False) -> Hashable:
    """A key for one of an equation's settings, exact in every number that it holds."""
    if isinstance(value, _DATA):
        return value
    if isinstance(value, dict | tuple | list):
        parts = value.items() if isinstance(value, dict) else value
        return tuple(_setting_key(part, rule_depth, with_functions) for part in parts)
    if blocks.is_jaxpr(value):
        lifted = lift(value, rule_depth)
        return lifted.key, _setting_key([lifted.arrays, lifted.floats], 0)
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
    jaxs_own = type(value).__module__.startswith("jax") and not callable(value)
    if (jaxs_own or with_functions) and isinstance(value, Hashable) and not is_traced(value):
        return value
    raise UnknownConstruct(f"a setting of type {type(value)}")


def _rule_key(instruction: Instruction, depth: int) -> Hashable:
    """A custom rule is not in the jaxpr, and nor is what it closes over, so trace it."""
    settings = instruction.settings
    if not depth:
        return _setting_key(settings["call_jaxpr"], 0)
    rule: Value = settings.get(_RULES[instruction.primitive.name])
    # JAX remembers a trial run of a rule for symbolic zeros, and may then fail on the real one.
    if not hasattr(rule, "f") or settings["symbolic_zeros"]:
        raise UnknownConstruct("a rule that cannot be tried")
    known = _rule_keys.setdefault(rule.f, {})  # JAX's own functions come back at every call
    if depth not in known:
        primal = _setting_key(settings["call_jaxpr"], 0)
        known[depth] = primal, _setting_key(_trace_derivative(instruction), depth - 1)
    return known[depth]


def _trace_derivative(instruction: Instruction) -> Traced:
    def derivative(*inputs: Array) -> PyTree:
        fixed = instruction.settings["num_consts"]
        call = functools.partial(blocks.bind, instruction, *inputs[:fixed])
        results, pull_back = jax.vjp(call, *inputs[fixed:])
        return results, pull_back([zero_tangent(result) for result in results])

    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in instruction.input_types]
    try:
        return jax.make_jaxpr(derivative)(*shapes)
    except Exception as error:  # it may still work for fewer arguments
        raise UnknownConstruct("a rule that fails its trial") from error
