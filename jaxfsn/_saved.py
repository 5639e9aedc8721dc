"""All that files from earlier releases need: the modules that pickles name, and migrations."""

import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfsn._core.imports import after_import
from jaxfsn._core.types import PyTree
from jaxfsn._data import batches, stream
from jaxfsn._fit import one_pass, result
from jaxfsn._linalg import axis_bases
from jaxfsn._optim import linesearch, printed, robust, run, stochastic
from jaxfsn._optim.tracking import health
from jaxfsn._optim.tracking.dense_state import DenseState
from jaxfsn._optim.tracking.large import LargeState
from jaxfsn._optim.tracking.optimizers import initial_state
from jaxfsn._optim.tracking.state import FilterState

# The fields of the filters' named tuples up to format 4, in order.
_TRACKING_FIELDS = """count mean precision low_rank spread floor residual curvature_change rows
    rows_known step_length repaired skipped"""
_ADAPTIVE_FIELDS = """count rows alarms full_steps mean precision low_rank spread floor residual
    curvature_change nonconvex cheap_rows start last_gradient whitener innovations gradient_noise
    step_length repaired skipped"""
_INNOVATIONS_FIELDS = "total variance mean_square"


def _migrated(old: Mapping[str, Any]) -> FilterState:
    """A filter's state of format 4 or earlier, as today's of the same form."""
    if np.ndim(old["count"]):  # many runs, as vmap returns them
        return jax.vmap(_migrated)(old)
    mean = jnp.asarray(old["mean"])
    state = initial_state(mean, is_dense=old.get("low_rank") is None)
    kept = {name: old[name] for name in state if old.get(name) is not None}
    kept.pop("innovations", None)
    state = state._replace(**kept, chain=state.chain._replace(point=mean))
    if not isinstance(state, DenseState):  # its sketch has no place in the large form
        return state

    diagonal = jnp.diag(state.precision)
    if "innovations" not in old:  # `tracking_newton` had no check, which begins here
        return state._replace(start=mean, full_steps=state.count)
    total, variance, square = (old["innovations"][name] for name in _INNOVATIONS_FIELDS.split())
    # The size of a batch was not saved, but a growing window holds a fifth of the squares.
    by_window = 5 * jnp.sum(variance) / jnp.where(square > 0, square, 1)
    steps, remembered = state.count.astype(mean.dtype), state.history.batches().max()
    return state._replace(
        free=jnp.any(state.whitener, 0) | (diagonal == 0),
        curvature_signs=jnp.full(2, state.full_steps, mean.dtype),
        innovations=type(state.innovations)(
            total, variance, square, steps, jnp.clip(by_window, remembered, steps)
        ),
    )


def _is_old_filter(node: Any) -> bool:
    return (
        isinstance(node, Mapping) and {"precision", "spread"} <= set(node) and "chain" not in node
    )


def upgrade_state(saved: PyTree, like: PyTree) -> PyTree:
    """A checkpoint from 0.4 or earlier, restored by Orbax without a target, as today's pytree.

    Only the states of `adaptive_newton`, `tracking_newton` and one-pass fits need this, and only
    in Orbax: pickle and Flax upgrade them as they load. Each keeps its form, so a dense state goes
    on as dense whatever its size.

    Args:
        saved: the dicts and lists that Orbax's `restore(path)` returns.
        like: the target that would have been passed, such as `optimizer.init(params)`.

    Returns:
        A pytree of the kinds of `like`, with the saved values.

    Raises:
        KeyError: if `saved` lacks a part of `like`.
    """
    if _is_old_filter(saved):
        return _migrated(saved)
    if like is None or jax.tree_util.all_leaves([like]):
        return saved
    children, structure = jax.tree.flatten_with_path(like, lambda node: node is not like)

    def part(key: Any) -> PyTree:
        (name,) = (getattr(key, kind) for kind in ("idx", "key", "name") if hasattr(key, kind))
        return saved[name]

    upgraded = [upgrade_state(part(key), child) for (key,), child in children]
    return jax.tree.unflatten(structure, upgraded)


def _register_with_flax(serialization: ModuleType) -> None:
    def save(state: FilterState) -> dict[str, Any]:
        return serialization.to_state_dict(dict(state))

    def load(target: FilterState, saved: dict[str, Any]) -> FilterState:
        if _is_old_filter(saved):
            return _migrated(saved)
        is_dense = "precision" in saved  # a state keeps its form, as the default may be another
        if is_dense != isinstance(target, DenseState):
            target = jax.eval_shape(lambda like: initial_state(like, is_dense), jnp.zeros(1))
        return type(target)(serialization.from_state_dict(dict(target), saved))

    for form in DenseState, LargeState:
        serialization.register_serialization_state(form, save, load)


def _unpickled_as(fields: str, convert: Any) -> type:
    """A class in place of a named tuple, which pickle rebuilds by calling `__new__`."""

    def new(_: type, *values: Any) -> Any:
        return convert(dict(zip(fields.split(), values, strict=True)))

    return type("Earlier", (), {"__new__": new})


_filters = ModuleType("jaxfsn._optim.tracking.states")
vars(_filters).update(
    TrackingNewtonState=_unpickled_as(_TRACKING_FIELDS, _migrated),
    AdaptiveNewtonState=_unpickled_as(_ADAPTIVE_FIELDS, _migrated),
    Innovations=_unpickled_as(_INNOVATIONS_FIELDS, dict),
)

_MOVED = {
    "_batches": batches,
    "_filtered": robust,  # which has both of its states
    "_linesearch": linesearch,
    "_minimize": result,
    "_row_filter": one_pass,
    "_run": run,
    "_status": result,
    "_stochastic": stochastic,
    "_stream": stream,
    "_tracking": _filters,
    "_fit.filtering": one_pass,
    "_linalg.kronecker": axis_bases,
    "_optim.safeguards": printed,
    "_optim.tracker": _filters,
    "_optim.tracking.innovations": _filters,
    "_optim.tracking.states": _filters,
}
sys.modules.update({f"jaxfsn.{old}": module for old, module in _MOVED.items()})
after_import("flax.serialization", _register_with_flax)
# Findings that only a `Health` of format 4 can hold.
health.MESSAGES[8] = "The last step was far longer than the curvature allows."
health.MESSAGES[9] = "The curvature is not steady."
