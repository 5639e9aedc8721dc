"""Parameters as one flat vector, and the rows of a batch."""

import math
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxfsn._core.compiling import lenient
from jaxfsn._core.types import Batch, Params, PyTree, Vector

Shape = tuple[int, ...]
Moved = dict[int, Array]  # some of a function's arguments, or their tangents, by place

_SHORT = 128  # entries, up to which slices fuse better than one split


def check_floating(params: Params) -> None:
    """Refuse a parameter that cannot be optimized, and name it."""
    for path, leaf in jax.tree.leaves_with_path(params):
        numeric = hasattr(leaf, "dtype") or isinstance(leaf, int | float | complex)
        kind = jnp.result_type(leaf) if numeric else type(leaf).__name__
        if not numeric or not jnp.issubdtype(kind, jnp.floating):
            raise TypeError(
                f"Parameters must be real floating-point arrays, but "
                f"params{jax.tree_util.keystr(path)} is {kind}. Cast it, or leave it out."
            )


def is_placeholder(params: Params) -> bool:
    """Whether `optax.tree.map_params` is asking for the structure of a state."""
    return type(params).__name__ == "_ParamsPlaceholder"


@lenient()
def layout(params: Params) -> tuple[int, np.dtype]:
    """The number of parameters, and the dtype of their linear algebra: at least float32."""
    check_floating(params)
    leaves = jax.tree.leaves(params)
    if (size := sum(map(np.size, leaves))) == 0:
        raise ValueError("There are no parameters to optimize.")
    return size, jnp.result_type(jnp.float32, *map(jnp.result_type, leaves))


def ravel(tree: Params, dtype: DTypeLike, xp: ModuleType = jnp) -> Vector:
    """All leaves in one vector, in the order of `jax.flatten_util.ravel_pytree`."""
    return xp.concatenate([xp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(tree)])


def split(vector: Vector, shapes: Sequence[Shape]) -> list[Array]:
    """Consecutive parts of a vector, or of each in a stack, in the given shapes."""
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    if isinstance(vector, Array) and len(shapes) > 1 and vector.shape[-1] > _SHORT:
        # The gradient of slices is a sum of padded vectors, which XLA does not vectorize.
        parts = jnp.split(vector, ends[:-1], -1)
    else:
        parts = [vector[..., start:end] for start, end in zip([0, *ends], ends, strict=False)]
    return [p.reshape(vector.shape[:-1] + shape) for p, shape in zip(parts, shapes, strict=True)]


class Unravel(NamedTuple):
    """The inverse of `ravel`, restoring each leaf's shape and dtype."""

    structure: Any
    shapes: tuple[Shape, ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def like(cls, params: Params) -> "Unravel":
        leaves, structure = jax.tree.flatten(params)
        return cls(structure, tuple(map(np.shape, leaves)), tuple(map(jnp.result_type, leaves)))

    def __call__(self, vector: Vector) -> Params:
        parts = zip(split(vector, self.shapes), self.dtypes, strict=True)
        return self.structure.unflatten([part.astype(dtype) for part, dtype in parts])


def count_rows(data: Batch, name: str = "data", allow_empty: bool = False) -> int:
    """The length of the leading axis that all leaves must share."""
    distinct = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(data)}
    if len(distinct) > 1 or () in distinct:
        found = ", ".join(
            f"{name}{jax.tree_util.keystr(path)}: {len(leaf) if np.ndim(leaf) else 'a scalar'}"
            for path, leaf in jax.tree.leaves_with_path(data)
        )
        raise ValueError(
            f"All arrays in {name} need one length on their leading axis; got {found}."
        )
    if not distinct or (distinct == {(0,)} and not allow_empty):
        raise ValueError(f"{name} is empty.")
    return int(distinct.pop()[0])


def zero_tangent(value: Array) -> Any:
    inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return jnp.zeros_like(value) if inexact else np.zeros(value.shape, jax.dtypes.float0)


def no_tangent(value: Array) -> Any:
    """The zero of a rule with symbolic zeros. Unlike an array, it has its type in `shard_map`."""
    return jax.custom_derivatives.SymbolicZero(jax.typeof(value).to_tangent_aval())


def moving(tangents: Sequence[Array]) -> Moved:
    """The tangents of a custom rule that are not known to be zero."""
    zero = jax.custom_derivatives.SymbolicZero
    return {place: t for place, t in enumerate(tangents) if not isinstance(t, zero)}


def restricted(
    fn: Callable[..., PyTree], arguments: Sequence[Array], places: Iterable[int]
) -> tuple[Callable[[Moved], PyTree], Moved]:
    """`fn` as a function of the arguments at these places alone, and those arguments."""

    def call(given: Moved) -> PyTree:
        return fn(*(given.get(place, value) for place, value in enumerate(arguments)))

    return call, {place: arguments[place] for place in places}
