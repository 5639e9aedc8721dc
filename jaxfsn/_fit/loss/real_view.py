"""Parameters as real arrays alone, for a pytree that also holds complex ones or functions."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfsn._core.types import Params, PyTree


def _is_complex(leaf: PyTree) -> bool:
    return isinstance(leaf, complex) or (hasattr(leaf, "dtype") and jnp.iscomplexobj(leaf))


def real_view(params: Params) -> tuple[Params, Callable[[Params], Params]]:
    """The real parameters, and the map back. A complex array becomes its two parts, stacked."""
    leaves, structure = jax.tree.flatten(params)
    if not any(callable(leaf) or _is_complex(leaf) for leaf in leaves):
        return params, lambda real: real

    def to_real(leaf: PyTree) -> PyTree:
        if _is_complex(leaf):
            return jnp.stack([jnp.real(leaf), jnp.imag(leaf)])
        return None if callable(leaf) else leaf

    def from_real(like: PyTree, real: PyTree) -> PyTree:
        if _is_complex(like):
            return lax.complex(real[0], real[1])
        return like if callable(like) else real

    def restore(real: Params) -> Params:
        return jax.tree.unflatten(structure, map(from_real, leaves, real.values()))

    # Keys that sort in the leaves' order, and still name a leaf in an error.
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(params)]
    return dict(zip(enumerate(paths), map(to_real, leaves), strict=True)), restore


def entries_of(params: Params) -> Iterator[tuple[str, float]]:
    """The name and value of each real parameter, in the order of a covariance."""
    for path, leaf in jax.tree.leaves_with_path(params):
        if callable(leaf):
            continue
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or not isinstance(path[0], jax.tree_util.DictKey | jax.tree_util.GetAttrKey):
            name = f"params{jax.tree_util.keystr(path)}"
        array = np.asarray(leaf)
        parts = {".real": array.real, ".imag": array.imag} if _is_complex(leaf) else {"": array}
        for suffix, part in parts.items():
            for index, value in np.ndenumerate(part):
                yield f"{name}{list(index) or ''}{suffix}", float(value)
