"""Control flow that runs compiled, under vmap too, or in Python.

The solvers are written once for both. Under a JAX transformation they compile whole. Otherwise
only their passes over the data do, and the small algebra between passes stays in NumPy: compiling
it would take seconds, and a stream cannot be read from compiled code.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")
_identity = jax.jit(lambda value: value)

# The signature of `lax.while_loop`.
Loop = Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is a JAX array, and otherwise `numpy`."""
    for value in values:
        if isinstance(value, jax.Array):
            return jnp
    return np


def to_host(tree: T) -> T:
    """The same pytree in NumPy, with scalars as such: arithmetic on 0-d arrays is far slower."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)


def host_loop(unfinished: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` run by Python."""
    while unfinished(state):
        state = body(state)
    return state


@custom_vmap
def _in_any_trial(flag: jax.Array) -> jax.Array:
    return flag


_in_any_trial.def_vmap(lambda trials, batched, flags: (_in_any_trial(flags.any()), False))


def in_any_trial(flag: Any) -> Any:
    """`flag`, or under vmap whether it holds anywhere. A loop on that keeps one shared counter."""
    return _in_any_trial(flag) if is_traced(flag) else flag


def when(needed: Any, body: Callable[[T], T], state: T) -> T:
    """Apply `body` if `needed`.

    Under vmap a plain `lax.cond` runs both branches; this runs only if some trial needs it.
    """
    if namespace(needed) is np:
        return body(state) if needed else state
    return lax.cond(in_any_trial(needed), lambda s: select(needed, body(s), s), lambda s: s, state)


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over a pytree, for a scalar condition."""
    if namespace(condition) is np:
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def all_finite(*trees: Any) -> jax.Array:
    """Whether every number in the pytrees is finite."""
    finite: Any = np.True_
    for leaf in jax.tree.leaves(trees):
        flags = namespace(leaf).isfinite(leaf)
        finite &= flags.all() if flags.ndim else flags
    return finite


def is_tracing() -> bool:
    """Whether the caller is being staged out, as under jit, whatever its arguments."""
    return is_traced(_identity(0))


def is_traced(*trees: Any) -> bool:
    """Whether any leaf has no value yet, so that Python cannot check it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
