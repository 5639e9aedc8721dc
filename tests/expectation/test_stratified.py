"""Stratified keys: unbiased, never much worse than independent draws, and only a fast path."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax import random

from jaxfsn import minimize_expectation
from jaxfsn._expectation import stratified
from jaxfsn._expectation.stratified import stratified_keys

EYE = np.eye(2)
# Each sampler's arguments after the key. What it returns is reduced to one number.
SAMPLERS = {
    "ball": (2,),
    "bernoulli": (0.3,),
    "beta": (0.7, 2.0),
    "binomial": (30, 0.4),
    "bits": (),
    "categorical": (np.log([0.2, 0.5, 0.3]),),
    "cauchy": (),
    "chisquare": (3.0,),
    "choice": (7,),
    "dirichlet": (np.array([0.5, 2, 1]),),
    "double_sided_maxwell": (0.0, 1.0),
    "exponential": (),
    "f": (4.0, 9.0),
    "gamma": (0.4,),
    "generalized_normal": (1.5,),
    "geometric": (0.2,),
    "gumbel": (),
    "laplace": (),
    "loggamma": (2.5,),
    "logistic": (),
    "lognormal": (),
    "maxwell": (),
    "multinomial": (10, np.array([0.2, 0.5, 0.3])),
    "multivariate_normal": (np.zeros(2), EYE + 0.5),
    "normal": (),
    "orthogonal": (2,),
    "pareto": (3.0,),
    "permutation": (5,),
    "rademacher": (),
    "randint": ((), 0, 11),
    "rayleigh": (1.0,),
    "t": (5.0,),
    "triangular": (0.0, 0.2, 1.0),
    "truncated_normal": (-1.0, 2.0),
    "uniform": (),
    "wald": (2.0,),
    "weibull_min": (1.0, 2.0),
}
NO_SAMPLERS = {"PRNGKey", "clone", "fold_in", "split", "wrap_key_data", "threefry_2x32"}


def groups(draw, size, count, seed=0, is_stratified=True):
    """`draw(key)` for so many independent groups of keys."""

    def of_group(seed):
        keys = stratified_keys(seed, jnp.arange(size), size)
        return jax.vmap(draw)(keys if is_stratified else random.split(seed, size))

    return np.asarray(jax.jit(jax.vmap(of_group))(random.split(random.key(seed), count)), float)


def test_every_sampler_is_tested():
    names = {name for name in dir(random) if not name.startswith(("_", "key")) and name.islower()}
    functions = {name for name in names if type(getattr(random, name)) is type(groups)}
    assert functions - NO_SAMPLERS - set(SAMPLERS) <= {"poisson"}  # which refuses these keys


@pytest.mark.parametrize("name", SAMPLERS)
def test_each_draw_has_the_samplers_law_and_their_mean_is_no_noisier(name, float32):
    def draw(key):
        values = jnp.ravel(getattr(random, name)(key, *SAMPLERS[name])).astype("float32")
        return values @ np.float32([1, 0.37, 0.11, 0.05, 0.02])[: len(values)]

    ours, plain = groups(draw, 16, 8000), groups(draw, 16, 8000, 1, is_stratified=False).ravel()
    # Draws with one number are independent, so each number is tested apart.
    assert min(scipy.stats.ks_2samp(ours[:, k], plain).pvalue for k in (0, 5, 15)) > 1e-4
    ranks = np.searchsorted(np.sort(plain), ours)
    assert ranks.mean(1).var() < 1.1 * ranks.var() / 16


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "uint32", "uint64"])
def test_each_entry_has_one_draw_in_each_stratum_and_every_bit_is_fair(dtype):
    keys = stratified_keys(random.key(3), jnp.arange(64), 64)
    bits = np.asarray(jax.vmap(lambda key: random.bits(key, (500,), dtype))(keys))
    width = 8 * bits.itemsize
    assert (np.sort(bits >> (width - 6), 0) == np.arange(64)[:, None]).all()
    assert max(abs(((bits >> k) & 1).mean() - 0.5) for k in range(width)) < 0.012


@pytest.mark.optimized
@pytest.mark.parametrize("size", [16, 256])
def test_products_of_draws_are_no_noisier_by_over_a_tenth(size):
    def draw(key):
        first, second = random.split(key)
        a, b = random.normal(first, (2, 32))
        c, d = random.normal(second, (32,)), random.normal(random.fold_in(key, 7), (32,))
        return jnp.stack([a * b, jnp.sign(a * b), a * c, a * d, a * b * c])

    means = groups(draw, size, 2000).mean(1)  # each product has a mean of 0 and a variance of 1
    assert (size * (means**2).mean((0, 2)) < 1.1).all()


def test_noise_that_is_a_sum_over_entries_nearly_cancels():
    means = groups(lambda key: random.normal(key, (20,)).sum(), 256, 200).mean(1)
    assert 256 * means.var() / 20 < 0.01


def noisy_bowl(read, params, key):
    return (params - 3 - read(key)) ** 2


READERS = {
    "draws": random.normal,
    "poisson": lambda key: random.poisson(key, 4.0) - 4.0,
    "its data": lambda key: random.normal(random.fold_in(random.key(0), random.key_data(key)[1])),
    "wraps it again": lambda key: random.normal(random.wrap_key_data(random.key_data(key))),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_loss_that_needs_the_callers_keys_gets_them_without_a_word(reader, capsys):
    loss = functools.partial(noisy_bowl, READERS[reader])
    solution = minimize_expectation(loss, 0.0, random.key(0), 1e-3)
    assert solution.converged and (solution.params - 3) ** 2 < 3e-3
    assert (solution.excess < 1e-5) == (reader == "draws") and capsys.readouterr() == ("", "")


@pytest.mark.parametrize("kind", ["legacy", "threefry2x32", "rbg", "unsafe_rbg"])
def test_every_kind_of_key_works_and_is_what_a_reading_loss_gets(kind):
    key = random.PRNGKey(0) if kind == "legacy" else random.key(0, impl=kind)

    def reading(given):
        assert (given.dtype, given.shape) == (key.dtype, key.shape)
        return random.normal(given)

    for read in random.normal, reading:
        solution = minimize_expectation(functools.partial(noisy_bowl, read), 0.0, key, 1e-2)
        assert solution.converged and (solution.params - 3) ** 2 < 3e-2


def test_rbg_keys_serve_each_trial_under_vmap_after_others_have_finished():
    loss = functools.partial(
        noisy_bowl, lambda key: random.normal(key) + 0 * random.key_data(key)[0]
    )
    solve = jax.vmap(lambda key, tolerance: minimize_expectation(loss, 0.0, key, tolerance))
    tolerances = np.array([0.1, 3e-4, 3e-4])
    solutions = solve(random.split(random.key(0, impl="rbg"), 3), tolerances)
    assert solutions.converged.all() and ((solutions.params - 3) ** 2 < 3 * tolerances).all()


def test_it_falls_back_if_jax_no_longer_lets_keys_be_defined(monkeypatch):
    def gone():
        raise ImportError

    monkeypatch.setattr(stratified, "_implementation", gone)
    solution = minimize_expectation(
        functools.partial(noisy_bowl, random.normal), 0.0, random.key(0), 1e-2
    )
    assert solution.converged and (solution.params - 3) ** 2 < 3e-2
