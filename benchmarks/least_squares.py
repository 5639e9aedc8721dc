"""`minimize` on `squares`, beside SciPy and Optimistix."""

import collections
import functools
import itertools
import os
import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from scipy.stats import gmean

import jaxfsn
from benchmarks.harness import duration, table, timed

_UNITS = 1.0, 1e-9, 1e9
_NO_NIST = "Set `NIST_STRD` to a folder with NIST's nonlinear regression files."


def _read_nist(path):
    """The model as a function of a NumPy-like module, the rows, and NIST's table of values."""
    text = path.read_text()
    formula = re.search(r"y\s+=(.*?)\+\s+e\s", text[text.index("Model:") :], re.DOTALL)[1]
    formula = " ".join(formula.translate(str.maketrans("[]", "()")).split())
    code = compile(re.sub(r"b(\d)", r"b[\1 - 1]", formula), path.name, "eval")

    def model(xp):
        names = {name: getattr(xp, name) for name in ("exp", "cos", "sin", "arctan", "pi")}
        return lambda b, x: eval(code, {**names, "b": b, "x": x})

    y, x = np.loadtxt(text.splitlines()[60:]).T
    return model, (x, y), np.array(re.findall(r"b\d =" + r"\s+(\S+)" * 4, text), float).T


def _optimistix(curve, tolerance):
    solver = optimistix.LevenbergMarquardt(tolerance, tolerance)

    def residuals(params, rows):
        return curve(params, rows[0]) - rows[1]

    return lambda start, rows: (
        optimistix.least_squares(residuals, solver, start, rows, max_steps=2000, throw=False).value
    )


def _contestants(model, rows):
    curve, plain = model(jnp), model(np)
    loss = jaxfsn.squares(lambda b, row: curve(b, row[0]) - row[1])
    theirs = _optimistix(curve, 1e-8)

    def scipy_fit(start):
        with np.errstate(all="ignore"):
            fit = scipy.optimize.least_squares(
                lambda b: plain(b, rows[0]) - rows[1], start, method="lm", ftol=1e-12, xtol=1e-12
            )
        return fit.x

    return {
        "`minimize`": lambda start: jaxfsn.minimize(loss, start, rows).params,
        "`minimize` under jit": jax.jit(lambda start: jaxfsn.minimize(loss, start, rows).params),
        "SciPy": scipy_fit,
        "Optimistix": jax.jit(lambda start: theirs(start, rows)),
    }


def _count_certified(model, rows, starts, certified, errors):
    """By form, over the starts and the units of the response. The parameters keep NIST's units."""
    curve, counts = model(jnp), collections.Counter()
    loss = jaxfsn.squares(lambda b, row: row[2] * curve(b, row[0]) - row[1])
    eager = functools.partial(jaxfsn.minimize, loss, covariance="model")
    for form, fit in {"eagerly": eager, "under jit": jax.jit(eager)}.items():
        for start, unit in itertools.product(starts, _UNITS):
            end = fit(start, (rows[0], unit * rows[1], np.full(len(rows[0]), unit)))
            is_right = end.converged and np.allclose(end.params, certified, 1e-4, 0)
            counts[form] += is_right and np.allclose(np.diag(end.covariance), errors**2, 1e-3, 0)
    return counts


def nist():
    paths = sorted(pathlib.Path(os.environ.get("NIST_STRD", os.devnull)).glob("*.dat"))
    if not paths:
        return _NO_NIST
    firsts, warms, right, deviations = {}, {}, {}, collections.Counter()
    for path in paths:
        model, rows, (*starts, certified, errors) = _read_nist(path)
        contestants = _contestants(model, rows)
        for name, fit in contestants.items():
            firsts.setdefault(name, []).append(timed(lambda: fit(starts[0]))[0])  # noqa: B023
            for start in starts:
                seconds, ends = zip(*(timed(lambda: fit(start)) for _ in range(3)), strict=True)  # noqa: B023
                warms.setdefault(name, []).append(min(seconds))
                right[name] = right.get(name, 0) + np.allclose(ends[0], certified, 1e-4, 0)
        deviations.update(_count_certified(model, rows, starts, certified, errors))
    lines = [
        [
            name,
            f"{right[name]} of {2 * len(paths)}",
            f"{duration(gmean(firsts[name]))} ({duration(max(firsts[name]))})",
            f"{duration(gmean(warms[name]))} ({duration(max(warms[name]))})",
        ]
        for name in firsts
    ]
    counts = " and ".join(f"{count} {form}" for form, count in deviations.items())
    summary = (
        f"With the response in units of 1, 10⁻⁹ and 10⁹ there are {2 * len(paths) * len(_UNITS)} "
        "fits. `minimize` converges with NIST's values, and its deviations to 3 digits, in "
        f"{counts}."
    )
    return table(["solver", "right to 4 digits", "first call", "warm"], lines) + "\n\n" + summary
