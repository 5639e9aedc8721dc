"""From optax's `update` to a compiled step on flat vectors, and that step's view of the loss."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxfsn._core import checks, pytrees
from jaxfsn._core.backend import when
from jaxfsn._core.bounds import Box, confined, rounded_inwards
from jaxfsn._core.compiling import Static, after_reading, compile_once, lenient, precise
from jaxfsn._core.types import Bounds, LinearMap, Matrix, OptState, Params, PyTree, Scalar, Vector
from jaxfsn._linalg.dense import Dense
from jaxfsn._tracing.hessian import dense_hessian
from jaxfsn._tracing.program import Program

_USAGE = """{missing} missing. A Newton step needs the loss itself, not only its gradient:

    value_fn = lambda p: loss_fn(p, batch)
    updates, state = opt.update(jax.grad(value_fn)(params), state, params, value_fn=value_fn)

If you did pass it, a wrapper such as optax.lookahead has dropped it. Bind it inside the wrapper, in
each step:

    bound = functools.partial(opt.update, value_fn=value_fn)
    inner = optax.GradientTransformation(opt.init, bound)"""

_FLATTENED = """value_fn was given one flat vector. If optax.flatten did that, drop it, as this \
optimizer flattens by itself, or pass all_params=params to update."""

_MASKED = """value_fn failed on the masked parameters. Under optax.masked or optax.partition this \
optimizer sees only its own leaves, so pass the rest too:

    opt.update(grads, state, params, value_fn=value_fn, all_params=params)"""


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _accepted_keywords(fn: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    try:
        parameters = list(inspect.signature(fn).parameters.values())
    except (TypeError, ValueError):  # some built-in callables have no signature
        return {}
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return {name: value for name, value in keywords.items() if name != parameters[0].name}
    return {p.name: keywords[p.name] for p in parameters[1:] if p.name in keywords}


def _whole(params: Params, all_params: Params) -> Params:
    """What `value_fn` expects, if a wrapper has masked or flattened the parameters."""
    if all_params is None:
        return params
    if isinstance(params, jax.Array) and params.ndim == 1:  # so all of them, flattened
        return pytrees.Unravel.like(all_params)(params)
    return jax.tree.map(
        lambda own, whole: whole if _is_masked(own) else own, params, all_params, is_leaf=_is_masked
    )


def _as_matrix(given: PyTree, params: Params) -> Matrix:
    """A (d, d) matrix from itself, or from the blocks that `jax.hessian` gives a pytree."""
    (size, dtype), blocks, leaves = pytrees.layout(params), *map(jax.tree.leaves, (given, params))
    shapes = [np.shape(block) for block in blocks]
    if shapes == [(size, size)]:
        return jnp.asarray(blocks[0], dtype)
    if shapes != [np.shape(a) + np.shape(b) for a in leaves for b in leaves]:
        raise ValueError(
            f"hessian= must have shape {(size, size)}, or be the pytree that "
            f"jax.hessian(value_fn)(params) returns; got {', '.join(map(str, shapes))}."
        )
    block = iter(blocks)
    rows = [[jnp.reshape(next(block), (np.size(a), np.size(b))) for b in leaves] for a in leaves]
    return jnp.block(rows).astype(dtype)


def _of_replicas(
    loss: Callable[[Vector], Scalar], axes: tuple[str, ...]
) -> Callable[[Vector], Scalar]:
    """The loss of parameters that devices share, with the same derivatives on each of them.

    Under `pmap`, the gradient of a `pmean` is that of one device's rows. Devices would then take
    different branches, and wait for one another for ever. Parameters that differ give NaN.
    """

    def shared_loss(point: Vector) -> Scalar:
        own = lax.stop_gradient(point)
        shared = (lax.pmax(own, axes) == lax.pmin(own, axes)).all()
        value = lax.pmean(loss(own + lax.pmean(point - own, axes)), axes)
        return jnp.where(shared, value, jnp.nan)

    return shared_loss


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """The loss h of one batch, at and around the current parameters. Vectors are flat."""

    params: Params
    loss: Program
    curvature: Program | None  # what the caller gave as `hessian`
    given_value: Scalar | None
    given_gradient: Params
    box: Box | None = None
    replicas: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    """The axes of `pmap` or `shard_map` over which the loss is averaged."""

    @classmethod
    def of(
        cls,
        params: Params,
        bounds: Bounds | None,
        /,
        value_fn: Callable[..., Array] | None = None,
        value: Scalar | None = None,
        grad: Params = None,
        hessian: PyTree = None,
        all_params: Params = None,
        **keywords: Any,
    ) -> "Objective":
        """From the arguments of `update`."""
        if params is None or value_fn is None:
            absent = [n for n, v in (("params", params), ("value_fn", value_fn)) if v is None]
            verb = " is" if len(absent) == 1 else " are"
            raise TypeError(_USAGE.format(missing=" and ".join(absent) + verb))
        (size, dtype), unravel = pytrees.layout(params), pytrees.Unravel.like(params)
        masked = any(map(_is_masked, jax.tree.leaves(params, is_leaf=_is_masked)))
        keywords, box = _accepted_keywords(value_fn, keywords), Box.of(bounds, params)

        def arguments(point: Vector) -> Params:
            return _whole(confined(box, unravel(point)), all_params)

        def loss(point: Vector) -> Scalar:
            try:
                result = value_fn(arguments(point), **keywords)
            except Exception as error:
                if masked and all_params is None:
                    raise TypeError(_MASKED) from error
                if unravel.shapes == ((size,),) and all_params is None:
                    error.add_note(_FLATTENED)
                raise
            checks.check_scalar_loss(result)
            return result

        def curvature(point: Vector) -> Matrix:
            if not callable(hessian):
                return _as_matrix(hessian, params)
            given = hessian(arguments(point), **_accepted_keywords(hessian, keywords))
            return _as_matrix(given, params)

        if value is not None:
            checks.check_scalar_loss(value)
        point = jax.ShapeDtypeStruct((size,), dtype)
        with precise():
            programs = (
                Program.of(loss, point),
                None if hessian is None else Program.of(curvature, point),
            )
            manual_axes = jax.sharding.get_abstract_mesh().manual_axes
            replicas = tuple(a for a in manual_axes if a in programs[0].contents.summed_axes)
            if replicas:  # the value and the gradient that were given may be one device's
                shared = Program.of(_of_replicas(loss, replicas), point)
                return cls(params, shared, programs[1], None, None, box, replicas)
        return cls(params, *programs, value, None if masked else grad, box)

    @functools.cached_property
    def point(self) -> Vector:
        return pytrees.ravel(self.params, pytrees.layout(self.params)[1])

    @functools.cached_property
    def value(self) -> Scalar:
        return jnp.asarray(self.loss(self.point) if self.given_value is None else self.given_value)

    @property
    def epsilon(self) -> float:
        """The relative rounding error of h, set by the coarsest type that goes into it."""
        return max(
            float(jnp.finfo(a.dtype).eps) for a in jax.tree.leaves((self.params, self.value))
        )

    @property
    def ridge(self) -> float:
        """The shift of a singular Q: small enough to act as a pseudo-inverse, above rounding."""
        return self.epsilon**0.5

    def ravel(self, tree: Params) -> Vector:
        """Gradients or updates as a flat vector."""
        vector = pytrees.ravel(tree, self.point.dtype)
        if len(vector) != len(self.point):
            raise ValueError(
                f"Got {len(vector)} gradient entries for {len(self.point)} parameters."
            )
        return vector

    def gradient(self) -> Vector:
        """∇h at the current parameters, whatever earlier links have done to the updates."""
        if self.given_gradient is None:
            return jax.grad(self.loss)(self.point)
        return self.ravel(self.given_gradient)

    def moved_inside(self, f: Vector) -> tuple["Objective", Vector]:
        """The objective at the nearest point within the bounds, and the gradient f there."""
        assert self.box
        point = self.box.project(self.point)

        def evaluate(_: PyTree) -> tuple[Scalar, Vector, Vector]:
            value, gradient = jax.value_and_grad(self.loss)(point)
            return value.astype(self.value.dtype), gradient, gradient

        given = self.value, self.gradient(), f
        value, gradient, f = when((point != self.point).any(), evaluate, given)
        params = pytrees.Unravel.like(self.params)(point)
        return dataclasses.replace(
            self, params=params, given_value=value, given_gradient=gradient
        ), f

    def value_at(self, point: Vector) -> Scalar:
        return self.loss(point).astype(point.dtype)

    def value_and_gradient(self, point: Vector) -> tuple[Scalar, Vector]:
        return jax.value_and_grad(self.value_at)(point)

    def hessian_map(self, point: Vector) -> LinearMap:
        if self.curvature:
            return Dense(self.hessian(point)).times
        return jax.linearize(jax.grad(self.loss), point)[1]

    def hessian(self, point: Vector) -> Matrix:
        if self.curvature:
            return lax.pmean(self.curvature(point), self.replicas)
        return dense_hessian(self.loss, point)


# step(objective, flat updates, state, *settings) gives the new flat updates and state.
Step = Callable[..., tuple[Vector, OptState]]


@compile_once
def _update(step: Step, objective: Objective, updates: Params, *rest: PyTree) -> PyTree:
    _ = objective.value  # it is cached, so it must not be traced first inside a loop
    vector, state = step(objective, lax.pmean(objective.ravel(updates), objective.replicas), *rest)
    updates = pytrees.Unravel.like(objective.params)(vector)
    return rounded_inwards(objective.box, objective.params, updates), state


def transformation(
    init: Callable[[int, np.dtype], OptState],
    step: Step,
    settings: Callable[[dict[str, Any]], tuple],
    bounds: Bounds | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optax transformation of flat vectors, whose `update` compiles once for each loss.

    Args:
        init: gives the state for a number of parameters and their dtype.
        step: a function that outlives the transformation, as it is part of the cache's key.
        settings: gives the step's last arguments, from the keywords of `update`.
        bounds: on the parameters, for a step that gives θ minus the point to go to.
    """

    def has_nothing_to_do(tree: Params) -> bool:
        leaves = jax.tree.leaves(tree, is_leaf=_is_masked)
        return bool(leaves) and all(map(_is_masked, leaves))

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
        inputs = Objective.of(params, bounds, **extra), updates, state, *settings(extra)
        return after_reading(inputs, _update(Static(step), *inputs))

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
