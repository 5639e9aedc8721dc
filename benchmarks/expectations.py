"""Whether `minimize_expectation` keeps its promise, on losses with a known expectation."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
from jax.lax import stop_gradient
from jax.scipy.stats import norm

import jaxfsn
from benchmarks.harness import duration, number, table, timed
from jaxfsn._expectation.stratified import stratified_keys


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

    @functools.cached_property
    def noise(self):
        """tr(H⁻¹V), with V from 100,000 independent draws at the optimum."""
        keys = jax.random.split(jax.random.key(10**6), 100_000)
        gradients = jax.jit(jax.vmap(jax.grad(self.draw), (None, 0)))(self.optimum, keys)
        variance = gradients.T @ gradients / len(keys)
        return np.trace(np.linalg.solve(self._hessian(self.optimum), variance))

    def least_draws(self, tolerance):
        """That any method needs on average, if draws are independent."""
        return self.noise / (2 * tolerance)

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


def _unbiased(value, surrogate):
    """`value`, with the gradient of `surrogate`."""
    return stop_gradient(value) + surrogate - stop_gradient(surrogate)


def spins():
    """Variational Monte Carlo for a ring of six spins in uneven fields, by a covariance."""
    fields = np.linspace(0.6, 1.6, 6)

    def draw(logits, key):
        s = 2.0 * jax.random.bernoulli(key, jax.nn.sigmoid(logits), (8, 6)) - 1
        local = stop_gradient(
            jnp.sum(-s * jnp.roll(s, 1, 1) - fields * jnp.exp(-logits * s / 2), 1)
        )
        log_p = jax.nn.log_sigmoid(logits * s).sum(1)
        return _unbiased(local.mean(), (local - local.mean()) @ log_p / 7)

    def exact(logits):
        m = jnp.tanh(logits / 2)
        return -m @ jnp.roll(m, 1) - fields @ (1 / jnp.cosh(logits / 2))

    return Expectation(draw, exact, np.full(6, 0.5), 0.03)


def categorical():
    """A guide over five classes, with a score-function gradient and no baseline."""
    log_target = np.log([0.05, 0.1, 0.15, 0.3, 0.4])

    def log_guide(params):
        return jax.nn.log_softmax(jnp.append(params, 0))

    def draw(params, key):
        log_q = log_guide(params)
        z = jax.random.categorical(key, stop_gradient(log_q))
        cost = stop_gradient(log_q - log_target + 1)[z]
        return _unbiased(cost, cost * log_q[z])

    def exact(params):
        return jnp.exp(log_guide(params)) @ (log_guide(params) - log_target) + 1

    return Expectation(draw, exact, np.zeros(4), 0.03)


def policy():
    """REINFORCE for a linear Gaussian policy. The surrogate's value is not the cost."""
    gains, scales = np.array([2.0, -1, 0.3]), np.array([1, 3, 0.3])

    def draw(params, key):
        state_key, action_key = jax.random.split(key)
        states = scales * jax.random.normal(state_key, (4, 3))
        actions = stop_gradient(states @ params + jax.random.normal(action_key, (4,)))
        costs = (actions - states @ gains) ** 2
        return -(costs - costs.mean()) @ (actions - states @ params) ** 2 / 6

    return Expectation(draw, lambda p: jnp.sum((scales * (p - gains)) ** 2) + 1, np.zeros(3), 0.1)


def _expected_pinball(level, miss, scale):
    """Of a Gaussian error with mean `miss`."""
    return miss * (level - norm.cdf(-miss / scale)) + scale * norm.pdf(miss / scale)


def quantile():
    def draw(params, key):
        miss = 30 + 4 * jax.random.normal(key) - params[0]
        return jnp.maximum(0.9 * miss, -0.1 * miss)

    return Expectation(draw, lambda p: _expected_pinball(0.9, 30 - p[0], 4), np.zeros(1), 0.01)


def quantile_regression(size=8):
    """All of the curvature is in kinks, and the columns are correlated."""
    mixing = np.tril(np.ones((size, size))) / np.arange(1, size + 1)[:, None] ** 0.5

    def draw(params, key):
        column_key, noise_key = jax.random.split(key)
        x = mixing @ jax.random.normal(column_key, (size,))
        miss = x @ (1 - params[1:]) + jax.random.normal(noise_key) - params[0]
        return jnp.maximum(0.75 * miss, -0.25 * miss)

    def exact(params):
        scale = jnp.sqrt(1 + jnp.sum(((1 - params[1:]) @ mixing) ** 2))
        return _expected_pinball(0.75, -params[0], scale)

    return Expectation(draw, exact, np.zeros(size + 1), 0.03)


