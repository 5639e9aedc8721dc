"""Results in `flax.serialization`, which does not read JAX's registry of pytrees."""

import dataclasses
from typing import Any, TypeVar

Result = TypeVar("Result", bound=type)


def serializable(cls: Result) -> Result:
    """Register a dataclass with Flax, if that is installed. Static fields come from the target."""
    try:
        from flax import serialization
    except Exception:  # a Flax that is missing or broken must not stop this library
        return cls
    names = [field.name for field in dataclasses.fields(cls) if not field.metadata.get("static")]

    def save(result: Any) -> dict[str, Any]:
        return {name: serialization.to_state_dict(getattr(result, name)) for name in names}

    def load(target: Any, saved: dict[str, Any]) -> Any:
        fields = {
            name: serialization.from_state_dict(getattr(target, name), value, name)
            for name, value in saved.items()
        }
        return dataclasses.replace(target, **fields)

    serialization.register_serialization_state(cls, save, load)
    return cls
