"""`minimize_expectation` beside tuned Adam, on a NumPyro guide with 128 parameters."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpyro.infer.autoguide import AutoNormal

import jaxfsn
from benchmarks.harness import duration, table, timed
from examples import numpyro_guides as example

STEPS, DRAWS, TOLERANCE = 40_000, 4, 0.05


def numpyro_guides(seeds=5):
    guide = AutoNormal(example.seizures)
    loss_fn, start, _ = example.negative_elbo(example.seizures, guide, example.seizure_data())

    def mean_loss(params, keys):
        return jnp.mean(jax.vmap(loss_fn, (None, 0))(params, keys))

    @jax.jit
    def adam(rate, key):
        optimizer = optax.adam(optax.cosine_decay_schedule(rate, STEPS))
        keys = jax.random.split(key, (STEPS, DRAWS))
        return jaxfsn.run(optimizer, mean_loss, start, keys, keep="last").params

    @jax.jit
    def elbo(params):
        keys = jax.random.split(jax.random.key(10**6), (200, 1000))
        return -jax.lax.map(functools.partial(mean_loss, params), keys).mean()

    def ours(key):
        return jaxfsn.minimize_expectation(loss_fn, start, key, TOLERANCE).params

    def row(name, fit):
        seconds, params = zip(*(timed(functools.partial(fit, key)) for key in keys), strict=True)
        elbos = [elbo(each) for each in params]
        quality = f"{np.median(elbos):.3f} ({min(elbos):.3f})"
        return [name, quality, duration(seconds[0]), duration(np.median(seconds[1:]))]

    keys = list(jax.random.split(jax.random.key(0), seeds))
    best = max(
        (0.001, 0.003, 0.01, 0.03, 0.1),
        key=lambda rate: np.nan_to_num(elbo(adam(rate, keys[0])), nan=-np.inf),
    )
    adam.clear_cache()
    rows = [
        row(f"Adam at {best}", functools.partial(adam, best)),
        row("`minimize_expectation`", ours),
    ]
    return table(["method", "ELBO", "first call", "warm"], rows)
