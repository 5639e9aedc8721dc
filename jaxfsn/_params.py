"""Parameters as one flat vector, and the checks on them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._control import is_traced

MAX_DENSE = 4096


def layout(params: Any) -> tuple[int, Any]:
    """The number of parameters, and the dtype of their linear algebra: at least float32."""
    size, dtype = 0, jnp.dtype(jnp.float32)
    for path, leaf in jax.tree.leaves_with_path(params):
        numeric = hasattr(leaf, "dtype") or isinstance(leaf, int | float | complex)
        kind = jnp.result_type(leaf) if numeric else type(leaf).__name__
        if not numeric or not jnp.issubdtype(kind, jnp.floating):
            raise TypeError(
                f"Parameters must be real floating-point arrays, but "
                f"params{jax.tree_util.keystr(path)} is {kind}. Cast it, or leave it out."
            )
        size, dtype = size + np.size(leaf), jnp.promote_types(dtype, kind)
    if size == 0:
        raise ValueError("There are no parameters to optimize.")
    return size, dtype


def ravel(tree: Any, dtype: Any, xp: Any = jnp) -> Array:
    """All leaves in one vector, in the order of `jax.flatten_util.ravel_pytree`."""
    return xp.concatenate([xp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(tree)])


def unraveler(like: Any) -> Callable[[Array], Any]:
    """The inverse of `ravel`, restoring each leaf's shape and dtype."""
    leaves, structure = jax.tree.leaves(like), jax.tree.structure(like)
    specs = [(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]
    ends = np.cumsum([math.prod(shape) for shape, _ in specs]).tolist()

    def unravel(vector: Array) -> Any:
        parts = zip(specs, [0, *ends], ends, strict=False)
        return jax.tree.unflatten(
            structure,
            [
                vector[start:end].reshape(shape).astype(dtype)
                for (shape, dtype), start, end in parts
            ],
        )

    return unravel


def check_dense(size: int, dtype: Any, max_dense: Any) -> None:
    """Refuse a d × d matrix that is over the limit, before it is allocated."""
    if not is_traced(max_dense) and size > max_dense:
        raise ValueError(
            f"{size:,} parameters need dense matrices of "
            f"{size**2 * jnp.dtype(dtype).itemsize / 1e9:.2g} GB each, and the limit is "
            f"max_dense={int(max_dense):,} parameters. Use hessian_free=True (in tracking_newton, "
            "filtered_newton or minimize), whose memory is linear, or raise max_dense."
        )


def check_range(name: str, value: Any, allowed: Callable[[Any], Any], expected: str) -> None:
    """Refuse a scalar setting outside its range, unless it is traced."""
    if np.ndim(value) != 0:
        raise ValueError(
            f"{name} must be a scalar; got shape {np.shape(value)}. Use vmap to sweep."
        )
    if not is_traced(value) and not allowed(float(value)):
        raise ValueError(f"{name} must be {expected}; got {value}.")


def check_scalar_loss(loss: Any) -> None:
    """Refuse a loss (or its abstract value) that is not one real number."""
    shape = getattr(loss, "shape", () if isinstance(loss, float) else None)
    if shape != ():
        got = type(loss).__name__ if shape is None else f"shape {shape}"
        raise ValueError(f"The loss must be a scalar, the mean over the batch's rows; got {got}.")
    if not jnp.issubdtype(jnp.result_type(loss), jnp.floating):
        raise TypeError(f"The loss must be real floating-point; got {jnp.result_type(loss)}.")
