"""`run`: any optax optimizer over a sequence of batches, in one scan."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxfsn._core import checks, pytrees
from jaxfsn._core.compiling import after_reading, lenient
from jaxfsn._core.display import progress_bar, show_fields
from jaxfsn._core.pytrees import count_rows
from jaxfsn._core.sweeps import sweepable
from jaxfsn._core.types import Batch, LossFn, OptState, Params, PyTree
from jaxfsn._data.batches import Batches


class StepInfo(NamedTuple):
    """What happened at each step of a run, stacked on the leading axis."""

    loss: Array
    """The batch's loss before the step."""
    step_length: Array
    """λ from this library's line search; 1 for an optimizer without it."""
    fallback: Array
    """Whether Algorithm 2 replaced Q."""
    repaired: Array
    """Whether a singular or indefinite matrix was shifted."""
    skipped: Array
    """Whether a non-finite batch was passed over."""

    def __repr__(self) -> str:
        return show_fields(self)


class Path(NamedTuple):
    """The result of `run`."""

    params: Params
    """θ_1 … θ_T stacked on a new leading axis, or θ_T alone if `keep="last"`."""
    info: StepInfo
    state: OptState
    """The optimizer's final state, to go on from."""
    recorded: PyTree
    """What `record` returned at each step, stacked; None without it."""

    def __repr__(self) -> str:
        return show_fields(self)


@lenient()
def _describe_step(loss: Array, state: OptState) -> StepInfo:
    def found(name: str) -> list[Array]:
        def is_ours(node: Any) -> bool:
            return type(node).__module__.startswith("jaxfsn.")

        nodes = filter(is_ours, jax.tree.leaves(state, is_leaf=is_ours))
        return [getattr(node, name) for node in nodes if hasattr(node, name)]

    lengths = jnp.array(found("step_length") or [jnp.ones_like(loss)])
    flags = (jnp.array(found(name), bool).any() for name in StepInfo._fields[2:])
    return StepInfo(loss, lengths.min(), *flags)


def _with_keywords(optimizer: optax.GradientTransformation) -> Callable[..., Any]:
    """Its `update`, taking any keyword. `MultiSteps` passes them on, though its type says not."""
    parameters = inspect.signature(optimizer.update).parameters.values()
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return optimizer.update
    return optax.with_extra_args_support(optimizer).update


def run(
    optimizer: optax.GradientTransformation,
    loss_fn: LossFn,
    params: Params,
    batches: Batches | Batch,
    *,
    state: OptState = None,
    keep: str = "all",
    record: Callable[[Params, OptState], PyTree] | None = None,
    progress: bool = False,
) -> Path:
    """Take one step of an optax optimizer on each batch.

    Args:
        optimizer: any optax optimizer. Its `update` is offered `value`, `grad`, `value_fn`,
            `batch_size` and `all_params`.
        loss_fn: `loss_fn(params, batch)`, the mean loss of the batch's rows.
        params: θ_0, any pytree.
        batches: the result of `draw_batches` or `index_batches`, or a pytree of arrays of shape
            (steps, batch_size, ...).
        state: an optimizer state to go on from.
        keep: "all" for every iterate, "last" for the final one only.
        record: `record(params, state)`, called after each step; its results are stacked.
        progress: show a progress bar (needs tqdm).

    Returns:
        The iterates, what happened at each step, and the final state.

    Raises:
        ValueError: if the batches' shapes disagree, or the loss is not a scalar.
        TypeError: if a parameter is not floating-point.
    """
    if keep not in ("all", "last"):
        raise ValueError(f'keep must be "all" or "last"; got {keep!r}.')
    size, _ = pytrees.layout(params)
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), params)
    update = _with_keywords(optimizer)
    lazy = isinstance(batches, Batches)
    steps = batches.steps if lazy else count_rows(batches, "batches")

    def advance(batches: Batches | None, carry: Any, inputs: Any) -> tuple[Any, Any]:
        params, state, order = carry
        index, batch = inputs
        if batches:
            order, batch = batches._take(order, index)
        # Scalars, such as a penalty that changes with the step, have no rows to count.
        arrays = jax.tree.map(lambda leaf: leaf if leaf.ndim else None, batch)
        batch_size = count_rows(arrays, "batch") if jax.tree.leaves(arrays) else 1

        # Optax's line searches refuse any keyword that value_fn does not name.
        def value_fn(params: Params, batch_size: Any = None, all_params: Any = None) -> Array:
            loss = loss_fn(params, batch)
            checks.check_scalar_loss(loss)
            return loss

        loss, grads = jax.value_and_grad(value_fn)(params)
        extra = {"value": loss, "grad": grads, "batch_size": batch_size, "all_params": params}
        updates, state = update(grads, state, params, value_fn=value_fn, **extra)
        params = optax.apply_updates(params, updates)
        if report:
            done, last = index + 1, index + 1 == steps
            due = last | (index % max(1, steps // 100) == 0)
            lax.cond(due, report, lambda *_: None, done, loss, last)
        recorded = record(params, state) if record else None
        outputs = params if keep == "all" else None, _describe_step(loss, state), recorded
        return (params, state, order), outputs

    state = optimizer.init(params) if state is None else state

    def scan(params: Params, state: OptState, batches: Batches | Batch) -> Any:
        start = params, state, batches._first_order() if lazy else None
        inputs = jnp.arange(steps), None if lazy else batches
        return lax.scan(functools.partial(advance, batches if lazy else None), start, inputs)

    # A new function each time, so that JAX frees its compiled code afterwards.
    compiled = jax.jit(functools.partial(sweepable, scan, size))
    with progress_bar(progress, "step", steps) as report:
        inputs = params, state, batches
        (params, state, _), (iterates, info, recorded) = after_reading(inputs, compiled(*inputs))
    return Path(iterates if keep == "all" else params, info, state, recorded)
