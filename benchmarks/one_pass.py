"""How close one pass over raw data gets, against tuned first-order optimizers."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxfsn
from benchmarks import IMAGES, problems
from benchmarks.harness import number, table

RATES = np.logspace(-9, 5, 15)
FIRST_ORDER = {"Adam": optax.adam, "SGD": lambda rate: optax.sgd(rate, momentum=0.9)}


def _paths(optimizer, problem, batch_size=256, shuffles=5):
    @jax.jit
    def path(key, data):
        batches = jaxfsn.draw_batches(key, data, batch_size, replace=False)
        return jaxfsn.run(optimizer, problem.loss, jnp.zeros(data[0].shape[1]), batches).params

    data = jax.device_put(problem.data)
    return np.array([path(jax.random.key(shuffle), data) for shuffle in range(shuffles)])


def _tuned_path(factory, problem):
    """The path at the best rate: the best of 15 decades, then of its neighbours at ×3 and ÷3."""

    @jax.jit
    def path(rate, data):
        batches = jaxfsn.draw_batches(jax.random.key(0), data, 256, replace=False)
        optimizer = factory(optax.cosine_decay_schedule(rate, batches.steps))
        return jaxfsn.run(optimizer, problem.loss, jnp.zeros(data[0].shape[1]), batches).params

    data = jax.device_put(problem.data)

    def best(rates):
        return min(rates, key=lambda rate: problem.excess(path(rate, data)[-1]))

    return np.array([path(best(best(RATES) * np.array([1 / 3, 1, 3])), data)])


def comparison():
    figure, axes = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
    rows = []
    for name, ax in zip(problems.NAMES, axes.flat, strict=True):
        raw = problems.load(name)
        runs = {
            "adaptive": (raw, _paths(jaxfsn.adaptive_newton(), raw)),
            "tracking": (raw, _paths(jaxfsn.tracking_newton(), raw)),
            "robust": (raw, _paths(jaxfsn.filtered_newton(robust=True), raw)),
        }
        for columns, problem in {"raw": raw, "standardized": raw.standardized()}.items():
            for method, factory in FIRST_ORDER.items():
                runs[f"{method}, {columns}"] = problem, _tuned_path(factory, problem)
        finals = [[p.excess(path[-1]) for path in paths] for p, paths in runs.values()]
        cells = [number(np.median(f)) + f" ({number(max(f))})" * (len(f) > 1) for f in finals]
        rows.append([name, number(raw.excess(0 * raw.optimum)), *cells])
        for label, (problem, paths) in runs.items():
            steps = np.unique(np.geomspace(1, paths.shape[1], 16).round().astype(int))
            excess = [[min(problem.excess(path[t - 1]), 1e9) for t in steps] for path in paths]
            jaxfsn.plot.convergence(excess, band="range", steps=steps, ax=ax, label=label)
        ax.set(xscale="log", yscale="log", title=name, ylabel="inefficiency", ylim=(1e-4, 1e6))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.savefig(IMAGES / "one_pass.png", dpi=85)
    return table(["problem", "start", *runs], rows)
