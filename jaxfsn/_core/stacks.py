"""Mapping a function over many pytrees, at the cost of compiling it for only a few."""

import collections
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax

from jaxfsn._core.types import PyTree

# Taking each place out of a stack is a kernel of its own to compile. Short stacks share theirs.
_TALLEST = 12


def map_by_shape(fn: Callable[..., PyTree], *lists: Sequence[PyTree]) -> list[PyTree]:
    """`map(fn, *lists)`. Entries with the same shapes and dtypes are stacked, and share a loop."""
    entries, kinds = list(zip(*lists, strict=True)), collections.defaultdict(list)
    for place, entry in enumerate(entries):
        leaves, structure = jax.tree.flatten(entry)
        kinds[structure, *((leaf.shape, leaf.dtype) for leaf in leaves)].append(place)
    results = {}
    stacks = (
        kind[k : k + _TALLEST] for kind in kinds.values() for k in range(0, len(kind), _TALLEST)
    )
    for places in stacks:
        if len(places) == 1:
            results[places[0]] = fn(*entries[places[0]])
            continue
        stacked = jax.tree.map(lambda *arrays: jnp.stack(arrays), *(entries[k] for k in places))
        leaves, structure = jax.tree.flatten(lax.map(lambda entry: fn(*entry), stacked))
        for place, *row in zip(places, *map(jnp.unstack, leaves), strict=True):
            results[place] = jax.tree.unflatten(structure, row)
    return [results[place] for place in range(len(entries))]
