"""A jaxpr as a flat `Block` of instructions, and the one interpreter that runs it.

A fast path is a `Rule`: how to carry out one instruction. `replay` is the rule that changes
nothing, and the others hand it whatever they cannot improve on.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, get_opaque_trace_state

from jaxfsn._tracing.contents import is_widened

Value: TypeAlias = Any  # an array, or whatever a rule keeps in place of one
Aval: TypeAlias = Any  # JAX's record of a value's shape and dtype
Settings: TypeAlias = dict[str, Any]  # the parameters of an equation


class UnknownConstruct(Exception):
    """A jaxpr holds something that a fast path was not written for."""


class Name(NamedTuple):
    """Where a value is found."""

    store: str  # "result", "literal", or one that the caller of `run` supplies
    place: Any  # an index into the store; for a literal, the value itself


class Instruction(NamedTuple):
    primitive: Primitive
    settings: Settings
    inputs: tuple[Name, ...]
    input_types: tuple[Aval, ...]
    output_types: tuple[Aval, ...]
    bodies: tuple["Block", ...]  # of a scan, a while loop or a cond


class Block(NamedTuple):
    """Instructions whose results are numbered on from the arguments."""

    input_types: tuple[Aval, ...]
    instructions: tuple[Instruction, ...]
    outputs: tuple[Name, ...]


# constant(value, aval, is_exponent) says where a constant of the jaxpr is to be found.
NameConstant: TypeAlias = Callable[[Value, Aval, bool], Name]
# rule(instruction, inputs, run_body) gives the results. run_body(block, arguments, rule) runs one.
RunBody: TypeAlias = Callable[[Block, Sequence[Value], "Rule"], list[Value]]
Rule: TypeAlias = Callable[[Instruction, list[Value], RunBody], Sequence[Value]]


def is_jaxpr(value: object) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def define_kind_of_key(**parts: Any) -> Hashable:
    """`define_prng_impl`. It is here as JAX may move it, like all that this file imports."""
    from jax.extend.random import define_prng_impl

    return define_prng_impl(**parts)


def trace_in_progress() -> object:
    """Equal for two calls under the very same transformations."""
    return get_opaque_trace_state()


def as_literal(value: Value, aval: Aval, is_exponent: bool = False) -> Name:
    """Keep a constant within the block; in NumPy, unless JAX holds it already."""
    as_is = isinstance(value, jax.Array) or type(value) is np.ndarray
    return Name("literal", value if as_is else np.asarray(value, aval.dtype))


def read(
    jaxpr: Jaxpr | ClosedJaxpr,
    constant: NameConstant = as_literal,
    constants: Sequence[Value] | None = None,
    inline_rules: bool = False,
) -> Block:
    """Flatten the calls of `jit`. `constants` replace those that the jaxpr closes over.

    With `inline_rules`, functions lose their custom derivatives, so none may be taken.

    Raises:
        UnknownConstruct: for a context of its own, a ref, a symbolic shape or a custom type.
    """
    reader = _Reader(constant, inline_rules, jax.make_jaxpr(lax.neg)(0).eqns[0].ctx)
    if constants is None and isinstance(jaxpr, ClosedJaxpr):
        return reader.block(jaxpr)
    return reader.block(ClosedJaxpr(jaxpr, constants or ()))  # type: ignore[arg-type]


class _Reader(NamedTuple):
    constant: NameConstant
    inline_rules: bool
    context: Hashable  # the settings, such as the mesh, that any equation gets here

    def block(self, closed: ClosedJaxpr) -> Block:
        instructions: list[Instruction] = []
        places = (Name("result", place) for place in range(2**31))
        arguments = [next(places) for _ in closed.in_avals]
        outputs = self._inline(closed, arguments, instructions, places)
        return Block(_array_types(closed.jaxpr.invars), tuple(instructions), outputs)

    def _inline(
        self,
        closed: ClosedJaxpr,
        arguments: Sequence[Name],
        instructions: list[Instruction],
        places: Iterator[Name],
    ) -> tuple[Name, ...]:
        jaxpr = closed.jaxpr
        if getattr(jaxpr, "is_high", False):
            raise UnknownConstruct("an operation that has yet to be expanded")
        names = dict(zip(jaxpr.invars, arguments, strict=True))
        constants = zip(jaxpr.constvars, closed.consts, _array_types(jaxpr.constvars), strict=True)
        names |= {var: self.constant(value, aval, False) for var, value, aval in constants}

        def name(atom: Any, is_exponent: bool = False) -> Name:
            if isinstance(atom, Literal):
                return self.constant(atom.val, atom.aval, is_exponent)
            return names[atom]

        for equation in jaxpr.eqns:
            if equation.ctx != self.context:
                raise UnknownConstruct("an equation with a context of its own")
            kind, atoms = equation.primitive.name, enumerate(equation.invars)
            inputs = tuple(name(atom, kind == "pow" and place == 1) for place, atom in atoms)
            if kind == "jit":
                results = self._inline(equation.params["jaxpr"], inputs, instructions, places)
            elif self.inline_rules and kind in ("custom_jvp_call", "custom_vjp_call"):
                results = self._inline(equation.params["call_jaxpr"], inputs, instructions, places)
            else:
                bodies, settings = _control_flow(kind, equation.params)
                instructions.append(
                    Instruction(
                        primitive=equation.primitive,
                        settings=settings,
                        inputs=inputs,
                        input_types=_array_types(equation.invars),
                        output_types=_array_types(equation.outvars),
                        bodies=tuple(map(self.block, bodies)),
                    )
                )
                results = tuple(next(places) for _ in equation.outvars)
            names.update(zip(equation.outvars, results, strict=True))
        return tuple(map(name, jaxpr.outvars))


def _array_types(atoms: Sequence[Any]) -> tuple[Aval, ...]:
    types = tuple(atom.aval for atom in atoms)
    for aval in types:
        if type(aval) is not jax.core.ShapedArray or not all(type(n) is int for n in aval.shape):
            raise UnknownConstruct(f"a value of type {aval}")
        if is_widened(aval):
            raise UnknownConstruct("a precision that the function has switched on for itself")
    return types


def _control_flow(kind: str, params: Settings) -> tuple[Sequence[ClosedJaxpr], Settings]:
    """The jaxprs that an equation runs, and the settings that the functions below take."""
    if kind == "scan":
        if "ft_in" in params:  # newer JAX
            fixed, carried, _ = map(len, params["ft_in"].unpack())
        else:
            fixed, carried = params["num_consts"], params["num_carry"]
        shared = {name: params[name] for name in ("length", "reverse", "unroll")}
        return [params["jaxpr"]], {"fixed": fixed, "carried": carried, **shared}
    # Under vmap a loop may have a test for each trial, which `lax.while_loop` does not take.
    if kind == "while" and params["cond_jaxpr"].out_avals[0].shape == ():
        counts = {"for_test": params["cond_nconsts"], "for_body": params["body_nconsts"]}
        return [params["cond_jaxpr"], params["body_jaxpr"]], counts
    if kind == "cond" and set(params) == {"branches"}:  # not one that chooses by platform
        return params["branches"], {}
    return (), params


def run(
    block: Block,
    arguments: Sequence[Value],
    rule: Rule,
    stores: Mapping[str, Sequence[Value]] | None = None,
) -> list[Value]:
    """The block's results. `stores` hold the constants that `read` was told to leave out."""
    results = list(arguments)
    known = {"result": results, **(stores or {})}
    run_body = functools.partial(run, stores=stores)

    def look_up(names: tuple[Name, ...]) -> list[Value]:
        return [place if store == "literal" else known[store][place] for store, place in names]

    for instruction in block.instructions:
        results += rule(instruction, look_up(instruction.inputs), run_body)
    return look_up(block.outputs)


