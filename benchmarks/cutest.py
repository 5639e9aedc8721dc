"""`minimize` beside SciPy's L-BFGS-B on CUTEst's problems, as the sif2jax package writes them."""

import functools
import importlib
import importlib.util
import sys
import time
import types
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
import scipy.stats

import jaxfsn
from benchmarks.harness import duration, table

SMALL, LARGE = range(1, 101), range(1001, 20_001)  # parameters
# SciPy's defaults stop far sooner than `minimize` does, so these give it the same accuracy.
TIGHT = {"ftol": 1e-15, "gtol": 1e-8, "maxiter": 15_000, "maxfun": 15_000}


class End(NamedTuple):
    converged: bool
    point: np.ndarray
    value: float
    passes: int
    seconds: float


@functools.cache
def _catalogue(kind):
    """Importing all of sif2jax takes minutes, so empty modules stand in for its two packages."""
    if "sif2jax" not in sys.modules:
        (folder,) = importlib.util.find_spec("sif2jax").submodule_search_locations
        for name, path in {"sif2jax": folder, "sif2jax.cutest": f"{folder}/cutest"}.items():
            sys.modules[name] = types.ModuleType(name)
            sys.modules[name].__path__ = [path]
    module = importlib.import_module(f"sif2jax.cutest._{kind}_minimisation")
    return {p.name: p for p in getattr(module, f"{kind}_minimisation_problems")}


class Problem:
    def __init__(self, source):
        self.name, self.start = source.name, np.asarray(source.y0, float)
        self.loss = lambda point: source.objective(point, source.args)
        given = getattr(source, "bounds", None)
        self.bounds = given and tuple(np.asarray(side, float) for side in given)
        self.value_and_gradient = jax.jit(jax.value_and_grad(self.loss))

    def ours(self):
        began = time.perf_counter()
        end = jaxfsn.minimize(self.loss, self.start, bounds=self.bounds)
        point, seconds = np.asarray(end.params), time.perf_counter() - began
        print(self.name, end.status, end.passes, duration(seconds), flush=True)
        return End(end.converged, point, self._value(point), int(end.passes), seconds)

    def lbfgsb(self, start=None, **options):
        began = time.perf_counter()
        end = scipy.optimize.minimize(
            lambda point: jax.device_get(self.value_and_gradient(point)),
            self.start if start is None else start,
            jac=True,
            method="L-BFGS-B",
            bounds=self.bounds and scipy.optimize.Bounds(*self.bounds),
            options=TIGHT | options,
        )
        seconds = time.perf_counter() - began
        return End(end.success, end.x, self._value(end.x), end.nfev, seconds)

    def _value(self, point):
        return float(self.value_and_gradient(point)[0])

    def is_above(self, value, other):
        """By more than a millionth, or near zero by more than 10⁻⁸."""
        return not value <= other + max(1e-6 * abs(other), 1e-8)

    def is_wrong(self, end):
        """Whether it claims a minimum from which a fresh L-BFGS-B goes lower."""
        return end.converged and self.is_above(end.value, self.lbfgsb(end.point, maxiter=200).value)


def problems(kind, sizes):
    sources = _catalogue(kind).values()
    return [Problem(s) for s in sources if jax.eval_shape(lambda s=s: s.y0).size in sizes]


def _names(names):
    return ", ".join(names) or "none"


def cutest_small():
    rows = []
    for kind in ("unconstrained", "bounded"):
        chosen = problems(kind, SMALL)
        for solver, solve in {"`minimize`": Problem.ours, "L-BFGS-B": Problem.lbfgsb}.items():
            ends = {problem: solve(problem) for problem in chosen}
            wrong = [problem.name for problem, end in ends.items() if problem.is_wrong(end)]
            failed = [problem.name for problem, end in ends.items() if not end.converged]
            count = f"{len(chosen) - len(failed)} of {len(chosen)}"
            passes = np.median([end.passes for end in ends.values()])
            seconds = duration(np.median([end.seconds for end in ends.values()]))
            rows.append([kind, solver, count, _names(wrong), _names(failed), passes, seconds])
            print(*rows[-1], flush=True)
    header = "problems", "solver", "converged", "wrongly", "not converged", "passes", "first call"
    return table(header, rows)


def cutest_large():
    ratios, slowdowns, higher, lower, failed, wrong = {}, [], [], [], [], []
    for problem in (chosen := problems("unconstrained", LARGE)):
        if not (theirs := problem.lbfgsb()).converged:
            continue
        ours = problem.ours()
        wrong += [problem.name] * problem.is_wrong(ours)
        failed += [problem.name] * (not ours.converged)
        higher += [problem.name] * problem.is_above(ours.value, theirs.value)
        lower += [problem.name] * problem.is_above(theirs.value, ours.value)
        ratios[problem.name] = ours.passes / theirs.passes
        slowdowns.append(ours.seconds / theirs.seconds)
    worst = max(ratios, key=ratios.get)
    rows = {
        "problems on which L-BFGS-B converges": f"{len(ratios)} of {len(chosen)}",
        "passes over L-BFGS-B's, geometric mean": f"{scipy.stats.gmean([*ratios.values()]):.2g}",
        "the same, worst": f"{ratios[worst]:.2g} ({worst})",
        "time of a first call over L-BFGS-B's, median": f"{np.median(slowdowns):.2g}",
        "`minimize` ends higher": _names(higher),
        "`minimize` ends lower": _names(lower),
        "`minimize` does not converge": _names(failed),
        "`minimize` converges wrongly": _names(wrong),
    }
    return table(["measure", "result"], rows.items())
