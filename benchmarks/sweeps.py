"""Monte Carlo sweeps of Algorithm 2, and the cost of one step."""

import functools

import jax
import numpy as np

import jaxfsn
from benchmarks import by_hand, limit, plain
from benchmarks.harness import duration, race, speedup, table
from examples import paper


def sweep(x, y, start, indices, optimizer=jaxfsn.filtered_newton):
    def trial(rows):
        batches = jaxfsn.index_batches((x, y), rows)
        return jaxfsn.run(optimizer(), paper.loss, start, batches).params

    return jax.vmap(trial)(indices)


def inputs(size):
    if size == 2:
        data, start, indices = paper.draw_problem()
        return *data, start, indices
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50 * size, size))
    indices = rng.integers(len(x), size=(1000 if size < 64 else 100, 30, 5 * size // 2))
    return x, x @ rng.normal(size=size) + rng.normal(size=len(x)), np.zeros(size), indices


def paper_sweep():
    arrays, rows = inputs(2), []
    on_device = jax.device_put(arrays)
    for optimizer in jaxfsn.filtered_newton, jaxfsn.stochastic_newton:
        filtered = optimizer is jaxfsn.filtered_newton
        ours = jax.jit(functools.partial(sweep, optimizer=optimizer))
        timings = race({
            "`run`": functools.partial(ours, *on_device),
            "JAX by hand": functools.partial(limit.sweep, *on_device, filtered=filtered),
            "C": functools.partial(by_hand.run_trials, *map(np.asarray, arrays), filtered),
        })  # fmt: skip
        for timing in timings.values():
            np.testing.assert_allclose(timing.result, timings["C"].result, atol=1e-8)
        cells = (f"{duration(t.warm)} ({duration(t.first)})" for t in timings.values())
        rows.append([f"`{optimizer.__name__}`", *cells])
    return table(["optimizer", *timings], rows)


def sweeps():
    rows = []
    for size in (2, 4, 8, 16, 64):
        arrays = inputs(size)
        sweepers = {
            "jaxfsn": jax.jit(sweep),
            "jax": jax.jit(plain.jax_sweep),
            "numpy": plain.numpy_sweep,
        }
        timings = race({name: lambda f=f, a=arrays: f(*a) for name, f in sweepers.items()})
        for timing in timings.values():
            np.testing.assert_allclose(timing.result, timings["numpy"].result, atol=1e-8)
        rows.append([size, len(arrays[-1]), *timings.values(), f"{speedup(timings):.1f}×"])
    header = "d", "trials", "jaxfsn", "plain JAX", "batched NumPy", "vs the faster"
    return table(header, rows)