def replay(
    instruction: Instruction, inputs: list[Value], run_body: RunBody, inner: Rule | None = None
) -> list[Array]:
    """What JAX would do. The bodies of control flow run by the `inner` rule, or by this one."""
    kind, settings = instruction.primitive.name, instruction.settings
    bodies = [
        lambda *args, block=block: run_body(block, args, inner or replay)
        for block in instruction.bodies
    ]
    if not bodies:
        return bind(instruction, *inputs)
    if kind == "scan":
        return scan(bodies[0], inputs, **settings)
    if kind == "while":
        return while_loop(bodies[0], bodies[1], inputs, **settings)
    return lax.switch(inputs[0], bodies, *inputs[1:])


def bind(instruction: Instruction, *inputs: Value) -> list[Array]:
    primitive = instruction.primitive
    if primitive.name.startswith("custom_"):  # its rule is Python, and sees which floats are weak
        inputs = tuple(map(_as_weak_as, inputs, instruction.input_types))
    results = primitive.bind(*inputs, **primitive.get_bind_params(instruction.settings))
    return list(results) if primitive.multiple_results else [results]


def _as_weak_as(value: Value, aval: Aval) -> Value:
    if not aval.weak_type or jax.typeof(value).weak_type:
        return value
    return lax.full_like(np.zeros((), aval.dtype).item(), value, shape=aval.shape)


def scan(
    body: Callable[..., list[Value]], inputs: list[Value], fixed: int, carried: int, **shared: Value
) -> list[Value]:
    """`lax.scan` on one flat list: the fixed inputs, the carried ones, and those with rows."""

    def advance(carry: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
        results = body(*inputs[:fixed], *carry, *row)
        return results[:carried], results[carried:]

    start, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]
    carry, stacked = lax.scan(advance, start, rows, **shared)
    return [*carry, *stacked]


def while_loop(
    test: Callable[..., list[Value]],
    body: Callable[..., list[Value]],
    inputs: list[Value],
    for_test: int,
    for_body: int,
) -> list[Value]:
    """`lax.while_loop` on one flat list: the test's fixed inputs, the body's, and the carry."""
    fixed = for_test + for_body
    return lax.while_loop(
        lambda carry: test(*inputs[:for_test], *carry)[0],
        lambda carry: body(*inputs[for_test:fixed], *carry),
        inputs[fixed:],
    )
