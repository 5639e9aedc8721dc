"""Curves as textbooks write them, in raw units and float32, beside SciPy's `curve_fit`."""

# ruff: noqa: E501

import collections
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxfsn
from benchmarks.harness import table

FITS = 25  # of each curve
CLEARLY = 0.1  # in χ²: a third of a standard error along one direction


class Curve(NamedTuple):
    """Each letter of `kinds` says what a parameter is.

    An `a` is in the response's units, which vary from fit to fit. A `p` is a position, and its
    start is off by up to the `width`. Any other start is off by a factor of up to 2.
    """

    model: Callable  # of (the array module, x, *params)
    x: np.ndarray
    truth: list
    kinds: str
    width: float = 0.0


_DOSES = np.repeat([0, 0.01, 0.1, 0.3, 1, 3, 10, 100, 1000], 3)


def _span(first, last):
    return np.linspace(first, last, 60)


# fmt: off
DEVELOPED_ON = {
    "decay": Curve(lambda xp, x, a, k, c: a * xp.exp(-k * x) + c, _span(0, 600), [3, 0.01, 1], "asa"),
    "logistic": Curve(lambda xp, x, a, k, m: a / (1 + xp.exp(-k * (x - m))), _span(0, 100), [5, 1.4, 68], "asp", 10),
    "Hill": Curve(lambda xp, x, a, b, m, n: a + (b - a) / (1 + (x / m) ** n), _DOSES, [0.2, 4, 3, 0.8], "aass"),
    "Gaussian": Curve(lambda xp, x, a, m, s: a * xp.exp(-((x - m) / s) ** 2 / 2), _span(5000, 5014), [3, 5007, 1.1], "aps", 1),
    "Lorentzian": Curve(lambda xp, x, m, a, g: a * g / ((x - m) ** 2 + g**2), _span(-63.2, -62.6), [-62.87, 0.1, 0.03], "pas", 0.1),
    "Michaelis-Menten": Curve(lambda xp, x, v, k: v * x / (k + x), _span(0, 2e-3), [4, 3e-4], "as"),
    "power law": Curve(lambda xp, x, a, n: a * x**n, _span(0, 50), [0.5, 0.6], "as"),
    "Arrhenius": Curve(lambda xp, x, a, e: a * xp.exp(-e / (8.314 * x)), _span(280, 360), [3e4, 2.7e4], "as"),
    "Gompertz": Curve(lambda xp, x, a, k, m: a * xp.exp(-xp.exp(-k * (x - m))), _span(0, 200), [4, 0.7, 130], "asp", 10),
    "two decays": Curve(lambda xp, x, a, k, b, j: a * xp.exp(-k * x) + b * xp.exp(-j * x), _span(0, 24), [3, 1.5, 2, 0.1], "asas"),
    "damped cosine": Curve(lambda xp, x, a, k, w, f: a * xp.exp(-k * x) * xp.cos(w * x + f), _span(0, 10), [3, 0.3, 3, 0.5], "asps", 0.4),
    "stretched decay": Curve(lambda xp, x, a, t, n: a * xp.exp(-((x / t) ** n)), _span(0, 1e-6), [3, 2e-7, 0.6], "ass"),
}
HELD_OUT = {
    "Weibull growth": Curve(lambda xp, x, a, t, n: a * (1 - xp.exp(-((x / t) ** n))), _span(0, 5000), [4, 1500, 0.9], "ass"),
    "Fermi edge": Curve(lambda xp, x, a, m, t, c: a / (xp.exp((x - m) / t) + 1) + c, _span(15, 18), [3, 16.8, 0.02, 0.3], "apsa", 0.2),
    "Planck": Curve(lambda xp, x, a, t: a / x**5 / (xp.exp(14388 / (x * t)) - 1), _span(0.1, 8), [4000, 1500], "as"),
    "Sips": Curve(lambda xp, x, q, k, n: q * (k * x) ** n / (1 + (k * x) ** n), _span(0, 200), [4, 0.05, 0.7], "ass"),
    "Richards": Curve(lambda xp, x, a, k, m, n: a / (1 + xp.exp(-k * (x - m))) ** n, _span(1950, 2020), [4, 0.2, 1985, 0.6], "asps", 8),
    "soliton": Curve(lambda xp, x, a, m, w: a / xp.cosh((x - m) / w) ** 2, _span(-50, 50), [4, 20, 2], "aps", 2),
    "Bateman": Curve(lambda xp, x, a, k, j: a * k / (k - j) * (xp.exp(-j * x) - xp.exp(-k * x)), _span(0, 48), [4, 1.1, 0.09], "ass"),
    "diffusion front": Curve(lambda xp, x, a, d, c: a * (1 - xp.exp(-xp.sqrt(d * x))) + c, _span(0, 3600), [4, 2e-3, 0.5], "asa"),
    "Moffat": Curve(lambda xp, x, a, m, w, n: a * (1 + ((x - m) / w) ** 2) ** -n, _span(1000, 1030), [4, 1014, 2.5, 1.5], "apss", 2),
    "Fano": Curve(lambda xp, x, a, m, g, q: a * (q + (x - m) / g) ** 2 / (1 + ((x - m) / g) ** 2), _span(58, 62), [0.6, 60.1, 0.2, 2], "apss", 0.2),
    "Haldane": Curve(lambda xp, x, v, k, j: v * x / (k + x + x**2 / j), _span(0, 900), [6, 30, 200], "ass"),
    "log-normal peak": Curve(lambda xp, x, a, m, s: a * xp.exp(-(xp.log(x / m) / s) ** 2 / 2), _span(0, 400), [4, 90, 0.4], "ass"),
}
# fmt: on


def problems(curve, seed):
    """Responses in units from 10⁻⁶ to 10⁸. One start in three has amplitudes of 1."""
    rng, kinds = np.random.default_rng(seed), np.array(list(curve.kinds))
    for number in range(FITS):
        truth = curve.truth * np.where(kinds == "a", 10 ** rng.uniform(-6, 8), 1)
        exact = curve.model(np, curve.x, *truth)
        y = rng.normal(exact, 0.02 * abs(exact).max())
        draws = rng.uniform(-1, 1, len(truth))
        start = np.where(kinds == "p", truth + curve.width * draws, truth * 2**draws)
        yield truth, y, np.where((kinds == "a") & (number % 3 == 0), 1, start)


def _residuals(curve, y):
    return lambda params: curve.model(np, curve.x, *params) - y


def _polished(curve, y, params):
    """The least sum of squares that SciPy reaches from here, in float64."""
    residuals = _residuals(curve, y)
    if not np.isfinite(residuals(params)).all():
        return np.inf
    fit = scipy.optimize.least_squares(residuals, params, method="lm", x_scale="jac", ftol=1e-12)
    return 2 * fit.cost


def _by_curve_fit(curve, y, start):
    try:
        return scipy.optimize.curve_fit(lambda x, *p: curve.model(np, x, *p), curve.x, y, start)[0]
    except RuntimeError:
        return np.full(len(start), np.nan)


def outcomes(curve, seed=0):
    """For each fit: whether each library solved it, and whether ours claims too much."""
    loss_fn = jaxfsn.squares(lambda params, row: curve.model(jnp, row[0], *params) - row[1])
    for truth, y, start in problems(curve, seed):
        with jax.enable_x64(False):
            fit = jaxfsn.minimize(loss_fn, start.astype(np.float32), (curve.x, y))
        params, best = np.asarray(fit.params, float), _polished(curve, y, truth)
        ours, theirs = (
            np.sum(_residuals(curve, y)(end) ** 2)
            for end in (params, _by_curve_fit(curve, y, start))
        )
        margin = 1 + CLEARLY / len(y)
        yield {
            "`minimize` solves": fit.converged and ours <= margin * best,
            "`curve_fit` solves": theirs <= margin * best,
            "wrongly `CONVERGED`": fit.converged
            and not ours <= margin * _polished(curve, y, params),
        }


def textbook():
    rows = []
    for name, curves in {"developed on": DEVELOPED_ON, "held out": HELD_OUT}.items():
        counts = collections.Counter()
        with warnings.catch_warnings(action="ignore"):
            for seed, curve in enumerate(curves.values()):
                for outcome in outcomes(curve, seed):
                    counts.update({key: int(holds) for key, holds in outcome.items()})
        rows.append([name, FITS * len(curves), *counts.values()])
    return table(["curves", "fits", *counts], rows)
