"""The built-in families, in closed forms that do not cancel and that NumPy can run as well."""

import dataclasses
import functools
import math
from typing import SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._core.backend import namespace, special, when
from jaxfsn._core.compiling import lenient
from jaxfsn.glm._families import Family, Resistance

Three = tuple[Array, Array, Array]
_SERIES_TERMS = np.arange(-16.0, 17)  # of Tweedie's density, around the largest


class _ClosedForm(Family):
    _convex = _has_likelihood = True

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple:
        return self.name  # JAX's own functions do not pickle

    @property
    def _shape(self) -> tuple[int, ...]:
        return ()

    def _losses(self, eta: Array, y: Array) -> Array:
        return self._derivatives(eta, y)[0]

    def _information(self, eta: Array) -> Array:
        return self._derivatives(eta, self._mean(eta))[2]

    def _bend(self, eta: Array, y: Array, along: Array) -> Array:
        return abs(along)

    def _resistance(self, y: Array) -> Resistance | None:
        return Resistance(to_fall=y != 0, to_rise=namespace(y).ones_like(y, bool))


class _Gaussian(_ClosedForm):
    def _derivatives(self, eta: Array, y: Array) -> Three:
        residual = eta - y
        return residual * residual / 2, residual, namespace(eta).ones_like(eta)

    def _bend(self, eta: Array, y: Array, along: Array) -> Array:
        return namespace(along).zeros_like(along)

    def _mean(self, eta: Array) -> Array:
        return eta

    _link = _mean  # type: ignore[assignment]

    def _resistance(self, y: Array) -> Resistance:
        every_row = namespace(y).ones_like(y, bool)
        return Resistance(to_fall=every_row, to_rise=every_row)

    def _likelihood(self, eta: Array, y: Array, precision: Array) -> tuple[Array, Array]:
        squares = (eta - y) ** 2
        return squares, (namespace(eta).log(precision / (2 * math.pi)) - precision * squares) / 2


def _log1p_unit(x: Array) -> Array:
    """log(1 + x) on [0, 1], as 2 artanh(x / (2 + x)): log1p itself is not vectorized on a CPU."""
    if namespace(x) is np:  # the second term is what rounding took from the sum
        return namespace(x).log(total := 1 + x) + (x - (total - 1))
    z = x / (2 + x)
    square, series = z * z, 0.0 * z
    for power in reversed(range(17 if x.dtype == jnp.float64 else 8)):
        series = series * square + 1 / (2 * power + 1)
    return 2 * z * series


def _logistic(eta: Array, y: Array) -> Three:
    xp = namespace(eta)
    # Masks are multiplied in, as NumPy's `where` is slow on a condition that it cannot predict.
    above = (eta > 0).astype(eta.dtype)
    sign, miss = 1 - 2 * above, above - y
    tail = xp.exp(sign * eta)
    share = 1 / (1 + tail)
    smaller = tail * share
    return miss * eta + _log1p_unit(tail), miss + sign * smaller, smaller * share


# Differentiating the series would be slower.
_logistic_losses = jax.custom_jvp(lenient()(lambda eta, y: _logistic(eta, y)[0]))
_logistic_losses.defjvps(
    lenient()(lambda t, _, eta, y: t * _logistic(eta, y)[1]), lambda t, _, eta, y: -t * eta
)
# JAX remembers the trace of a jitted function, so that each fit need not trace these rules again.
_traced_logistic_losses = jax.jit(_logistic_losses)


class Binary(_ClosedForm):
    """A family for labels, or for the share of successes in some trials."""

    def _support(self, y: Array) -> tuple[Array, str]:
        return (y >= 0) & (y <= 1), "one of two labels such as 0 or 1, or a proportion"

    def _resistance(self, y: Array) -> Resistance:
        return Resistance(to_fall=y != 0, to_rise=y != 1)

    def _log_orders(self, trials: Array, y: Array) -> Array:
        """Of the binomial coefficient."""
        successes, log = trials * y, namespace(y).log
        return -log(trials + 1) - special(y).betaln(successes + 1, trials - successes + 1)

    def _likelihood(self, eta: Array, y: Array, precision: Array) -> tuple[Array, Array]:
        losses, entropy = self._losses(eta, y), special(y).entr
        # Labels have no entropy, and its logarithms would take most of a pass.
        has_shares = (y * (1 - y)).any()
        excess = when(has_shares, lambda losses: losses - entropy(y) - entropy(1 - y), losses)
        return 2 * excess, -losses


class _Logit(Binary):
    def _losses(self, eta: Array, y: Array) -> Array:
        return _traced_logistic_losses(eta, y) if namespace(eta) is jnp else _logistic(eta, y)[0]

    def _derivatives(self, eta: Array, y: Array) -> Three:
        return _logistic(eta, y)

    def _information(self, eta: Array) -> Array:
        return _logistic(eta, eta)[2]

    def _mean(self, eta: Array) -> Array:
        return special(eta).expit(eta)

    def _link(self, mean: Array) -> Array:
        return special(mean).logit(mean)


