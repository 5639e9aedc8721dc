"""Models that people fit thousands of times: to pixels, voxels, resamples or simulated trials.

The sweep's constants were fixed on `TUNED`. `UNTUNED` was written afterwards.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxfsn


@dataclasses.dataclass
class Sweep:
    """Each fit has its own start, x and y."""

    mean: Callable  # of (params, x, the array module), for any number of rows
    start: np.ndarray
    x: np.ndarray
    y: np.ndarray
    likelihood: Callable | None = None  # a row's loss from (mean, y); by default least squares
    bounds: tuple | None = None

    def __post_init__(self):
        fits = len(self.y)
        self.start = np.broadcast_to(self.start, (fits, np.shape(self.start)[-1])).astype("float32")
        self.x = np.broadcast_to(self.x, (fits, *self.x.shape)).astype("float32")
        self.y = self.y.astype("float32")

    @property
    def inputs(self):
        return self.start, self.x, self.y

    def residuals(self, params, rows, xp=jnp):
        return self.mean(params, rows[0], xp) - rows[1]

    def loss(self, params, rows, xp=jnp):
        if self.likelihood is None:
            return xp.mean(self.residuals(params, rows, xp) ** 2) / 2
        return xp.mean(self.likelihood(self.mean(params, rows[0], xp), rows[1], xp))

    def fit(self, start, x, y, **options):
        loss = self.loss if self.likelihood else jaxfsn.squares(self.residuals)
        return jaxfsn.minimize(loss, start, (x, y), bounds=self.bounds, **options)

    def losses(self, params):
        """Of each fit, in float64."""
        arrays = jax.tree.map(lambda a: np.asarray(a, float), (params, self.x, self.y))
        return np.array([self.loss(p, rows, np) for p, *rows in zip(*arrays, strict=True)])


def _means(mean, truths, x):
    return mean(truths.T[..., None], x, np)


def _line(p, x, xp):
    return p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]


def peak(fits):
    """A spectral line on a background."""
    rng, x = np.random.default_rng(0), np.linspace(-5, 5, 100)
    exact = _means(_line, rng.uniform([2, -1, 0.6, 0], [5, 1, 1.5, 1], (fits, 4)), x)
    return Sweep(_line, [3, 0, 1, 0.5], x, rng.normal(exact, 0.2))


def _blur(p, pixel, xp):
    distance = (pixel[..., 0] - p[1]) ** 2 + (pixel[..., 1] - p[2]) ** 2
    return p[0] * xp.exp(-distance / (2 * p[3] ** 2)) + p[4]


def _molecules(fits, rng):
    pixels = np.array([(column, row) for row in range(7) for column in range(7)], float)
    truths = rng.uniform([100, 2.5, 2.5, 0.9, 5], [500, 3.5, 3.5, 1.4, 20], (fits, 5))
    return truths * rng.uniform(0.8, 1.2, truths.shape), pixels, _means(_blur, truths, pixels)


def spot(fits):
    """The image of a molecule on 7 by 7 pixels."""
    rng = np.random.default_rng(1)
    start, pixels, exact = _molecules(fits, rng)
    return Sweep(_blur, start, pixels, rng.normal(exact, 5))


def _poisson(rate, count, xp):
    return rate - count - count * xp.log(rate / xp.maximum(count, 1))


def photons(fits):
    """That image, by Poisson likelihood."""
    rng = np.random.default_rng(2)
    start, pixels, exact = _molecules(fits, rng)
    return Sweep(_blur, start, pixels, rng.poisson(exact), _poisson)


def _two_decays(p, b, xp):
    return p[0] * (p[1] * xp.exp(-b * p[2]) + (1 - p[1]) * xp.exp(-b * p[3]))


def diffusion(fits):
    """Two decays in an MRI voxel. Many fits end on a bound, and some are barely identified."""
    rng = np.random.default_rng(3)
    b = np.r_[0:50:10, 60:101:20, 150, 200:601:100, 800, 1000].astype(float)
    truths = rng.uniform([500, 0.02, 0.01, 5e-4], [1500, 0.3, 0.08, 2e-3], (fits, 4))
    y = rng.normal(_means(_two_decays, truths, b), 15)
    start = np.column_stack(np.broadcast_arrays(y[:, 0], 0.1, 0.03, 1e-3))
    bounds = np.float32([0, 0, 5e-3, 0]), np.float32([5e3, 0.7, 0.3, 4e-3])
    return Sweep(_two_decays, start, b, y, bounds=bounds)


def _linear(p, x, xp):
    return x @ p


def _bernoulli(logit, outcome, xp):
    return xp.logaddexp(0, logit) - outcome * logit


def trials(fits):
    """A logistic regression for each simulated trial."""
    rng = np.random.default_rng(4)
    x = np.column_stack([np.ones(200), rng.normal(size=(200, 7)) * np.geomspace(0.1, 10, 7)])
    draws = rng.random((fits, 200))
    truth = 0.6 * rng.choice([-1, 1], 8) / abs(x).mean(0)
    return Sweep(_linear, np.zeros(8), x, draws < expit(x @ truth), _bernoulli)


def _hill(p, log_dose, xp):
    return p[0] + (p[1] - p[0]) / (1 + xp.exp(p[3] * (p[2] - log_dose)))


def dose(fits):
    """The response of an assay to ten doses."""
    rng, log_dose = np.random.default_rng(5), np.linspace(-9, 0, 10)
    truths = rng.uniform([-5, 80, -6, 0.7], [5, 120, -3, 1.5], (fits, 4))
    return Sweep(_hill, [0, 100, -4.5, 1], log_dose, rng.normal(_means(_hill, truths, log_dose), 3))


def _ringing(p, t, xp):
    return xp.exp(-p[0] * t) * (p[1] * xp.cos(p[2] * t) + p[3] * xp.sin(p[2] * t)) + p[4] + p[5] * t


def ringdown(fits):
    """A damped oscillation on a drifting baseline."""
    rng, t = np.random.default_rng(6), np.linspace(0, 10, 2000)
    truths = rng.uniform([0.2, 1, 4.8, -1, -1, -0.1], [0.6, 3, 5.2, 1, 1, 0.1], (fits, 6))
    return Sweep(_ringing, [0.4, 2, 5, 0, 0, 0], t, rng.normal(_means(_ringing, truths, t), 0.3))


def _six_lines(p, x, xp):
    lines = (p[k] / (1 + ((x - p[k + 6]) / p[k + 12]) ** 2) for k in range(6))
    return sum(lines) + p[18] + p[19] * x


def spectrum(fits):
    """Six Lorentzian lines on a slope."""
    rng, x = np.random.default_rng(7), np.linspace(0, 70, 400)
    start = np.r_[[5] * 6, 10:61:10, [1.5] * 6, 1, 0]
    truths = start + np.r_[[3] * 6, [1] * 6, [0.5] * 6, 1, 0.01] * rng.uniform(-1, 1, (fits, 20))
    return Sweep(_six_lines, start, x, rng.normal(_means(_six_lines, truths, x), 0.2))


def _student(centre, value, xp):
    return 2.5 * xp.log1p((value - centre) ** 2 / 4)


def outliers(fits):
    """A linear regression with Student's t errors, whose loss is not convex."""
    rng = np.random.default_rng(8)
    x = np.column_stack([np.ones(300), rng.normal(size=(300, 11))])
    y = rng.normal(size=(fits, 12)) @ x.T + rng.standard_t(4, (fits, 300))
    return Sweep(_linear, np.zeros(12), x, y, _student)


TUNED = peak, spot, photons, diffusion, trials
UNTUNED = dose, ringdown, spectrum, outliers
