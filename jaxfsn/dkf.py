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

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfsn import _linalg as linalg
from jaxfsn._control import all_finite, is_traced, select

__all__ = ["Model", "State", "init", "model", "update"]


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


def model(transition: ArrayLike, noise: ArrayLike, stationary: ArrayLike | None = None) -> Model:
    """Build the state model from the (d, d) matrices A, Γ and, optionally, S.

    By default S solves S = A S Aᵀ + Γ, which needs every eigenvalue of A inside the unit circle.
    """
    given = [jnp.asarray(m) for m in (transition, noise, stationary) if m is not None]
    shapes = [m.shape for m in given]
    if len(set(shapes)) > 1 or given[0].ndim != 2 or shapes[0][0] != shapes[0][1]:
        raise ValueError(f"A, Γ and S must be square matrices of one size; got shapes {shapes}.")
    a, gamma, *rest = (m.astype(jnp.result_type(*given, jnp.float32)) for m in given)
    s = rest[0] if rest else _stationary(a, gamma)
    if not is_traced(s) and not (all_finite(s) and linalg.whiten(s)[1]):
        raise ValueError(
            "There is no positive definite stationary covariance S. Every eigenvalue of the "
            "transition must lie inside the unit circle, and the noise must be positive definite."
        )
    return Model(a, gamma, s)


def _stationary(transition: Array, noise: Array) -> Array:
    """Sum S = Σ_k Aᵏ Γ Aᵏᵀ, doubling the number of terms each round."""

    def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, total = carry
        return linalg.product(power, power), total + linalg.congruence(power, total)

    power, total = lax.fori_loop(0, 48, double, (transition, noise))
    return jnp.where(jnp.abs(power).max() < 1e-6, (total + total.T) / 2, jnp.nan)


def init(model: Model) -> State:
    """The prior N(0, S)."""
    return State(jnp.zeros_like(model.stationary[0]), model.stationary)


def update(state: State, mean: ArrayLike, covariance: ArrayLike, model: Model) -> State:
    """Take in one observation N(f, Q), given as `mean` and `covariance`, by eq. 10.

    If Q⁻¹ − S⁻¹ is not positive definite, Q is replaced by (Q⁻¹ + S⁻¹)⁻¹, as in Algorithm 2.
    A non-finite observation counts as missing: the result is the prediction alone.
    """
    f, q = jnp.asarray(mean, state.mean.dtype), jnp.asarray(covariance, state.mean.dtype)
    if f.shape != state.mean.shape or q.shape != state.covariance.shape:
        raise ValueError(
            f"The observation must have a mean of shape {state.mean.shape} and a covariance of "
            f"shape {state.covariance.shape}; got {f.shape} and {q.shape}."
        )
    whitener = linalg.factor(q).whitener
    posterior, _, _ = _fuse(state, f, q, whitener, linalg.solve(whitener, f), model)
    return select(all_finite(f, q), posterior, _predict(state, model))


def _predict(state: State, model: Model) -> State:
    """A μ and eq. 10a."""
    spread = linalg.add(linalg.congruence(model.transition, state.covariance), model.noise)
    return State(linalg.product(model.transition, state.mean), spread)


def _fuse(
    state: State, f: Array, q: Array, q_whitener: Array, q_inverse_f: Array, model: Model
) -> tuple[State, Array, Array]:
    """Eq. 10 for a factored Q. The model may hold scalars, and Σ and Q diagonals.

    Returns:
        The posterior, its information vector Σ⁻¹μ, and whether Q was replaced.
    """
    predicted = _predict(state, model)
    r_whitener, _ = linalg.whiten(predicted.covariance)
    s_inverse = linalg.invert(linalg.whiten(model.stationary)[0])
    # Q⁻¹ − S⁻¹ is positive definite exactly when S − Q is.
    fallback = linalg.reaches(q, model.stationary)
    precision = linalg.add(
        linalg.invert(q_whitener) + linalg.invert(r_whitener), jnp.where(fallback, 0, -s_inverse)
    )
    information = (
        q_inverse_f
        + jnp.where(fallback, linalg.product(s_inverse, f), 0)
        + linalg.solve(r_whitener, predicted.mean)
    )
    covariance = linalg.invert(linalg.whiten(precision)[0])  # eq. 10b
    return State(linalg.product(covariance, information), covariance), information, fallback  # 10c
