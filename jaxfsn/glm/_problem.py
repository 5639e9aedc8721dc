"""A GLM as a `Problem`, in closed form: Xᵀr for the gradient and XᵀWX for the Hessian."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._core.backend import namespace
from jaxfsn._core.types import Batch, Mask, Matrix, PerRow, Scalar, Vector, Vectors
from jaxfsn._fit.loss.problem import BEND_LIMIT, Problem, Sums
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.products import inner
from jaxfsn.glm._builtin import gaussian
from jaxfsn.glm._design import DenseDesign, Design
from jaxfsn.glm._families import Family

SAMPLE_ROWS = 1024  # for the centre, which need only be within the columns' range
ROUGH_HESSIAN_COLUMNS = 32  # with fewer, reading x costs more than multiplying it
_MOVED = 0.01  # of η, in a step that moves a separated row by about 1


class Table(NamedTuple):
    """Rows of a regression."""

    x: Any
    y: Any
    weights: Any = None
    offset: Any = None
    clusters: Any = None


class Rows(NamedTuple):
    """A chunk at one point."""

    x: Design
    eta: PerRow
    y: PerRow
    weights: PerRow  # zero where it is not live


def uncentring(centre: Vector, intercept: bool) -> Matrix:
    """The matrix that takes the terms of centred columns to those of the raw ones."""
    xp = namespace(centre)
    eye = xp.eye(len(centre) + intercept)
    return eye - xp.outer(eye[0], xp.append(0, centre)) if intercept else eye


def _grams(x: Design, weights: Any) -> Any:
    """XᵀWX for each row of `weights`: a call for each, or one for each term if those are fewer."""
    first = x.gram(weights[0]).array
    if len(weights) <= 4 * len(first):
        return np.stack([first, *(x.gram(own).array for own in weights[1:])])
    identity: Any = np.eye(len(first))
    columns = x.times(identity)
    return np.stack([weights @ (columns * column[:, None]) for column in columns.T], 1)


@dataclasses.dataclass(frozen=True)
class Linear(Problem):
    """The weighted loss of eq. 28 plus a penalty. The point is the intercept, then the rest."""

    l2: Any
    mean_weight: Any
    family: Family = dataclasses.field(metadata={"static": True})
    intercept: bool = dataclasses.field(metadata={"static": True})

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return self.family._convex

    @property
    def knows_resistance(self) -> bool:  # type: ignore[override]
        return self.convex and self.family._resistance(np.zeros(1)) is not None

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return self.family is gaussian

    def read(self, point: Vector, chunk: Table, live: PerRow) -> Rows:
        raise NotImplementedError

    def noise(self, sums: Sums) -> Scalar:
        # Weights count as repeated rows, and model-based standard errors ignore overdispersion.
        xp = namespace(sums.gradient)
        noise = super().noise(sums) / xp.maximum(self.mean_weight, 1)
        return noise if self.family.estimate_dispersion else xp.minimum(noise, 1)

    def for_each_class(self, change: Matrix) -> Matrix:
        """A matrix on the terms, as one on the point."""
        xp, shape = namespace(change), self.family._shape
        return xp.kron(change, xp.eye(*shape)) if shape else change

    def _eta(self, x: Design, point: Vector, offset: PerRow | None = None) -> PerRow:
        eta = x.times(point.reshape(-1, *self.family._shape))
        return eta if offset is None else eta + offset.astype(eta.dtype, copy=False)

    def _ridge(self, point: Vector) -> Vector:
        """The diagonal of the penalty's Hessian, for one unit of weight."""
        return self.l2 * (np.arange(len(point)) >= self.intercept * math.prod(self.family._shape))

    def _value(self, point: Vector, weights: PerRow, losses: PerRow) -> Scalar:
        return inner(weights, losses) + weights.sum() * inner(self._ridge(point), point**2) / 2

    def _gradient(self, point: Vector, rows: Rows, slopes: PerRow) -> Vector:
        fit = rows.x.transposed_times((rows.weights * slopes.T).T).ravel()
        return fit + rows.weights.sum() * self._ridge(point) * point

    def gram(self, x: Design, weights: PerRow, factors: PerRow, rough: bool = False) -> Any:
        """XᵀWX, where W is `weights` times a number or, for a vector η, a matrix for each row."""
        if not self.family._shape:
            return x.gram(weights * factors, rough)
        xp, (size,) = namespace(factors), self.family._shape
        i, j = np.triu_indices(size)
        each = weights * factors[:, i, j].T
        blocks: Any = jax.vmap(x.gram)(each).array if xp is jnp else _grams(x, each)
        places = np.zeros((size, size), int)
        places[i, j] = places[j, i] = range(len(i))
        return Dense(blocks[places].transpose(2, 0, 3, 1).reshape(size * blocks.shape[1], -1))

    def _hessian(self, point: Vector, rows: Rows, curvatures: PerRow, rough: bool = False) -> Any:
        gram = self.gram(rows.x, rows.weights, curvatures, rough)
        return gram.shifted(rows.weights.sum() * self._ridge(point))

    def value(self, point: Vector, chunk: Table, live: PerRow) -> Scalar:
        rows = self.read(point, chunk, live)
        return self._value(point, rows.weights, self.family._losses(rows.eta, rows.y))

    def value_and_gradient(self, point: Vector, chunk: Table, live: PerRow) -> tuple[Array, Array]:
        rows = self.read(point, chunk, live)
        losses, slopes, _ = self.family._derivatives(rows.eta, rows.y)
        return self._value(point, rows.weights, losses), self._gradient(point, rows, slopes)

    def sums(
        self, point: Vector, direction: Vector, chunk: Table, live: PerRow, hessian: bool = False
    ) -> Sums:
        x, eta, y, weights = rows = self.read(point, chunk, live)
        xp, along, ridge = namespace(eta), self._eta(x, direction), self._ridge(point)
        losses, slopes, curvatures = self.family._derivatives(eta, y)
        if self.family._shape:
            rises, bows = (
                (slopes * along).sum(1),
                xp.einsum("nkl,nk,nl->n", curvatures, along, along),
            )
        else:
            rises, bows = slopes * along, curvatures * along * along
        rises, bows = weights * (rises + inner(ridge * point, direction)), weights * bows
        sums = Sums(
            rows=xp.asarray(len(eta) if live is None else live.sum(), eta.dtype)[()],
            value=self._value(point, weights, losses),
            magnitude=self._value(point, weights, abs(losses)),
            squared_slope=inner(rises, rises),
            curvature=bows.sum() + weights.sum() * inner(ridge, direction**2),
            gradient=self._gradient(point, rows, slopes),
        )
        if hessian:
            return sums._replace(hessian=self._hessian(point, rows, curvatures))
        bent = (self.family._bend(eta, y, along) > BEND_LIMIT) & (bows != 0)
        return sums._replace(bent_rows=xp.asarray(xp.count_nonzero(bent), eta.dtype)[()])

    def sums_and_hessian(
        self, point: Vector, direction: Vector, chunk: Table, live: PerRow
    ) -> Sums:
        return self.sums(point, direction, chunk, live, hessian=True)

    def hessian(self, point: Vector, chunk: Table, live: PerRow, rough: bool = False) -> Any:
        rows = self.read(point, chunk, live)
        return self._hessian(point, rows, self.family._derivatives(rows.eta, rows.y)[2], rough)

    def rough_hessian(self, point: Vector, chunk: Table, live: PerRow) -> Dense:
        return self.hessian(point, chunk, live, rough=self.has_rough_hessian)

    def information(self, point: Vector, chunk: Table, live: PerRow) -> Any:
        """The expected Hessian, which is the observed one for a canonical link."""
        rows = self.read(point, chunk, live)
        return self._hessian(point, rows, self.family._information(rows.eta))

    def resistance(
        self, point: Vector, step: Vector, chunk: Table, live: PerRow
    ) -> tuple[Scalar, Scalar]:
        x, _, y, weights = self.read(point, chunk, live)
        along, resistance = self._eta(x, step), self.family._resistance(y)
        assert resistance
        falls, rises = along < -_MOVED, along > _MOVED
        resists = (falls & resistance.to_fall) | (rises & resistance.to_rise)
        resists |= abs(self._eta(x, step * (self._ridge(point) > 0))) > _MOVED  # by the penalty
        return (resists * weights).sum(), ((abs(along) > 10 * _MOVED) * weights).sum()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Compiled(Linear):
    """For numeric columns in JAX.

    They are centred as they are read, as a year is otherwise almost collinear with the intercept.
    """

    centre: Array

    @property
    def has_rough_hessian(self) -> bool:  # type: ignore[override]
        wide = len(self.centre) >= ROUGH_HESSIAN_COLUMNS and not self.family._shape
        return wide and self.centre.dtype == jnp.float64

    def origin(self) -> Vector:
        return self.centre

    def read(self, point: Vector, chunk: Table, live: PerRow) -> Rows:
        dtype, x, y = self.centre.dtype, chunk.x, chunk.y.astype(self.centre.dtype)
        weights = live.astype(dtype)
        if chunk.weights is not None:
            # A row of weight zero may hold anything. A bootstrap's trials still share this x.
            weights *= chunk.weights.astype(dtype)
            y = jnp.where(weights == 0, 1, jnp.where(jnp.isfinite(x).all(1), y, jnp.nan))
            x = jnp.where(jnp.isfinite(x), x, 0)
        design = DenseDesign.centred(x, self.centre, self.intercept)
        eta = self._eta(design, point, chunk.offset)
        if chunk.weights is not None:
            eta = jnp.where(weights > 0, eta.T, 0).T
        return Rows(design, eta, y, weights)


@dataclasses.dataclass(frozen=True)
class Eager(Linear):
    """For chunks in NumPy whose x is a `Design` already."""

    has_rough_hessian: bool = False

    def read(self, point: Vector, chunk: Table, live: None) -> Rows:  # type: ignore[override]
        return Rows(chunk.x, self._eta(chunk.x, point, chunk.offset), chunk.y, chunk.weights)

    def values(self, points: Vectors, wanted: Mask, *rows: Batch) -> Any:
        pairs = zip(points, wanted, strict=True)
        return np.array([self.value(point, *rows) if wanted else 0.0 for point, wanted in pairs])


class Scoring(Eager):
    """Steps by the expected Hessian, which is never indefinite."""

    convex = True

    def hessian(self, point: Vector, chunk: Table, live: PerRow, rough: bool = False) -> Any:
        return self.information(point, chunk, live)
