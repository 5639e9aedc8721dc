"""A loss as a sum over rows, and what the solver asks of each chunk of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfsn._core.backend import epsilon_of, namespace, select
from jaxfsn._core.types import Batch, Count, PerRow, Scalar, Vector, Vectors
from jaxfsn._curvature.source import Autodiff, CurvatureSource, Summands
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.probes import estimate_diagonals, random_signs

# A row counts as bent if its curvature changes by this share along a step.
BEND_LIMIT = 0.25


class Sums(NamedTuple):
    """Sums over rows at one point, and along one direction δ from it."""

    rows: Scalar
    value: Scalar
    magnitude: Scalar  # Σ|loss|, the scale of the value's rounding error
    squared_slope: Scalar  # δᵀVδ, with V the sum of the outer products of the rows' gradients
    curvature: Scalar  # δᵀHδ
    bent_rows: Scalar
    gradient: Vector
    hessian: Any = None  # an operator, if the pass has computed one

    @classmethod
    def zero(cls, like: Vector) -> "Sums":
        return cls._make([*[like.dtype.type(0)] * 6, namespace(like).zeros_like(like), None])

    @property
    def rounding(self) -> Scalar:
        """A change of `value` that adding up the rows can cause."""
        return 8 * epsilon_of(self.gradient) * self.magnitude


class Problem:
    """Everything follows from `losses` by autodiff. A subclass may supply closed forms.

    Subclasses are pytrees. Methods that end in (chunk, live) return sums over the live rows.
    """

    # Whether `rough_hessian` is faster than `hessian`, and so worth trying first.
    has_rough_hessian = False
    # Whether one Newton step is exact, so that filtering first gains nothing.
    quadratic = False
    # Whether it is known to have no saddle or plateau, which then need not be looked for.
    convex = False
    # Whether its rows are observations, whose gradients show the sampling error.
    has_rows = True
    # Whether `sums_and_hessian` finds `bent_rows`. If not, only the Hessians show a bend.
    counts_bent_rows = True
    # Whether it has `resisting_rows`.
    knows_resistance = False
    # Whether it can be evaluated at many points at once.
    can_vmap = True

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

    def dispersion(self, sums: Sums, curvature: Scalar) -> Scalar:
        """δᵀVδ / δᵀHδ, given the latter."""
        return select(curvature > 0, sums.squared_slope / curvature, 0)

    def noise_unit(self, dispersion: Scalar) -> Scalar:
        """What counts as one unit of noise, given the measured δᵀVδ / δᵀHδ."""
        return dispersion

    @property
    def curvature(self) -> CurvatureSource:
        """Where its Hessians come from."""
        return Autodiff()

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

    def ladders(self, point: Vector, directions: Vectors, lengths: Array, *rows: Batch) -> Array:
        """The value at each length along each direction."""

        def along(direction: Vector) -> Array:
            def at(length: Scalar) -> Scalar:
                return self.value(point + length * direction, *rows)

            return jax.vmap(at)(lengths) if self.can_vmap else lax.map(at, lengths)

        return lax.map(along, directions)

    def resisting_rows(self, point: Vector, step: Vector, chunk: Batch, live: PerRow) -> Scalar:
        """How many rows the step moves in a direction in which their loss must rise in the end."""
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
        hessian = self.hessian(point, chunk, live)
        return self.sums(point, direction, chunk, live)._replace(hessian=hessian)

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
