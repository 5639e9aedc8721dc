"""Compilation, memory and growth. Each measurement has a new process to itself."""

import functools
import json
import pathlib
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import statsmodels.api as sm

import jaxfsn
from benchmarks import problems
from benchmarks.harness import duration, peak, table, timed


def _in_new_process(fn, *args):
    command = [sys.executable, "-m", __name__, fn.__name__, json.dumps(args)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def _logistic(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, columns))
    return x, 1.0 * (x.sum(1) / columns**0.5 + rng.logistic(size=rows) > 0)


def _first_fit(name, solver):
    problem = problems.load(name)
    x, family = problem.frame, problem.family

    def statsmodels():
        dummies = sm.add_constant(pd.get_dummies(x, drop_first=True).astype(float))
        return sm.GLM(problem.y, dummies, getattr(sm.families, family.title())()).fit().bse

    return timed(
        statsmodels if solver == "statsmodels" else lambda: jaxfsn.glm.fit(x, problem.y, family)
    )[0]


def first_calls():
    rows = []
    for name in "default", "randhie":
        runs = [
            [_in_new_process(_first_fit, name, s) for s in ("jaxfsn", "statsmodels")]
            for _ in range(3)
        ]
        ours, theirs = np.median(runs, 0)
        rows.append([name, duration(ours), duration(theirs), f"{theirs / ours:.1f}×"])
    return table(["problem", "`glm.fit`", "statsmodels", "speed-up"], rows)


def _heap(process):
    """Resident memory that is not a mapped file's."""
    memory = process.memory_info()
    return memory.rss - getattr(memory, "shared", 0)


def _measured(call, gauge=_heap):
    outcomes = []
    top = peak(lambda: outcomes.append(timed(call)), gauge)[1]
    return [duration(outcomes[0][0]), f"{top / 1e6:.0f} MB", outcomes[0][1]]


def _mapped_fit(folder):
    x, y = (np.load(pathlib.Path(folder) / f"{name}.npy", mmap_mode="r") for name in "xy")
    return _measured(lambda: jaxfsn.glm.fit(x, y, "binomial").status.name)


def _million_parameters(method):
    size, rng = 10**6, np.random.default_rng(0)
    levels = rng.integers(size, size=(25_600 if method != "minimize" else size, 5))
    data = levels, 1.0 * (np.sin(levels).sum(1) + rng.logistic(size=len(levels)) > 0)

    def loss(params, batch):
        eta = params[batch[0]].sum(-1)
        return jnp.mean(jax.nn.softplus(eta) - batch[1] * eta) + params @ params / size

    def call():
        if method == "minimize":
            return jaxfsn.minimize(loss, jnp.zeros(size), data).status.name
        batches = jaxfsn.draw_batches(jax.random.key(0), data, 1024, replace=False)
        optimizer = getattr(jaxfsn, method)(hessian_free=True)
        params = jaxfsn.run(optimizer, loss, jnp.zeros(size), batches, keep="last").params
        return f"{batches.steps} steps, loss {np.log(2):.3f} to {loss(params, data):.3f}"

    return _measured(call, lambda process: process.memory_info().rss)


def memory():
    with tempfile.TemporaryDirectory() as folder:
        x, y = (
            np.lib.format.open_memmap(f"{folder}/{name}.npy", "w+", float, shape)
            for name, shape in {"x": (20_000_000, 10), "y": (20_000_000,)}.items()
        )
        for part in range(20):
            rows = slice(part * 10**6, (part + 1) * 10**6)
            x[rows], y[rows] = _logistic(10**6, 10, part)
        del x, y
        rows = [
            [
                "`glm.fit`, 20,000,000 × 10 in a 1.8 GB memory map",
                *_in_new_process(_mapped_fit, folder),
            ]
        ]
    for method in ("tracking_newton", "filtered_newton", "minimize"):
        rows.append([f"`{method}`, d = 1,000,000", *_in_new_process(_million_parameters, method)])
    return table(
        ["work", "time, compilation included", "peak memory of the process", "outcome"], rows
    )


def crossover():
    rows = []
    for size in (100, 300, 1000):
        cells = []
        for correlation in (0.5, 0.99):
            problem = problems.correlated_logistic(20_000, size - 1, correlation=correlation)
            for free in (False, True):
                call = functools.partial(
                    jaxfsn.minimize, problem.loss, np.zeros(size), problem.data, hessian_free=free
                )
                assert call().converged
                seconds, solution = timed(call)
                cells.append(f"{duration(seconds)} ({solution.passes})")
        rows.append([f"{size:,}", *cells])
    forms = [f"{form}, {r}" for r in (0.5, 0.99) for form in ("dense", "Hessian-free")]
    return table(["d", *forms], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
