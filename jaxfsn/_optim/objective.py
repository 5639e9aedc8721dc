"""One batch's loss as a function of a flat vector, built from the arguments of `update`."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxfsn._core import checks, pytrees
from jaxfsn._core.types import LinearMap, Matrix, Params, Scalar, Vector
from jaxfsn._linalg.dense import dense_hessian

_USAGE = """{missing} missing. A Newton step needs the loss itself, not only its gradient:

    value_fn = lambda p: loss_fn(p, batch)
    updates, state = opt.update(jax.grad(value_fn)(params), state, params, value_fn=value_fn)"""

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


class Objective:
    """The loss h of one batch, at and around the current parameters."""

    def __init__(
        self,
        params: Params,
        /,
        value_fn: Callable[..., Any] | None = None,
        value: Any = None,
        grad: Params = None,
        hessian: Any = None,
        all_params: Params = None,
        **keywords: Any,
    ) -> None:
        if params is None or value_fn is None:
            absent = [n for n, v in (("params", params), ("value_fn", value_fn)) if v is None]
            verb = " is" if len(absent) == 1 else " are"
            raise TypeError(_USAGE.format(missing=" and ".join(absent) + verb))
        self.size, self.dtype = pytrees.layout(params)
        self.point = pytrees.ravel(params, self.dtype)
        self._params, self._all_params = params, all_params
        self._hessian, self._grad = hessian, grad
        self.unravel = pytrees.Unravel.like(params)
        self._masked = any(map(_is_masked, jax.tree.leaves(params, is_leaf=_is_masked)))
        self._value_fn, self._keywords = value_fn, _accepted_keywords(value_fn, keywords)
        if value is None:
            value = self(self.point)
        checks.check_scalar_loss(value)
        self.value = jnp.asarray(value)
        # The relative rounding error of h, set by the coarsest type that goes into it.
        leaves = jax.tree.leaves((params, value))
        self.epsilon = max(float(jnp.finfo(jnp.result_type(leaf)).eps) for leaf in leaves)

    @property
    def ridge(self) -> float:
        """The shift of a singular Q: small enough to act as a pseudo-inverse, above rounding."""
        return self.epsilon**0.5

    def _whole(self, point: Vector) -> Any:
        params = self.unravel(point)
        if self._all_params is None:
            return params
        return jax.tree.map(
            lambda own, whole: whole if _is_masked(own) else own,
            params,
            self._all_params,
            is_leaf=_is_masked,
        )

    def __call__(self, point: Vector) -> Array:
        try:
            value = self._value_fn(self._whole(point), **self._keywords)
        except (TypeError, ValueError, AttributeError) as error:
            if self._masked and self._all_params is None:
                raise TypeError(_MASKED) from error
            raise
        checks.check_scalar_loss(value)
        return value

    def ravel(self, tree: Params) -> Vector:
        """Gradients or updates as a flat vector."""
        vector = pytrees.ravel(tree, self.dtype)
        if len(vector) != self.size:
            raise ValueError(f"Got {len(vector)} gradient entries for {self.size} parameters.")
        return vector

    def gradient(self) -> Vector:
        """∇h at the current parameters, whatever earlier links have done to the updates."""
        if self._grad is None or self._masked:
            return jax.grad(self)(self.point)
        return self.ravel(self._grad)

    def value_and_gradient(self, point: Vector) -> tuple[Scalar, Vector]:
        value, gradient = jax.value_and_grad(self)(point)
        return value.astype(self.dtype), gradient

    def hessian_map(self, point: Vector) -> LinearMap:
        return jax.linearize(jax.grad(self), point)[1]

    def hessian(self, point: Vector) -> Matrix:
        if self._hessian is None:
            return dense_hessian(self, point)
        if callable(self._hessian):
            keywords = _accepted_keywords(self._hessian, self._keywords)
            return self._matrix(self._hessian(self._whole(point), **keywords))
        return self._matrix(self._hessian)

    def _matrix(self, given: Any) -> Array:
        """A (d, d) matrix from itself, or from the blocks that `jax.hessian` gives a pytree."""
        blocks, leaves = jax.tree.leaves(given), jax.tree.leaves(self._params)
        shapes = [np.shape(block) for block in blocks]
        if shapes == [(self.size, self.size)]:
            return jnp.asarray(blocks[0], self.dtype)
        if shapes != [np.shape(a) + np.shape(b) for a in leaves for b in leaves]:
            raise ValueError(
                f"hessian= must have shape {(self.size, self.size)}, or be the pytree that "
                f"jax.hessian(value_fn)(params) returns; got {', '.join(map(str, shapes))}."
            )
        block = iter(blocks)
        rows = [
            [jnp.reshape(next(block), (np.size(a), np.size(b))) for b in leaves] for a in leaves
        ]
        return jnp.block(rows).astype(self.dtype)


def refuse_hessian(extra: dict[str, Any]) -> None:
    """For the Hessian-free optimizers."""
    if extra.get("hessian") is not None:
        raise ValueError("hessian= gives a dense matrix, which hessian_free=True rules out.")
