"""`run`: any optax optimizer over a sequence of batches, in one scan."""

import contextlib
import functools
import inspect
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxfsn._core import checks, pytrees
from jaxfsn._core.compiling import after_reading, call_compiled, lenient, precise
from jaxfsn._core.display import progress_bar, show_fields
from jaxfsn._core.meshes import varying_as_loss, varying_like
from jaxfsn._core.pytrees import count_rows
from jaxfsn._core.types import Batch, LossFn, OptState, Params, PyTree
from jaxfsn._curvature.announced import without_jit
from jaxfsn._data.batches import Batches
from jaxfsn._data.leaves import require_faithful
from jaxfsn._optim.tracking.health import doubt_after_run
from jaxfsn._optim.tracking.state import with_draws
from jaxfsn._optim.update_call import curvature_at
from jaxfsn._sweeps.tiny import tiny_sweepable
from jaxfsn._tables.frames import refuse_masked, require_aligned

_LINE_SEARCHES = optax.ScaleByBacktrackingLinesearchState, optax.ScaleByZoomLinesearchState


class StepInfo(NamedTuple):
    """What happened at each step of a run, stacked on the leading axis."""

    loss: Array
    """The batch's loss before the step."""
    step_length: Array
    """λ from this library's line search or one of optax's; 1 for an optimizer with none."""
    fallback: Array
    """Whether Algorithm 2 replaced Q."""
    repaired: Array
    """Whether a singular or indefinite matrix was shifted, or a guard stopped a runaway step."""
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
    """What `record` returned at each step, stacked; None without it.

    With `has_aux` it is the loss's second result, or with `record` too, the pair (record, aux).
    """

    def __repr__(self) -> str:
        return show_fields(self)


def _fields(state: OptState, name: str) -> list[Array]:
    """That field of each of this library's states within `state`."""

    def is_ours(node: Any) -> bool:
        return type(node).__module__.startswith("jaxfsn.")

    nodes = filter(is_ours, jax.tree.leaves(state, is_leaf=is_ours))
    return [getattr(node, name) for node in nodes if hasattr(node, name)]


@lenient()
def _describe_step(loss: Array, state: OptState) -> StepInfo:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, _LINE_SEARCHES))
    theirs = [node.learning_rate for node in nodes if isinstance(node, _LINE_SEARCHES)]
    ours = jnp.array(_fields(state, "step_length") or [jnp.ones_like(loss)])
    flags = (jnp.array(_fields(state, name), bool).any() for name in StepInfo._fields[2:])
    return StepInfo(loss, math.prod(theirs, start=ours.min()), *flags)


def _batch_size(batch: Batch) -> int:
    """The length of its longest array. Scalars and raw PRNG keys have no rows to count."""
    arrays = [leaf for leaf in jax.tree.leaves(batch) if leaf.ndim]
    lengths = [len(leaf) for leaf in arrays if (leaf.shape, leaf.dtype) != ((2,), jnp.uint32)]
    if lengths and not max(lengths):
        raise ValueError("batch is empty.")
    return max(lengths, default=1)


