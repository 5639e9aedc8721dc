"""Exponential families, p(y | θ) = h(y) exp(⟨θ, T(y)⟩ − A(θ)) (eq. 24)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn._core.backend import namespace
from jaxfsn._core.compiling import lenient, precise


def _same(value: Array) -> Array:
    return value


@dataclasses.dataclass(frozen=True, repr=False)
class Family:
    """An exponential family, defined by functions of one observation.

    Examples:
        >>> import jax.numpy as jnp, jaxfsn
        >>> normal = jaxfsn.glm.Family(
        ...     log_normalizer=lambda t: -t[0] ** 2 / (4 * t[1]) - jnp.log(-2 * t[1]) / 2,
        ...     sufficient_statistic=lambda y: jnp.stack([y, y**2]),
        ... )
        >>> fitted = jaxfsn.minimize(normal.mle_loss, jnp.array([0.0, -1.0]), jnp.array([1.0, 3.0]))
        >>> print(normal.mean(fitted.params[None]).round(2))  # E[y] and E[y²]
        [[2. 5.]]
    """

    log_normalizer: Callable[[Array], Array]
    """A(θ), a scalar."""
    sufficient_statistic: Callable[[Array], Array] = _same
    """T(y), a scalar or a vector, of the same shape as θ."""
    _: dataclasses.KW_ONLY
    natural_parameter: Callable[[Array], Array] = _same
    """θ as a function of a GLM's linear predictor η. The default is the canonical link."""
    estimate_dispersion: bool = False
    """Whether standard errors use Pearson's estimate of the dispersion rather than 1."""
    name: str = "custom"

    def __repr__(self) -> str:
        return f"Family({self.name})"

    def __reduce_ex__(self, protocol: Any) -> Any:
        # JAX's own functions do not pickle, so a built-in family goes by its name.
        return self.name if globals().get(self.name) is self else super().__reduce_ex__(protocol)

    @lenient()
    def mle_loss(self, params: Array, batch: Array) -> Array:
        """The mean of A(θ) − ⟨θ, T(y)⟩ over a batch of observations y (eq. 24 to 26)."""
        statistic = jax.vmap(self.sufficient_statistic)(self._response(batch, params)).mean(0)
        return self.log_normalizer(params) - jnp.sum(params * statistic)

    @precise()
    def loss(self, params: Array, batch: tuple[Array, Array]) -> Array:
        """The mean GLM loss (eq. 28) of a batch (x, y), with η = x @ params, up to a constant."""
        x, y = batch
        if jnp.shape(y) != x.shape[:1]:
            raise ValueError(f"y must have shape {x.shape[:1]}, one per row; got {jnp.shape(y)}.")
        return self._losses(x @ params, self._response(y, params)).mean()

    @lenient()
    def mean(self, eta: Array) -> Array:
        """E[T(y)] = ∇A(θ) (eq. 25) for each row of linear predictors."""
        return jax.vmap(lambda e: jax.grad(self.log_normalizer)(self.natural_parameter(e)))(eta)

    def _response(self, y: Any, like: Array) -> Array:
        return jnp.asarray(y, jnp.promote_types(jnp.result_type(like), jnp.float32))

    @functools.cached_property
    def _shape(self) -> tuple[int, ...]:
        """Of one row's linear predictor."""
        return jax.eval_shape(self.sufficient_statistic, 0.0).shape

    def _losses(self, eta: Array, y: Array) -> Array:
        def one(eta: Array, y: Array) -> Array:
            theta = self.natural_parameter(eta)
            return self.log_normalizer(theta) - jnp.sum(theta * self.sufficient_statistic(y))

        return jax.vmap(one)(eta, y)

    def _derivatives(self, eta: Array, y: Array) -> tuple[Array, Array, Array]:
        """The losses, and their first two derivatives in a scalar η."""

        def first(eta: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda e: self._losses(e, y), (eta,), (jnp.ones_like(eta),))

        (losses, slopes), (_, curvatures) = jax.jvp(first, (eta,), (jnp.ones_like(eta),))
        return losses, slopes, curvatures

    def _information(self, eta: Array) -> Array:
        """The expected second derivative in a scalar η: θ′(η)² A″(θ), by eq. 26."""
        theta, rate = jax.jvp(jax.vmap(self.natural_parameter), (eta,), (jnp.ones_like(eta),))
        return rate**2 * jax.vmap(jax.grad(jax.grad(self.log_normalizer)))(theta)

    def _link(self, mean: Array) -> Array:
        """A linear predictor to start from, given the mean response."""
        return 0 * mean

    def _support(self, y: Any) -> tuple[Any, str]:
        """Which responses are allowed, and the rule in words."""
        return y == y, "a number"


