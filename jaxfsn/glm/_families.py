"""Exponential families, p(y | θ) = h(y) exp(⟨θ, T(y)⟩ − A(θ)) (eq. 24)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn._core.backend import namespace, to_host
from jaxfsn._core.compiling import Static, compile_once, lenient, precise


class Resistance(NamedTuple):
    """Which rows' losses rise in the end, as η goes to either infinity."""

    to_fall: Any
    to_rise: Any


def _same(value: Array) -> Array:
    return value


def _for_each_row(method: Callable[..., Any]) -> Callable[..., Any]:
    """A method of one row in JAX, as one of many rows in either kind of array."""

    def mapped(family: "Family", *rows: Array) -> Any:
        return jax.vmap(functools.partial(method, family))(*rows)

    compiled = compile_once(mapped)

    @functools.wraps(method)
    def call(family: "Family", *rows: Array) -> Any:
        on_host = namespace(*rows) is not jnp
        return to_host(compiled(Static(family), *rows)) if on_host else mapped(family, *rows)

    return call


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
        return self._losses(jnp.asarray(x @ params), self._response(y, params)).mean()

    @lenient()
    def mean(self, eta: Array) -> Array:
        """E[T(y)] = ∇A(θ) (eq. 25) for each row of linear predictors."""
        return self._mean(jnp.asarray(eta))

    def _response(self, y: Any, like: Array) -> Array:
        return jnp.asarray(y, jnp.promote_types(jnp.result_type(like), jnp.float32))

    @functools.cached_property
    def _shape(self) -> tuple[int, ...]:
        """Of one row's linear predictor."""
        return jax.eval_shape(self.sufficient_statistic, 0.0).shape

    # The rest is what a fit needs, for rows in NumPy or JAX. Here it follows by autodiff.

    @property
    def _convex(self) -> bool:
        """Whether the loss is convex in η."""
        return self.natural_parameter is _same

    def _loss(self, eta: Array, y: Array) -> Array:
        theta = self.natural_parameter(eta)
        return self.log_normalizer(theta) - jnp.sum(theta * self.sufficient_statistic(y))

    @_for_each_row
    def _losses(self, eta: Array, y: Array) -> Array:
        return self._loss(eta, y)

    @_for_each_row
    def _derivatives(self, eta: Array, y: Array) -> tuple[Array, Array, Array]:
        """The losses, and their first two derivatives in η."""
        return *jax.value_and_grad(self._loss)(eta, y), jax.hessian(self._loss)(eta, y)

    @_for_each_row
    def _bend(self, eta: Array, y: Array, along: Array) -> Array:
        """The relative change of the curvature as η moves `along`, or a bound on it."""
        curvature, change = jax.jvp(lambda e: jax.hessian(self._loss)(e, y), (eta,), (along,))
        return abs(change).max() / abs(curvature).max()

    @_for_each_row
    def _information(self, eta: Array) -> Array:
        """The expected second derivative in η: θ′(η)ᵀ A″(θ) θ′(η), by eq. 26."""
        rate = jnp.atleast_2d(jax.jacfwd(self.natural_parameter)(eta))
        variance = jnp.atleast_2d(jax.hessian(self.log_normalizer)(self.natural_parameter(eta)))
        return (rate.T @ variance @ rate).reshape(2 * eta.shape)

    @_for_each_row
    def _mean(self, eta: Array) -> Array:
        return jax.grad(self.log_normalizer)(self.natural_parameter(eta))

    def _link(self, mean: Array) -> Array:
        """A linear predictor to start from, given the mean response."""
        return namespace(mean).zeros_like(mean)

    def _support(self, y: Array) -> tuple[Array, str]:
        """Which responses are allowed, and the rule in words."""
        return y == y, "a number"

    def _resistance(self, y: Any) -> Resistance | None:
        """None if it is not known."""
        return None

    # It needs h(y), which only the built-in families know.
    _has_likelihood = False

    def _likelihood(self, eta: Array, y: Array, precision: Array) -> tuple[Array, Array]:
        """Each row's deviance, and its log-density at dispersion 1/precision."""
        raise NotImplementedError
