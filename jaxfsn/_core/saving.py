"""Results as pytrees that Orbax and Flax can save, and restore in later releases."""

import dataclasses
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np

from jaxfsn._core.imports import after_import

Result = TypeVar("Result", bound=type)


def _with_arrays(field: Any) -> Any:
    """The field with NumPy's scalars as arrays, since Orbax refuses them."""
    if not any(isinstance(leaf, np.generic) for leaf in jax.tree.leaves(field)):
        return field
    return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, np.generic) else a, field)


def _is_empty(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.size == 0


def _is_none(node: Any) -> bool:
    return node is None


def _empty_arrays(field: Any) -> tuple[Any, ...]:
    """The place, shape and dtype of each. Orbax refuses them, so they count as static."""
    leaves = enumerate(jax.tree.leaves(field, _is_none))
    return tuple((place, leaf.shape, leaf.dtype) for place, leaf in leaves if _is_empty(leaf))


def _without_empty(field: Any) -> Any:
    if not _empty_arrays(field):
        return field
    return jax.tree.map(lambda leaf: None if _is_empty(leaf) else leaf, field)


def _with_empty(field: Any, empty: tuple[Any, ...]) -> Any:
    if not empty:
        return field
    leaves, structure = jax.tree.flatten(field, _is_none)
    for place, shape, dtype in empty:
        leaves[place] = np.zeros(shape, dtype) if leaves[place] is None else leaves[place]
    return jax.tree.unflatten(structure, leaves)


def saveable(cls: Result) -> Result:
    """Register a dataclass as a pytree, and with Flax once the user has imported that.

    A field with a default was added later. While it is None it is left out, as Orbax would look
    for its key in an older checkpoint. Static fields are not saved, and come from the target.
    """
    fields = dataclasses.fields(cls)
    static = [field.name for field in fields if field.metadata.get("static")]
    required = {f.name: f.default is dataclasses.MISSING for f in fields if f.name not in static}

    def children(result: Any) -> dict[str, Any]:
        values = {name: _with_arrays(getattr(result, name)) for name in required}
        kept = getattr(result, "_kept", ())
        return {n: v for n, v in values.items() if required[n] or n in kept or v is not None}

    def flatten(result: Any) -> tuple[list[Any], Any]:
        own = children(result)
        empty = getattr(result, "_empty", None) or tuple(map(_empty_arrays, own.values()))
        keyed = [(jax.tree_util.GetAttrKey(n), _without_empty(field)) for n, field in own.items()]
        return keyed, (tuple(own), tuple(getattr(result, name) for name in static), empty)

    def unflatten(fixed: Any, values: Any) -> Any:
        values = map(_with_empty, values, fixed[2])
        result = cls(**dict(zip((*fixed[0], *static), (*values, *fixed[1]), strict=True)))
        # Orbax maps every leaf to None, and expects the structure to stay.
        object.__setattr__(result, "_kept", fixed[0])
        object.__setattr__(result, "_empty", fixed[2] if any(fixed[2]) else None)
        return result

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def register(serialization: ModuleType) -> None:
        def load(target: Any, saved: dict[str, Any]) -> Any:
            restore = serialization.from_state_dict
            values = {n: restore(getattr(target, n), part, n) for n, part in saved.items()}
            return dataclasses.replace(target, **dict.fromkeys(required) | values)

        serialization.register_serialization_state(
            cls, lambda result: serialization.to_state_dict(children(result)), load
        )

    after_import("flax.serialization", register)
    return cls
