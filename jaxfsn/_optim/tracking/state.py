"""What the states of the two forms share, and how to find one in an optax state."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._core.display import show_fields
from jaxfsn._core.types import Count, OptState, Scalar, Vector
from jaxfsn._optim.tracking.chain import Chain

_SHOWN = "count", "rows", "alarms", "mean", "step_length", "repaired", "skipped"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setting:
    """What sets `tracking_newton` apart from `adaptive_newton`."""

    pools: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether to take each batch's Hessian, and keep the history unless its curvature is stale."""
    forgetting: Scalar | float | None = None
    """The share of the history that each step drops. With it, an alarm drops nothing."""


class Reuse(NamedTuple):
    """How often `run` has drawn each row of its table. The filter takes every draw as new."""

    epochs: Scalar
    """The rows drawn, over those of the table."""
    scatter: Scalar
    """The variance of a row's number of draws, over its mean: 1 with replacement, else 0."""


class FilterState(dict):
    """Vectors are in `ravel_pytree` order. A batch of unknown size counts as one row.

    It reads like a named tuple. It is a dict, as `optax.tree.get` looks into only those two, and
    Flax lets no named tuple migrate an earlier release's fields.
    """

    count: Array
    """Batches used so far."""
    rows: Array
    """The rows that the filter remembers. It grows with each batch, and falls on an alarm."""
    alarms: Array
    """How many times the gradients have contradicted the history."""
    mean: Array
    """μ, the estimate of the minimizer."""
    chain: Chain
    reuse: Reuse
    step_length: Array
    """λ of the last line search, or 1 after a step without one."""
    repaired: Array
    """Whether the last Hessian was so far from positive that its absolute value was taken."""
    skipped: Array
    """Whether the last batch was not finite, and was passed over."""

    def __init_subclass__(cls) -> None:
        names = (*FilterState.__annotations__, *cls.__annotations__)
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda state: ([(jax.tree_util.GetAttrKey(name), state[name]) for name in names], None),
            lambda _, values: cls(zip(names, values, strict=True)),
        )

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"{type(self).__name__} has no field {name!r}.")
        return self[name]

    def _replace(self, **fields: Any) -> Self:
        return type(self)(self, **fields)

    def __repr__(self) -> str:
        return show_fields(type(self)({name: self[name] for name in _SHOWN}))


def initial_fields(like: Vector) -> dict[str, Any]:
    """Those of a `FilterState` before any batch, for parameter vectors such as `like`."""
    return {
        "count": jnp.zeros((), jnp.int32),
        "rows": jnp.zeros((), like.dtype),
        "alarms": jnp.zeros((), jnp.int32),
        "mean": jnp.zeros_like(like),
        "chain": Chain.unknown(like),
        "reuse": Reuse(jnp.zeros((), like.dtype), jnp.zeros((), like.dtype)),
        "step_length": jnp.zeros((), like.dtype),
        "repaired": jnp.array(False),
        "skipped": jnp.array(False),
    }


def incremented(count: Count, by: Array | bool = True) -> Count:
    """One more, short of overflowing."""
    return count + (by & (count < np.iinfo(np.int32).max))


def _is_filter(node: object) -> bool:
    return isinstance(node, FilterState)


def with_draws(state: OptState, epochs: float, scatter: Scalar | float) -> OptState:
    """The optax state, whose filters have drawn so many more `epochs` of a table."""

    def counted(node: Any) -> Any:
        if not _is_filter(node):
            return node
        total = node.reuse.epochs + epochs
        return node._replace(reuse=Reuse(total, jnp.full_like(total, scatter)))

    return jax.tree.map(counted, state, is_leaf=_is_filter)


def filters_in(state: OptState) -> list[FilterState]:
    """The states of the two optimizers within an optax state."""
    return [_unwrapped(node) for node in jax.tree.leaves(state, _is_filter) if _is_filter(node)]


def filter_in(state: OptState) -> FilterState:
    found = filters_in(state)
    if len(found) != 1:
        raise ValueError(
            f"This state holds {len(found) or 'no'} tracking_newton or adaptive_newton; "
            "it needs one."
        )
    return found[0]


def _unwrapped(node: Any) -> Any:
    """Without the variable in which Flax NNX wraps each array."""
    if _is_filter(node):
        return type(node)(**{name: _unwrapped(field) for name, field in node.items()})
    if isinstance(node, tuple):
        return type(node)(*map(_unwrapped, node))
    return jax.tree.leaves(node)[0]
