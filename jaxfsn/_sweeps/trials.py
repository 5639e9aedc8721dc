"""A function that runs all trials of a `jax.vmap` by a rule of its own.

The rule sees one list of trials, however many vmaps there are, and on each device only the trials
that it holds. What it cannot take is batched plainly.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxfsn._core.backend import is_traced
from jaxfsn._core.compiling import precise
from jaxfsn._core.meshes import spanning_mesh
from jaxfsn._core.pytrees import moving, no_tangent, restricted
from jaxfsn._core.types import Count, PyTree
from jaxfsn._tracing.contents import Contents, Traced
from jaxfsn._tracing.fallback import fast_or_plain

Spans = Sequence[tuple[bool, ...]]  # for each input, whether each vmap maps it, outermost first


class Trials(NamedTuple):
    """One function, and its inputs in all trials."""

    fn: Callable[..., list[Array]]  # of the arguments
    traced: Traced  # its jaxpr
    inputs: Sequence[Array]  # what the jaxpr closes over, and then the arguments
    spans: Spans
    shape: tuple[int, ...]  # of the grid of trials

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.prod(self.shape)

    @property
    def largest_array(self) -> int:
        """The most entries of any array in one trial."""
        return Contents.of(self.traced).largest_array

    @property
    def fixed(self) -> int:
        """How many inputs come before the arguments."""
        return len(self.traced.consts)

    @property
    def can_be_traced_again(self) -> bool:
        """Not if it closes over a tracer, as a loss's custom derivative may. That has expired."""
        return not is_traced(self.traced.consts)

    def of_one(self, *inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.traced.jaxpr, inputs[: self.fixed], *inputs[self.fixed :])

    def take(self, number: Count) -> list[Array]:
        """The inputs of one trial, or beyond the end those of the last. Shared ones stay shared."""
        number = jnp.minimum(number, self.count - 1)
        places = (number,) if len(self.shape) == 1 else jnp.unravel_index(number, self.shape)

        def pick(array: Array, span: tuple[bool, ...]) -> Array:
            index = tuple(place for place, is_mapped in zip(places, span, strict=True) if is_mapped)
            return array.at[index].get(mode="promise_in_bounds") if index else array

        return list(map(pick, self.inputs, self.spans))

    def run(self, number: Count) -> list[Array]:
        """The results of one trial."""
        return self.of_one(*self.take(number))

    def stacked(self, place: int) -> Array:
        """One of the inputs, with a row for each trial."""
        array, span = self.inputs[place], self.spans[place]
        own = jnp.shape(array)[sum(span) :]
        array = jnp.expand_dims(array, [axis for axis, mapped in enumerate(span) if not mapped])
        return jnp.broadcast_to(array, self.shape + own).reshape(self.count, *own)

    def batched(self, fn: Callable[..., list[Array]] | None = None) -> list[Array]:
        """What plain vmaps make of the function, or of `fn` in its place."""
        fn = fn or self.of_one
        for axis in reversed(range(len(self.shape))):
            in_axes = [0 if span[axis] else None for span in self.spans]
            fn = jax.vmap(fn, in_axes, axis_size=self.shape[axis])
        return fn(*self.inputs)

    def on_grid(self, results: Sequence[Array]) -> list[Array]:
        """Results that were stacked by the number of the trial, with an axis for each vmap."""
        return [result.reshape(self.shape + result.shape[1:]) for result in results]


Rule = Callable[[Trials], list[Array]]  # gives what `Trials.batched` would


