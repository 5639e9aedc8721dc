"""Monte Carlo sweeps of Algorithm 2, and the cost of one step."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxfsn
from benchmarks import by_hand, limit, plain, problems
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


def step():
    problem = problems.correlated_logistic(100 * 1024, 99)
    batches = jax.tree.map(lambda a: a.reshape(100, 1024, *a.shape[1:]), problem.data)
    batches = list(zip(*jax.device_put(batches), strict=True))

    def stepper(optimizer):
        @jax.jit
        def update(params, state, batch):
            def value_fn(p):
                return problem.loss(p, batch)

            updates, state = optimizer.update(
                jax.grad(value_fn)(params), state, params, value_fn=value_fn
            )
            return params + updates, state

        start = jnp.zeros(100), optimizer.init(jnp.zeros(100))
        return lambda: functools.reduce(lambda carry, batch: update(*carry, batch), batches, start)

    names = "stochastic_newton", "filtered_newton", "tracking_newton"
    timings = race({name: stepper(getattr(jaxfsn, name)()) for name in names}, seconds=6)
    base = timings[names[0]].warm
    rows = [
        [f"`{n}`", f"{t.warm * 10:.2f} ms", f"{t.warm / base:.2f}×"] for n, t in timings.items()
    ]
    return table(["optimizer", "one step", "relative"], rows)
