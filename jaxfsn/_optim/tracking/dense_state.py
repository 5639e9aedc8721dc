"""The state of the dense form."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfsn._core.bounds import masked
from jaxfsn._core.types import Flag, Vector
from jaxfsn._linalg.products import diagonal, product
from jaxfsn._optim.tracking.check import Innovations
from jaxfsn._optim.tracking.history import History
from jaxfsn._optim.tracking.state import FilterState, initial_fields

_CLEARLY_POSITIVE = 2  # standard errors


class DenseState(FilterState):
    precision: Array
    """Λ = Σ⁻¹, the discounted sum of the rows' Hessians, as of the last full step."""
    spread: Array
    """The root sum of squares of the batches' contributions to Λ's diagonal."""
    floor: Array
    """A lower bound on the damping, set when each coordinate is first seen."""
    whitener: Array
    """W, with WᵀW the inverse of one row's damped curvature over the parameters that may move."""
    free: Array
    """The parameters that are neither at a bound nor held by a later link."""
    residual: Array
    """The history's gradient at μ: what damping, a bound or a later link has held back."""
    full_steps: Array
    """How many steps have taken new curvature."""
    cheap_rows: Array
    """Those of `rows` that came after the last full step, and so are not in Λ."""
    curvature_change: Array
    """In [0, 1]: how much the curvature still varies over the range in which μ may lie."""
    curvature_signs: Array
    """The sum of the signs of the Hessians' traces, and how many had one."""
    mean_sign: Array
    """Their mean over the rows that are remembered."""
    nonconvex: Array
    """Whether any Hessian has had to be mended, or has missed the gradient's change."""
    doubted_until: Array
    """The full step up to which the gradient is differenced along every axis."""
    start: Array
    """The parameters at the first batch."""
    last_gradient: Array
    """The gradient of the last batch."""
    innovations: Innovations
    """The running sums behind the check."""
    gradient_noise: Array
    """Σ m² f fᵀ, the middle of the sandwich; if `nonconvex`, recent batches stand for all."""

    @classmethod
    def initial(cls, like: Vector) -> Self:
        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, like.dtype)

        size = len(like)
        return cls(
            **initial_fields(like),
            precision=zeros(size, size),
            spread=zeros(size),
            floor=zeros(size),
            whitener=zeros(size, size),
            free=jnp.ones(size, bool),
            residual=zeros(size),
            full_steps=jnp.zeros((), jnp.int32),
            cheap_rows=zeros(),
            curvature_change=zeros(),
            curvature_signs=zeros(2),
            mean_sign=zeros(),
            nonconvex=jnp.array(False),
            doubted_until=jnp.zeros((), jnp.int32),
            start=zeros(size),
            last_gradient=zeros(size),
            innovations=Innovations.none(like),
            gradient_noise=zeros(size, size),
        )

    @property
    def history(self) -> History:
        return History(self.precision, self.spread, self.floor)

    @property
    def measured_rows(self) -> Array:
        """Those of `rows` that are in Λ."""
        return self.rows - self.cheap_rows

    @property
    def is_clearly_curved(self) -> Flag:
        """Whether more of the Hessians have been positive than noise would explain."""
        signs, signed = self.curvature_signs
        return signs > _CLEARLY_POSITIVE * jnp.sqrt(signed)

    @property
    def is_doubted(self) -> Flag:
        """Whether recent Hessians have missed the gradient's change."""
        return self.full_steps < self.doubted_until

    def innovation(self, gradient: Vector) -> Vector:
        """What the belief did not expect of a batch's gradient at μ, with no units of θ.

        Where a parameter is not free, it expects the gradient that has pressed it there.
        """
        squares = self.rows**2 / jnp.maximum(self.measured_rows, 1e-30) * diagonal(self.precision)
        is_pressed = ~self.free & (squares > 0)
        pressed = (self.rows * gradient - self.residual) / jnp.sqrt(
            jnp.where(is_pressed, squares, 1)
        )
        return jnp.where(is_pressed, pressed, product(self.whitener, masked(self.free, gradient)))
