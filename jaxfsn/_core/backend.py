"""Control flow that runs compiled, under vmap too, or in Python.

The solvers are written once for both. Under a JAX transformation they compile whole. Otherwise
only their passes over the data do, and the small algebra between passes stays in NumPy: compiling
it would take seconds, and a stream cannot be read from compiled code.
`must_compile` makes that choice, and `namespace` and `loop_for` read it off the arrays.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jaxfsn._core.meshes import varying_like
from jaxfsn._core.types import Count, Flag, PyTree

T = TypeVar("T")

# The signature of `lax.while_loop`.
Loop = Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]


def namespace(*values: object) -> ModuleType:
    """`jax.numpy` if any value is a JAX array, and otherwise `numpy`."""
    for value in values:
        if isinstance(value, jax.Array):
            return jnp
    return np


def special(*values: object) -> ModuleType:
    """The special functions that go with `namespace`."""
    return jax.scipy.special if namespace(*values) is jnp else scipy.special


def to_host(tree: T) -> T:
    """The same pytree in NumPy, with scalars as such: arithmetic on 0-d arrays is far slower."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)


def _host_loop(unfinished: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` run by Python."""
    while unfinished(state):
        state = body(state)
    return state


def _compiled_loop(
    like: PyTree, unfinished: Callable[[T], Any], body: Callable[[T], T], state: T
) -> T:
    state = varying_like(state, like)
    return lax.while_loop(unfinished, lambda last: varying_like(body(last), last), state)


def loop_for(*values: object) -> Loop:
    """The while loop for a computation on these values."""
    return functools.partial(_compiled_loop, values) if namespace(*values) is jnp else _host_loop


def bounded_loop(max_steps: int) -> Loop:
    """A while loop that has reverse-mode derivatives."""

    def loop(unfinished: Callable[[T], Flag], body: Callable[[T], T], state: T) -> T:
        return lax.fori_loop(0, max_steps, lambda _, s: when(unfinished(s), body, s), state)

    return loop


def map_rows(fn: Callable[[Any], T], rows: PyTree) -> T:
    """`lax.map`, or a Python loop."""
    leaves, structure = jax.tree.flatten(rows)
    if namespace(*leaves) is jnp:
        return lax.map(fn, rows)
    results = [fn(jax.tree.unflatten(structure, row)) for row in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


@custom_vmap
def _in_any_trial(flag: Flag) -> Flag:
    return flag


_in_any_trial.def_vmap(lambda trials, batched, flags: (_in_any_trial(flags.any()), False))


def in_any_trial(flag: Flag) -> Flag:
    """`flag`, or under vmap whether it holds anywhere. A loop on that keeps one shared counter."""
    return _in_any_trial(flag) if is_traced(flag) else flag


def when(needed: Flag, body: Callable[[T], T], state: T) -> T:
    """Apply `body` if `needed`.

    Under vmap a plain `lax.cond` runs both branches; this runs only if some trial needs it.
    """
    if namespace(needed) is np:
        return body(state) if needed else state
    state = varying_like(state, needed)
    return lax.cond(in_any_trial(needed), lambda s: select(needed, body(s), s), lambda s: s, state)


def select(condition: ArrayLike, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` over a pytree, for a scalar condition."""
    if namespace(condition) is np:
        return if_true if condition else if_false

    def choose(a: ArrayLike, b: ArrayLike) -> Array:
        # Most leaves of a large record are the same on both sides, and need no code.
        return a if a is b and isinstance(a, Array) else jnp.where(condition, a, b)

    return jax.tree.map(choose, if_true, if_false)


def all_finite(*trees: PyTree) -> Flag:
    """Whether every number in the pytrees is finite."""
    finite: Any = np.True_
    for leaf in jax.tree.leaves(trees):
        flags = namespace(leaf).isfinite(leaf)
        finite &= flags.all() if flags.ndim else flags
    return finite


def epsilon_of(array: Array) -> float:
    """The relative rounding error of its dtype."""
    return _epsilon(array.dtype)


@functools.cache
def _epsilon(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype).eps)


def is_coarse(epsilon: float) -> bool:
    """Whether this rounding error is that of float32 or worse."""
    return bool(epsilon > 1e-10)


def must_compile(*inputs: PyTree) -> bool:
    """Whether the caller is under a JAX transformation, so that Python cannot drive its loops."""
    # Under jit, even an operation on a constant is traced. This one does not start a backend.
    return is_traced(*inputs) or is_traced(checkpoint_name(np.False_, "probe"))


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf has no value yet, so that Python cannot check it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def constant(tree: T) -> T:
    """`lax.stop_gradient` that leaves NumPy arrays alone."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


def is_power_of_two(count: Count) -> Flag:
    return count & (count - 1) == 0


def is_due(count: Count, period: int) -> Flag:
    """Whether step `count` is on a timetable whose gaps grow as count/4, up to a power of two."""
    xp = namespace(count)
    gap = 2 ** sum(xp.asarray(count >= 8 << k, int) for k in range(period.bit_length() - 1))
    return count % gap == 0
