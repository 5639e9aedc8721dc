"""The paper's §5 and §6.2: how the filter acts as momentum, and how good a direction is.

These are functions of Σ, so they cost nothing until called. To collect Σ along a run, pass
`record=lambda params, state: optax.tree.get(state, "covariance")` to `jaxfsn.run`. All accept
leading axes for steps and trials, and raise `ValueError` if Σ is not square.

They need the run's own `alpha` and `beta`, or its `model` in place of both. Where those differ
among steps or trials, give arrays that broadcast against the leading axes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from jaxfsn import dkf
from jaxfsn._core.compiling import lenient
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import eigh

__all__ = ["MomentumBound", "angular_error", "momentum_bound", "momentum_matrix", "momentum_radius"]


def _matrices(covariance: ArrayLike) -> Array:
    covariance = 1.0 * jnp.asarray(covariance)
    if covariance.ndim < 2 or covariance.shape[-1] != covariance.shape[-2]:
        raise ValueError(f"Σ must have shape (..., d, d); got {covariance.shape}.")
    return covariance


def _each(fn: Callable[[Array], Array], stack: Array) -> Array:
    results = jax.vmap(fn)(stack.reshape(-1, *stack.shape[-2:]))
    return results.reshape(*stack.shape[:-2], *results.shape[1:])


@jax.jit
def _spectra(stack: Array) -> Array:
    return _each(lambda sigma: eigh(sigma)[0], stack)


def _settings(alpha: ArrayLike | dkf.Model, beta: ArrayLike | None) -> tuple[Array, Array]:
    if isinstance(alpha, dkf.Model) or beta is None:
        raise TypeError("Pass the run's own alpha and beta; or for M and its radius, its model.")
    return jnp.asarray(alpha), jnp.asarray(beta)


@lenient()
def momentum_matrix(
    covariance: ArrayLike, alpha: ArrayLike | dkf.Model, beta: ArrayLike | None = None
) -> Array:
    """M_t = α (α²Σ + βI)⁻¹ Σ (eq. 19) from Σ_{t−1}: the weight of the last direction in eq. 18.

    For a `dkf.Model` it is (AΣAᵀ + Γ)⁻¹ AΣ.
    """
    sigma = _matrices(covariance)
    if isinstance(alpha, dkf.Model):
        transition, noise = alpha.transition, alpha.noise
    else:
        eye = jnp.eye(sigma.shape[-1], dtype=sigma.dtype)
        transition, noise = (setting[..., None, None] * eye for setting in _settings(alpha, beta))
    carried = jnp.matmul(transition, sigma, precision="highest")
    predicted = jnp.matmul(carried, transition.mT, precision="highest") + noise
    inverse = _each(lambda r: Dense(r).inverse().array, predicted)
    return jnp.matmul(inverse, carried, precision="highest")


@lenient()
def momentum_radius(
    covariance: ArrayLike, alpha: ArrayLike | dkf.Model, beta: ArrayLike | None = None
) -> Array:
    """ρ(M_t) from Σ_{t−1}. Below 1, the weight of older batches decays."""
    if isinstance(alpha, dkf.Model):  # one at a time, as batched LAPACK calls can deadlock
        values = _each(sequential_vmap(jnp.linalg.eigvals), momentum_matrix(covariance, alpha))
        return abs(values).max(-1)
    (alpha, beta), largest = _settings(alpha, beta), _spectra(_matrices(covariance))[..., -1]
    return alpha * largest / (alpha**2 * largest + beta)


class MomentumBound(NamedTuple):
    """Proposition 1 for one run."""

    holds: Array
    """Whether αΛ_d < α²Λ_1 + β, which is enough for ρ(M_t) < 1 at every step."""
    bound: Array
    """αΛ_d / (α²Λ_1 + β), the upper bound on every ρ(M_t) of eq. 20."""


@lenient()
def momentum_bound(covariances: ArrayLike, alpha: float, beta: float) -> MomentumBound:
    """Proposition 1, with Λ_1 and Λ_d the extreme eigenvalues of Σ, of shape (..., steps, d, d)."""
    spectra = jnp.atleast_2d(_spectra(_matrices(covariances)))
    bound = alpha * spectra.max((-2, -1)) / (alpha**2 * spectra.min((-2, -1)) + beta)
    return MomentumBound(bound < 1, bound)


@lenient()
def angular_error(direction: ArrayLike, reference: ArrayLike) -> Array:
    """The angle in radians from `reference` to `direction`, along the last axis.

    In two dimensions it is signed, positive counterclockwise; otherwise it lies in [0, π].
    """
    u, v = (jnp.asarray(w) for w in (reference, direction))
    u, v = (w / jnp.linalg.norm(w, axis=-1, keepdims=True) for w in (u, v))
    if u.shape[-1] == 2:
        return jnp.arctan2(u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0], jnp.sum(u * v, -1))
    # Unlike arccos, this form is accurate for small angles.
    return 2 * jnp.arctan2(jnp.linalg.norm(u - v, axis=-1), jnp.linalg.norm(u + v, axis=-1))
