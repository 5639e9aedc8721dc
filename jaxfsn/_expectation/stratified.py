"""Keys whose draws form a Latin hypercube, with no change to the code that uses them.

A key holds a seed, the number of its draw, and how many draws share that seed. Each random entry
splits [0, 1) into that many strata, and deals them out to the draws in an order of its own. One
draw alone is therefore uniform, and nothing is biased. Together they cancel the part of the noise
that is a sum over entries, and leave the rest nearly as it is with independent draws: at most
n/(n − 1) times as large (Owen, 1997).
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfsn._core.compiling import lenient
from jaxfsn._core.types import Count
from jaxfsn._linalg.probes import mixed_bits

_SHUFFLES = 4  # with fewer, entries share patterns, and the products of draws get noisier
_GOLDEN = np.uint32(0x9E3779B9)  # steps through all 32-bit words, far apart


def stratified_keys(seed: Array, numbers: Array, size: Count) -> Array:
    """Keys for these `numbers` among `size` draws, a power of two. `seed` is a threefry key."""
    words = [*jax.random.key_data(seed), numbers, size]
    data = jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(w, jnp.uint32) for w in words)), -1)
    return jax.random.wrap_key_data(data, impl=_implementation())


def seed_of_group(words: Array, number: Count) -> Array:
    """A threefry key for each number, from any key's words. `fold_in` would be five kernels."""
    first, second = words[0], words[1]
    for word in (*words[2:], number.astype(jnp.uint32)):
        first ^= mixed_bits(second + word * _GOLDEN)
        second ^= mixed_bits(first + _GOLDEN)
    return threefry_key(jnp.where(np.array([True, False]), first, second))


def stratified_key_type() -> jax.ShapeDtypeStruct:
    wrap = functools.partial(jax.random.wrap_key_data, impl=_implementation())
    return jax.eval_shape(wrap, jax.ShapeDtypeStruct((4,), jnp.uint32))


def threefry_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@functools.cache
def _implementation() -> Any:
    from jaxfsn._tracing import blocks

    return blocks.define_kind_of_key(
        key_shape=(4,),
        seed=_seed,
        split=_split,
        random_bits=_random_bits,
        fold_in=_fold_in,
        name="jaxfsn_stratified",
        tag="strata",
    )


def _seed(seed: Array) -> Array:
    """A draw that stands alone, in one stratum."""
    words = jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
    return jnp.concatenate([words, np.array([0, 1], np.uint32)])


def _with_seeds(data: Array, seeds: Array) -> Array:
    place = jnp.broadcast_to(data[2:], (*seeds.shape, 2))
    return jnp.concatenate([jax.random.key_data(seeds), place], -1)


def _split(data: Array, shape: tuple[int, ...]) -> Array:
    return _with_seeds(data, jax.random.split(threefry_key(data[:2]), shape))


def _fold_in(data: Array, message: Any) -> Array:
    return _with_seeds(data, jax.random.fold_in(threefry_key(data[:2]), message))


@lenient()
def _random_bits(data: Array, bit_width: int, shape: tuple[int, ...]) -> Array:
    """The high bits name the stratum, and the others a random place within it."""
    first_seed, second_seed, number, size = data
    entries = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    entry_seeds = mixed_bits(mixed_bits(entries * _GOLDEN + first_seed) ^ second_seed)
    stratum_bits = lax.population_count(size - 1)
    strata, entry_seeds = _shuffled(number, stratum_bits, entry_seeds)

    places = mixed_bits(entry_seeds + mixed_bits(number + second_seed))
    bits = (strata << (32 - stratum_bits)) | (places >> stratum_bits)
    if bit_width == 64:
        return (bits.astype(jnp.uint64) << 32) | mixed_bits(places + first_seed).astype(jnp.uint64)
    return (bits >> (32 - bit_width)).astype(f"uint{bit_width}")


def _shuffled(number: Array, bits: Array, seeds: Array) -> tuple[Array, Array]:
    """Where each seed's permutation of the numbers of so many bits takes `number`; new seeds."""
    mask, half = (np.uint32(1) << bits) - 1, (bits + 1) >> 1

    def shuffle(_: Count, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        numbers, seeds = carry
        # Each of these can be undone: an odd factor, an offset, and high bits added to low ones.
        numbers = (numbers * ((seeds >> 16) | 1) + seeds) & mask
        return numbers ^ (numbers >> half), mixed_bits(seeds + _GOLDEN)

    # Written out, XLA would compile the hashes again for each use of the random numbers.
    return lax.fori_loop(0, _SHUFFLES, shuffle, (jnp.broadcast_to(number, seeds.shape), seeds))
