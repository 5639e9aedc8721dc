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
        keyed = [(jax.tree_util.GetAttrKey(name), value) for name, value in own.items()]
        return keyed, (tuple(own), tuple(getattr(result, name) for name in static))

    def unflatten(fixed: Any, values: Any) -> Any:
        result = cls(**dict(zip((*fixed[0], *static), (*values, *fixed[1]), strict=True)))
        # Orbax maps every leaf to None, and expects the structure to stay.
        object.__setattr__(result, "_kept", fixed[0])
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
