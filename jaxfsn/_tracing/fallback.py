"""When a fast path may run.

The fast paths lean on parts of JAX that change between versions. `blocks` alone imports those, and
nothing relies on that import, so a JAX that has moved them still runs the library, plainly.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

# Importing those parts adds to JAX's settings. In the midst of a user's jit, that would have it
# compile a second time.
with contextlib.suppress(Exception):
    importlib.import_module("jaxfsn._tracing.blocks")

T = TypeVar("T")


def _probe(x: Array) -> Array:
    """A function with each kind of equation whose parameters `blocks` reads."""
    x = lax.scan(lambda total, term: (total + term, None), x[0], x)[0]
    x = lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)
    return lax.cond(x > 0, jax.nn.relu, jnp.negative, x)


@functools.cache
def can_read_jaxprs() -> bool:
    """Whether this version of JAX still has what the fast paths rely on."""
    try:
        from jaxfsn._tracing import blocks

        like = jax.ShapeDtypeStruct((2,), jnp.float32)
        block = blocks.read(jax.make_jaxpr(_probe)(like))
        jax.eval_shape(lambda x: blocks.run(block, [x], blocks.replay), like)
    except Exception:
        return False
    return True


def fast_or_plain(fast: Callable[[], T], plain: Callable[[], T]) -> T:
    """`fast()`, unless it fails. If the fault is not its own, `plain()` raises it again."""
    if can_read_jaxprs():
        with contextlib.suppress(Exception):
            return fast()
    return plain()


def trace_in_progress() -> object:
    """Equal for two calls under the very same transformations; never, if JAX cannot tell."""
    if not can_read_jaxprs():
        return object()
    from jaxfsn._tracing import blocks

    return blocks.trace_in_progress()
