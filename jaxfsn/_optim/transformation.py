"""An optax transformation from a compiled step on flat vectors."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jax import lax

from jaxfsn._core import pytrees
from jaxfsn._core.bounds import Box, rounded_inwards
from jaxfsn._core.compiling import Static, after_reading, compile_once, lenient
from jaxfsn._core.types import Bounds, OptState, Params, PyTree, Vector
from jaxfsn._optim.update_call import UpdateCall, is_masked

# step(objective, flat updates, state, *settings) gives the new flat updates and state.
Step = Callable[..., tuple[Vector, OptState]]


@compile_once
def _update(step: Step, call: UpdateCall, updates: Params, *rest: PyTree) -> PyTree:
    vector, state = step(call.objective(), lax.pmean(call.ravel(updates), call.replicas), *rest)
    updates = pytrees.Unravel.like(call.params)(vector)
    return rounded_inwards(call.box, call.params, updates), state


def transformation(
    init: Callable[[int, np.dtype], OptState],
    step: Step,
    settings: Callable[[dict[str, Any], OptState], tuple],
    bounds: Bounds | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optax transformation of flat vectors, whose `update` compiles once for each loss.

    Args:
        init: gives the state for a number of parameters and their dtype.
        step: a function that outlives the transformation, as it is part of the cache's key.
        settings: gives the step's last arguments, from the keywords of `update` and the state.
        bounds: on the parameters, for a step that gives θ minus the point to go to.
    """

    def has_nothing_to_do(tree: Params) -> bool:
        leaves = jax.tree.leaves(tree, is_leaf=is_masked)
        return bool(leaves) and all(map(is_masked, leaves))

    @lenient()
    def init_fn(params: Params) -> OptState:
        if pytrees.is_placeholder(params):  # no part of a flat state is shaped after the parameters
            return init(1, np.dtype(np.float32))
        if has_nothing_to_do(params):
            return optax.EmptyState()
        state = init(*pytrees.layout(params))
        Box.of(bounds, params)  # to refuse bad bounds at once
        return state

    def update_fn(updates: Params, state: OptState, params: Params = None, **extra: Any) -> PyTree:
        if has_nothing_to_do(updates):
            return updates, state
        inputs = UpdateCall.of(params, bounds, **extra), updates, state, *settings(extra, state)
        return after_reading(inputs, _update(Static(step), *inputs))

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
