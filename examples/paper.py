"""The paper's experiment (§6): Table 1, the ρ(M_t) finding, and Figures 1 and 2.

Usage: python examples/paper.py [folder for the figures]
"""

import pathlib
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxfsn
from jaxfsn import diagnostics, plot

ALPHA, BETA = 0.9, 0.2


def draw_problem():
    """The draws behind the published numbers, in their order."""
    rng = np.random.RandomState(0)
    truth = rng.normal(1, size=2)
    x = rng.multivariate_normal([0, 0], [[1, 0.1], [0.1, 1]], size=100)
    y = x @ truth + rng.normal(size=100)  # the paper's text says mean 1; its results used mean 0
    return (x, y), rng.normal(size=2), rng.randint(100, size=(1000, 30, 5))


def loss(theta, batch):
    x, y = batch
    return jnp.mean((x @ theta - y) ** 2) / 2


def sweep(optimizer, data, start, indices):
    """One run for each trial's batches, recording the filter's Σ and direction if it has them."""

    def record(params, state):
        return {name: optax.tree.get(state, name) for name in ("covariance", "direction")}

    def trial(rows):
        return jaxfsn.run(optimizer, loss, start, jaxfsn.index_batches(data, rows), record=record)

    return jax.jit(jax.vmap(trial))(indices)


def table_1(filtered, data, start, indices):
    """The mean squared angular errors of steps 1 to 5, both taken at the filtered iterates."""
    x, y = data
    before = np.concatenate([np.broadcast_to(start, (len(indices), 1, 2)), filtered.params], 1)
    before, rows = before[:, :5], indices[:, :5]
    # A Newton step on a batch leads to the batch's own least-squares fit.
    newton = (np.linalg.pinv(x[rows]) @ y[rows][..., None])[..., 0] - before
    ideal = np.linalg.lstsq(x, y)[0] - before
    directions = {"unfiltered": newton, "filtered": -filtered.recorded["direction"][:, :5]}
    return {k: (diagnostics.angular_error(v, ideal) ** 2).mean(0) for k, v in directions.items()}


def figure_1(runs, start, optimum):
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), sharex=True, sharey=True, layout="tight")
    for ax, steps in zip(axes, (10, 20, 30), strict=True):
        for name, path in runs.items():
            plot.paths(path.params[:3, :steps], start=start, optimum=optimum, ax=ax, label=name)
        ax.set_title(f"after {steps} steps")
    axes[0].legend()
    return figure


def figure_2(runs, data, start, optimum):
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="tight")
    titles = r"$\|\theta_t - \theta_*\|$", r"$\ell(\theta_t)$", r"$\|\theta_t - \theta_{t-1}\|$"
    for name, path in runs.items():
        moves = np.diff(path.params, axis=1, prepend=np.tile(start, (len(path.params), 1, 1)))
        panels = (
            np.linalg.norm(path.params - optimum, axis=-1),
            jnp.vectorize(lambda theta: loss(theta, data), signature="(d)->()")(path.params),
            np.linalg.norm(moves, axis=-1),
        )
        for ax, title, values in zip(axes, titles, panels, strict=True):
            plot.convergence(values, ax=ax, label=name).set_title(title)
    axes[0].legend(title="mean ± 2 sd of 1000 trials")
    return figure


def main(folder="figures"):
    jax.config.update("jax_enable_x64", True)
    data, start, indices = draw_problem()
    optimum = np.linalg.lstsq(*data)[0]
    runs = {
        "unfiltered": sweep(jaxfsn.stochastic_newton(), data, start, indices),
        "filtered": sweep(jaxfsn.filtered_newton(ALPHA, BETA), data, start, indices),
    }

    print("Table 1: mean squared angular error")
    print(f"{'step':<12}" + "".join(f"{step:>7}" for step in range(1, 6)))
    for name, errors in table_1(runs["filtered"], data, start, indices).items():
        print(f"{name:<12}" + "".join(f"{error:7.3f}" for error in errors))
    covariances = runs["filtered"].recorded["covariance"]
    # M_t is built from Σ_{t−1}, so t = 6 … 30 needs Σ_5 … Σ_29.
    radius = diagnostics.momentum_radius(covariances[:, 4:-1], ALPHA, BETA).max()
    print(f"\nLargest spectral radius of M_t for t > 5: {radius:.3f}")
    for name, path in runs.items():
        distance = np.linalg.norm(path.params - optimum, axis=-1).mean(0)
        print(f"Mean distance after 10 and 30 steps, {name}: {distance[9]:.3f}, {distance[29]:.3f}")

    folder = pathlib.Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    figure_1(runs, start, optimum).savefig(folder / "figure1.png", dpi=90)
    figure_2(runs, data, start, optimum).savefig(folder / "figure2.png", dpi=90)
    figure, ax = plt.subplots(figsize=(5, 3.6), layout="tight")
    plot.momentum(covariances, ALPHA, BETA, ax=ax)
    figure.savefig(folder / "momentum.png", dpi=90)
    print(f"Figures are in {folder}/")


if __name__ == "__main__":
    main(*sys.argv[1:])
