"""What a GLM asks of its design matrix X, and the dense kind for JAX."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxfsn._core.compiling import precise
from jaxfsn._core.types import PerRow, Vector
from jaxfsn._linalg.dense import Dense

_MAX_PAIRED = 16  # columns; the products of all their pairs must stay in cache


class Design(Protocol):
    def times(self, coefficients: Array) -> PerRow:
        """Xβ."""

    def transposed_times(self, r: PerRow) -> Vector:
        """Xᵀr."""

    def gram(self, weights: PerRow, rough: bool = False) -> Any:
        """XᵀWX as an operator; to six digits if `rough`."""


class DenseDesign(NamedTuple):
    x: Array

    @classmethod
    def centred(cls, x: Array, centre: Vector, intercept: bool) -> "DenseDesign":
        x = x.astype(centre.dtype) - centre
        return cls(jnp.pad(x, ((0, 0), (int(intercept), 0)), constant_values=1))

    def times(self, coefficients: Array) -> PerRow:
        return self.x @ coefficients

    def transposed_times(self, r: PerRow) -> Vector:
        return (r.T @ self.x).T

    def gram(self, weights: PerRow, rough: bool = False) -> Dense:
        dtype = jnp.float32 if rough else self.x.dtype
        return Dense(_gram(self.x.astype(dtype), weights.astype(dtype)).astype(self.x.dtype))


@jax.custom_jvp
def _gram(x: Array, weights: Array) -> Array:
    return _batchable_gram(x, weights)


@_gram.defjvp
@precise()
def _gram_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """A rule for vmap has no reverse mode of its own."""
    return jax.jvp(_plain_gram, primals, tangents)


@custom_vmap
def _batchable_gram(x: Array, weights: Array) -> Array:
    return _plain_gram(x, weights)


@_batchable_gram.def_vmap
@precise()
def _gram_of_trials(trials: int, batched: Any, x: Array, weights: Array) -> tuple[Array, bool]:
    if batched[0] or x.shape[-1] > _MAX_PAIRED:
        return _plain_gram(x, weights), True
    # Trials that share x, as in a bootstrap, need one large product and no copy of x each.
    pairs = (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)
    return (weights @ pairs).reshape(*weights.shape[:-1], x.shape[1], -1), True


def _plain_gram(x: Array, weights: Array) -> Array:
    return jnp.einsum("...ni,...nj->...ij", x * weights[..., None], x)
