"""How a CPU runs many trials of a small optimization, in place of what vmap would make of it."""

from collections.abc import Callable, Sequence

import jax
from jax import Array
from jax.custom_batching import custom_vmap

from jaxfsn._core.compiling import precise
from jaxfsn._core.pytrees import moving, restricted
from jaxfsn._core.types import PyTree
from jaxfsn._tracing.fallback import fast_or_plain

_MIN_TRIALS = 64  # fewer gain too little to pay for the compiling
_MAX_BY_ENTRIES = 3  # parameters; with more, compiling takes longer than many sweeps


def sweepable(fn: Callable[..., PyTree], size: int, *args: PyTree) -> PyTree:
    """`fn(*args)`, which has `size` parameters. Derivatives are taken of the function as it is."""
    if size > _MAX_BY_ENTRIES:
        return fn(*args)
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    count, jaxpr = len(closed.consts), closed.jaxpr

    def plain(*inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])

    def entry_by_entry(*inputs: Array) -> list[Array]:
        from jaxfsn._tracing.entries import by_entries

        return by_entries(jaxpr, inputs[:count], *inputs[count:])

    either = custom_vmap(lambda *inputs: plain(*inputs))

    @either.def_vmap
    @precise()
    def of_trials(trials: int, batched: list[bool], *inputs: Array) -> tuple[PyTree, PyTree]:
        axes = [0 if flag else None for flag in batched]
        on_a_mesh = any(not jax.typeof(x).sharding.mesh.empty for x in inputs)
        if trials < _MIN_TRIALS or jax.default_backend() != "cpu" or on_a_mesh:
            results = jax.vmap(plain, axes)(*inputs)
        else:
            results = fast_or_plain(
                lambda: jax.vmap(entry_by_entry, axes)(*inputs),
                lambda: jax.vmap(plain, axes)(*inputs),
            )
        return results, [True] * len(results)

    def differentiate(primals: Sequence[Array], tangents: Sequence[Array]) -> PyTree:
        moved = moving(tangents)
        fn, at = restricted(plain, primals, moved)
        return jax.jvp(fn, (at,), (moved,))

    call = jax.custom_jvp(lambda *inputs: either(*inputs))
    call.defjvp(differentiate, symbolic_zeros=True)
    results = (plain if closed.effects else call)(*closed.consts, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
