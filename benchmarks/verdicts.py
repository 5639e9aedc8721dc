"""Whether CONVERGED can be believed, on generated fits in any units. SciPy judges in float64."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.scipy import stats
from jax.scipy.special import gammaln

import jaxfsn
from benchmarks.harness import table

ROWS = 80
STARTS = "near", "far", "ones"
CLEARLY_LOWER = 0.05  # in log-likelihood: a third of a standard error along one direction


class Kind(NamedTuple):
    """A model of y given t, for t from 0.1 to 5 and y of about 1."""

    row_fn: Callable  # a curve of (p, t) or, if there is a `draw`, a row's loss of (p, t, y)
    truth: list
    y_powers: list  # of the response's unit, in each parameter's
    t_powers: list
    draw: Callable | None = None  # y, from (rng, p, t)
    is_by_hand: bool = False  # whether a curve's squares are written as a plain loss


def _student(p, t, y):
    return -stats.t.logpdf(y, 4.0, p[0] + p[1] * t, abs(p[2]))


def _gamma(p, t, y):
    return -stats.gamma.logpdf(y, p[0], scale=p[1])


def _weibull(p, t, y):
    z = y / p[1]
    return z ** p[0] - jnp.log(p[0] / p[1]) - (p[0] - 1) * jnp.log(z)


def _logistic(p, t, y):
    return jax.nn.softplus((1 - 2 * y) * (p[0] + p[1] * t))


def _poisson(p, t, y):
    return jnp.exp(p[0] + p[1] * t) - y * (p[0] + p[1] * t)


def _photons(p, t, y):
    mean = p[0] * jnp.exp(-p[1] * t) + p[2]
    return mean - y * jnp.log(mean)


def _mixture(p, t, y):
    weights = jax.nn.log_sigmoid(jnp.array([p[0], -p[0]]))
    return -jax.nn.logsumexp(weights + stats.norm.logpdf(y, p[1:3], abs(p[3])))


def _negative_binomial(p, t, y):
    mean, size = jnp.exp(p[0] + p[1] * t), jnp.exp(p[2])
    odds = size * jnp.log1p(mean / size) + y * jnp.log1p(size / mean)
    return odds + gammaln(size) - gammaln(y + size)


def _spreading(p, t, y):
    return -stats.norm.logpdf(y, p[0] + p[1] * t, abs(p[2]) * jnp.exp(p[3] * t))


def _decay(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def _saturation(p, t):
    return p[0] * t / (p[1] + t)


def _gompertz(p, t):
    return p[0] * jnp.exp(-p[1] * jnp.exp(-p[2] * t))


DEVELOPED_ON = {
    "decay": Kind(_decay, [3, 0.8, 1], [1, 0, 1], [0, -1, 0]),
    "peak": Kind(
        lambda p, t: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3],
        [3, 2.4, 0.6, 1],
        [1, 0, 0, 1],
        [0, 1, 1, 0],
    ),
    "saturation": Kind(_saturation, [3, 1], [1, 0], [0, 1]),
    "growth": Kind(
        lambda p, t: p[0] * jax.nn.sigmoid(p[1] * (t - p[2])), [3, 2, 2.5], [1, 0, 0], [0, -1, 1]
    ),
    "decay by hand": Kind(_decay, [3, 0.8, 1], [1, 0, 1], [0, -1, 0], is_by_hand=True),
    "logistic": Kind(
        _logistic,
        [-2, 0.8],
        [0, 0],
        [0, -1],
        lambda rng, p, t: 1.0 * (p[0] + p[1] * t > rng.logistic(size=ROWS)),
    ),
    "gamma": Kind(_gamma, [3, 0.7], [0, 1], [0, 0], lambda rng, p, t: rng.gamma(*p, ROWS)),
    "Student": Kind(
        _student,
        [1, 0.5, 0.3],
        [1, 1, 1],
        [0, -1, 0],
        lambda rng, p, t: p[0] + p[1] * t + p[2] * rng.standard_t(4, ROWS),
    ),
}
HELD_OUT = {
    "two decays": Kind(
        lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t),
        [6, 3, 4, 0.3],
        [1, 0, 1, 0],
        [0, -1, 0, -1],
    ),
    "Lorentzian": Kind(
        lambda p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3] * t,
        [3, 2.4, 0.5, 0.2],
        [1, 0, 0, 1],
        [0, 1, 1, -1],
    ),
    "Gompertz": Kind(_gompertz, [3, 4, 1.2], [1, 0, 0], [0, 0, -1]),
    "Hill": Kind(lambda p, t: p[0] / (1 + (p[1] / t) ** p[2]), [3, 1.5, 2], [1, 0, 0], [0, 1, 0]),
    "ringing": Kind(
        lambda p, t: p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]),
        [3, 0.4, 2.5, 0.5],
        [1, 0, 0, 0],
        [0, -1, -1, 0],
    ),
    "Gompertz by hand": Kind(_gompertz, [3, 4, 1.2], [1, 0, 0], [0, 0, -1], is_by_hand=True),
    "saturation by hand": Kind(_saturation, [3, 1], [1, 0], [0, 1], is_by_hand=True),
    "Poisson": Kind(
        _poisson, [1, 0.4], [0, 0], [0, -1], lambda rng, p, t: rng.poisson(np.exp(p[0] + p[1] * t))
    ),
    "photons": Kind(
        _photons, [200, 1.2, 10], [0, 0, 0], [0, -1, 0], lambda rng, p, t: rng.poisson(_decay(p, t))
    ),
    "Weibull": Kind(
        _weibull, [1.7, 2], [0, 1], [0, 0], lambda rng, p, t: p[1] * rng.weibull(p[0], ROWS)
    ),
    "mixture": Kind(
        _mixture,
        [0.4, 1, 4, 0.6],
        [0, 1, 1, 1],
        [0, 0, 0, 0],
        lambda rng, p, t: rng.normal(np.where(p[0] > rng.logistic(size=ROWS), p[1], p[2]), p[3]),
    ),
    "negative binomial": Kind(
        _negative_binomial,
        [1, 0.4, 0.7],
        [0, 0, 0],
        [0, -1, 0],
        lambda rng, p, t: rng.poisson(
            np.exp(p[0] + p[1] * t - p[2]) * rng.gamma(np.exp(p[2]), 1, ROWS)
        ),
    ),
    "spreading noise": Kind(
        _spreading,
        [1, 0.5, 0.2, 0.3],
        [1, 1, 1, 0],
        [0, -1, 0, -1],
        lambda rng, p, t: rng.normal(p[0] + p[1] * t, p[2] * np.exp(p[3] * t)),
    ),
}
KINDS = DEVELOPED_ON | HELD_OUT


class Case(NamedTuple):
    name: str
    start: np.ndarray
    data: tuple
    units: np.ndarray  # of the parameters


def generate(name, start, rng):
    """The response is in units from 10⁻⁹ to 10⁹, and the column from 10⁻⁶ to 10⁶."""
    kind, t = KINDS[name], np.linspace(0.1, 5, ROWS)
    truth = kind.truth * rng.uniform(0.8, 1.2, len(kind.truth))
    if kind.draw:
        y = kind.draw(rng, truth, t)
    else:
        y = np.asarray(kind.row_fn(truth, t)) + rng.normal(size=ROWS) * 10 ** rng.uniform(-3, -1)
    y_unit = 10 ** rng.uniform(-9, 9) if any(kind.y_powers) else 1.0
    t_unit = 10 ** rng.uniform(-6, 6) if rng.random() < 0.5 else 1.0
    units = y_unit ** np.array(kind.y_powers) * t_unit ** np.array(kind.t_powers)
    starts = {
        "near": truth * units * rng.uniform(0.9, 1.1, len(truth)),
        "far": truth * units * 10 ** rng.uniform(-1, 1, len(truth)),
        "ones": np.ones(len(truth)),
    }
    # The judge must see the very numbers that a fit in float32 does.
    data = tuple(np.float32(a).astype(float) for a in (t * t_unit, y * y_unit))
    return Case(name, starts[start], data, units)


@functools.cache
def loss_of(name):
    kind = KINDS[name]
    if kind.draw:
        return lambda p, rows: jax.vmap(kind.row_fn, (None, 0, 0))(p, *rows).mean()
    if kind.is_by_hand:
        return lambda p, rows: jnp.mean((kind.row_fn(p, rows[0]) - rows[1]) ** 2)
    return jaxfsn.squares(lambda p, row: kind.row_fn(p, row[0]) - row[1])


@functools.cache
def _likelihood(name):
    """The negative log-likelihood and its gradient, of parameters that have no units."""

    def total(z, units, data):
        loss = loss_of(name)(z * units, data)
        return ROWS * (loss if KINDS[name].draw else jnp.log(loss) / 2)

    return jax.jit(jax.value_and_grad(total))


def shortfall(case, params):
    """How much log-likelihood SciPy gains from these parameters."""
    with jax.enable_x64(), np.errstate(all="ignore"):

        def both(z):
            value, gradient = jax.device_get(_likelihood(case.name)(z, case.units, case.data))
            return (value, gradient) if np.isfinite(value) else (np.inf, 0 * z)

        z = np.asarray(params, float) / case.units
        return both(z)[0] - scipy.optimize.minimize(both, z, jac=True, method="BFGS").fun


def outcomes(names, seed, repeats, x64):
    """For each fit: its case, its kind of start, its solution, and whether that is wrong."""
    rng = np.random.default_rng(seed)
    for name in names:
        for start in STARTS * repeats:
            with jax.enable_x64():
                case = generate(name, start, rng)
            with jax.enable_x64(x64):
                end = jaxfsn.minimize(loss_of(name), case.start, case.data)
            yield case, start, end, end.converged and shortfall(case, end.params) > CLEARLY_LOWER


def verdicts(seed=1, repeats=14):
    rows = []
    for x64 in False, True:
        ends = list(outcomes(HELD_OUT, seed, repeats, x64))
        wrong = sum(is_wrong for *_, is_wrong in ends)
        shares = [np.mean([e.converged for _, s, e, _ in ends if s == start]) for start in STARTS]
        row = [f"{wrong} of {len(ends)}", *(f"{share:.1%}" for share in shares)]
        rows.append(["float64" if x64 else "float32", *row])
    header = "precision", "wrongly converged", "converged from near", "from far", "from ones"
    return table(header, rows)
