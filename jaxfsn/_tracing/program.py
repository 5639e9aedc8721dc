"""A traced function that compares by what it computes.

Caching on a user's function would recompile for each new lambda, and keep the old value of a
global that it reads. A `Program` is a pytree: its structure is the computation, and its leaves are
the numbers that the function closed over.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn._core.backend import must_compile
from jaxfsn._core.compiling import fingerprint
from jaxfsn._core.pytrees import zero_tangent
from jaxfsn._core.types import PyTree
from jaxfsn._tracing.contents import Contents, Traced, is_widened
from jaxfsn._tracing.fallback import fast_or_plain
from jaxfsn._tracing.forward_only import by_forward_mode
from jaxfsn._tracing.own_gradient import by_own_gradient

# evaluate(arrays, floats, arguments, silent) gives the function's one result, in a list.
Evaluate = Callable[[Sequence[Array], dict[str, Array], Sequence[Array], bool], list[Array]]

_MOST_TRIALS = 256
_trials: dict[Hashable, bool] = {}


@dataclasses.dataclass(frozen=True)
class _Code:
    key: Hashable
    evaluate: Evaluate = dataclasses.field(compare=False)
    contents: Contents = dataclasses.field(compare=False)
    shape: tuple[int, ...]  # of the result
    derivatives: Callable[[Callable[..., Array]], Callable[..., Array]] | None
    """Gives the function those that JAX would refuse."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """A function of a flat point, and perhaps of other arguments, that returns one array."""

    arrays: list[Array]
    floats: dict[str, Array]
    code: _Code = dataclasses.field(metadata={"static": True})
    silent: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether to leave out `jax.debug.print` and `jax.debug.callback`, where that can be done."""

    @classmethod
    def of(cls, fn: Callable[..., Array], *args: PyTree) -> "Program":
        """Trace `fn` for arguments like these."""
        # JAX would remember the trace of a function that it has seen, and so its old globals.
        closed = jax.make_jaxpr(lambda *inputs: fn(*inputs))(*args)
        contents = Contents.of(closed)
        shape = closed.out_avals[0].shape
        by_own = by_own_gradient if shape == () and contents.may_lack_forward_mode else None
        code = functools.partial(_Code, contents=contents, shape=shape, derivatives=by_own)

        def lifted() -> Program:
            from jaxfsn._tracing import lifting

            block, arrays, floats, key = lifting.lift(closed)
            program = cls(arrays, floats, code(key, functools.partial(lifting.run, block)))  # type: ignore[arg-type]
            # A failure in the midst of a fit would leave no way back.
            if not program.passes(_replays, *args):
                raise RuntimeError("The function cannot be replayed.")
            return program

        def plain() -> Program:
            widens = any(map(is_widened, contents.types))
            evaluate = functools.partial(_evaluate, closed.jaxpr, widens)
            return cls(list(closed.consts), {}, code(_plain_key(closed), evaluate))

        program = fast_or_plain(lifted, plain)
        may_lack_reverse = "while" in contents.operations and not contents.may_lack_forward_mode
        if may_lack_reverse and not program.passes(_has_reverse_mode, *args):
            return program._with(derivatives=by_forward_mode)
        return program

    def _with(self, **changes: Any) -> "Program":
        return dataclasses.replace(self, code=dataclasses.replace(self.code, **changes))

    @property
    def contents(self) -> Contents:
        return self.code.contents

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its result."""
        return self.code.shape

    def __call__(self, *args: PyTree) -> Array:
        if self.code.derivatives is None:
            arguments = jax.tree.leaves(args)
            return self.code.evaluate(self.arrays, self.floats, arguments, self.silent)[0]
        leaves, structure = jax.tree.flatten((args, self))

        def loss(*leaves: Array) -> Array:
            args, program = jax.tree.unflatten(structure, leaves)
            return program.as_written()(*args)

        return self.code.derivatives(loss)(*leaves)

    def passes(self, trial: Callable[..., PyTree], *like: PyTree) -> bool:
        """Whether `trial(self, *like)` can be traced. Each computation is tried only once."""
        key = trial, self.code.key
        if key not in _trials:
            if len(_trials) > _MOST_TRIALS:
                _trials.clear()
            _trials[key] = _can_trace(functools.partial(trial, self), like)
        return _trials[key]

    def as_written(self) -> "Program":
        """The function with only the derivatives that JAX gives it."""
        return self._with(derivatives=None)

    def with_fixed_floats(self) -> "Program":
        """With its scalars in the code, which is faster, but is compiled again for others."""
        floats, evaluate = self.floats, self.code.evaluate
        fixed = self._with(
            key=(self.code.key, *((dtype, group.tobytes()) for dtype, group in floats.items())),
            evaluate=lambda arrays, _, *others: evaluate(arrays, floats, *others),  # type: ignore[arg-type]
        )
        return dataclasses.replace(fixed, floats={})


def _replays(program: Program, *args: Array) -> Array:
    return program.as_written()(*args)


def _has_reverse_mode(program: Program, point: Array, *others: PyTree) -> Array:
    result, pull_back = jax.vjp(lambda at: program(at, *others), point)
    return pull_back(result)[0]


def _can_trace(fn: Callable[..., PyTree], like: Sequence[PyTree]) -> bool:
    try:
        jax.make_jaxpr(fn)(*like)
    except Exception:
        return False
    return True


def _evaluate(
    jaxpr: Traced,
    widens: bool,
    constants: Sequence[Array],
    _: object,
    arguments: Sequence[Array],
    silent: bool,
) -> list[Array]:
    with jax.enable_x64() if widens else contextlib.nullcontext():
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)


def _plain_key(closed: Traced) -> Hashable:
    """The code that XLA would get for the function and two derivatives, which shows any rules."""
    if must_compile(closed.consts):  # the caller's own compiled code is what will be reused
        return object()
    count, types = len(closed.consts), (*map(jax.typeof, closed.consts), *closed.in_avals)

    def differentiate(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
        def with_derivative(point: Array, *others: Array) -> PyTree:
            results, pull_back = jax.vjp(lambda at: fn(at, *others), point)
            return results, pull_back(jax.tree.map(_opaque_tangent, results))

        return with_derivative

    def call(point: Array, *others: Array) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, others[:count], point, *others[count:])

    like = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in types]
    like.insert(0, like.pop(count))
    for fn in differentiate(differentiate(call)), differentiate(call):
        try:
            return fingerprint(jax.jit(fn, keep_unused=True).lower(*like)) or object(), types
        except Exception:  # a rule may have no derivative of its own
            continue
    return object()


def _opaque_tangent(result: Array) -> PyTree:
    """A cotangent that nothing can simplify away."""
    return result if jnp.issubdtype(result.dtype, jnp.inexact) else zero_tangent(result)