def sweepable(fn: Callable[..., PyTree], rule: Rule, *args: PyTree) -> PyTree:
    """`fn(*args)`, by the `rule` under vmap. Derivatives are taken of the function as it is."""
    leaves, structure = jax.tree.flatten(args)
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)

    def flat(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(fn(*jax.tree.unflatten(structure, leaves)))

    inputs = [*traced.consts, *leaves]
    one = Trials(flat, traced, inputs, spans=[()] * len(inputs), shape=())

    # A bare `custom_vmap` has no reverse mode.
    def differentiate(primals: Sequence[Array], tangents: Sequence[Array]) -> PyTree:
        moved = moving(tangents)
        fn, at = restricted(one.of_one, primals, moved)
        results, changes = jax.jvp(fn, (at,), (moved,))
        pairs = zip(results, changes, strict=True)
        changes = [no_tangent(r) if c.dtype == jax.dtypes.float0 else c for r, c in pairs]
        # Inside a scan JAX 0.10 would drop its rule, which a second derivative needs.
        return jax.checkpoint(jax.checkpoint(_trials_first))(results, primals), changes

    call = jax.custom_jvp(lambda *inputs: _under_vmaps(one._replace(inputs=inputs), rule))
    call.defjvp(differentiate, symbolic_zeros=True)
    # Prints must come from every trial, and collectives need all trials at once.
    results = (one.of_one if traced.effects else call)(*one.inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@jax.custom_jvp
def _trials_first(results: list[Array], inputs: Sequence[Array]) -> list[Array]:
    """The results, with a leading axis under each vmap of any input, as a rule gives them.

    JAX assumes without a check that a function and its custom derivative batch alike.
    """

    @custom_vmap
    def same(results: list[Array], inputs: Sequence[Array]) -> list[Array]:
        return results

    @same.def_vmap
    def leading(length: int, mapped: PyTree, results: list[Array], inputs: PyTree) -> PyTree:
        pairs = zip(results, mapped[0], strict=True)
        results = [r if is_mapped else lax.broadcast(r, (length,)) for r, is_mapped in pairs]
        return _trials_first(results, inputs), [True] * len(results)

    return same(results, inputs)


_trials_first.defjvp(lambda primals, tangents: (_trials_first(*primals), tangents[0]))


def _under_vmaps(trials: Trials, rule: Rule) -> list[Array]:
    """The results of these trials. Each further vmap adds an axis to the same grid."""
    trials, inputs = trials._replace(inputs=()), trials.inputs

    @custom_vmap
    @precise()
    def results(*inputs: Array) -> list[Array]:
        return _by_rule(trials._replace(inputs=inputs), rule)

    @results.def_vmap
    def with_another_axis(length: int, mapped: list[bool], *inputs: Array) -> PyTree:
        spans = [(flag, *span) for flag, span in zip(mapped, trials.spans, strict=True)]
        grid = trials._replace(inputs=inputs, spans=spans, shape=(length, *trials.shape))
        found = _under_vmaps(grid, rule)
        return found, [True] * len(found)

    return results(*inputs)


def _by_rule(trials: Trials, rule: Rule) -> list[Array]:
    has_trials = trials.shape and all(isinstance(n, int) and n > 0 for n in trials.shape)
    if not has_trials or jax.default_backend() != "cpu":
        return trials.batched()
    if (mesh := spanning_mesh(trials.inputs)) is None:
        return rule(trials)
    if not trials.can_be_traced_again:
        return trials.batched()
    return fast_or_plain(lambda: _on_each_device(trials, rule, mesh), trials.batched)


def _on_each_device(trials: Trials, rule: Rule, mesh: jax.sharding.AbstractMesh) -> list[Array]:
    """Automatic axes do not show what they split, so they are given the outermost trials."""
    splits: list[Any] = [mesh.auto_axes or None] + [None] * (len(trials.shape) - 1)
    for array, span in zip(trials.inputs, trials.spans, strict=True):
        axes = [axis for axis, is_mapped in enumerate(span) if is_mapped]
        spec = jax.typeof(array).sharding.spec
        if any(spec[len(axes) :]):  # each trial needs several devices
            return trials.batched()
        for axis, names in zip(axes, spec, strict=False):
            splits[axis] = names or splits[axis]
    shape = jax.NamedSharding(mesh, jax.P(*splits)).shard_shape(trials.shape)

    def of_one(*inputs: Array) -> list[Array]:  # the jaxpr is typed for the whole mesh
        return sweepable(trials.fn, rule, *inputs[trials.fixed :])

    return jax.shard_map(
        lambda *inputs: trials._replace(inputs=inputs, shape=shape).batched(of_one),
        mesh=mesh,
        in_specs=tuple(jax.P(*itertools.compress(splits, span)) for span in trials.spans),
        out_specs=jax.P(*splits),
        check_vma=False,
    )(*trials.inputs)


def in_turn(trials: Trials) -> list[Array]:
    """One trial after another, so that each costs its own iterations."""
    return trials.on_grid(lax.map(trials.run, jnp.arange(trials.count, dtype="int32")))


def in_blocks(trials: Trials, most: int) -> list[Array]:
    """Plain vmaps over at most so many trials at a time, which bounds the memory."""
    blocks = -(-trials.count // most)
    if blocks == 1:
        return trials.batched()
    width = -(-trials.count // blocks)

    def fill(block: Count, results: list[Array]) -> list[Array]:
        # The last block overlaps the one before, so that all have one shape.
        first = jnp.minimum(block * width, trials.count - width)
        found = jax.vmap(trials.run)(first + jnp.arange(width))
        pairs = zip(results, found, strict=True)
        return [lax.dynamic_update_slice_in_dim(old, new, first, 0) for old, new in pairs]

    blank = [jnp.zeros_like(t, shape=(trials.count, *t.shape)) for t in trials.traced.out_avals]
    return trials.on_grid(lax.fori_loop(0, blocks, fill, blank))
