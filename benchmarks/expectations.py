"""Whether `minimize_expectation` keeps its promise, on losses with a known expectation."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxfsn
from benchmarks.harness import number, table


@dataclasses.dataclass
class Expectation:
    draw: Callable  # the loss of flat parameters and a key
    exact: Callable  # its expectation
    start: np.ndarray
    loose: float  # a tolerance; the tight one is a hundredth of it

    @functools.cached_property
    def optimum(self):
        derivatives = {"jac": jax.jit(jax.grad(self.exact)), "hess": self._hessian}
        return scipy.optimize.minimize(
            jax.jit(self.exact), self.start, method="trust-exact", tol=1e-9, **derivatives
        ).x

    @functools.cached_property
    def _hessian(self):
        return jax.jit(jax.hessian(self.exact))

    def excess(self, params):
        return np.asarray(jax.vmap(self.exact)(params) - self.exact(self.optimum))

    def least_draws(self, tolerance):
        """tr(H⁻¹V) / (2 tolerance), with V from 100,000 draws at the optimum."""
        keys = jax.random.split(jax.random.key(10**6), 100_000)
        gradients = jax.jit(jax.vmap(jax.grad(self.draw), (None, 0)))(self.optimum, keys)
        variance = gradients.T @ gradients / len(keys)
        return np.trace(np.linalg.solve(self._hessian(self.optimum), variance)) / (2 * tolerance)

    def solve(self, tolerance, seeds, **settings):
        """The solutions for so many seeds, stacked."""
        keys = jax.random.split(jax.random.key(0), seeds)
        solve = functools.partial(jaxfsn.minimize_expectation, self.draw, self.start)
        solutions = [solve(key, tolerance, **settings) for key in keys]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *solutions)


def _raw_columns(rows):
    mixing = np.array([[1, 0.8, 0], [0, 0.6, 0], [0, 0, 10]])
    return np.random.default_rng(0).normal(size=(rows, 3)) @ mixing


def one_mean():
    def draw(params, key):
        return (params[0] - 3 - jax.random.normal(key)) ** 2 / 2

    return Expectation(draw, lambda params: (params[0] - 3) ** 2 / 2 + 0.5, np.zeros(1), 0.003)


def regression():
    """Twenty columns with units over four decades, and Student's noise."""
    units = np.logspace(-2, 2, 20)

    def draw(params, key):
        column_key, noise_key = jax.random.split(key)
        x = jax.random.normal(column_key, (20,))
        return (x @ (units * params - 1) - jax.random.t(noise_key, 6)) ** 2 / 2

    def exact(params):
        return jnp.sum((units * params - 1) ** 2) / 2 + 0.75

    return Expectation(draw, exact, np.zeros(20), 0.03)


def valley():
    def exact(params):
        return jnp.sum(100 * (params[1:] - params[:-1] ** 2) ** 2 + (params[:-1] - 1) ** 2)

    def draw(params, key):
        return exact(params) + params @ jax.random.normal(key, (5,))

    return Expectation(draw, exact, np.zeros(5), 0.01)


def portfolio():
    """An exponential utility of Gaussian returns."""
    mean, root = np.linspace(0.01, 0.06, 6), 0.1 * np.eye(6) + 0.05

    def draw(params, key):
        return jnp.exp(-params @ (mean + root @ jax.random.normal(key, (6,))))

    def exact(params):
        return jnp.exp(-params @ mean + jnp.sum((params @ root) ** 2) / 2)

    return Expectation(draw, exact, np.full(6, 2.0), 0.01)


def _mean_field(energy, expected_energy, size):
    def draw(params, key):
        mean, log_scale = jnp.split(params, 2)
        return energy(mean + jnp.exp(log_scale) * jax.random.normal(key, (size,))) - log_scale.sum()

    def exact(params):
        mean, log_scale = jnp.split(params, 2)
        return expected_energy(mean, jnp.exp(2 * log_scale)) - log_scale.sum()

    return Expectation(draw, exact, np.repeat([0.0, -2.0], size), 0.03)


def vi_linear():
    x = _raw_columns(256)
    y = x @ [1, -2, 0.05] + 0.3 * np.random.default_rng(1).normal(size=256)

    def energy(z):
        return jnp.sum((x @ z - y) ** 2) / 0.18

    return _mean_field(energy, lambda m, v: energy(m) + np.sum(x**2, 0) @ v / 0.18, 3)


def vi_poisson():
    x = _raw_columns(100)
    y = np.random.default_rng(1).poisson(np.exp(x @ [1, -0.5, 0.05]))

    def expected_energy(mean, variance):
        return jnp.sum(jnp.exp(x @ mean + x**2 @ variance / 2) - y * (x @ mean))

    return _mean_field(lambda z: expected_energy(z, 0 * z), expected_energy, 3)


def vi_funnel():
    """Neal's funnel: nine values that share an unknown log variance."""

    def expected_energy(mean, variance):
        squares = mean**2 + variance
        inverse = jnp.exp(variance[0] / 2 - mean[0])
        return squares[0] / 18 + (inverse * squares[1:].sum() + 9 * mean[0]) / 2

    return _mean_field(lambda z: expected_energy(z, 0 * z), expected_energy, 10)


PROBLEMS = one_mean, regression, valley, portfolio, vi_linear, vi_poisson, vi_funnel


def promise(seeds=100):
    rows = []
    for builder in PROBLEMS:
        problem = builder()
        for tolerance in (problem.loose, problem.loose / 100):
            solutions = problem.solve(tolerance, seeds)
            excess = problem.excess(solutions.params) / tolerance
            ratio = solutions.draws / problem.least_draws(tolerance)
            rows.append(
                [
                    builder.__name__,
                    number(tolerance),
                    f"{solutions.converged.mean():.0%}",
                    f"{(excess <= 1).mean():.0%}",
                    number(excess[solutions.converged].max()),
                    f"{number(np.median(ratio))} ({number(ratio.max())})",
                ]
            )
    header = "problem", "tolerance", "converged", "within", "worst", "draws over the least"
    return table(header, rows)
