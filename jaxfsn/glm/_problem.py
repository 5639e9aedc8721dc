"""A GLM as a `Problem`, with closed forms when the linear predictor is a scalar."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn._core.backend import namespace, select
from jaxfsn._core.types import PerRow, Vector
from jaxfsn._data.arrays import Arrays
from jaxfsn._fit.problem import Problem, Sums, add_up
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.products import inner
from jaxfsn.glm._design import DenseDesign, Design
from jaxfsn.glm._families import Family, gaussian

CENTRING_ROWS = 1024  # the centre need only be within the columns' range
_ROUGH_HESSIAN_COLUMNS = 32  # with fewer, reading x costs more than multiplying it


class Table(NamedTuple):
    """Rows of a regression."""

    x: Any
    y: Any
    weights: Any = None
    offset: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Linear(Problem):
    """The weighted loss of eq. 28 plus a penalty, with everything else by autodiff.

    The point is the intercept, then the coefficients. Columns are centred as they are read, as a
    column like a year is otherwise almost collinear with the intercept.
    """

    centre: Array
    l2: Array
    mean_weight: Array
    family: Family = dataclasses.field(metadata={"static": True})
    intercept: bool = dataclasses.field(metadata={"static": True})

    convex = True

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return self.family is gaussian

    def origin(self) -> Vector:
        return self.centre

    def split(self, point: Vector) -> tuple[Array, Array]:
        """The intercept of the centred columns, and the coefficients."""
        table = point.reshape(-1, *self.family._shape)
        return (
            (table[0], table[1:])
            if self.intercept
            else (namespace(point).zeros(table.shape[1:]), table)
        )

    def uncentring(self) -> Array:
        """The matrix that takes a point to the intercept and coefficients of the raw columns."""
        xp = namespace(self.centre)
        change = xp.eye(len(self.centre) + self.intercept)
        if self.intercept:
            change = change - xp.outer(change[0], xp.append(0, self.centre))
        shape = self.family._shape
        return xp.kron(change, xp.eye(math.prod(shape))) if shape else change

    def yardstick(self, dispersion: Array) -> Array:
        # Weights count as repeated rows, and model-based standard errors ignore overdispersion.
        xp = namespace(dispersion)
        noise = dispersion / xp.maximum(self.mean_weight, 1)
        return noise if self.family.estimate_dispersion else xp.minimum(noise, 1)

    def _read(
        self, point: Vector, chunk: Table, live: Any = True
    ) -> tuple[Design, PerRow, PerRow, PerRow]:
        """The design matrix, linear predictors, responses and weights."""
        x, dtype = DenseDesign.centred(chunk.x, self.centre, self.intercept), self.centre.dtype
        eta = x.times(point.reshape(-1, *self.family._shape))
        eta += 0 if chunk.offset is None else chunk.offset.astype(dtype)
        weights = jnp.broadcast_to(live, len(eta)).astype(dtype)
        if chunk.weights is not None:
            weights *= chunk.weights.astype(dtype)
            # A row of weight zero may be far enough out to overflow.
            eta = jnp.where((weights > 0).reshape(-1, *[1] * (eta.ndim - 1)), eta, 0)
        return x, eta, chunk.y.astype(dtype), weights

    def _ridge(self, point: Vector) -> Array:
        """The diagonal of the penalty's Hessian, for one unit of weight."""
        return self.l2 * (jnp.arange(len(point)) >= self.intercept * math.prod(self.family._shape))

    def _penalty(self, point: Vector) -> Array:
        return inner(self._ridge(point), point**2) / 2

    def losses(self, point: Vector, chunk: Table) -> Array:
        _, eta, y, weights = self._read(point, chunk)
        return weights * (self.family._losses(eta, y) + self._penalty(point))

    def information(self, point: Vector, chunk: Table, live: PerRow) -> Dense:
        """The expected Hessian, which is the observed one for a canonical link."""
        return self.hessian(point, chunk, live)

    def score_products(self, point: Vector, chunk: Table, live: PerRow) -> Array:
        weights = self._read(point, chunk, live)[3][:, None]
        unpenalized = dataclasses.replace(self, l2=0 * self.l2)
        scores = jnp.where(weights > 0, unpenalized.scores(point, chunk._replace(weights=None)), 0)
        return scores.T @ (weights * scores)

    def pearson(self, point: Vector, chunk: Table, live: PerRow) -> tuple[Array, Array]:
        """The sum of the weights, and Pearson's χ² if the family estimates its dispersion."""
        _, eta, y, weights = self._read(point, chunk, live)
        if not self.family.estimate_dispersion:
            return weights.sum(), jnp.zeros((), point.dtype)
        slopes = self.family._derivatives(eta, y)[1]
        return weights.sum(), weights @ (slopes**2 / self.family._information(eta))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ScalarLinear(Linear):
    """The same model with closed forms: Xᵀr for the gradient and XᵀWX for the Hessian."""

    @property
    def has_rough_hessian(self) -> bool:  # type: ignore[override]
        return len(self.centre) >= _ROUGH_HESSIAN_COLUMNS and self.centre.dtype == jnp.float64

    def sums(self, point: Vector, direction: Array, chunk: Table, live: PerRow) -> Sums:
        x, eta, y, weights = self._read(point, chunk, live)
        along, ridge = x.times(direction), self._ridge(point)
        (losses, slopes, curvatures), (_, _, bends) = jax.jvp(
            lambda eta: self.family._derivatives(eta, y), (eta,), (along,)
        )
        return add_up(
            live,
            weights * (losses + self._penalty(point)),
            x.transposed_times(weights * slopes) + weights.sum() * ridge * point,
            weights * (slopes * along + inner(ridge * point, direction)),
            weights * (curvatures * along**2 + inner(ridge, direction**2)),
            weights * bends * along**2,
        )

    def _hessian(
        self, point: Vector, chunk: Table, live: PerRow, rough: bool = False, expected: bool = False
    ) -> Dense:
        x, eta, y, weights = self._read(point, chunk, live)
        family = self.family
        curvatures = family._information(eta) if expected else family._derivatives(eta, y)[2]
        return x.gram(weights * curvatures, rough).shifted(weights.sum() * self._ridge(point))

    def hessian(self, point: Vector, chunk: Table, live: PerRow) -> Dense:
        return self._hessian(point, chunk, live)

    def information(self, point: Vector, chunk: Table, live: PerRow) -> Dense:
        return self._hessian(point, chunk, live, expected=True)

    def rough_hessian(self, point: Vector, chunk: Table, live: PerRow) -> Dense:
        return self._hessian(point, chunk, live, rough=True)


