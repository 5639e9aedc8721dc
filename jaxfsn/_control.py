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

T = TypeVar("T")

# The signature of `lax.while_loop`.
Loop = Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is a JAX array, and otherwise `numpy`."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def to_host(tree: T) -> T:
    """The same pytree in NumPy."""
    return jax.tree.map(np.asarray, tree)


def host_loop(unfinished: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` run by Python."""
    while unfinished(state):
        state = body(state)
    return state


def when(needed: Any, body: Callable[[T], T], state: T, loop: Loop = lax.while_loop) -> T:
    """Apply `body` if `needed`.

    Under vmap `lax.cond` always runs both branches; this runs only if some trial needs it.
    """
    return loop(lambda c: c[0], lambda c: (np.False_, body(c[1])), (needed, state))[1]


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` over a pytree."""
    return jax.tree.map(
        lambda a, b: namespace(condition, a, b).where(condition, a, b), if_true, if_false
    )


def all_finite(*trees: Any) -> jax.Array:
    """Whether every number in the pytrees is finite."""
    finite: Any = np.True_
    for leaf in jax.tree.leaves(trees):
        finite &= namespace(leaf).isfinite(leaf).all()
    return finite


def is_tracing() -> bool:
    """Whether the caller is being staged out, as under jit, whatever its arguments."""
    return is_traced(jax.device_put(0))


def is_traced(*trees: Any) -> bool:
    """Whether any leaf has no value yet, so that Python cannot check it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
