"""Monte Carlo sweeps of Algorithm 2, and the cost of one step."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfsn
from benchmarks import plain, problems
from benchmarks.harness import race, speedup, table
from examples import paper


@jax.jit
def _sweep(x, y, start, indices):
    def trial(rows):
        batches = jaxfsn.index_batches((x, y), rows)
        return jaxfsn.run(jaxfsn.filtered_newton(), paper.loss, start, batches).params

    return jax.vmap(trial)(indices)


def _inputs(size):
    if size == 2:
        data, start, indices = paper.draw_problem()
        return *data, start, indices
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50 * size, size))
    indices = rng.integers(len(x), size=(1000 if size < 64 else 100, 30, 5 * size // 2))
    return x, x @ rng.normal(size=size) + rng.normal(size=len(x)), np.zeros(size), indices


def sweeps():
    rows = []
    for size in (2, 4, 8, 16, 64):
        inputs = _inputs(size)
        sweepers = {"jaxfsn": _sweep, "jax": jax.jit(plain.jax_sweep), "numpy": plain.numpy_sweep}
        timings = race({name: lambda f=f, a=inputs: f(*a) for name, f in sweepers.items()})
        for timing in timings.values():
            np.testing.assert_allclose(timing.result, timings["numpy"].result, atol=1e-8)
        ratios = timings["jax"].warm / timings["jaxfsn"].warm, speedup(timings)
        rows.append([size, len(inputs[-1]), *timings.values(), *(f"{r:.1f}×" for r in ratios)])
    header = "d", "trials", "jaxfsn", "plain JAX", "batched NumPy", "vs plain JAX", "vs the faster"
    return table(header, rows)


def step():
    problem = problems.correlated_logistic(1024, 99)
    batch, params = jax.device_put(problem.standardized().data), jnp.zeros(100)

    def stepper(optimizer):
        @jax.jit
        def update(state, params, batch):
            def value_fn(p):
                return problem.loss(p, batch)

            return optimizer.update(jax.grad(value_fn)(params), state, params, value_fn=value_fn)

        _, state = update(optimizer.init(params), params, batch)
        return lambda: [jax.block_until_ready(update(state, params, batch)) for _ in range(100)][-1]

    names = "stochastic_newton", "filtered_newton", "tracking_newton"
    timings = race({name: stepper(getattr(jaxfsn, name)()) for name in names}, seconds=6)
    base = timings[names[0]].warm
    rows = [
        [f"`{n}`", f"{t.warm * 10:.2f} ms", f"{t.warm / base:.2f}×"] for n, t in timings.items()
    ]
    return table(["optimizer", "one step", "relative"], rows)
