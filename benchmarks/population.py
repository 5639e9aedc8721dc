"""A seeded population of noisy problems with known optima, for `adaptive_newton`.

A kind of loss is written in natural coordinates z. A problem sees it through z = Aθ, where A mixes,
offsets and rescales the parameters. All that varies is data, so a kind compiles once. It needs
float64. Seed 0 was used to develop the filter, and the manual reports seed 1.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.stats
from jax import lax
from jax.nn import sigmoid, softplus
from jax.scipy.stats import norm

import jaxfsn
from benchmarks.harness import number, table

STEPS, WIDEST = 1000, 256
_FOR_NOISE = 100_000  # rows from which V is estimated


class Setting(NamedTuple):
    truth: np.ndarray  # the optimum in z
    knobs: np.ndarray  # whatever else the kind needs


@dataclasses.dataclass(frozen=True)
class Kind:
    family: str
    setting: Callable  # of (rng, rows in the run)
    rows: Callable  # of (rng, setting, count): a table
    loss: Callable  # of (z, setting, table, weights that add up to 1)
    excess: Callable  # of (z, setting): the expected loss above its minimum
    farthest: float  # a start's distance from the optimum, in each coordinate of z
    told: bool = False  # whether `loss` gives one row's residual, for `squares`


def _between(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def _covariates(rng, count, columns):
    return np.column_stack([np.ones(count), rng.normal(size=(count, columns - 1))])


def _noise(rng, count, freedom):
    """Of variance 1, with tails that are heavy for few degrees of freedom."""
    return rng.standard_t(freedom, count) * np.sqrt(1 - 2 / freedom)


_X = _covariates(np.random.default_rng(0), 4000, 4)  # over which excesses are averaged
_TIMES = np.linspace(0, 5, 400)


def _regression(least_mean, most_mean):
    """An intercept that may make events rare, though 40 or more are expected."""

    def setting(rng, rows):
        mean = _between(rng, max(least_mean, 40 / rows), most_mean)
        return Setting(np.append(np.log(mean), rng.normal(size=3) / 2), np.zeros(1))

    return setting


def _glm(log_normalizer, sample, setting):
    def rows(rng, s, count):
        x = _covariates(rng, count, 4)
        return np.column_stack([x, sample(rng, x @ s.truth)])

    def loss(z, s, rows, weights):
        eta = rows[:, :4] @ z
        return weights @ (log_normalizer(eta) - rows[:, 4] * eta)

    def excess(z, s):
        eta, best = _X @ z, _X @ s.truth
        value, slope = jax.jvp(log_normalizer, (best,), (eta - best,))
        return jnp.mean(log_normalizer(eta) - value - slope)

    return Kind("likelihoods", setting, rows, loss, excess, 4)


def _location_scale(penalty, expected, sample):
    """The loss is log σ + penalty(r). `expected(a, b)` is the mean of penalty(a·noise + b)."""

    def setting(rng, rows):
        return Setting(rng.normal(size=4), np.zeros(1))

    def rows(rng, s, count):
        x = _covariates(rng, count, 3)
        return np.column_stack([x, x @ s.truth[:3] + np.exp(s.truth[3]) * sample(rng, count)])

    def loss(z, s, rows, weights):
        return z[3] + weights @ penalty((rows[:, 3] - rows[:, :3] @ z[:3]) / jnp.exp(z[3]))

    def excess(z, s):
        shifts = _X[:, :3] @ (s.truth - z)[:3] / jnp.exp(z[3])
        mean = jnp.mean(expected(jnp.exp(s.truth[3] - z[3]), shifts))
        return z[3] - s.truth[3] + mean - expected(1.0, 0.0)

    return Kind("likelihoods", setting, rows, loss, excess, 3)


def _curve(model, typical, told):
    def setting(rng, rows):
        truth = np.array(typical) * np.exp(rng.normal(size=len(typical)) / 5)
        # All rows together pin the curve down to under a two-hundredth of its height.
        sigma = _between(rng, 0.01, min(0.5, np.sqrt(rows) / 300))
        return Setting(truth, np.array([sigma, rng.choice([4, 10, 100])]))

    def rows(rng, s, count):
        t = rng.uniform(0, 5, count)
        noise = s.knobs[0] * _noise(rng, count, s.knobs[1])
        return np.column_stack([t, model(np, s.truth, t) + noise])

    def residual(z, s, row):
        return model(jnp, z, row[..., 0]) - row[..., 1]

    def loss(z, s, rows, weights):
        return weights @ residual(z, s, rows) ** 2 / 2

    def excess(z, s):
        return jnp.mean((model(jnp, z, _TIMES) - model(jnp, s.truth, _TIMES)) ** 2) / 2

    family = "curves, as `squares`" if told else "curves"
    return Kind(family, setting, rows, residual if told else loss, excess, 0.5, told)


def _decay(xp, z, t):
    return z[0] * xp.exp(-z[1] * t) + z[2] * xp.sin(t) + z[3]


def _growth(xp, z, t):
    return z[0] * (1 + xp.tanh(z[1] * (t - z[2]) / 2)) / 2 + z[3]


def _normals(columns):
    return lambda rng, s, count: rng.normal(size=(count, columns))


def _count_elbo():
    """Gaussian guides for two log rates, whose flat priors leave the optimum in closed form."""

    def setting(rng, rows):
        counts = np.array([_between(rng, 2, 1000) for _ in range(2)])
        means = rng.normal(size=2)
        return Setting(np.append(means, -np.log(counts) / 2), counts)

    def energy(w, log_mean_rate, z, s):
        exposures = s.knobs * jnp.exp(-s.truth[:2] - 0.5 / s.knobs)
        return jnp.exp(log_mean_rate) @ exposures - w @ s.knobs - z[2:].sum()

    def loss(z, s, rows, weights):
        w = z[:2] + jnp.exp(z[2:]) * rows
        return weights @ energy(w, w, z, s)

    def expected(z, s):
        return energy(z[:2], z[:2] + jnp.exp(2 * z[2:]) / 2, z, s)

    return Kind(
        "ELBOs", setting, _normals(2), loss, lambda z, s: expected(z, s) - expected(s.truth, s), 3
    )


def _gaussian_elbo():
    """A mean-field guide for four correlated values."""

    def setting(rng, rows):
        return Setting(rng.normal(size=8), np.array([rng.uniform(0, 0.95)]))

    def precision(s):
        scales = jnp.exp(-s.truth[4:])
        return jnp.outer(scales, scales) * (s.knobs[0] + (1 - s.knobs[0]) * np.eye(4))

    def loss(z, s, rows, weights):
        w = z[:4] - s.truth[:4] + jnp.exp(z[4:]) * rows
        return weights @ jnp.sum(w @ precision(s) * w, 1) / 2 - z[4:].sum()

    def excess(z, s):
        gap, log_ratios = z[:4] - s.truth[:4], 2 * (z - s.truth)[4:]
        return (gap @ precision(s) @ gap + jnp.sum(jnp.expm1(log_ratios) - log_ratios)) / 2

    return Kind("ELBOs", setting, _normals(4), loss, excess, 4)


def _quantile():
    def setting(rng, rows):
        level = 1 - _between(rng, max(0.01, 100 / rows), 0.5)
        ridge = rng.choice([0, 1e-8, 1e-4])
        return Setting(rng.normal(size=3), np.array([level, scipy.stats.norm.ppf(level), ridge]))

    def rows(rng, s, count):
        x = _covariates(rng, count, 3)
        return np.column_stack([x, x @ s.truth + rng.normal(size=count) - s.knobs[1]])

    def ridge(z, s):
        return s.knobs[2] * jnp.sum((z - s.truth) ** 2)

    def loss(z, s, rows, weights):
        r, level = rows[:, 3] - rows[:, :3] @ z, s.knobs[0]
        return weights @ jnp.maximum(level * r, (level - 1) * r) + ridge(z, s)

    def excess(z, s):
        cut = s.knobs[1] + _X[:, :3] @ (z - s.truth)
        pinball = norm.pdf(cut) + cut * (norm.cdf(cut) - s.knobs[0])
        return jnp.mean(pinball) - norm.pdf(s.knobs[1]) + ridge(z, s)

    return Kind("kinks", setting, rows, loss, excess, 5)


def _gaussian_policy():
    """A score-function gradient, whose baseline may be wrong."""

    def setting(rng, rows):
        return Setting(rng.normal(size=3), np.array([_between(rng, 0.1, 1), rng.uniform(0, 2)]))

    def loss(z, s, rows, weights):
        width, baseline = s.knobs
        actions = lax.stop_gradient(z + width * rows)
        advantages = jnp.sum((actions - s.truth) ** 2, 1) - 3 * baseline * width**2
        return -weights @ (advantages * jnp.sum((actions - z) ** 2, 1)) / (2 * width**2)

    return Kind(
        "surrogates", setting, _normals(3), loss, lambda z, s: jnp.sum((z - s.truth) ** 2), 3
    )


def _bernoulli_guide():
    """Score-function gradients of the divergence between three pairs of coins."""

    def setting(rng, rows):
        return Setting(rng.normal(size=3), np.array([_between(rng, 0.1, 1)]))

    def rows(rng, s, count):
        return np.column_stack([rng.random((count, 3)), rng.normal(size=count)])

    def log_mass(logits, heads):
        return jnp.sum(heads * logits - softplus(logits), -1)

    def loss(z, s, rows, weights):
        heads = rows[:, :3] < sigmoid(z)
        signal = log_mass(z, heads) - log_mass(s.truth, heads) + s.knobs[0] * rows[:, 3]
        return weights @ (lax.stop_gradient(signal) * log_mass(z, heads))

    def excess(z, s):
        return log_mass(z, sigmoid(z)) - log_mass(s.truth, sigmoid(z))

    return Kind("surrogates", setting, rows, loss, excess, 2)


def _matched_moments():
    """Moments of a simulated normal, by the product of the gaps in two halves of a batch."""

    def setting(rng, rows):
        return Setting(np.array([rng.normal() / 2, rng.uniform(-1.5, -0.5)]), np.zeros(1))

    def moments(z):
        return jnp.stack(
            [z[0], z[0] ** 2 + jnp.exp(2 * z[1]), jnp.exp(z[0] + jnp.exp(2 * z[1]) / 2)]
        )

    def loss(z, s, rows, weights):
        draws = z[0] + jnp.exp(z[1]) * rows.T
        gaps = jnp.stack([draws, draws**2, jnp.exp(draws)]) @ weights - moments(s.truth)[:, None]
        return gaps[:, 0] @ gaps[:, 1]

    def excess(z, s):
        return jnp.sum((moments(z) - moments(s.truth)) ** 2)

    return Kind("split batches", setting, _normals(2), loss, excess, 1)


KINDS = {
    "logistic": _glm(
        softplus, lambda rng, eta: rng.logistic(size=len(eta)) < eta, _regression(3e-4, 1)
    ),
    "poisson": _glm(jnp.exp, lambda rng, eta: rng.poisson(np.exp(eta)), _regression(1e-3, 100)),
    "gaussian": _location_scale(
        lambda r: r**2 / 2, lambda a, b: (a**2 + b**2) / 2, lambda rng, n: _noise(rng, n, 6)
    ),
    "weibull": _location_scale(
        lambda r: jnp.exp(r) - r,
        lambda a, b: jnp.exp(b + jax.scipy.special.gammaln(1 + a)) + np.euler_gamma * a - b,
        lambda rng, n: np.log(rng.exponential(size=n)),
    ),
    "decay": _curve(_decay, [2, 0.8, 0.5, 1], told=False),
    "growth": _curve(_growth, [3, 2, 2.5, 1], told=False),
    "decay_squares": _curve(_decay, [2, 0.8, 0.5, 1], told=True),
    "count_elbo": _count_elbo(),
    "gaussian_elbo": _gaussian_elbo(),
    "quantile": _quantile(),
    "policy": _gaussian_policy(),
    "coins": _bernoulli_guide(),
    "moments": _matched_moments(),
}


class Problem(NamedTuple):
    setting: Setting
    mixing: np.ndarray  # A
    scale: float  # of the loss
    constant: float  # in the loss
    start: np.ndarray
    batch_size: int


def draw_problem(kind, rng):
    batch_size = round(_between(rng, 0.7, WIDEST))
    setting = kind.setting(rng, STEPS * batch_size)
    size = len(setting.truth)
    mixing = np.eye(size)
    if rng.random() < 0.5:  # correlated parameters
        rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
        mixing += (_between(rng, 0.01, 1) - 1) * np.outer(rotation[0], rotation[0])
    if rng.random() < 0.5:  # a column that is not centred
        mixing[0] += _between(rng, 1, 100) * mixing[1]
    mixing *= 10 ** (rng.uniform(-3, 3, size) * rng.integers(2))
    distance = kind.farthest * _between(rng, 0.1, 1)
    start = np.linalg.solve(mixing, setting.truth + distance * rng.uniform(-1, 1, size))
    scale, constant = _between(rng, 1e-3, 1e3), rng.choice([0.0, 100.0])
    return Problem(setting, mixing, scale, constant, start, batch_size)


def _batch_loss(kind, problem, rows, weights):
    if not kind.told:
        return lambda params: (
            problem.scale
            * (
                kind.loss(problem.mixing @ params, problem.setting, rows, weights)
                + problem.constant
            )
        )
    loss = jaxfsn.squares(
        lambda params, row: row[1] * kind.loss(problem.mixing @ params, problem.setting, row[0])
    )
    live = weights > 0
    roots = jnp.where(live, jnp.sqrt(problem.scale * len(rows) * weights), 0)
    return lambda params: loss(params, (rows, roots))


@functools.cache
def _runner(kind, factory):
    def run(problem, all_rows):
        optimizer = factory()
        weights = (jnp.arange(WIDEST) < problem.batch_size) / problem.batch_size

        def advance(carry, number):
            params, state = carry
            rows = lax.dynamic_slice_in_dim(all_rows, number * problem.batch_size, WIDEST)
            value_fn = _batch_loss(
                kind, problem, jnp.where(weights[:, None], rows, rows[0]), weights
            )
            value, grads = jax.value_and_grad(value_fn)(params)
            extra = {"value": value, "grad": grads, "batch_size": problem.batch_size}
            updates, state = optimizer.update(grads, state, params, value_fn=value_fn, **extra)
            params = optax.apply_updates(params, updates)
            return (params, state), (params, state[0].rows)

        start = problem.start, optimizer.init(problem.start)
        (params, state), path = lax.scan(advance, start, jnp.arange(STEPS))
        return params, state, jnp.diag(jaxfsn.tracked_covariance(state)), path

    return jax.jit(run)


@functools.cache
def _scorer(kind):
    def score(problem, params, sample):
        """The excess, and tr(H⁻¹V). Both are for the loss before its scale."""
        setting, plain = problem.setting, problem._replace(mixing=np.eye(len(params)), scale=1.0)

        def gradient(rows):
            return jax.grad(_batch_loss(kind, plain, rows, np.full(10, 0.1)))(setting.truth)

        gradients = jax.vmap(gradient)(sample.reshape(-1, 10, sample.shape[1]))
        noise = 10 * gradients.T @ gradients / len(gradients)
        hessian = jax.hessian(kind.excess)(setting.truth, setting)
        return kind.excess(problem.mixing @ params, setting), jnp.linalg.solve(
            hessian, noise
        ).trace()

    return jax.jit(score)


class Outcome(NamedTuple):
    problem: Problem
    inefficiency: float
    settled: bool
    covered: np.ndarray  # for each parameter that was given an interval
    state: object
    path: object


def outcome(name, seed, index, factory=jaxfsn.adaptive_newton):
    kind, rng = KINDS[name], np.random.default_rng([seed, list(KINDS).index(name), index])
    problem = draw_problem(kind, rng)
    rows = kind.rows(rng, problem.setting, STEPS * problem.batch_size + WIDEST)
    padded = np.zeros(((STEPS + 1) * WIDEST, rows.shape[1]))
    padded[: len(rows)] = rows
    params, state, variances, path = jax.device_get(_runner(kind, factory)(problem, padded))
    excess, noise = _scorer(kind)(problem, params, kind.rows(rng, problem.setting, _FOR_NOISE))
    inefficiency = np.nan_to_num(excess / noise * 2 * STEPS * problem.batch_size, nan=np.inf)
    errors, given = params - np.linalg.solve(problem.mixing, problem.setting.truth), variances >= 0
    covered = (errors**2 <= 1.96**2 * variances)[given]
    settled = jaxfsn.tracked_health(state).settled
    return Outcome(problem, float(inefficiency), bool(settled), covered, state, path)


def summary(outcomes):
    scores = np.array([each.inefficiency for each in outcomes])
    settled = np.array([each.settled for each in outcomes])
    covered = np.concatenate([each.covered for each in outcomes])
    return [
        len(outcomes),
        number(np.median(scores)),
        f"{np.mean(scores > 100):.1%}",
        f"{np.mean((scores > 100) & settled):.1%}",
        f"{np.mean(settled[scores < 5]):.0%}" if (scores < 5).any() else "",
        f"{covered.mean():.0%}" if len(covered) else "",
    ]


def population(seed=1, each=40, factory=jaxfsn.adaptive_newton):
    families = {}
    for name, kind in KINDS.items():
        outcomes = [outcome(name, seed, index, factory) for index in range(each)]
        families.setdefault(kind.family, []).extend(outcomes)
    families["all"] = [each for outcomes in families.values() for each in outcomes]
    header = "loss", "runs", "median", "over 100", "and settled", "settled, of under 5", "coverage"
    return table(header, [[name, *summary(outcomes)] for name, outcomes in families.items()])
