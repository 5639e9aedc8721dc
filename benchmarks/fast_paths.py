"""What each fast path in `jaxfsn/_tracing/` gains over plain JAX."""

import itertools
from unittest import mock

import jax
import numpy as np

import jaxfsn
from benchmarks import problems, sweeps
from benchmarks.harness import duration, race, table
from jaxfsn._tracing import fallback

_switched_off = mock.patch.object(fallback, "can_read_jaxprs", lambda: False)


def _new_penalty():
    problem, penalties = problems.correlated_logistic(1000, 5), itertools.count(1.0)

    def fit():
        penalty = next(penalties) / 100
        return jaxfsn.minimize(
            lambda p, rows: problem.loss(p, rows) + penalty * p @ p, np.zeros(6), problem.data
        )

    return fit


def _sweep(size):
    inputs, sweep = sweeps.inputs(size), jax.jit(lambda *inputs: sweeps.sweep(*inputs))
    return lambda: sweep(*inputs)


def fast_paths():
    cases = {
        "lifted constants: a fit with a new penalty": _new_penalty,
        "entry by entry: a sweep, d = 2": lambda: _sweep(2),
    }
    rows = []
    for name, make in cases.items():
        timings = race({"fast": make(), "plain": _switched_off(make())})
        fast, plain = (timing.warm for timing in timings.values())
        rows.append([name, duration(fast), duration(plain), f"{plain / fast:.1f}×"])
    return table(["fast path and case", "with it", "without", "gain"], rows)