@contextlib.contextmanager
def _explaining_a_list(batches: Batches | Batch) -> Iterator[None]:
    """A list is a pytree like any other, so a list of batches is misread, and the loss fails."""
    try:
        yield
    except (TypeError, ValueError, IndexError, KeyError) as error:
        if not isinstance(batches, list):
            raise
        kinds = {str(jax.tree.map(lambda a: jnp.shape(a)[1:], batch)) for batch in batches}
        if len(kinds) != 1:  # so it is [x, y], and the fault lies elsewhere
            raise
        raise ValueError(
            f"{error}\nIf batches is a list with one batch for each step, stack it first, as run "
            "is one scan: jax.tree.map(lambda *leaves: jnp.stack(leaves), *batches)."
        ) from error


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
    hessian: Callable[[Params, Batch], PyTree] | None = None,
    record: Callable[..., PyTree] | None = None,
    has_aux: bool = False,
    progress: bool = False,
) -> Path:
    """Take one step of an optax optimizer on each batch.

    Args:
        optimizer: any optax optimizer. Its `update` is offered `value`, `grad`, `value_fn`,
            `batch_size` and `all_params`.
        loss_fn: `loss_fn(params, batch)`, the mean loss of the batch's rows.
        params: θ_0, any pytree.
        batches: the result of `draw_batches` or `index_batches`, or a pytree of arrays of shape
            (steps, batch_size, ...). If their second axes differ, the longest is the batch size.
        state: an optimizer state to go on from.
        keep: "all" for every iterate, "last" for the final one only.
        hessian: `hessian(params, batch)`, a Q to use in place of the loss's own, such as a Fisher
            matrix: (d, d) in `ravel_pytree` order, or in the blocks that `jax.hessian` gives.
        record: `record(params, state)`, called after each step; its results are stacked. If it has
            arguments named `grad` or `hessian`, they get that step's f and Q, the latter as (d, d).
        has_aux: the loss returns `(loss, aux)`. Each step's `aux`, from before its update, is
            stacked in `recorded`.
        progress: show a progress bar (needs tqdm).

    Returns:
        The iterates, what happened at each step, and the final state.

    Warns:
        RuntimeWarning: outside jit and vmap, if `adaptive_newton` has run off, or has not settled
            because the loss's curvature keeps being contradicted. A drift is no reason.

    Raises:
        ValueError: if the batches' shapes disagree, or the loss is not a scalar.
        TypeError: if a parameter is not floating-point.
    """
    if keep not in ("all", "last"):
        raise ValueError(f'keep must be "all" or "last"; got {keep!r}.')
    size, _ = pytrees.layout(params)
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), params)
    update, loss_fn = _with_keywords(optimizer), without_jit(loss_fn)
    wanted = list(inspect.signature(record).parameters)[2:] if record else []
    lazy = isinstance(batches, Batches)
    if not lazy:
        refuse_masked(batches, "run does not take; draw_batches does", "batches")
        require_aligned(batches)
        require_faithful(batches, "batches")
    steps = batches.steps if lazy else count_rows(batches, "batches")

    def advance(batches: Batches | None, scatter: Any, carry: Any, inputs: Any) -> tuple[Any, Any]:
        params, state, order = carry
        index, batch = inputs
        if batches:
            order, batch = batches._take(order, index)
        batch_size = _batch_size(batch)

        def loss_and_aux(params: Params) -> tuple[Array, PyTree]:
            loss, aux = checks.split_aux(loss_fn(params, batch), has_aux)
            checks.check_scalar_loss(loss)
            return loss, aux

        # Optax's line searches refuse any keyword that value_fn does not name.
        def value_fn(
            params: Params, batch_size: Any = None, all_params: Any = None, hessian: Any = None
        ) -> Array:
            return loss_and_aux(params)[0]

        # A line search compares this value with its own, which are at full precision.
        with precise() if _fields(state, "step_length") else contextlib.nullcontext():
            (loss, aux), grads = jax.value_and_grad(loss_and_aux, has_aux=True)(params)
        extra = {"value": loss, "grad": grads, "batch_size": batch_size, "all_params": params}
        extra |= {"hessian": lambda params: hessian(params, batch)} if hessian else {}
        seen = {"grad": grads} if "grad" in wanted else {}
        if "hessian" in wanted:
            seen["hessian"] = curvature_at(params, value_fn=value_fn, **extra)
        updates, state = update(grads, state, params, value_fn=value_fn, **extra)
        params = optax.apply_updates(params, updates)
        if batches:
            state = with_draws(state, batches.batch_size / count_rows(batches.data), scatter)
        if report:
            done, last = index + 1, index + 1 == steps
            due = last | (index % max(1, steps // 100) == 0)
            lax.cond(due, report, lambda *_: None, done, loss, last)
        recorded = record(params, state, **seen) if record else None
        if has_aux:
            recorded = (recorded, aux) if record else aux
        outputs = params if keep == "all" else None, _describe_step(loss, state), recorded
        return (params, state, order), outputs

    def first_loss(params: Params, batches: Batches | Batch) -> PyTree:
        if lazy:
            return loss_fn(params, batches._take(batches._first_order(), jnp.int32(0))[1])
        return loss_fn(params, jax.tree.map(lambda leaf: leaf[0], batches))

    params = varying_as_loss(params, functools.partial(first_loss, batches=batches))
    state = optimizer.init(params) if state is None else state
    if hessian and not _fields(state, "repaired"):
        raise ValueError("hessian= is for the Newton optimizers, and this one would ignore it.")

    def scan(params: Params, state: OptState, batches: Batches | Batch) -> Any:
        order = batches._first_order() if lazy else None
        start = *varying_like((params, state)), order
        inputs = jnp.arange(steps), None if lazy else batches
        drawn = (batches, batches._scatter()) if lazy else (None, None)
        return lax.scan(functools.partial(advance, *drawn), start, inputs)

    with progress_bar(progress, "step", steps) as report, _explaining_a_list(batches):
        inputs = params, state, batches
        results = call_compiled(functools.partial(tiny_sweepable, scan, size), *inputs)
        (params, state, _), (iterates, info, recorded) = after_reading(inputs, results)
    if doubt := doubt_after_run(state, info.repaired):
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return Path(iterates if keep == "all" else params, info, state, recorded)
