"""The dense Hessian of eq. 2b."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfsn._core.equations import FOLDS, MOVES, bind, evaluate
from jaxfsn._core.types import Matrix, Scalar, Vector

_COLUMNS_AT_ONCE = 128  # each needs its own copy of the loss's temporaries


def dense_hessian(fn: Callable[[Vector], Scalar], point: Vector) -> Matrix:
    """`jax.hessian`, a block of columns at a time so that its temporaries stay small."""
    size = len(point)
    if size <= _COLUMNS_AT_ONCE:
        return _without_identity(jax.hessian(fn), point)
    blocks = -(-size // _COLUMNS_AT_ONCE)
    width = -(-size // blocks)
    _, times = jax.linearize(jax.grad(fn), point)
    columns = lax.map(
        lambda index: jax.vmap(times)(jax.nn.one_hot(index, size, dtype=point.dtype)),
        jnp.arange(blocks * width).reshape(blocks, width),
    )
    return columns.reshape(-1, size)[:size]


def _without_identity(hessian: Callable[[Vector], Matrix], point: Vector) -> Matrix:
    """`jax.hessian` differentiates x @ θ along the columns of I, and XLA would compute x @ I."""
    closed = jax.make_jaxpr(hessian)(point)
    if closed.effects:  # such as reading a ref
        return hessian(point)
    return jnp.asarray(evaluate(closed, [point], _apply)[0])


def _apply(equation: Any, inputs: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    known = [isinstance(x, np.ndarray) and x.size <= _COLUMNS_AT_ONCE**2 for x in inputs]
    avals = [var.aval for var in equation.outvars]
    if all(known) and (name in MOVES or name in FOLDS) and all(map(_is_plain, avals)):
        found = (
            MOVES[name](*inputs, **params) if name in MOVES else [FOLDS[name](*inputs, **params)]
        )
        return [np.asarray(x).reshape(aval.shape) for x, aval in zip(found, avals, strict=True)]
    if name == "dot_general" and all(v.aval.dtype == avals[0].dtype for v in equation.invars):
        for side in np.flatnonzero(known):
            if (result := _selection(inputs, params["dimension_numbers"], side)) is not None:
                return [result]
    return bind(equation.primitive, params, *inputs)


def _is_plain(aval: Any) -> bool:
    """Whether a small NumPy array can stand for it."""
    typed = isinstance(aval.dtype, np.dtype) and not aval.weak_type
    return typed and aval.size <= _COLUMNS_AT_ONCE**2 and aval.sharding.mesh.empty


def _selection(operands: list[Any], dimension_numbers: Any, side: Any) -> Array | None:
    """The product, if the operand on this `side` is I with columns of zeros around it."""
    (summed, shared), basis, x = dimension_numbers, operands[side], operands[1 - side]
    if shared[0] or len(summed[0]) != 1 or basis.ndim != 2 or not basis.size:
        return None
    basis = np.moveaxis(basis, summed[side][0], 0)
    before = int(basis[0].argmax())
    after = basis.shape[1] - len(basis) - before
    if after < 0 or not np.array_equal(basis, np.eye(len(basis), basis.shape[1], before)):
        return None
    x = jnp.pad(
        jnp.moveaxis(x, summed[1 - side][0], -1), [(0, 0)] * (x.ndim - 1) + [(before, after)]
    )
    return x if side else jnp.moveaxis(x, -1, 0)
