"""`minimize` with thousands of parameters, beside scikit-learn."""

import contextlib
import functools
import time
import warnings
from unittest import mock

import jax
import numpy as np
import scipy.sparse
from sklearn import linear_model
from sklearn.linear_model._linear_loss import LinearModelLoss

import jaxfsn
from benchmarks import large, networks
from benchmarks.harness import duration, table, timed

GAPS = 5e-4, 1e-6  # of the mean loss above ours
PATIENCE = 4  # a solver is cut off at this many times our first call


class _FinishedError(Exception):
    pass


def _times_to_gaps(solver, x, y, best, limit, **settings):
    """When the solver first meets each gap. Watching its own evaluations costs nothing."""
    reached, start = [], time.perf_counter()

    def watched(method):
        def call(*args, **keywords):
            result = method(*args, **keywords)
            value, spent = (
                result[0] if isinstance(result, tuple) else result,
                time.perf_counter() - start,
            )
            reached.extend([spent] * (sum(value <= best + gap for gap in GAPS) - len(reached)))
            if len(reached) == len(GAPS) or spent > limit:
                raise _FinishedError
            return result

        return call

    methods = {name: watched(getattr(LinearModelLoss, name)) for name in ("loss", "loss_gradient")}
    with mock.patch.multiple(LinearModelLoss, **methods), contextlib.suppress(_FinishedError):
        linear_model.LogisticRegression(solver=solver, tol=0, max_iter=10**5, **settings).fit(x, y)
    return reached + [np.inf] * (len(GAPS) - len(reached))


def _row(name, loss, start, data, x, **settings):
    call = functools.partial(jaxfsn.minimize, loss, start, data)
    jax.clear_caches()
    (first, _), (warm, solution) = timed(call), timed(call)
    assert solution.converged
    best, limit = float(solution.value), PATIENCE * first
    peers = {"newton-cg": _times_to_gaps("newton-cg", x, data[1], best, limit, **settings)}
    peers["lbfgs"] = _times_to_gaps(
        "lbfgs", x, data[1], best, min(limit, *peers["newton-cg"][1:]), **settings
    )
    cells = []
    for k in range(len(GAPS)):
        seconds, solver = min((times[k], solver) for solver, times in peers.items())
        cells.append(
            f"{duration(seconds)} ({solver})" if seconds < np.inf else f"> {duration(limit)}"
        )
    ratios = min(seconds, limit) / np.array([first, warm])
    ours = f"{duration(warm)} ({duration(first)}; {solution.passes})"
    return [
        name,
        f"{best:.6f}",
        ours,
        *cells,
        *(f"{'> ' * (seconds > limit)}{r:.1f}×" for r in ratios),
    ], ratios


def _as_matrix(x, size, constant):
    """Indices of ones as a sparse matrix. The last parameter may be a penalized `constant`."""
    if x.dtype.kind == "f":
        return x
    x = np.column_stack([x, np.full(len(x), size - 1)]) if constant else x
    matrix = scipy.sparse.csr_array(
        (np.ones(x.size), x.ravel(), np.arange(0, x.size + 1, x.shape[1])), (len(x), size)
    )
    matrix = matrix.copy()
    matrix.sum_duplicates()
    return matrix


def large_fits():
    warnings.simplefilter("ignore")  # scikit-learn's, on being stopped late
    rows, ratios = zip(
        *(
            _row(
                name,
                *case,
                _as_matrix(case[2][0], case[1].size, name == "InstEval"),
                C=0.5,
                fit_intercept=False,
            )
            for name, case in large.cases()
        ),
        strict=True,
    )
    rows = [
        *rows,
        ["geometric mean", *[""] * 4, *(f"≥ {r:.1f}×" for r in np.exp(np.log(ratios).mean(0)))],
    ]
    if networks.FASHION.exists():
        with jax.enable_x64(False):
            loss, start, data = networks.softmax()
            rows.append(_row("Fashion-MNIST softmax, float32", loss, start, data, data[0])[0])
    else:
        rows.append(["Fashion-MNIST softmax", networks.NO_FASHION, *[""] * 5])
    gaps = (f"scikit-learn to within {gap:g}" for gap in GAPS)
    return table(["problem", "loss", "`minimize`", *gaps, "speed-up, first call", "warm"], rows)
