"""A loss as a sum over rows, and what the solver asks of each chunk of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfsn._core.backend import namespace, select, when
from jaxfsn._core.types import Batch, Count, Flag, Mask, PerRow, Scalar, Vector, Vectors
from jaxfsn._curvature.source import Autodiff, CurvatureSource, Summands
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.probes import estimate_diagonals, random_signs
from jaxfsn._linalg.products import inner

# A row counts as bent if its curvature changes by this share along a step.
BEND_LIMIT = 0.25


class Sums(NamedTuple):
    """Sums over rows at one point, and along one direction δ from it."""

    rows: Scalar
    value: Scalar
    magnitude: Scalar  # Σ|loss|, the scale of the value's rounding error
    gradient: Vector
    # Each pass computes only those of the rest that its stepper needs.
    hessian: Any = None  # an operator
    squared_slope: Any = None  # δᵀVδ, with V the sum of the outer products of the rows' gradients
    curvature: Any = None  # δᵀHδ
    bent_rows: Any = None

    @classmethod
    def zero(cls, like: Vector) -> "Sums":
        zero = like.dtype.type(0)
        return cls(zero, zero, zero, namespace(like).zeros_like(like), None, zero, zero, zero)


class Problem:
    """Everything follows from `losses` by autodiff. A subclass may supply closed forms.

    Subclasses are pytrees. Methods that end in (chunk, live) return sums over the live rows.
    """

    # Whether `rough_hessian` is faster than `hessian`, and so worth trying first.
    has_rough_hessian = False
    # Whether one Newton step is exact, so that filtering first gains nothing.
    quadratic = False
    # Whether its Hessian is never indefinite.
    convex = False
    # Whether it is convex, and has `resistance`.
    knows_resistance = False
    # Whether its rows are observations, whose gradients show the sampling error.
    has_rows = True
    # Whether its derivatives are JAX's own, and may be NaN for want of strong zeros.
    is_hasty = False

    @property
    def has_own_hessian(self) -> bool:
        """Whether its curvature is the loss's Hessian, and no stand-in."""
        return True

    @property
    def may_stop_gradients(self) -> bool:
        """Whether its value may depend on a parameter that its gradient does not."""
        return False

    def origin(self) -> Vector | None:
        """What fixes the coordinates of a point, for a stream's state to keep."""
        return None

    def mismatch(self, point: Vector, chunk: Batch, live: PerRow) -> Scalar:
        """Positive if `losses` does not add up to the loss that was asked for."""
        return jnp.zeros((), point.dtype)

    def losses(self, point: Vector, chunk: Batch) -> Array:
        """Each row's loss."""
        raise NotImplementedError

    def noise(self, sums: Sums) -> Scalar:
        """δᵀVδ / δᵀHδ, which along any δ is a lower bound on the sampling error tr(H⁻¹V)."""
        return select(sums.curvature > 0, sums.squared_slope / sums.curvature, 0 * sums.rows)

    @property
    def curvature(self) -> CurvatureSource:
        """Where its Hessians come from."""
        return Autodiff()

    def hasty(self) -> "Problem":
        """The same loss without strong zeros, if it has them: they can double a pass's time."""
        return self

    def exact(self) -> "Problem":
        """The same loss with its true Hessian, whatever stands in for that in the steps."""
        return self

    def for_each_row(self, fn: Callable[..., Array], chunk: Batch) -> PerRow:
        """Stack a function that was traced beside the loss, over the rows."""
        raise NotImplementedError

    def summands(self, chunk: Batch, live: PerRow) -> Summands:
        return Summands(
            total=lambda point: self.value(point, chunk, live),
            losses=lambda point: jnp.where(live, self.losses(point, chunk), 0),
            each=lambda fn: jnp.where(live, self.for_each_row(fn, chunk).T, 0).T,
        )

    def value(self, point: Vector, chunk: Batch, live: PerRow) -> Array:
        return jnp.where(live, self.losses(point, chunk), 0).sum()

    def value_and_gradient(self, point: Vector, chunk: Batch, live: PerRow) -> tuple[Array, Array]:
        return jax.value_and_grad(self.value)(point, chunk, live)

    def dependence(self, point: Vector, chunk: Batch, live: PerRow) -> Vector:
        """If it `may_stop_gradients`: positive for each parameter that they can reach at all."""
        raise NotImplementedError

    def values(self, points: Vectors, wanted: Mask, chunk: Batch, live: PerRow) -> Vector:
        """At each point that is wanted, and zero for the others."""

        def value_if(point: Vector, is_wanted: Flag) -> Scalar:
            zero = jnp.zeros_like(point, shape=())
            return when(is_wanted, lambda _: self.value(point, chunk, live), zero)

        return lax.map(lambda pair: value_if(*pair), (points, jnp.asarray(wanted)))

    def resistance(
        self, point: Vector, step: Vector, chunk: Batch, live: PerRow
    ) -> tuple[Scalar, Scalar]:
        """How many rows the step moves to where their loss must rise, and how many it moves far."""
        raise NotImplementedError

    def sums(self, point: Vector, direction: Vector, chunk: Batch, live: PerRow) -> Sums:
        loss = self.summands(chunk, live)
        values, pull_back = jax.vjp(loss.losses, point)
        (gradient,) = pull_back(jnp.ones_like(values))
        slopes = (gradient @ direction)[None]
        if self.has_rows:
            slopes = jax.jvp(loss.losses, (point,), (direction,))[1]
        ends = jnp.stack([point - direction, point])
        earlier, curvatures = lax.map(lambda at: self.curvature.along(loss, at, direction), ends)
        # Products are about twice as fast as sums in XLA's CPU backend.
        ones, parts = live.astype(gradient.dtype), jnp.ones_like(curvatures)
        # Where curvatures take both signs, some row's is near zero by chance.
        scale = jnp.maximum(abs(curvatures), jnp.maximum(-curvatures, 0) @ parts / len(parts))
        bent = abs(curvatures - earlier) > BEND_LIMIT * scale
        return Sums(
            rows=ones.sum(),
            value=values @ ones,
            magnitude=abs(values) @ ones,
            squared_slope=slopes @ slopes,
            curvature=curvatures @ parts,
            bent_rows=bent.astype(parts.dtype) @ parts,
            gradient=gradient,
        )

    def sums_and_hessian(
        self, point: Vector, direction: Vector, chunk: Batch, live: PerRow
    ) -> Sums:
        losses = self.summands(chunk, live).losses
        values, pull_back = jax.vjp(losses, point)
        slopes, hessian = (
            jax.jvp(losses, (point,), (direction,))[1],
            self.hessian(point, chunk, live),
        )
        ones = live.astype(point.dtype)
        return Sums(
            rows=ones.sum(),
            value=values @ ones,
            magnitude=abs(values) @ ones,
            gradient=pull_back(jnp.ones_like(values))[0],
            hessian=hessian,
            squared_slope=slopes @ slopes,
            curvature=inner(direction, hessian.times(direction)),
        )

    def blank(self, like: Vector) -> Sums:
        """Zeros, for what `sums_and_hessian` gives beside the Hessian."""
        return Sums.zero(like)._replace(bent_rows=None)

    def hessian(self, point: Vector, chunk: Batch, live: PerRow) -> Dense:
        return Dense(self.curvature.hessian(self.summands(chunk, live), point))

    def rough_hessian(self, point: Vector, chunk: Batch, live: PerRow) -> Dense:
        """Good to six digits."""
        return self.hessian(point, chunk, live)

    def hessian_times(self, point: Vector, vector: Vector, chunk: Batch, live: PerRow) -> Array:
        return self.curvature.hessian_map(self.summands(chunk, live), point)(vector)

    def hessian_diagonals(self, point: Vector, known: Vector, seed: Count, *rows: Batch) -> Vectors:
        """Estimates. Each chunk's gradient seeds its own probes, so their errors average out."""
        times = self.curvature.hessian_map(self.summands(*rows), point)
        seed ^= _bits(jnp.abs(jax.grad(self.value)(point, *rows)).sum())
        if self.has_rows:
            return estimate_diagonals(times, known, seed)
        # With no chunks to average over, like parameters would get unlike estimates.
        return estimate_diagonals(times, known, seed, probes=2, stride=4)

    def group_gradients(self, point: Vector, groups: Array, chunk: Batch, live: PerRow) -> Vectors:
        """The gradients of as many groups of rows as `groups` is long."""
        rows = jnp.arange(-(-len(live) // len(groups)) * len(groups)).reshape(len(groups), -1)
        chunk, real = jax.tree.map(lambda leaf: leaf[rows % len(live)], (chunk, live))
        return jax.vmap(jax.grad(self.value), (None, 0, 0))(point, chunk, real & (rows < len(live)))

    def gradient_noise(self, point: Vector, chunk: Batch, live: PerRow) -> Vector:
        """The rows' gradients with random signs, so that its covariance is V."""
        losses, pull_back = jax.vjp(lambda at: jnp.where(live, self.losses(at, chunk), 0), point)
        return pull_back(random_signs(_bits(losses.sum()), 1, losses)[0])[0]

    def scores(self, point: Vector, chunk: Batch) -> Vectors:
        """Each row's gradient."""

        def loss(at: Array, row: Batch) -> Array:
            return self.losses(at, jax.tree.map(lambda leaf: leaf[None], row))[0]

        return jax.vmap(jax.grad(loss), (None, 0))(point, chunk)

    def score_products(self, point: Vector, chunk: Batch, live: PerRow) -> Dense:
        """V."""
        scores = jnp.where(live[:, None], self.scores(point, chunk), 0)
        return Dense(scores.T @ scores)


def _bits(value: Scalar) -> Count:
    return lax.bitcast_convert_type(value.astype(jnp.float32), jnp.int32)
