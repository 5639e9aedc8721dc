"""Algorithm 2 of the paper, as printed, from a batch's (f, Q) to the search direction.

Its line search and step are the later links of `filtered_newton`'s chain.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._linalg.operator import Stored


class FilteredGradient(NamedTuple):
    """N(μ, Σ) over the gradient, with Σ⁻¹μ: the search direction, but for its sign."""

    mu: Vector
    sigma: Stored
    direction: Vector


def initialize(f: Vector, q: Stored, q_inv_f: Vector) -> FilteredGradient:
    """Step 1: μ₁ = f₁ and Σ₁ = Q₁."""
    return FilteredGradient(f, q, q_inv_f)


def update(
    last: FilteredGradient,
    f: Vector,
    q: Stored,
    q_inv: Stored,
    q_inv_f: Vector,
    alpha: Scalar,
    beta: Scalar,
) -> tuple[FilteredGradient, Flag]:
    """Step t = 2, 3, …. Also returns whether Q was replaced."""
    # Eq. 16: S = β / (1 − α²) I
    s = beta / (1 - alpha**2)

    # If Q⁻¹ − S⁻¹ fails to be positive definite, as S − Q then does, let Q = (Q⁻¹ + S⁻¹)⁻¹
    fails = q.reaches(s)
    q_inv = q_inv.shifted(jnp.where(fails, 1 / s, 0))
    q_inv_f = q_inv_f + jnp.where(fails, f / s, 0)

    # Eq. 17a: Σ_t = (Q⁻¹ + (α² Σ_{t−1} + β I)⁻¹ − S⁻¹)⁻¹
    r_inv = last.sigma.scaled(alpha**2).shifted(beta).inverse()
    sigma = q_inv.plus(r_inv).shifted(-1 / s).inverse()

    # Eq. 17b: μ_t = Σ_t (Q⁻¹ f + (α² Σ_{t−1} + β I)⁻¹ α μ_{t−1})
    direction = q_inv_f + r_inv.times(alpha * last.mu)
    mu = sigma.times(direction)

    return FilteredGradient(mu, sigma, direction), fails