class _Probit(Binary):
    def _derivatives(self, eta: Array, y: Array) -> Three:
        xp = namespace(eta)

        def of_success(z: Array) -> Three:
            loss, far = -special(z).log_ndtr(z), xp.minimum(z, -100)
            # Far in the tail, the inverse Mills ratio and its slope are lost to cancellation.
            ratio = xp.exp(xp.where(z < -100, 0, loss - z * z / 2)) / math.sqrt(2 * math.pi)
            slope = xp.where(z < -100, far + 1 / far - 2 / far**3, -ratio)
            return loss, slope, xp.where(z < -100, 1 - far**-2, ratio * (ratio + z))

        up, down = of_success(eta), of_success(-eta)
        return (
            y * up[0] + (1 - y) * down[0],
            y * up[1] - (1 - y) * down[1],
            y * up[2] + (1 - y) * down[2],
        )

    def _bend(self, eta: Array, y: Array, along: Array) -> Array:
        return abs(along) * (1 + abs(eta))

    def _mean(self, eta: Array) -> Array:
        return special(eta).ndtr(eta)

    def _link(self, mean: Array) -> Array:
        return special(mean).ndtri(mean)


class _LogLink(_ClosedForm):
    def _mean(self, eta: Array) -> Array:
        return namespace(eta).exp(eta)

    def _link(self, mean: Array) -> Array:
        return namespace(mean).log(mean)

    def _support(self, y: Array) -> tuple[Array, str]:
        return y >= 0, "a count or an amount, never negative"


class _Poisson(_LogLink):
    def _derivatives(self, eta: Array, y: Array) -> Three:
        mean = self._mean(eta)
        return mean - y * eta, mean - y, mean

    def _likelihood(self, eta: Array, y: Array, precision: Array) -> tuple[Array, Array]:
        losses, functions = self._losses(eta, y), special(y)
        return 2 * (losses - y + functions.xlogy(y, y)), -losses - functions.gammaln(y + 1)


class _QuasiPoisson(_Poisson):
    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple:
        return tweedie, (1,)

    def _likelihood(self, eta: Array, y: Array, precision: Array) -> tuple[Array, Array]:
        deviances, densities = super()._likelihood(eta, y, precision)
        return deviances, densities * math.nan


class _Gamma(_LogLink):
    def _derivatives(self, eta: Array, y: Array) -> Three:
        ratio = y * self._mean(-eta)
        return eta + ratio, 1 - ratio, ratio

    def _support(self, y: Array) -> tuple[Array, str]:
        return y > 0, "positive"

    def _likelihood(self, eta: Array, y: Array, precision: Array) -> tuple[Array, Array]:
        log = namespace(eta).log
        half = self._losses(eta, y) - log(y) - 1
        constant = precision * (log(precision) - 1) - special(eta).gammaln(precision)
        return 2 * half, constant - precision * half - log(y)


@dataclasses.dataclass(frozen=True, repr=False)
class NegativeBinomial(_LogLink):
    """The variance is μ + αμ²."""

    alpha: float = 1.0

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple:
        return negative_binomial, (self.alpha,)

    def _derivatives(self, eta: Array, y: Array) -> Three:
        trials = y + 1 / self.alpha
        losses, slopes, curvatures = _logistic(eta + math.log(self.alpha), y / trials)
        return trials * losses, trials * slopes, trials * curvatures

    def _likelihood(self, eta: Array, y: Array, precision: Array) -> tuple[Array, Array]:
        losses, functions, size = self._losses(eta, y), special(y), 1 / self.alpha
        best = size * namespace(y).log1p(y / size) - functions.xlogy(y, y / (y + size))
        log_orders = -functions.betaln(size, y + 1) - namespace(y).log(y + size)
        return 2 * (losses - best), log_orders - losses


@dataclasses.dataclass(frozen=True, repr=False)
class _Tweedie(_LogLink):
    power: float = 1.5

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple:
        return tweedie, (self.power,)

    @property
    def _convex(self) -> bool:  # type: ignore[override]
        return self.power < 2

    def _derivatives(self, eta: Array, y: Array) -> Three:
        up, down = 2 - self.power, 1 - self.power
        first, second = self._mean(up * eta), y * self._mean(down * eta)
        return first / up - second / down, first - second, up * first - down * second

    def _bend(self, eta: Array, y: Array, along: Array) -> Array:
        return abs(along) * max(self.power - 1, 1)

    def _support(self, y: Array) -> tuple[Array, str]:
        return super()._support(y) if self.power < 2 else (y > 0, "positive")

    def _likelihood(self, eta: Array, y: Array, precision: Array) -> tuple[Array, Array]:
        xp, functions, losses = namespace(eta), special(eta), self._losses(eta, y)
        up, down = 2 - self.power, 1 - self.power
        deviances = 2 * (losses + y**up / (up * down))
        if up < 0:
            return deviances, xp.nan * losses
        # A Poisson number of gamma amounts. The terms are a smooth bump, so a stride will do.
        shape, amount = -up / down, xp.where(y > 0, y, 1)
        log_z = shape * xp.log(-amount * precision / down) + xp.log(precision / up)
        mode = amount**up * precision / up
        stride = xp.maximum(xp.floor(0.7 * xp.sqrt(mode / (1 + shape))), 1)[:, None]
        counts = xp.maximum(xp.round(mode)[:, None], 1 - _SERIES_TERMS[0] * stride)
        counts = counts + stride * _SERIES_TERMS
        terms = (
            counts * log_z[:, None]
            - functions.gammaln(counts + 1)
            - functions.gammaln(shape * counts)
        )
        series = functions.logsumexp(terms, axis=1) + xp.log(stride[:, 0] / amount)
        return deviances, xp.where(y > 0, series, 0) - precision * losses


