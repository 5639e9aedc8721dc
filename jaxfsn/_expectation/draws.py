"""The one compiled function: the mean value and gradient of the user's loss over a sample.

Draws are numbered, and each sample has numbers of its own. A new sample is therefore fresh, and an
old one can be had again, at another point.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxfsn._core.backend import constant, to_host
from jaxfsn._core.compiling import compiled_partial, precise
from jaxfsn._core.types import Count, Flag, Scalar, Vector
from jaxfsn._expectation.stratified import seed_of_group, stratified_key_type, stratified_keys
from jaxfsn._tracing.contents import Contents
from jaxfsn._tracing.program import Program

_BLOCK = 8  # draws under one vmap; more run no faster on a CPU
_NUMBERS_AT_ONCE = 2**21  # in the largest array of a block


class Sample(NamedTuple):
    """The draws numbered from `first`."""

    first: Count
    size: Count  # a power of two from 16, or 0
    group: Count  # so many in a row are stratified together, and are a sample by themselves

    @classmethod
    def whole(cls, first: Count, size: Count) -> Self:
        return cls(first, size, size)

    def only_if(self, needed: Flag) -> "Sample":
        return self._replace(size=self.size * needed)


class Mean(NamedTuple):
    """What a sample gives at one point."""

    value: Scalar
    gradient: Vector
    variance: Scalar  # of one draw's gradient, summed over the parameters in the given units
    largest_part: Scalar  # of that variance, from any one block of draws


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sampler:
    """The user's loss and key."""

    loss: Program
    key: Array
    is_stratified: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, loss_fn: Callable[[Vector, Array], Scalar], like: Vector, key: Array) -> "Sampler":
        """With stratified keys if the loss takes them, and otherwise with keys like `key`."""

        def prepared(stratified: bool) -> "Sampler":
            with precise():
                point = jax.ShapeDtypeStruct(like.shape, like.dtype)
                loss = Program.of(loss_fn, point, stratified_key_type() if stratified else key)
            if stratified and _may_read_keys(loss.contents):
                raise TypeError("The loss needs the caller's own kind of key.")
            sampler = cls(loss.with_fixed_floats(), key, stratified)
            # An empty sample brings out any error now, while there is a way back.
            zeros = np.zeros(like.shape, like.dtype)
            constant(sampler).compiled()(zeros, zeros, *np.zeros(len(Sample._fields), np.int32))
            return sampler

        with contextlib.suppress(Exception):  # if the fault is the loss's own, it is raised below
            return prepared(stratified=True)
        return prepared(stratified=False)

    def compiled(self) -> Callable[..., Mean]:
        return compiled_partial(_mean, dataclasses.replace(self, loss=self.loss.as_written()))

    def keys(self, sample: Sample, start: Count, count: int) -> Array:
        return (_stratified_keys if self.is_stratified else _own_keys)(
            self.key, sample, start, count
        )

    @property
    def block(self) -> int:
        """How many draws go under one vmap."""
        if self.loss.contents.calls_back:
            return 1
        most = max(1, _NUMBERS_AT_ONCE // self.loss.contents.largest_array)
        return min(_BLOCK, 2 ** (most.bit_length() - 1))

    def block_loss(self, point: Vector, sample: Sample, number: Count) -> Scalar:
        """The mean over one block of a sample."""
        keys = self.keys(sample, number * self.block, self.block)
        if self.block == 1:
            return self.loss(point, keys[0]).astype(point.dtype)
        return jax.vmap(self.loss, (None, 0))(point, keys).astype(point.dtype).mean()

    def mean_loss(self, point: Vector, first: Count, size: int) -> Scalar:
        """Over a sample of a fixed size, so that it has derivatives in reverse mode."""
        of_block = functools.partial(self.block_loss, point, Sample.whole(first, jnp.int32(size)))
        return lax.map(
            jax.checkpoint(of_block), jnp.arange(size // self.block, dtype="int32")
        ).mean()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Draws:
    """The user's loss, ready to be evaluated on samples."""

    compiled: Callable[..., Mean]
    epsilon: float  # the relative rounding error of its value
    is_hosted: bool  # whether Python drives the search, in NumPy

    def mean(self, point: Vector, sample: Sample, units: Vector | None = None) -> Mean:
        """`units` are those of the parameters, for `Mean.variance` alone."""
        found = self.compiled(point, point if units is None else units, *sample)
        return to_host(found) if self.is_hosted else found


def _may_read_keys(contents: Contents) -> bool:
    return "random_unwrap" in contents.operations or _calls_python(contents)


def _calls_python(contents: Contents) -> bool:
    return any("callback" in name or "print" in name for name in contents.operations)


def _mean(sampler: Sampler, point: Vector, units: Vector, *numbers: Count) -> Mean:
    # Under vmap the other generators draw for all trials from the first one's key, so a trial
    # could not have its sample again.
    can_vmap = sampler.is_stratified or "threefry" in str(jax.random.key_impl(sampler.key))
    mean = _mean_over_blocks if can_vmap else sequential_vmap(_mean_over_blocks)
    return mean(sampler, point, units, Sample(*numbers))


def _own_keys(key: Array, sample: Sample, start: Count, count: int) -> Array:
    numbers = sample.first + start + jnp.arange(count, dtype=jnp.int32)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)


def _stratified_keys(key: Array, sample: Sample, start: Count, count: int) -> Array:
    place = start & (sample.group - 1)
    seed = seed_of_group(jax.random.key_data(key), sample.first + start - place)
    return stratified_keys(seed, place + jnp.arange(count, dtype=jnp.int32), sample.group)


@precise()
def _mean_over_blocks(sampler: Sampler, point: Vector, units: Vector, sample: Sample) -> Mean:
    blocks = sample.size // sampler.block
    weight = sampler.block / (blocks - 1).astype(point.dtype)

    def add_block(number: Count, mean: Mean) -> Mean:
        value, gradient = jax.value_and_grad(sampler.block_loss)(point, sample, number)
        # Welford's running means keep their digits in float32, where long sums would not.
        share = 1 / (number + 1).astype(point.dtype)
        deviation = gradient - mean.gradient
        scaled = jnp.where(units > 0, units * deviation, 0)
        part = jnp.where(number > 0, (1 - share) * jnp.sum(scaled**2), 0) * weight
        return Mean(
            value=mean.value + share * (value - mean.value),
            gradient=mean.gradient + share * deviation,
            variance=mean.variance + part,
            largest_part=jnp.maximum(mean.largest_part, part),
        )

    zero = jnp.zeros((), point.dtype)
    nothing = Mean(zero, jnp.zeros_like(point), zero, zero)
    return lax.fori_loop(jnp.int32(0), blocks, add_block, nothing)
