"""The discriminative Kalman filter (paper §3).

The latent state follows z_t ~ N(A z_{t-1}, Γ), and each observation x_t arrives as a Gaussian
over the state itself, p(z_t | x_t) = N(f, Q).

>>> import jax.numpy as jnp
>>> from jaxfsn import dkf
>>> model = dkf.model(0.9 * jnp.eye(2), 0.2 * jnp.eye(2))
>>> state = dkf.update(dkf.init(model), jnp.ones(2), 0.5 * jnp.eye(2), model)
>>> print(state.mean.round(3))
[1. 1.]
"""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfsn._core.backend import all_finite, epsilon_of, is_traced, select
from jaxfsn._core.compiling import lenient
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import whiten
from jaxfsn._linalg.products import congruence, product

__all__ = ["Model", "State", "init", "model", "update"]

_DOUBLINGS = 48  # 2⁴⁸ terms: enough for any eigenvalue that float64 can tell from 1


class Model(NamedTuple):
    """The state model of eq. 6. Build it with `model`."""

    transition: Array
    """A."""
    noise: Array
    """Γ, the covariance of the process noise."""
    stationary: Array
    """S, the covariance of the state before any observation."""


class State(NamedTuple):
    """The Gaussian posterior of eq. 9."""

    mean: Array
    """μ, shape (d,)."""
    covariance: Array
    """Σ, shape (d, d)."""


@lenient()
def model(transition: ArrayLike, noise: ArrayLike, stationary: ArrayLike | None = None) -> Model:
    """Build the state model from the (d, d) matrices A, Γ and, optionally, S.

    By default S solves S = A S Aᵀ + Γ, which needs every eigenvalue of A inside the unit circle.

    Returns:
        The model, for `init` and `update`.

    Raises:
        ValueError: if the shapes differ, or there is no positive definite S.
    """
    given = [jnp.asarray(m) for m in (transition, noise, stationary) if m is not None]
    shapes = [m.shape for m in given]
    if len(set(shapes)) > 1 or given[0].ndim != 2 or shapes[0][0] != shapes[0][1]:
        raise ValueError(f"A, Γ and S must be square matrices of one size; got shapes {shapes}.")
    a, gamma, *rest = (m.astype(jnp.result_type(*given, jnp.float32)) for m in given)
    s = rest[0] if rest else _stationary(a, gamma)
    if not is_traced(s) and not (all_finite(s) and whiten(s)[1]):
        raise ValueError(
            "There is no positive definite stationary covariance S. Every eigenvalue of the "
            "transition must lie inside the unit circle, and the noise must be positive definite."
        )
    return Model(a, gamma, s)


def _stationary(transition: Array, noise: Array) -> Array:
    """Sum S = Σ_k Aᵏ Γ Aᵏᵀ, doubling the number of terms each round."""

    def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, total = carry
        return product(power, power), total + congruence(power, total)

    power, total = lax.fori_loop(0, _DOUBLINGS, double, (transition, noise))
    return jnp.where(jnp.abs(power).max() < 1e-6, (total + total.T) / 2, jnp.nan)


def init(model: Model) -> State:
    """The prior N(0, S)."""
    return State(jnp.zeros_like(model.stationary[0]), model.stationary)


@lenient()
def update(state: State, mean: ArrayLike, covariance: ArrayLike, model: Model) -> State:
    """Take in one observation N(f, Q), given as `mean` and `covariance`, by eq. 10.

    Q⁻¹ − S⁻¹ is the information in the observation, and is singular if only part of the state is
    measured. If it is indefinite beyond rounding, Q is replaced by (Q⁻¹ + S⁻¹)⁻¹, as in
    Algorithm 2. A non-finite observation counts as missing: the result is the prediction alone.

    Returns:
        The posterior.

    Raises:
        ValueError: if the observation's shapes are not the state's.
    """
    f, q = jnp.asarray(mean, state.mean.dtype), jnp.asarray(covariance, state.mean.dtype)
    for given, own in zip((f, q), state, strict=True):
        chex.assert_shape(given, own.shape, exception_type=ValueError)
    # N(0, S) says nothing. In place of a NaN, it keeps the derivatives finite.
    f, q = select(all_finite(f, q), (f, q), (jnp.zeros_like(f), model.stationary.astype(q.dtype)))
    posterior, _, _ = fused(state, f, Dense(q), Dense(Dense(q).factor().inverse()), model)
    return posterior


def fused(
    state: State, f: Array, q: Dense, q_inverse: Dense, model: Model
) -> tuple[State, Array, Array]:
    """Eq. 10: the posterior, Σ⁻¹μ, and whether Q was replaced."""
    s = Dense(model.stationary)
    r = Dense(congruence(model.transition, state.covariance) + model.noise)  # eq. 10a
    r_inverse, s_inverse = r.inverse(), s.inverse()
    # Q⁻¹ − S⁻¹ is positive semidefinite exactly when S − Q is.
    generous = s.shifted(epsilon_of(f) ** 0.5 * s.diagonal())
    _, kept = whiten(lax.stop_gradient(generous.array - q.array))
    q_inverse = q_inverse.plus(s_inverse.scaled(jnp.where(kept, 0, 1)))
    sigma = q_inverse.plus(r_inverse).plus(s_inverse.scaled(-1)).inverse()  # eq. 10b
    direction = q_inverse.times(f) + r_inverse.times(product(model.transition, state.mean))
    return State(sigma.times(direction), sigma.array), direction, ~kept  # eq. 10c
