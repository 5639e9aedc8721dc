"""`jit(vmap(minimize))` in float32, against Optimistix, a loop over SciPy, and C."""

import functools
import warnings

import jax
import lineax
import numpy as np
import optimistix
import scipy.optimize

from benchmarks import by_hand, sweep_models
from benchmarks.harness import duration, peak, race, table

FITS = 10_000
BY_SCIPY = 200  # of them


def _ours(sweep, **options):
    fit, inputs = functools.partial(sweep.fit, **options), jax.device_put(sweep.inputs)
    return functools.partial(jax.jit(jax.vmap(fit)), *inputs)


def _optimistix(sweep):
    """Its fastest solvers here, at the loosest tolerance that reaches the same losses."""

    def fit(start, *rows):
        if sweep.likelihood:
            solver = optimistix.BFGS(1e-4, 1e-4)
            return optimistix.minimise(sweep.loss, solver, start, rows, throw=False).value
        normal = lineax.Normal(lineax.Cholesky())
        solver = optimistix.LevenbergMarquardt(1e-4, 1e-4, linear_solver=normal)
        return optimistix.least_squares(sweep.residuals, solver, start, rows, throw=False).value

    return functools.partial(jax.jit(jax.vmap(fit)), *jax.device_put(sweep.inputs))


def _scipy(sweep):
    gradient = jax.jit(jax.value_and_grad(sweep.loss))

    def fit(start, *rows):
        if sweep.likelihood:
            return scipy.optimize.minimize(gradient, start, (rows,), "BFGS", True, tol=1e-4).x
        options = {"bounds": sweep.bounds, "x_scale": "jac"} if sweep.bounds else {"method": "lm"}
        return scipy.optimize.least_squares(sweep.residuals, start, args=(rows, np), **options).x

    def loop():
        inputs = (np.asarray(array[:BY_SCIPY], float) for array in sweep.inputs)
        with warnings.catch_warnings(action="ignore"):
            return np.array([fit(*one) for one in zip(*inputs, strict=True)])

    return loop


def _each(timing, fits=FITS):
    return f"{timing.warm / fits * 1e6:.3g} ({timing.cpu / fits * 1e6:.3g})"


def _share_failed(sweep, solution, by_optimistix, by_scipy):
    """Not converged, or over 0.1% above the loss of a peer that kept within the bounds."""
    best = sweep.losses(by_optimistix)
    if sweep.bounds:
        best[(by_optimistix != np.clip(by_optimistix, *sweep.bounds)).any(1)] = np.inf
    best = np.fmin(best, sweep.losses(np.concatenate([by_scipy, solution.params[BY_SCIPY:]])))
    return np.mean(~solution.converged | (sweep.losses(solution.params) > 1.001 * best))


@jax.enable_x64(False)
def _against_peers(models, fits):
    rows, gains = [], []
    for model in models:
        sweep = model(fits)
        contestants = _ours(sweep), _ours(sweep, covariance="model"), _optimistix(sweep)
        timings = race(dict(enumerate([*contestants, _scipy(sweep)])), seconds=4)
        ours, with_errors, theirs, looped = timings.values()
        gains.append(theirs.warm / ours.warm)
        failed = _share_failed(sweep, ours.result, np.asarray(theirs.result), looped.result)
        rows.append([
            f"{model.__name__}: {sweep.start.shape[1]}, {sweep.y.shape[1]:,}",
            f"{duration(ours.first)}; {duration(theirs.first)}",
            *(_each(timing, fits) for timing in (ours, with_errors, theirs)),
            _each(looped, BY_SCIPY),
            f"{gains[-1]:.1f}×",
            f"{failed:.2%}",
        ])  # fmt: skip
    header = (
        "model: parameters, rows", "first call: `minimize`; Optimistix", "`minimize`",
        "with covariance", "Optimistix", "SciPy", "over Optimistix", "failed",
    )  # fmt: skip
    mean = np.exp(np.log(gains).mean())
    return table(header, rows) + f"\n\nThe geometric mean of the gains is {mean:.1f}×."


def many_fits_tuned():
    return _against_peers(sweep_models.TUNED, FITS)


def many_fits_untuned():
    return _against_peers(sweep_models.UNTUNED, 1000)


@jax.enable_x64(False)
def many_fits_in_c():
    sweep = sweep_models.peak(FITS)
    ours, arrays = _ours(sweep), list(map(np.ascontiguousarray, sweep.inputs))
    contestants = {"`minimize`": lambda: ours().params} | {
        f"C, `{flags}`": functools.partial(by_hand.fit_peaks, *arrays, flags)
        for flags in (by_hand.PLAIN, by_hand.VECTORIZED)
    }
    rows = [
        [name, _each(timing), f"{sweep.losses(timing.result).mean():.6f}"]
        for name, timing in race(contestants).items()
    ]
    return table(["peak", "µs for each fit (CPU)", "mean loss"], rows)


@jax.enable_x64(False)
def many_fits_at_scale():
    easy, with_nan, with_hard = (sweep_models.peak(2000) for _ in range(3))
    with_nan.y[1000, 0] = np.nan
    with_hard.y[1000] = np.exp(with_hard.x[1000] / 3)  # the line runs off to fit it
    sweeps = {
        "2,000": easy,
        "2,000, of which one has a NaN": with_nan,
        "2,000, of which one has no minimum": with_hard,
        "10,000": sweep_models.peak(FITS),
        "a million": sweep_models.peak(1_000_000),
    }
    calls = {name: _ours(sweep) for name, sweep in sweeps.items()}
    rows = []
    for name, timing in race(calls, seconds=20).items():
        passes, results = timing.result.passes, jax.tree.leaves(timing.result)
        memory = np.ptp(peak(calls[name])) - sum(array.nbytes for array in results)
        rows.append([name, _each(timing, len(passes)), passes.max(), f"{max(memory, 0) / 1e6:.0f}"])
    header = "fits of peak", "µs for each (CPU)", "most passes", "MB beyond data and results"
    return table(header, rows)
