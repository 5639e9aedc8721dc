"""Checks on arguments, with messages that name the cause."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxfsn._core.backend import is_traced
from jaxfsn._core.types import PyTree

MAX_DENSE = 4096  # parameters: 134 MB for each matrix in float64, and about a second to factor
REF_UNDER_JIT = (
    "Under jit, vmap or grad, loss_fn cannot close over a jax.Ref. Read it first, as in "
    "value = ref[...], and close over that."
)


def check_dense(size: int, dtype: DTypeLike, max_dense: int) -> None:
    """Refuse a d × d matrix that is over the limit, before it is allocated."""
    if not is_traced(max_dense) and size > max_dense:
        raise ValueError(
            f"{size:,} parameters need dense matrices of "
            f"{size**2 * jnp.dtype(dtype).itemsize / 1e9:.2g} GB each, and the limit is "
            f"max_dense={int(max_dense):,} parameters. Use hessian_free=True (in adaptive_newton, "
            "tracking_newton, filtered_newton or minimize), whose memory is linear, or raise "
            "max_dense."
        )


def check_range(name: str, value: Any, allowed: Callable[[float], bool], expected: str) -> None:
    """Refuse a scalar setting outside its range, unless it is traced."""
    if value is None or isinstance(value, str):
        raise TypeError(f"{name} must be a number that is {expected}; got {value!r}.")
    if np.ndim(value) != 0:
        raise ValueError(
            f"{name} must be a scalar; got shape {np.shape(value)}. Use vmap to sweep."
        )
    if not is_traced(value) and not allowed(float(value)):
        raise ValueError(f"{name} must be {expected}; got {value}.")


def split_aux(result: PyTree, has_aux: bool) -> tuple[Array, PyTree]:
    """What a loss function returned, as the loss and its aux, if any."""
    if has_aux != (isinstance(result, tuple | list) and len(result) == 2):
        raise ValueError("The loss must be a scalar, or with has_aux=True a pair (loss, aux).")
    return result if has_aux else (result, None)


def check_scalar_loss(loss: Any) -> None:
    """Refuse a loss (or its abstract value) that is not one real number."""
    shape = getattr(loss, "shape", () if isinstance(loss, float) else None)
    if shape != ():
        got = type(loss).__name__ if shape is None else f"shape {shape}"
        raise ValueError(f"The loss must be a scalar, the mean over the batch's rows; got {got}.")
    if not jnp.issubdtype(jnp.result_type(loss), jnp.floating):
        raise TypeError(f"The loss must be real floating-point; got {jnp.result_type(loss)}.")
