"""A traced function that compares by what it computes, with its numbers lifted out.

Caching on a user's function would recompile for each new lambda, and keep the old value of a
global that it reads. A `Program` is a pytree: its structure is the computation, and its leaves are
the arrays and floats that the function closed over.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxfsn._core.backend import is_traced
from jaxfsn._core.equations import bind, scan, scan_params, while_loop
from jaxfsn._core.pytrees import zero_tangent
from jaxfsn._core.reverse_rules import with_differences, with_forward_mode
from jaxfsn._core.types import PyTree

_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
_CHECKPOINTS = ("checkpoint", "remat", "remat2")
_RULE_DEPTH = 2  # a rule may call a function that has a rule of its own, and Hessians use both
_SHORT_SUM = 48  # terms
_rule_keys: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()

# A value is named by (kind, place): the result of an instruction, a constant, or a literal.
Name = tuple[str, Any]


class Instruction(NamedTuple):
    primitive: core.Primitive
    params: dict[str, Any]
    inputs: tuple[Name, ...]
    bodies: tuple["Block", ...]  # of a loop or a cond
    partitionable: bool  # `jax_threefry_partitionable` when it was traced, which sets random bits


class Block(NamedTuple):
    """Instructions whose results are numbered on from the arguments."""

    instructions: tuple[Instruction, ...]
    outputs: tuple[Name, ...]

    def walk(self) -> Iterator[Instruction]:
        for instruction in self.instructions:
            yield instruction
            for body in instruction.bodies:
                yield from body.walk()


class _Reader:
    """Turns a jaxpr into a `Block`, its constants, and a key that identifies the block."""

    def __init__(self, rule_depth: int) -> None:
        self.arrays: list[Any] = []
        self.floats: dict[str, list[Any]] = {}  # by dtype, so that each dtype is one argument
        self.key: list[Hashable] = []
        self.types: set[Any] = set()  # of all results
        self._rule_depth = rule_depth

    def _constant(self, value: Any, aval: Any, lift: bool = True) -> Name:
        if aval.dtype == jax.dtypes.float0:  # the tangent of an integer
            self.key.append(aval)
            return "literal", np.zeros(aval.shape, aval.dtype)
        if isinstance(value, jax.Ref):
            self.key.append(aval)
            self.arrays.append(value)
            return "array", len(self.arrays) - 1
        if aval.ndim or is_traced(value) or jnp.issubdtype(aval.dtype, jax.dtypes.extended):
            self.key.append(aval)
            self.arrays.append(value if isinstance(value, jax.Array) else np.asarray(value))
            return "array", len(self.arrays) - 1
        value = np.asarray(value, aval.dtype)[()]
        if lift and jnp.issubdtype(aval.dtype, jnp.floating):
            self.floats.setdefault(aval.dtype.name, []).append(value)
            return aval.dtype.name, len(self.floats[aval.dtype.name]) - 1
        self.key.append(aval.dtype)
        return "literal", value

    def block(self, closed: Any) -> Block:
        instructions: list[Instruction] = []
        arguments = [("result", place) for place in range(len(closed.in_avals))]
        places = iter(range(len(arguments), 2**31))
        outputs = self._inline(closed, arguments, instructions, places)
        self.key += [*closed.in_avals, outputs]
        return Block(tuple(instructions), outputs)

    def _inline(
        self, closed: Any, arguments: Sequence[Name], into: list[Instruction], places: Iterator[int]
    ) -> tuple[Name, ...]:
        jaxpr = closed.jaxpr
        names = dict(zip(jaxpr.invars, arguments, strict=True))
        names |= {
            v: self._constant(c, v.aval)
            for v, c in zip(jaxpr.constvars, closed.consts, strict=True)
        }

        def name(atom: Any, power: bool = False) -> Name:
            if not isinstance(atom, core.Literal):
                return names[atom]
            # XLA has quick forms for powers such as 2 and ½.
            return self._constant(
                atom.val, atom.aval, not (power and np.all(2 * atom.val % 1 == 0))
            )

        for number, equation in enumerate(jaxpr.eqns):
            kind, params = equation.primitive.name, equation.params
            inputs = tuple(name(a, kind == "pow" and i == 1) for i, a in enumerate(equation.invars))
            if kind == "jit":
                results = self._inline(params["jaxpr"], inputs, into, places)
            elif kind in _CHECKPOINTS and _has_reverse_rule(params["jaxpr"]):
                # The rule needs forward derivatives, at the price of the memory that was saved.
                results = self._inline(_closed(params["jaxpr"]), inputs, into, places)
            else:
                inner, params = _bodies(kind, params)
                bodies = tuple(map(self.block, inner))
                if kind in _CUSTOM_CALLS:
                    known = _rule_keys.setdefault(jaxpr, {})
                    if (place := (number, self._rule_depth)) not in known:
                        known[place] = _rule_key(equation, self._rule_depth)
                    self.key += [kind, inputs, known[place]]
                else:
                    self.key += [kind, inputs, _freeze(params, self._rule_depth)]
                with equation.ctx.manager:
                    partitionable = jax.threefry_partitionable.value
                self.key.append(partitionable)
                into.append(Instruction(equation.primitive, params, inputs, bodies, partitionable))
                results = tuple(("result", next(places)) for _ in equation.outvars)
            names.update(zip(equation.outvars, results, strict=True))
            self.types.update(v.aval for v in equation.outvars if hasattr(v.aval, "dtype"))
        return tuple(map(name, jaxpr.outvars))


def _closed(jaxpr: Any) -> Any:
    return jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else core.ClosedJaxpr(jaxpr, ())


def _has_reverse_rule(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name == "custom_vjp_call"
        or any(map(_has_reverse_rule, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _bodies(kind: str, params: dict[str, Any]) -> tuple[Sequence[Any], dict[str, Any]]:
    """The jaxprs that an equation of control flow runs, and its other parameters."""
    if kind == "scan":
        return [params["jaxpr"]], scan_params(params)
    if kind == "while":
        counts = {name: params[name] for name in ("cond_nconsts", "body_nconsts")}
        return [params["cond_jaxpr"], params["body_jaxpr"]], counts
    return (params["branches"], {}) if kind == "cond" and len(params) == 1 else ((), params)


def _freeze(value: Any, rule_depth: int) -> Hashable:
    """A key for one of an equation's parameters, exact in every number that it holds."""
    if isinstance(value, dict | tuple | list):
        parts = value.items() if isinstance(value, dict) else value
        return tuple(_freeze(part, rule_depth) for part in parts)
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        reader = _Reader(rule_depth)
        reader.block(_closed(value))
        floats = [np.array(group) for group in reader.floats.values()]
        return *reader.key, *(_freeze(array, 0) for array in reader.arrays + floats)
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
    # What cannot be compared is never taken as equal.
    return value if isinstance(value, Hashable) and not is_traced(value) else object()


