"""A sweep of searches in which each costs its own iterations.

Plain vmap would run all of them until the slowest ends, on arrays far larger than the cache. Here
a few hundred slots iterate together, and a slot whose search has come to rest takes the next one.
A search that needs more than iterations, and each of the last few, is finished alone.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfsn._core.backend import loop_for, select
from jaxfsn._core.types import Count, Flag, PyTree
from jaxfsn._sweeps.trials import Trials, in_blocks, in_turn, sweepable

Task = TypeVar("Task")
State = TypeVar("State")

_MOST_SLOTS = 256  # with 32, starting each kernel is half of the time; more gain nothing
_FEWEST_SLOTS = 8
_CACHED_ENTRIES = 2**19  # in the largest array of all slots, so that it stays in a core's cache
_FEWEST_QUEUED = 32  # searches; fewer gain too little to pay for compiling the iteration twice
_LEAST_IN_USE = 8  # once under one slot in so many is, going on alone is faster
_QUEUE_LENGTH = 32  # searches for each slot: enough that the slots seldom stand empty


class Search(NamedTuple, Generic[Task, State]):
    """A computation that mostly iterates. Its result is `finish(task, begin(task))`."""

    begin: Callable[[Task], State]
    advance: Callable[[Task, State], State]
    is_running: Callable[[State], Flag]
    finish: Callable[[Task, State], PyTree]  # from any state that those can lead to
    accept: Callable[[Task, State], tuple[PyTree, Flag]]
    """What `finish` usually gives, at no cost, and whether it would from this state."""


def queued(search: Search[Task, State], task: Task) -> PyTree:
    """The result of the search. Under vmap, the trials go through a queue."""
    search = search._replace(finish=jax.jit(search.finish))  # so that it is traced only once
    rule = functools.partial(_sweep, search, jax.tree.structure(task))
    return sweepable(lambda task: search.finish(task, search.begin(task)), rule, task)


def in_queue_lengths(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`fn(*args)`, which calls `queued`. Under vmap it takes one queue of trials at a time."""
    return sweepable(fn, lambda trials: in_blocks(trials, _QUEUE_LENGTH * _slots(trials)), *args)


def in_cache(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`fn(*args)`. Under vmap it takes as many trials at a time as a queue has slots."""
    return sweepable(fn, lambda trials: in_blocks(trials, _slots(trials)), *args)


def _slots(trials: Trials) -> int:
    fitting = max(_CACHED_ENTRIES // trials.largest_array, _FEWEST_SLOTS)
    return min(fitting, _MOST_SLOTS, trials.count)


def _sweep(search: Search, structure: PyTree, trials: Trials) -> list[Array]:
    if trials.count < _FEWEST_QUEUED or not trials.can_be_traced_again:
        return in_turn(trials)
    numbers = jnp.arange(trials.count, dtype=np.int32)

    def task_of(number: Count) -> PyTree:
        return jax.tree.unflatten(structure, trials.take(number)[trials.fixed :])

    table = _iterate(search, task_of, trials.count, _slots(trials))
    results, is_final = jax.vmap(lambda k, rows: search.accept(task_of(k), table.state(rows)))(
        numbers, table.columns
    )

    (unfinished,) = jnp.nonzero(~is_final, size=trials.count)

    def finish(place: Count, results: PyTree) -> PyTree:
        k = unfinished[place]
        found = search.finish(task_of(k), table.state([column[k] for column in table.columns]))
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, k, 0), results, found
        )

    results = lax.fori_loop(0, (~is_final).sum(), finish, results)
    return trials.on_grid(jax.tree.leaves(results))


class _Table(NamedTuple):
    """A row for each search's state. A write is a kernel, so leaves of one dtype share an array."""

    columns: list[Array]
    like: PyTree

    @staticmethod
    def row(state: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(state)
        dtypes = dict.fromkeys(leaf.dtype for leaf in leaves)
        return [jnp.concatenate([a.ravel() for a in leaves if a.dtype == t]) for t in dtypes]

    def state(self, row: list[Array]) -> PyTree:
        rest = {part.dtype: part for part in row}

        def next_leaf(like: Array) -> Array:
            part = rest[like.dtype]
            rest[like.dtype] = part[like.size :]
            return part[: like.size].reshape(like.shape)

        return jax.tree.map(next_leaf, self.like)


def _iterate(search: Search, task_of: Callable[[Count], PyTree], count: int, slots: int) -> _Table:
    """Each search's state when it came to rest, or when too few were left."""
    begin = jax.vmap(lambda k: search.begin(task_of(k)))
    advance = jax.vmap(lambda k, state: search.advance(task_of(k), state))

    def turn(carry: PyTree) -> PyTree:
        numbers, states, started, columns = carry
        # Refilling comes first. Last, XLA would repeat the test of rest in the kernel of each leaf.
        is_free = ~jax.vmap(search.is_running)(states)
        freed = jnp.cumsum(is_free, dtype=np.int32)
        numbers = jnp.where(is_free, started + freed - 1, numbers)
        states = advance(numbers, jax.vmap(select)(is_free, begin(numbers), states))
        rows = zip(columns, jax.vmap(_Table.row)(states), strict=True)
        columns = [old.at[numbers].set(new, mode="drop", unique_indices=True) for old, new in rows]
        return numbers, states, started + freed[-1], columns

    def is_busy(carry: PyTree) -> Flag:
        return _LEAST_IN_USE * (carry[0] < count).sum() > slots

    numbers = jnp.arange(slots, dtype=np.int32)
    states = begin(numbers)
    like = jax.tree.map(lambda leaf: leaf[0], states)
    blank = [jnp.zeros_like(part, shape=(count, len(part))) for part in _Table.row(like)]
    *_, columns = loop_for(*blank)(is_busy, turn, (numbers, states, np.int32(slots), blank))
    return _Table(columns, like)