# The built-in families restate A(θ) − θT(y) in forms that do not cancel.


class _Gaussian(Family):
    def _losses(self, eta: Array, y: Array) -> Array:
        return (eta - y) ** 2 / 2

    def _link(self, mean: Array) -> Array:
        return mean


def _log1p_unit(x: Array) -> Array:
    """log(1 + x) on [0, 1], as 2 artanh(x / (2 + x)): XLA's log1p is not vectorized on a CPU."""
    z = x / (2 + x)
    square, series = z * z, 0.0 * z
    for power in reversed(range(17 if x.dtype == jnp.float64 else 8)):
        series = series * square + 1 / (2 * power + 1)
    return 2 * z * series


@jax.custom_jvp
def _logistic_losses(eta: Array, y: Array) -> Array:
    return jnp.where(eta > 0, (1 - y) * eta, -y * eta) + _log1p_unit(jnp.exp(-jnp.abs(eta)))


@jax.custom_jvp
def _logistic_slopes(eta: Array, y: Array) -> Array:
    tail = jnp.exp(-jnp.abs(eta))
    return jnp.where(eta > 0, 1 - y, -y) - jnp.where(eta > 0, tail, -tail) / (1 + tail)


def _logistic_curvatures(eta: Array) -> Array:
    tail = jnp.exp(-jnp.abs(eta))
    return tail / (1 + tail) ** 2


_logistic_losses.defjvps(
    lambda t, _, eta, y: t * _logistic_slopes(eta, y), lambda t, _, eta, y: -t * eta
)
_logistic_slopes.defjvps(
    lambda t, _, eta, y: t * _logistic_curvatures(eta), lambda t, _, eta, y: -t
)


class _Binomial(Family):
    def _losses(self, eta: Array, y: Array) -> Array:
        return _logistic_losses(eta, y)

    def _information(self, eta: Array) -> Array:
        return _logistic_curvatures(eta)

    def _link(self, mean: Array) -> Array:
        return namespace(mean).log(mean / (1 - mean))

    def _support(self, y: Any) -> tuple[Any, str]:
        return (y >= 0) & (y <= 1), "a label 0 or 1, or a proportion between them"


class _Poisson(Family):
    def _link(self, mean: Array) -> Array:
        return namespace(mean).log(mean)

    def _support(self, y: Any) -> tuple[Any, str]:
        return y >= 0, "a count, never negative"


class _Gamma(_Poisson):
    def _losses(self, eta: Array, y: Array) -> Array:
        return eta + y * jnp.exp(-eta)

    def _support(self, y: Any) -> tuple[Any, str]:
        return y > 0, "positive"


class _Multinomial(Family):
    def __reduce_ex__(self, protocol: Any) -> Any:
        return multinomial, (self._shape[0] + 1,)

    @lenient()
    def mean(self, eta: Array) -> Array:
        """The probabilities of all classes, class 0 included."""
        return jax.nn.softmax(jnp.pad(eta, ((0, 0), (1, 0))))

    def _support(self, y: Any) -> tuple[Any, str]:
        last = self._shape[0]
        return (y >= 0) & (y <= last) & (y % 1 == 0), f"an integer label from 0 to {last}"


gaussian: Family = _Gaussian(lambda theta: theta**2 / 2, estimate_dispersion=True, name="gaussian")
"""Any real response, with the identity link."""
binomial: Family = _Binomial(jax.nn.softplus, name="binomial")
"""Labels or proportions, with the logit link."""
poisson: Family = _Poisson(jnp.exp, name="poisson")
"""Counts, with the log link."""
gamma: Family = _Gamma(
    lambda theta: -jnp.log(-theta),
    natural_parameter=lambda eta: -jnp.exp(-eta),  # the log link
    estimate_dispersion=True,
    name="gamma",
)
"""Positive responses, with the log link."""


@functools.cache
def multinomial(classes: int) -> Family:
    """Labels 0 … classes − 1. Class 0 is the reference, so η has `classes − 1` entries."""
    if classes < 2:
        raise ValueError(f"A multinomial family needs at least 2 classes; got {classes}.")
    return _Multinomial(
        lambda theta: jax.nn.logsumexp(jnp.pad(theta, (1, 0))),
        lambda y: (y == jnp.arange(1, classes)).astype(y.dtype),
        name="multinomial",
    )
