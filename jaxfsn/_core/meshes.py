"""Types inside `jax.shard_map`, which say along which axes of the mesh a value may differ.

A loop or a branch must keep those types. And the gradient at a point that is typed as shared is
summed over the devices, so a fit of each device's own data must first make the point its own.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jaxfsn._core.types import PyTree

T = TypeVar("T")


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def spanning_mesh(arrays: PyTree) -> jax.sharding.AbstractMesh | None:
    """The mesh over which these traced arrays may be split. Inside `shard_map` they are not."""
    meshes = (jax.typeof(array).sharding.mesh for array in jax.tree.leaves(arrays))
    return next((mesh for mesh in meshes if mesh.auto_axes or mesh.explicit_axes), None)


def _own_axes(leaf: Any) -> frozenset[str]:
    is_typed = isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct)
    return jax.typeof(leaf).manual_axis_type.varying if is_typed else frozenset()


def varying_like(tree: T, *others: PyTree) -> T:
    """The same numbers, typed to vary wherever a leaf of the tree or of the others does."""
    if not in_shard_map():
        return tree
    axes = frozenset().union(*map(_own_axes, jax.tree.leaves((tree, others))))

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(axes - _own_axes(leaf)))
        return lax.pcast(jnp.asarray(leaf), missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def varying_as_loss(params: T, loss: Callable[[T], PyTree], *others: PyTree) -> T:
    """The parameters, typed to vary wherever their loss or the others do."""
    return varying_like(params, jax.eval_shape(loss, params), others) if in_shard_map() else params


def placeholder(shape: tuple[int, ...], dtype: DTypeLike, like: PyTree) -> jax.ShapeDtypeStruct:
    """To trace with, in place of an array that varies as `like` does."""
    if not in_shard_map():
        return jax.ShapeDtypeStruct(shape, dtype)
    return jax.eval_shape(lambda: varying_like(jnp.zeros(shape, dtype), like))
