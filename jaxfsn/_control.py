"""Control flow that behaves well under vmap."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")

# The signature of `lax.while_loop`. Data that must be read in Python uses `host_loop`.
Loop = Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]


def host_loop(unfinished: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` run by Python, for a body that cannot be traced."""
    while unfinished(state):
        state = body(state)
    return state


def when(needed: Any, body: Callable[[T], T], state: T, loop: Loop = lax.while_loop) -> T:
    """Apply `body` if `needed`.

    Under vmap `lax.cond` always runs both branches; this runs only if some trial needs it.
    """
    return loop(lambda c: c[0], lambda c: (jnp.zeros((), bool), body(c[1])), (needed, state))[1]


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` over a pytree."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def all_finite(*trees: Any) -> jax.Array:
    """Whether every number in the pytrees is finite."""
    finite = jnp.ones((), bool)
    for leaf in jax.tree.leaves(trees):
        finite &= jnp.isfinite(leaf).all()
    return finite


def is_tracing() -> bool:
    """Whether the caller is being staged out, as under jit, whatever its arguments."""
    return is_traced(jax.device_put(0))


def is_traced(*trees: Any) -> bool:
    """Whether any leaf has no value yet, so that Python cannot check it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
