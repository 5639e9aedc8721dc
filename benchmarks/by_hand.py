"""Calls `by_hand.c`, which it compiles with `cc`."""

import ctypes
import functools
import pathlib
import subprocess
import tempfile

import numpy as np

PLAIN, VECTORIZED = "-O2", "-O3 -march=native -ffast-math"


@functools.cache
def _library(flags):
    source = pathlib.Path(__file__).with_suffix(".c")
    with tempfile.TemporaryDirectory() as folder:
        # Linking with -ffast-math would switch off subnormal numbers for the whole process.
        subprocess.run(["cc", *flags.split(), "-fPIC", "-c", source], cwd=folder, check=True)
        subprocess.run(["cc", "-shared", "by_hand.o", "-lm", "-o", "c.so"], cwd=folder, check=True)
        return ctypes.CDLL(f"{folder}/c.so")


def _pointers(*arrays):
    assert all(array.flags.c_contiguous for array in arrays)
    return [array.ctypes.data_as(ctypes.c_void_p) for array in arrays]


def fit_peaks(start, x, y, flags=PLAIN):
    """The arrays are those of `sweep_models.peak`."""
    params = start.copy()
    _library(flags).fit_peaks(*_pointers(params, x, y), *y.shape)
    return params


def run_trials(x, y, start, indices, filtered):
    """As `plain.numpy_sweep`, for two parameters."""
    path = np.empty((*indices.shape[:2], 2))
    arrays = (np.ascontiguousarray(array, float) for array in (x, y, start))
    pointers = _pointers(path, *arrays, np.ascontiguousarray(indices, np.intc))
    _library(PLAIN).run_trials(*pointers, *indices.shape, int(filtered))
    return path