def _weighted_mean(
    sample: Arrays, of: Callable[[Table], Array], origin: Any = 0.0
) -> tuple[Array, Array]:
    """The weighted mean of `of(rows)` − origin, and the mean weight."""

    def sums(origin: Array, chunk: Table, live: PerRow) -> tuple[Array, Array]:
        weights = live * (1.0 if chunk.weights is None else chunk.weights.astype(float))
        return weights @ (of(chunk).astype(float) - origin), weights.sum()

    total, weight = sample.total(sums, origin)
    return select(weight > 0, total / weight, 0 * origin), weight / sample.size


def build(
    rows: Arrays, l2: Any, family: Family, intercept: bool, weigh_centre: bool = True
) -> tuple[Linear, Array]:
    """The model, and a point to start from, both judged from a sample of the rows."""
    sample = rows.sample(0, CENTRING_ROWS)
    xp, shape = namespace(*sample.data), family._shape
    y, weight = _weighted_mean(sample, lambda chunk: chunk.y)
    start = xp.zeros((sample.data.x.shape[1] + intercept) * math.prod(shape))
    if intercept and not shape:
        level = family._link(y)
        if sample.data.offset is not None:
            level -= _weighted_mean(sample, lambda chunk: chunk.offset)[0]
        start = xp.where(xp.isfinite(level) & (xp.arange(len(start)) == 0), level, start)

    if not weigh_centre:
        sample = dataclasses.replace(sample, data=sample.data._replace(weights=None))
    centre = xp.zeros(sample.data.x.shape[1])
    for _ in range(2 * intercept):  # the second round makes a constant column's centre exact
        centre = centre + _weighted_mean(sample, lambda chunk: chunk.x, centre)[0]
    kind = Linear if shape else ScalarLinear
    return kind(centre, xp.asarray(l2, float), weight, family, intercept), start
