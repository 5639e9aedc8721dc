"""Derivatives in which zero times anything is zero.

A finite value can have a derivative of NaN, because the chain rule multiplies an exact zero by an
infinity: in 1/(1 + exp(x)) once exp overflows, in x**p at x = 0, or behind a `where`. Here such a
product is zero. The value itself, and every derivative that is a number, stay as JAX gives them.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxfsn._core.types import PyTree
from jaxfsn._tracing.fallback import fast_or_plain

if TYPE_CHECKING:
    from jaxfsn._tracing.blocks import Block, Instruction, RunBody

T = TypeVar("T")

_VALUE = "jaxfsn.value"
_STRONG = "has_strong_zeros"  # a setting of our own


def as_value(result: Array) -> Array:
    """Mark a loss or its residuals, so that all that goes into them is left as it is."""
    return checkpoint_name(result, _VALUE)


def with_strong_zeros(fn: Callable[..., T]) -> Callable[..., T]:
    """For a function that takes derivatives of what it marks `as_value`."""

    def replayed(*args: PyTree) -> T:
        from jaxfsn._tracing import blocks

        traced, shapes = jax.make_jaxpr(lambda: fn(*args), return_shape=True)()
        results = blocks.run(_marked(blocks.read(traced)), [], _rule)
        return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, results))

    @functools.wraps(fn)
    def call(*args: PyTree) -> T:
        return fast_or_plain(lambda: replayed(*args), lambda: fn(*args))

    return call


def _marked(block: "Block") -> "Block":
    """With a setting on each product and quotient that no value depends on."""
    end = len(block.input_types) + sum(len(step.output_types) for step in block.instructions)
    for_values: set[int] = set()  # places among the block's results
    backwards = []
    for step in reversed(block.instructions):
        start = end - len(step.output_types)
        if step.settings.get("name") == _VALUE or not for_values.isdisjoint(range(start, end)):
            for_values.update(name.place for name in step.inputs if name.store == "result")
        elif step.primitive.name in ("mul", "div"):
            step = step._replace(settings=step.settings | {_STRONG: True})
        else:
            step = step._replace(bodies=tuple(map(_marked, step.bodies)))
        backwards.append(step)
        end = start
    return block._replace(instructions=tuple(reversed(backwards)))


def _rule(step: "Instruction", inputs: list[Any], run_body: "RunBody") -> list[Array]:
    from jaxfsn._tracing import blocks

    settings = dict(step.settings)
    if not settings.pop(_STRONG, False):
        return blocks.replay(step, inputs, run_body, _rule)
    (result,) = blocks.bind(step._replace(settings=settings), *inputs)
    first, second = inputs
    if step.primitive.name == "mul":
        is_zero = (first == 0) | (second == 0)
    else:  # the quotient rule divides twice, and JAX 0.12 lets a slope overflow in between
        is_zero = (first == 0) | jnp.isinf(jnp.square(second))
    # A number is passed on even if it is zero, so that its own derivative stays right.
    return [jnp.where(is_zero & ~jnp.isfinite(result), jnp.zeros((), result.dtype), result)]
