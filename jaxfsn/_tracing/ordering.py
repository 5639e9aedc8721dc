"""A function's operations in an order that depends only on what it computes."""

import graphlib
from collections.abc import Callable, Sequence

import jax

from jaxfsn._core.types import PyTree
from jaxfsn._tracing.contents import Traced


def call_in_fixed_order(fn: Callable[[], PyTree]) -> PyTree:
    """`fn()`, as the same code in every process, even if it loops over a set of strings.

    Python shuffles such a set anew in each process, and JAX's persistent cache would then miss.
    """
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)()
    jaxpr = closed.jaxpr
    if not closed.effects:  # prints and the like must keep their order
        jaxpr = jaxpr.replace(eqns=_as_the_results_need_them(jaxpr))
    results = jax.core.eval_jaxpr(jaxpr, closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _as_the_results_need_them(jaxpr: Traced) -> list[Traced]:
    equations = jaxpr.eqns
    made_at = {id(var): place for place, each in enumerate(equations) for var in each.outvars}

    def makers(atoms: Sequence[Traced]) -> list[int]:
        return [made_at[id(atom)] for atom in atoms if id(atom) in made_at]

    needs: dict[int, list[int]] = {}
    unvisited = makers(jaxpr.outvars)
    while unvisited:
        if (place := unvisited.pop()) not in needs:
            needs[place] = makers(equations[place].invars)
            unvisited += needs[place]
    return [equations[place] for place in graphlib.TopologicalSorter(needs).static_order()]
