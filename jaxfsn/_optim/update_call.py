"""The arguments of optax's `update`, checked and traced into a loss of one flat vector."""

import dataclasses
import difflib
import inspect
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxfsn._core import checks, pytrees
from jaxfsn._core.backend import epsilon_of
from jaxfsn._core.bounds import Box, confined
from jaxfsn._core.compiling import precise
from jaxfsn._core.meshes import placeholder
from jaxfsn._core.types import Bounds, Matrix, Params, PyTree, Scalar, Vector
from jaxfsn._curvature.announced import trace_with_curvature, without_jit
from jaxfsn._curvature.source import Autodiff, Given
from jaxfsn._optim.objective import Objective, TracedLoss
from jaxfsn._tracing.program import Program

_KEYWORDS = "value_fn", "value", "grad", "hessian", "all_params", "batch_size"

_USAGE = """{missing} missing. A Newton step needs the loss itself, not only its gradient:

    value_fn = lambda p: loss_fn(p, batch)
    updates, state = opt.update(jax.grad(value_fn)(params), state, params, value_fn=value_fn)

If you did pass it, a wrapper such as optax.lookahead has dropped it. Bind it inside the wrapper, in
each step:

    bound = functools.partial(opt.update, value_fn=value_fn)
    inner = optax.GradientTransformation(opt.init, bound)

NumPyro's SVI passes no value_fn, so it cannot use this. Call jaxfsn.numpyro.fit instead."""

_FLATTENED = """value_fn was given one flat vector. If optax.flatten did that, drop it, as this \
optimizer flattens by itself, or pass all_params=params to update."""

_MISNAMED = """value_fn needs {missing}, which update must get as a keyword of that very name. \
It was given: {given}."""

_MASKED = """value_fn failed on the masked parameters. Under optax.masked or optax.partition this \
optimizer sees only its own leaves, so pass the rest too:

    opt.update(grads, state, params, value_fn=value_fn, all_params=params)"""


def is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _parameters(fn: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(fn).parameters.values())
    except (TypeError, ValueError):  # some built-in callables have no signature
        return []


def _unfilled(fn: Callable[..., Any], keywords: dict[str, Any]) -> list[str]:
    """The arguments after the first that it needs, and that are not among the keywords."""
    named = (p for p in _parameters(fn)[1:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    return [p.name for p in named if p.default is p.empty and p.name not in keywords]


def _accepted_keywords(fn: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    parameters = _parameters(fn)
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return {name: value for name, value in keywords.items() if name != parameters[0].name}
    return {p.name: keywords[p.name] for p in parameters[1:] if p.name in keywords}


def _refuse_misspelt(keywords: dict[str, Any], *takers: Any) -> None:
    """Any other keyword may be for another link of the chain, and is ignored."""
    taken = {p.name for fn in takers if callable(fn) for p in _parameters(fn)}
    for name in keywords.keys() - taken - set(_KEYWORDS):
        if close := difflib.get_close_matches(name.lower(), _KEYWORDS, 1, cutoff=0.8):
            raise TypeError(f"update got the unknown keyword {name!r}. Did you mean {close[0]!r}?")


def _whole(params: Params, all_params: Params) -> Params:
    """What `value_fn` expects, if a wrapper has masked or flattened the parameters."""
    if all_params is None:
        return params
    if isinstance(params, jax.Array) and params.ndim == 1:  # so all of them, flattened
        return pytrees.Unravel.like(all_params)(params)
    return jax.tree.map(
        lambda own, whole: whole if is_masked(own) else own, params, all_params, is_leaf=is_masked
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


def _replicas(summed_axes: frozenset[Hashable]) -> tuple[str, ...]:
    """Those of the axes that the caller has named, by `pmap`, `shard_map` or `vmap`."""

    def is_bound(axis: Hashable) -> bool:
        try:
            lax.axis_size(axis)
        except NameError:  # it belongs to a transformation within the loss
            return False
        return True

    named = (axis for axis in summed_axes if not isinstance(axis, int))
    return tuple(sorted(filter(is_bound, named), key=str))  # type: ignore[arg-type]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UpdateCall:
    """The arguments of `update`, with its functions traced."""

    params: Params
    loss: TracedLoss
    given_value: Scalar | None
    given_gradient: Params
    box: Box | None
    replicas: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    """The named axes over which the loss is averaged."""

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
    ) -> "UpdateCall":
        _refuse_misspelt(keywords, value_fn, hessian)
        if params is None or value_fn is None:
            absent = [n for n, v in (("params", params), ("value_fn", value_fn)) if v is None]
            verb = " is" if len(absent) == 1 else " are"
            raise TypeError(_USAGE.format(missing=" and ".join(absent) + verb))
        (size, dtype), unravel = pytrees.layout(params), pytrees.Unravel.like(params)
        masked = any(map(is_masked, jax.tree.leaves(params, is_leaf=is_masked)))
        value_fn = without_jit(value_fn)
        offered = ", ".join(sorted(set(keywords) - {"batch_size"})) or "none"
        keywords, box = _accepted_keywords(value_fn, keywords), Box.of(bounds, params)

        def arguments(point: Vector) -> Params:
            return _whole(confined(box, unravel(point)), all_params)

        def loss(point: Vector) -> Scalar:
            try:
                result = value_fn(arguments(point), **keywords)
            except Exception as error:
                if masked and all_params is None:
                    raise TypeError(_MASKED) from error
                if missing := _unfilled(value_fn, keywords):
                    error.add_note(_MISNAMED.format(missing=", ".join(missing), given=offered))
                elif unravel.shapes == ((size,),) and all_params is None:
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
        point = placeholder((size,), dtype, params)
        with precise():
            program, source = trace_with_curvature(loss, point, dtype=None)
            replicas = _replicas(program.contents.summed_axes)
            if replicas:  # the value, the gradient and the curvature may be one device's
                program, source = Program.of(_of_replicas(loss, replicas), point), Autodiff()
                value = grad = None
            if hessian is not None:
                source = Given(Program.of(curvature, point), replicas)
        traced = TracedLoss(program, source)
        return cls(params, traced, value, None if masked else grad, box, replicas)

    def ravel(self, tree: Params) -> Vector:
        """Parameters, gradients or updates as a flat vector."""
        size, dtype = pytrees.layout(self.params)
        if len(vector := pytrees.ravel(tree, dtype)) != size:
            raise ValueError(f"Got {len(vector)} gradient entries for {size} parameters.")
        return vector

    def objective(self) -> Objective:
        point, value, gradient = self.ravel(self.params), self.given_value, self.given_gradient
        value = jnp.asarray(self.loss.program(point) if value is None else value)
        gradient = None if gradient is None else self.ravel(gradient)
        epsilon = max(map(epsilon_of, jax.tree.leaves((self.params, value))))
        return Objective(self.loss, point, value, gradient, self.box, epsilon)


def curvature_at(params: Params, **keywords: Any) -> Matrix:
    """The Q that an `update` with these keywords would use."""
    objective = UpdateCall.of(params, None, **keywords).objective()
    return objective.loss.hessian(objective.point)
