import functools
import os
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.special import expit

import jaxfsn
from benchmarks.problems import Problem

ROOT = pathlib.Path(__file__).parent.parent

OPTIMIZERS = {
    "stochastic": jaxfsn.stochastic_newton,
    "filtered": jaxfsn.filtered_newton,
    "tracking": jaxfsn.tracking_newton,
    "adaptive": jaxfsn.adaptive_newton,
}
VARIANTS = {
    **OPTIMIZERS,
    "robust": functools.partial(jaxfsn.filtered_newton, robust=True),
    "filtered_free": functools.partial(jaxfsn.filtered_newton, hessian_free=True),
    "robust_free": functools.partial(jaxfsn.filtered_newton, robust=True, hessian_free=True),
    "tracking_free": functools.partial(jaxfsn.tracking_newton, hessian_free=True),
    "adaptive_free": functools.partial(jaxfsn.adaptive_newton, hessian_free=True),
}


def slow(case):
    """One case of a test that runs for longer than it compiles."""
    return pytest.param(case, marks=pytest.mark.optimized)


def synthetic(family, rows=2000, size=3, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, size - 1))])
    eta = x @ (np.resize([0.5, -1, 0.8], size) / np.sqrt(size))
    y = {
        "gaussian": eta + rng.normal(size=rows),
        "binomial": rng.random(rows) < expit(eta),
        "poisson": rng.poisson(np.exp(eta)),
    }[family]
    return Problem(family, x, y.astype(float))


def boxed_regression(seed, size, rows=200):
    """Correlated columns, bounds that are finite, infinite or equal, and the exact bounded fit."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, size)) + 2 * rng.normal(size=(rows, 1))
    y = x @ rng.normal(size=size) + rng.normal(size=rows)
    lower = np.where(rng.random(size) < 0.7, -rng.random(size), -np.inf)
    upper = np.where(rng.random(size) < 0.7, rng.random(size), np.inf)
    lower[0] = upper[0] = 0.3
    rest = scipy.optimize.lsq_linear(x[:, 1:], y - 0.3 * x[:, 0], (lower[1:], upper[1:]), "bvls")
    return (x, y), (lower, upper), np.append(0.3, rest.x)


def stubborn_bowl(params, key):
    """Its noise is a product of draws, which stratifying leaves as it is."""
    return jnp.sum((params - 3 - jax.random.normal(key, (2, *jnp.shape(params))).prod(0)) ** 2) / 2


def split(data, size):
    """Consecutive batches, stacked."""
    return jax.tree.map(lambda a: a[: len(a) // size * size].reshape(-1, size, *a.shape[1:]), data)


def step(optimizer, value_fn, params, state=None, **extra):
    state = optimizer.init(params) if state is None else state
    return optimizer.update(jax.grad(value_fn)(params), state, params, value_fn=value_fn, **extra)


def memory_of(lowered):
    """What the program takes as users compile it, with none of XLA's passes left out."""
    return lowered.compile({"xla_disable_hlo_passes": ""}).memory_analysis()


def random_covariance(rng, size):
    root = rng.normal(size=(size, 2 * size))
    return root @ root.T / (2 * size)


def python(*args, timeout=240):
    """What a new Python process prints."""
    env = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, *map(str, args)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout
