"""Pictures of runs. They need matplotlib, which is imported only when one is drawn.

Each function draws on `ax`, or on the current axes, and returns them. Other keywords, such as
`label` and `color`, go to matplotlib's `plot`.
"""

from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxfsn.diagnostics import momentum_radius

__all__ = ["convergence", "history", "momentum", "paths"]


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("jaxfsn.plot needs matplotlib: pip install matplotlib") from error
    return plt.gca()


def convergence(
    values: ArrayLike, *, band: str = "std", steps: Any = None, ax: Any = None, **style: Any
) -> Any:
    """A quantity of shape (trials, steps) against the step, with a band over the trials.

    Args:
        values: one row for each trial.
        band: "std" for the mean ± 2 standard deviations, as in the paper's Figure 2; "range" for
            the median between the extremes, which suits a logarithmic axis; "quantiles" for the
            median within the middle half and nine tenths, which no wild or NaN trial can hide.
        steps: the horizontal positions; by default 1, 2, ….
    """
    trials = np.atleast_2d(np.asarray(values, float))
    if trials.ndim != 2:
        raise ValueError(f"values must have shape (trials, steps); got {trials.shape}.")
    if band == "std":
        middle, spread = trials.mean(0), 2 * trials.std(0)
        bands = [(middle - spread, middle + spread)]
    elif band == "range":
        middle, bands = np.median(trials, 0), [(trials.min(0), trials.max(0))]
    elif band == "quantiles":
        ranked = np.where(np.isnan(trials), np.inf, trials)
        cuts = np.quantile(ranked, [0.05, 0.25, 0.5, 0.75, 0.95], 0, method="nearest")
        middle, bands = cuts[2], [(cuts[0], cuts[4]), (cuts[1], cuts[3])]
    else:
        raise ValueError(f'band must be "std", "range" or "quantiles"; got {band!r}.')
    ax, steps = _axes(ax), np.arange(1, len(middle) + 1) if steps is None else steps
    (line,) = ax.plot(steps, middle, **style)
    for low, high in bands:
        ax.fill_between(steps, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_xlabel("step")
    return ax


def history(values: Any, *, seconds: Any = None, ax: Any = None, **style: Any) -> Any:
    """The losses that a `callback` has kept, on an axis that is finest near the last one.

    Args:
        values: one loss for each call, or the `(params, value)` pairs that the callback was given.
        seconds: the time of each call. Without it, the calls are numbered.
    """
    losses = np.array([v[-1] if isinstance(v, tuple | list) else v for v in values], float)
    if losses.ndim != 1 or not np.isfinite(losses).any():
        raise ValueError("values must hold one loss for each call, and some must be finite.")
    last = losses[np.isfinite(losses)][-1]
    gaps = abs(losses - last)
    finest = np.min(gaps, where=gaps > 0, initial=np.inf)
    ax, calls = _axes(ax), np.arange(1, len(losses) + 1)
    ax.plot(calls if seconds is None else seconds, losses - last, **{"marker": ".", **style})
    ax.set_yscale("symlog", linthresh=finest if np.isfinite(finest) else 1)
    ax.set(xlabel="call" if seconds is None else "seconds", ylabel="loss above the last")
    return ax


def paths(
    iterates: ArrayLike, *, start: Any = None, optimum: Any = None, ax: Any = None, **style: Any
) -> Any:
    """Paths of shape (trials, steps, 2) or (steps, 2) in the plane, as in the paper's Figure 1."""
    trials = np.asarray(iterates, float)
    if trials.ndim not in (2, 3) or trials.shape[-1] != 2:
        raise ValueError(f"iterates must have shape (trials, steps, 2); got {trials.shape}.")
    ax, style = _axes(ax), {"marker": ".", "markersize": 4, "linewidth": 1, **style}
    for trial in trials.reshape(-1, *trials.shape[-2:]):
        (line,) = ax.plot(*(trial if start is None else np.vstack([start, trial])).T, **style)
        style = {**style, "color": line.get_color(), "label": None}
    for point, marker, color in ((start, "o", "grey"), (optimum, "^", "red")):
        if point is not None:
            ax.scatter(*np.asarray(point), marker=marker, color=color, zorder=3)
    ax.set(xlabel=r"$\theta_1$", ylabel=r"$\theta_2$")
    return ax


def momentum(
    covariances: ArrayLike, alpha: Any, beta: Any = None, *, ax: Any = None, **style: Any
) -> Any:
    """The median and range of ρ(M_t), from Σ_1 … Σ_T of shape (trials, steps, d, d).

    `alpha` and `beta` are the run's own, as for `diagnostics.momentum_radius`.
    """
    radii = np.asarray(momentum_radius(covariances, alpha, beta))[..., :-1]
    ax = convergence(radii, band="range", steps=np.arange(radii.shape[-1]) + 2, ax=ax, **style)
    ax.axhline(1, color="grey", linestyle=":")
    ax.set_ylabel(r"$\rho(M_t)$")
    return ax
