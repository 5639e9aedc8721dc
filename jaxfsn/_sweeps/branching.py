"""A branch that stays rare under vmap."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn._core.backend import loop_for, namespace, when
from jaxfsn._core.types import Flag, PyTree
from jaxfsn._sweeps.trials import Trials, sweepable

T = TypeVar("T")


def only_if(needed: Flag, fn: Callable[..., T], arguments: tuple[PyTree, ...], otherwise: T) -> T:
    """`fn(*arguments)` if `needed`.

    Under vmap a `lax.cond` runs `fn` for all trials, and `when` does if any trial needs it. Among
    hundreds, one nearly always does. This runs it for those trials alone, a group at a time.
    """

    def branch(needed: Flag, otherwise: T, arguments: tuple[PyTree, ...]) -> T:
        return when(needed, lambda _: fn(*arguments), otherwise)

    if namespace(needed) is not jnp:
        return branch(needed, otherwise, arguments)
    return sweepable(branch, _in_groups, needed, otherwise, arguments)


def _in_groups(trials: Trials) -> list[Array]:
    count, leaves = trials.count, len(trials.traced.out_avals)
    width = math.isqrt(count)  # wider groups idle when few need it; narrower ones vectorize less
    needed, *kept = map(trials.stacked, range(trials.fixed, trials.fixed + 1 + leaves))

    def serve(carry: tuple[Flag, list[Array]]) -> tuple[Flag, list[Array]]:
        waiting, results = carry
        (chosen,) = jnp.nonzero(waiting, size=width, fill_value=count)
        pairs = zip(results, jax.vmap(trials.run)(chosen), strict=True)
        results = [old.at[chosen].set(new, mode="drop") for old, new in pairs]
        return waiting.at[chosen].set(False, mode="drop"), results

    _, results = loop_for(needed)(lambda carry: carry[0].any(), serve, (needed, kept))
    return trials.on_grid(results)
