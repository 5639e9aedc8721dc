"""The user's loss on numbered draws. A number is used once, and so a draw is fresh."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfsn._core.bounds import Box
from jaxfsn._core.types import Count, LinearMap, Matrix, Scalar, Vector
from jaxfsn._tracing.hessian import dense_hessian
from jaxfsn._tracing.program import Program

T = TypeVar("T")

BATCH = 4  # draws in a step of the filter; fewer make its first steps erratic
_NUMBERS_AT_ONCE = 2**20  # in the largest array of a vmapped block of draws


class Draws(NamedTuple):
    loss: Program  # of flat parameters and one key
    key: Array
    box: Box | None

    def keys(self, first: Count, count: int) -> Array:
        return jax.vmap(jax.random.fold_in, (None, 0))(self.key, first + jnp.arange(count))

    def for_each(self, fn: Callable[[Array], T], inputs: Array, draws_each: int = 1) -> T:
        """`vmap(fn)(inputs)`, as many at a time as keeps memory bounded."""
        most = max(1, _NUMBERS_AT_ONCE // (draws_each * self.loss.contents.largest_array))
        if most >= len(inputs):
            return jax.vmap(fn)(inputs)
        # A remainder would be compiled apart, so the first inputs fill up the last block.
        padded = jnp.concatenate([inputs, inputs[: -len(inputs) % most]])
        results = lax.map(fn, padded, batch_size=most)
        return jax.tree.map(lambda result: result[: len(inputs)], results)

    def mean_over_batches(self, fn: Callable[[Array], Array], first: Count, count: Count) -> Array:
        """The mean of `fn(keys)` over the batches of `count` draws."""
        fn, batches = jax.jit(fn), count // BATCH  # so that it is traced once

        def add(number: Count, total: Array) -> Array:
            return total + fn(self.keys(first + BATCH * number, BATCH))

        nothing = jnp.zeros_like(jax.eval_shape(fn, self.keys(first, BATCH)))
        return lax.fori_loop(0, batches, add, nothing) / batches


def mean_loss(loss: Program, point: Vector, keys: Array) -> Scalar:
    return jnp.mean(jax.vmap(loss, (None, 0))(point, keys)).astype(point.dtype)


class DrawnBatch(NamedTuple):
    """The mean loss of a few draws, as the filter needs it."""

    loss: Program
    keys: Array
    box: Box | None
    point: Vector
    value: Scalar
    slope: Vector

    @classmethod
    def at(cls, point: Vector, draws: Draws, first: Count) -> Self:
        keys = draws.keys(first, BATCH)
        value, slope = jax.value_and_grad(mean_loss, 1)(draws.loss, point, keys)
        return cls(draws.loss, keys, draws.box, point, value, slope)

    @property
    def epsilon(self) -> float:
        return max(self.loss.contents.epsilon, float(jnp.finfo(self.point.dtype).eps))

    def gradient(self) -> Vector:
        return self.slope

    def value_and_gradient(self, point: Vector) -> tuple[Scalar, Vector]:
        return jax.value_and_grad(mean_loss, 1)(self.loss, point, self.keys)

    def hessian(self, point: Vector) -> Matrix:
        return hessian(self.loss, point, self.keys)

    def hessian_map(self, point: Vector) -> LinearMap:
        return hessian_map(self.loss, point, self.keys)


def hessian(loss: Program, point: Vector, keys: Array) -> Matrix:
    return dense_hessian(lambda point: mean_loss(loss, point, keys), point)


def hessian_map(loss: Program, point: Vector, keys: Array) -> LinearMap:
    return jax.linearize(jax.grad(lambda point: mean_loss(loss, point, keys)), point)[1]