def vi_chain(size=2500):
    """A mean-field guide for a Gaussian random walk that is seen with noise: 5,000 parameters."""
    rng = np.random.default_rng(0)
    observed = np.cumsum(rng.normal(size=size)) / 5 + rng.normal(size=size)
    diagonal = 1 + 25 * np.r_[1, np.full(size - 2, 2), 1]

    def energy(z):
        return (25 * jnp.sum(jnp.diff(z) ** 2) + jnp.sum((z - observed) ** 2)) / 2

    problem = _mean_field(energy, lambda m, v: energy(m) + diagonal @ v / 2, size)
    means = scipy.linalg.solveh_banded([np.full(size, -25.0), diagonal], observed)
    problem.optimum, problem.loose = np.r_[means, -np.log(diagonal) / 2], 10.0
    # tr(H⁻¹V) gains 1 from each mean, and 1 + Σρ²/2 from each scale, where ρ are the entries that
    # join it to its neighbours in the precision matrix, scaled to a unit diagonal.
    neighbours = 2 * np.sum(25**2 / (diagonal[1:] * diagonal[:-1]))
    problem.noise = 2 * size + neighbours / 2
    return problem


SMOOTH = one_mean, regression, valley, portfolio, vi_linear, vi_poisson, vi_funnel
PROBLEMS = *SMOOTH, spins, categorical, policy, quantile, quantile_regression, vi_chain


def promise(seeds=50):
    rows, tight_ratios = [], []
    for builder in PROBLEMS:
        problem = builder()
        for tolerance in (problem.loose, problem.loose / 100):
            solutions = problem.solve(tolerance, seeds if len(problem.start) < 100 else seeds // 5)
            excess = problem.excess(solutions.params) / tolerance
            ratio = solutions.draws / problem.least_draws(tolerance)
            rows.append(
                [
                    builder.__name__,
                    number(tolerance),
                    f"{solutions.converged.mean():.0%}",
                    f"{(excess <= 1).mean():.0%}",
                    number(excess[solutions.converged].max(initial=0)),
                    number(np.nanmean(solutions.excess) / tolerance / excess.mean()),
                    f"{number(np.median(ratio))} ({number(ratio.max())})",
                ]
            )
        tight_ratios.append(np.median(ratio))
    header = (
        "problem",
        "tolerance",
        "converged",
        "within",
        "worst",
        "estimate",
        "draws over the least",
    )
    summary = (
        f"At the tight tolerance, the last column has a median of {number(np.median(tight_ratios))}"
        f" over all problems, and {number(np.median(tight_ratios[: len(SMOOTH)]))} over the first "
        "seven."
    )
    return f"{table(header, rows)}\n\n{summary}"


def trials(count=200):
    """Many small searches under vmap."""
    rows, keys = [], jax.random.split(jax.random.key(0), count)
    for builder in one_mean, valley, portfolio, vi_poisson:
        problem = builder()
        solve = functools.partial(jaxfsn.minimize_expectation, problem.draw, problem.start)
        solve_all = jax.jit(jax.vmap(functools.partial(solve, tolerance=problem.loose)))
        runs = [timed(functools.partial(solve_all, keys)) for _ in range(4)]
        (first, solutions), warm = runs[0], np.median([seconds for seconds, _ in runs[1:]])
        within = solutions.converged & (problem.excess(solutions.params) <= problem.loose)
        rows.append([builder.__name__, duration(first), duration(warm), f"{within.mean():.0%}"])
    return table(["problem", "first call", "warm", "converged and within"], rows)


def gradient_noise(loss_fn, point, size, stratified, repeats=64):
    """The variance of the mean gradient of `size` draws, for each parameter."""

    def mean_gradient(seed):
        keys = jax.random.split(seed, size)
        if stratified:
            keys = stratified_keys(seed, jnp.arange(size), size)
        return jax.grad(lambda p: jax.vmap(loss_fn, (None, 0))(p, keys).mean())(point)

    seeds = jax.random.split(jax.random.key(0), repeats)
    return np.var(jax.jit(lambda seeds: jax.lax.map(mean_gradient, seeds))(seeds), 0, ddof=1)


def stratified():
    """By what factor stratified keys cut the gradient's variance, at the minimum."""
    rows, sizes = [], (16, 256)
    for builder in regression, portfolio, vi_poisson, vi_funnel, spins, quantile:
        problem = builder()
        noise = functools.partial(gradient_noise, problem.draw, problem.optimum, repeats=4000)
        weights = 1 / np.diag(problem._hessian(problem.optimum))
        ratios = [weights @ noise(size, False) / (weights @ noise(size, True)) for size in sizes]
        rows.append([builder.__name__, *(f"{ratio:.3g}" for ratio in ratios)])
    return table(["problem", *(f"{size} draws" for size in sizes)], rows)
