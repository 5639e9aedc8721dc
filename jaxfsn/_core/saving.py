"""Results as pytrees that Orbax and Flax can save, and restore in later releases."""

import dataclasses
from typing import Any, TypeVar

import jax

Result = TypeVar("Result", bound=type)


def saveable(cls: Result) -> Result:
    """Register a dataclass as a pytree, and with Flax if that is installed.

    A field with a default was added later. While it is None it is left out, as Orbax would look
    for its key in an older checkpoint. Static fields are not saved, and come from the target.
    """
    fields = dataclasses.fields(cls)
    static = [field.name for field in fields if field.metadata.get("static")]
    required = {f.name: f.default is dataclasses.MISSING for f in fields if f.name not in static}

    def children(result: Any) -> dict[str, Any]:
        values = {name: getattr(result, name) for name in required}
        return {name: v for name, v in values.items() if required[name] or v is not None}

    def flatten(result: Any) -> tuple[list[Any], Any]:
        own = children(result)
        keyed = [(jax.tree_util.GetAttrKey(name), value) for name, value in own.items()]
        return keyed, (tuple(own), tuple(getattr(result, name) for name in static))

    def unflatten(fixed: Any, values: Any) -> Any:
        return cls(**dict(zip((*fixed[0], *static), (*values, *fixed[1]), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    try:
        from flax import serialization
    except Exception:  # a Flax that is missing or broken must not stop this library
        return cls

    def load(target: Any, saved: dict[str, Any]) -> Any:
        restore = serialization.from_state_dict
        values = {name: restore(getattr(target, name), part, name) for name, part in saved.items()}
        return dataclasses.replace(target, **dict.fromkeys(required) | values)

    serialization.register_serialization_state(
        cls, lambda result: serialization.to_state_dict(children(result)), load
    )
    return cls
