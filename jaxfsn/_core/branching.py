"""A branch that stays rare under vmap."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxfsn._core.backend import when
from jaxfsn._core.compiling import precise
from jaxfsn._core.pytrees import moving, restricted
from jaxfsn._core.types import Flag, PyTree

T = TypeVar("T")


def only_if(
    needed: Flag,
    fn: Callable[..., T],
    arguments: tuple[PyTree, ...],
    otherwise: T,
    together: bool = False,
) -> T:
    """`fn(*arguments)` if `needed`. `fn` must not close over a traced value.

    Under vmap a `lax.cond` runs `fn` for all trials, and `when` does if any trial needs it. Among
    hundreds, one nearly always does. This runs it for those trials alone, a group at a time,
    unless they must stay `together`, as for a collective.
    """
    if together:
        return when(needed, lambda _: fn(*arguments), otherwise)
    leaves, structure = jax.tree.flatten(arguments)

    @precise()
    def call(*leaves: Array) -> T:
        return fn(*jax.tree.unflatten(structure, leaves))

    @custom_vmap
    def branch(needed: Flag, leaves: list[Array], otherwise: T) -> T:
        return lax.cond(needed, lambda: call(*leaves), lambda: otherwise)

    @branch.def_vmap
    @precise()
    def of_trials(trials: int, batched: PyTree, *inputs: PyTree) -> tuple[T, PyTree]:
        def for_each_trial(array: Array, is_batched: bool) -> Array:
            return array if is_batched else jnp.broadcast_to(array, (trials, *jnp.shape(array)))

        needed, leaves, otherwise = inputs
        needed = for_each_trial(needed, batched[0])
        otherwise = jax.tree.map(for_each_trial, otherwise, batched[2])
        axes = [0 if is_batched else None for is_batched in batched[1]]
        if any(not jax.typeof(leaf).sharding.mesh.empty for leaf in leaves):
            # Trials that are spread over devices stay where they are.
            results = jax.vmap(
                lambda needed, kept, *leaves: when(needed, lambda _: call(*leaves), kept),
                (0, 0, *axes),
            )(needed, otherwise, *leaves)
        else:
            results = _in_groups(needed, call, leaves, axes, otherwise)
        return results, jax.tree.map(lambda _: True, results)

    # The derivative of a `custom_vmap` gives constants a tangent of zero, and 0 × ∞ is NaN.
    def differentiate(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[T, T]:
        def plain(*inputs: Array) -> T:
            needed, leaves, otherwise = jax.tree.unflatten(layout, inputs)
            return when(needed, lambda _: call(*leaves), otherwise)

        moved = moving(tangents)
        fn, at = restricted(plain, primals, moved)
        return jax.jvp(fn, (at,), (moved,))

    inputs, layout = jax.tree.flatten((needed, leaves, otherwise))
    flat = jax.custom_jvp(lambda *inputs: branch(*jax.tree.unflatten(layout, inputs)))
    flat.defjvp(precise()(differentiate), symbolic_zeros=True)
    return flat(*inputs)


def _in_groups(
    needed: Flag, fn: Callable[..., T], leaves: list[Array], axes: list[int | None], results: T
) -> T:
    """`results`, with those of `fn` in place of the trials that need it."""
    trials = len(needed)
    width = math.isqrt(trials)  # wider groups idle when few need it; narrower ones vectorize less

    def serve(carry: tuple[Flag, T]) -> tuple[Flag, T]:
        waiting, results = carry
        (chosen,) = jnp.nonzero(waiting, size=width, fill_value=trials)
        group = [
            leaf if axis is None else leaf.at[chosen].get(mode="clip")
            for leaf, axis in zip(leaves, axes, strict=True)
        ]
        found = jax.vmap(fn, axes, axis_size=width)(*group)
        results = jax.tree.map(
            lambda old, new: old.at[chosen].set(new, mode="drop"), results, found
        )
        return waiting.at[chosen].set(False, mode="drop"), results

    return lax.while_loop(lambda carry: carry[0].any(), serve, (needed, results))[1]