def _rule_key(equation: Any, depth: int) -> Hashable:
    """A custom rule is not in the jaxpr, and nor is what it closes over, so trace it."""
    primal = _freeze(equation.params["call_jaxpr"], 0)
    if not depth:
        return primal
    if equation.params["symbolic_zeros"]:
        # JAX remembers a trial run of such a rule, and may then fail on the real one.
        return _freeze(equation.params, 0)

    def pulled(*args: Array) -> PyTree:
        fixed = equation.params["num_consts"]
        call = functools.partial(bind, equation.primitive, equation.params, *args[:fixed])
        results, pull = jax.vjp(call, *args[fixed:])
        return results, pull([zero_tangent(result) for result in results])

    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    try:
        return primal, _freeze(jax.make_jaxpr(pulled)(*shapes), depth - 1)
    except Exception:  # it may still work for fewer arguments, so it equals no other rule
        return object()


@dataclasses.dataclass(frozen=True)
class _Code:
    key: tuple[Hashable, ...]
    results: Any  # their pytree structure
    block: Block = dataclasses.field(compare=False)
    types: set[Any] = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    arrays: list[Array]
    floats: dict[str, Array]
    code: _Code = dataclasses.field(metadata={"static": True})
    silent: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether to leave out `jax.debug.print` and `jax.debug.callback`."""
    swept: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether to write out short sums. Under vmap they then fuse, and a reduction does not."""
    differenced: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether callbacks get derivatives by differences, as those within a reverse rule need."""
    untouched: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether reverse rules stay as the user wrote them, with no forward derivatives."""

    @classmethod
    def of(cls, fn: Callable[..., PyTree], *args: PyTree) -> "Program":
        """Trace `fn` for arguments like these."""
        # JAX would remember the trace of a function that it has seen, and so its old globals.
        closed, shapes = jax.make_jaxpr(lambda *inputs: fn(*inputs), return_shape=True)(*args)
        reader = _Reader(_RULE_DEPTH)
        block = reader.block(closed)
        floats: PyTree = {dtype: np.array(group) for dtype, group in reader.floats.items()}
        for group in floats.values():
            group.setflags(write=False)  # so that no call waits for the device to have read it
        return cls(
            reader.arrays,
            floats,
            _Code(tuple(reader.key), jax.tree.structure(shapes), block, reader.types),
        )

    @property
    def epsilon(self) -> float:
        """The rounding error of the coarsest type that it computes in."""
        floats = {t.dtype for t in self.code.types if jnp.issubdtype(t.dtype, jnp.floating)}
        return max(float(jnp.finfo(dtype).eps) for dtype in (*floats, np.float64))

    @property
    def largest_array(self) -> int:
        """The most entries of any array that it computes."""
        return max((array.size for array in self.code.types), default=1)

    def has_axis(self, length: int) -> bool:
        """Whether it holds or computes any array with an axis of that length."""
        return any(length in array.shape for array in (*self.arrays, *self.code.types))

    def uses(self, primitive: str) -> bool:
        return any(each.primitive.name == primitive for each in self.code.block.walk())

    @property
    def prints(self) -> bool:
        return any(map(_prints, self.code.block.walk()))

    def __call__(self, *args: PyTree) -> PyTree:
        return self.code.results.unflatten(self._run(self.code.block, *jax.tree.leaves(args)))

    def _run(self, block: Block, *args: Array) -> list[Array]:
        results = list(args)
        values: dict[str, Any] = {"result": results, "array": self.arrays, **self.floats}

        def read(names: tuple[Name, ...]) -> list[Any]:
            return [place if kind == "literal" else values[kind][place] for kind, place in names]

        for instruction in block.instructions:
            if not (self.silent and _prints(instruction)):
                with jax.threefry_partitionable(instruction.partitionable):
                    results += self._apply(instruction, read(instruction.inputs))
        return read(block.outputs)

    def _apply(self, instruction: Instruction, inputs: list[Array]) -> list[Array]:
        primitive, params = instruction.primitive, instruction.params
        bodies = [functools.partial(self._run, block) for block in instruction.bodies]
        if primitive.name == "scan":
            return scan(bodies[0], inputs, **params)
        if primitive.name == "while":
            return while_loop(bodies[0], bodies[1], inputs, **params)
        if bodies:
            return lax.switch(inputs[0], bodies, *inputs[1:])
        if self.swept and primitive is lax.reduce_sum_p and _is_short(*inputs) and params["axes"]:
            return [functools.reduce(lax.add, jnp.unstack(inputs[0]))]
        if primitive.name == "custom_vjp_call" and not self.untouched:
            return with_forward_mode(primitive, params, _trace_rule)(*inputs)
        if primitive.name == "pure_callback" and self.differenced:
            return with_differences(primitive, params)(*inputs)
        return bind(primitive, params, *inputs)


def _trace_rule(fn: Callable[..., PyTree], *args: PyTree) -> Program:
    return dataclasses.replace(Program.of(fn, *args), differenced=True)


def _is_short(terms: Array) -> bool:
    exact = terms.dtype in (np.float32, np.float64) and jax.typeof(terms).sharding.mesh.empty
    fixed = terms.ndim == 1 and not jax.export.is_symbolic_dim(terms.shape[0])
    return exact and fixed and 1 < len(terms) <= _SHORT_SUM


def _prints(instruction: Instruction) -> bool:
    return instruction.primitive.name in ("debug_print", "debug_callback")
