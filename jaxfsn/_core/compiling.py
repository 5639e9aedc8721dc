"""Compiling with a bounded cache, and the JAX settings that the library's own code needs."""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxfsn._core.backend import is_traced, must_compile
from jaxfsn._core.types import PyTree

# Each holds megabytes and over a hundred memory mappings, of which a process may have 65,000.
_CACHED_PROGRAMS = 64


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """Standard promotion, whatever the caller's. Custom rules need it too, as they run later."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def precise() -> Iterator[None]:
    """`lenient`, and with full products: accelerators would round their inputs to a few digits."""
    with lenient(), jax.default_matmul_precision("highest"):
        yield


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """A hashable argument of a `compile_once` function, which receives the `value`."""

    value: Any


@functools.cache
def _options_for_chunks() -> dict[str, Any]:
    """Keep each small product on its own thread, if this XLA has the option: it saves a third."""
    options = {"xla_cpu_experimental_ynn_fusion_type": ""}
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@dataclasses.dataclass(frozen=True)
class _Recipe:
    """How to make some compiled code. It compares by its key."""

    key: Hashable
    make: Callable[[], Any] = dataclasses.field(compare=False)


@functools.lru_cache(_CACHED_PROGRAMS)
def _cached(recipe: _Recipe) -> Any:
    return recipe.make()


class _Jitted:
    """A function of the leaves of pytrees that have one structure."""

    def __init__(self, fn: Callable[..., PyTree], by_chunks: bool) -> None:
        self.structure: Any = None

        @precise()
        def call(*leaves: PyTree) -> PyTree:
            arguments = self.structure.unflatten(leaves)
            return fn(*(a.value if isinstance(a, Static) else a for a in arguments))

        call.__name__ = fn.__name__
        self.call = jax.jit(call, compiler_options=_options_for_chunks() if by_chunks else None)


def _jitted(fn: Callable[..., PyTree], structure: Any, by_chunks: bool) -> Any:
    entry = _cached(_Recipe((fn, structure, by_chunks), lambda: _Jitted(fn, by_chunks)))
    # An equal structure may hold another loss's rules. New shapes must be traced with this one's.
    entry.structure = structure
    return entry.call


def compile_once(fn: Callable[..., PyTree], by_chunks: bool = False) -> Callable[..., PyTree]:
    """`jax.jit` under `precise`, which frees the code for losses that have not been used lately.

    `by_chunks` is for a loop over small chunks that is never called under a transformation.
    """

    def call(*args: PyTree, compile_only: bool = False) -> PyTree:
        leaves, structure = jax.tree.flatten(args)
        jitted = _jitted(fn, structure, by_chunks)
        return jitted.lower(*leaves).compile() if compile_only else jitted(*leaves)

    return call


def compiled_partial(fn: Callable[..., PyTree], *fixed: PyTree) -> Callable[..., PyTree]:
    """`compile_once(fn)` with its first arguments given, for many quick calls on plain arrays."""
    leaves = [a if isinstance(a, jax.Ref) else jax.device_put(a) for a in jax.tree.leaves(fixed)]

    @functools.cache
    def jitted(count: int) -> Callable[..., PyTree]:
        return _jitted(fn, jax.tree.structure((*fixed, *range(count))), False)

    return lambda *arrays: jitted(len(arrays))(*leaves, *arrays)


def fingerprint(lowered: jax.stages.Lowered) -> bytes | None:
    """A digest of the code. None if it calls Python or takes hoisted constants, unnamed in it."""
    text = lowered.as_text()
    return (
        None
        if "callback" in text or "jax.const" in text
        else hashlib.sha256(text.encode()).digest()
    )


def call_compiled(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`jax.jit(fn)(*args)`, which compiles nothing if a recent call came to the same code.

    `fn` is traced anew, so it may be a new closure, and a global that has changed is seen.
    """
    if must_compile(args) or jax.config.values["jax_disable_jit"]:
        return jax.jit(lambda *args: fn(*args))(*args)
    closed, shapes = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*args)

    def flat(constants: list[PyTree], leaves: list[PyTree]) -> list[PyTree]:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)

    inputs, jitted = (closed.consts, jax.tree.leaves(args)), jax.jit(flat, keep_unused=True)
    compiled: Callable[..., list[PyTree]] = jitted
    if not closed.effects and not is_traced(inputs):
        lowered = jitted.lower(*inputs)
        if code := fingerprint(lowered):
            places = tuple(getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(inputs))
            types = tuple(map(jax.typeof, jax.tree.leaves(inputs))), tuple(closed.out_avals)
            key = code, places, types, len(closed.consts)
            compiled = _cached(_Recipe(key, lowered.compile))
    results = after_reading(closed.consts, compiled(*inputs))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _may_be_overwritten(leaf: PyTree) -> bool:
    is_array = isinstance(leaf, np.ndarray) and leaf.ndim > 0
    return is_array and (leaf.flags.writeable or not leaf.flags.owndata)


def after_reading(inputs: PyTree, result: PyTree) -> PyTree:
    """The result, once JAX is done with any NumPy inputs, which their owner may then overwrite."""
    if any(map(_may_be_overwritten, jax.tree.leaves(inputs))):
        jax.block_until_ready([a for a in jax.tree.leaves(result) if not is_traced(a)])
    return result