@dataclasses.dataclass(frozen=True, repr=False)
class _Multinomial(_ClosedForm):
    classes: int = 2

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple:
        return multinomial, (self.classes,)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.classes - 1,)

    def _mean(self, eta: Array) -> Array:
        """The probabilities of all classes, class 0 included."""
        return special(eta).softmax(namespace(eta).pad(eta, ((0, 0), (1, 0))), axis=1)

    def _derivatives(self, eta: Array, y: Array) -> Three:
        xp, chosen = namespace(eta), y[:, None] == np.arange(self.classes)
        logs = special(eta).log_softmax(xp.pad(eta, ((0, 0), (1, 0))), axis=1)
        shares = xp.exp(logs[:, 1:])
        curvatures = shares[:, :, None] * (
            xp.eye(self.classes - 1, dtype=eta.dtype) - shares[:, None]
        )
        return -xp.where(chosen, logs, 0).sum(1), shares - chosen[:, 1:], curvatures

    def _information(self, eta: Array) -> Array:
        return self._derivatives(eta, eta[:, 0])[2]

    def _bend(self, eta: Array, y: Array, along: Array) -> Array:
        return abs(along).max(1)

    def _support(self, y: Array) -> tuple[Array, str]:
        last = self.classes - 1
        return (y >= 0) & (y <= last) & (y % 1 == 0), f"an integer label from 0 to {last}"

    def _resistance(self, y: Array) -> None:
        return None

    def _likelihood(self, eta: Array, y: Array, precision: Array) -> tuple[Array, Array]:
        losses = self._losses(eta, y)
        return 2 * losses, -losses


gaussian: Family = _Gaussian(lambda theta: theta**2 / 2, estimate_dispersion=True, name="gaussian")
"""Any real response, with the identity link."""
binomial: Family = _Logit(jax.nn.softplus, name="binomial")
"""Labels or proportions, with the logit link."""
probit: Family = _Probit(
    jax.nn.softplus,
    natural_parameter=lambda eta: (
        jax.scipy.special.log_ndtr(eta) - jax.scipy.special.log_ndtr(-eta)
    ),
    name="probit",
)
poisson: Family = _Poisson(jnp.exp, name="poisson")
"""Counts, with the log link."""
_QUASI_POISSON = _QuasiPoisson(jnp.exp, estimate_dispersion=True, name="tweedie")
gamma: Family = _Gamma(
    lambda theta: -jnp.log(-theta),
    natural_parameter=lambda eta: -jnp.exp(-eta),  # the log link
    estimate_dispersion=True,
    name="gamma",
)
"""Positive responses, with the log link."""


@functools.lru_cache
def negative_binomial(alpha: float) -> Family:
    return NegativeBinomial(
        lambda theta: -jnp.log(-jnp.expm1(theta)) / alpha,
        natural_parameter=lambda eta: jax.nn.log_sigmoid(eta + math.log(alpha)),
        name="negative_binomial",
        alpha=alpha,
    )


@functools.cache
def tweedie(power: float) -> Family:
    """Responses whose variance is the mean to this power, with the log link.

    Between 1 and 2 they are amounts that may be exactly zero. Power 1 is `poisson` with an
    estimated dispersion, and power 2 is `gamma`. At 1 and above 2 a fit has no log-likelihood.

    Raises:
        ValueError: if the power is below 1.
    """
    if not 1 <= power < math.inf:
        raise ValueError(f"A Tweedie family's power must be at least 1; got {power}.")
    if power in (1, 2):
        return _QUASI_POISSON if power == 1 else gamma
    up, down = 2 - power, 1 - power
    return _Tweedie(
        lambda theta: (down * theta) ** (up / down) / up,
        natural_parameter=lambda eta: jnp.exp(down * eta) / down,
        estimate_dispersion=True,
        name="tweedie",
        power=float(power),
    )


@functools.cache
def multinomial(classes: int) -> Family:
    """Labels 0 … classes − 1. Class 0 is the reference, so η has `classes − 1` entries."""
    if classes < 2:
        raise ValueError(f"A multinomial family needs at least 2 classes; got {classes}.")
    return _Multinomial(
        lambda theta: jax.nn.logsumexp(jnp.pad(theta, (1, 0))),
        lambda y: (y == jnp.arange(1, classes)).astype(y.dtype),
        name="multinomial",
        classes=classes,
    )
