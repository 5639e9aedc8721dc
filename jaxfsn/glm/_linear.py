"""A GLM as a `Model`, with closed forms when the linear predictor is a scalar."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn import _linalg as linalg
from jaxfsn._model import Model, Sums, add_up
from jaxfsn._rows import Arrays
from jaxfsn.glm._families import Family, gaussian

_CENTRING_ROWS = 1024
_ROUGH_HESSIAN_COLUMNS = 32


class Table(NamedTuple):
    """Rows of a regression."""

    x: Any
    y: Any
    weights: Any = None
    offset: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Linear(Model):
    """The weighted loss of eq. 28 plus a penalty, with everything else by autodiff.

    The point is the intercept, then the coefficients. Columns are centred as they are read, as a
    column like a year is otherwise almost collinear with the intercept.
    """

    centre: Array
    l2: Array
    mean_weight: Array
    family: Family = dataclasses.field(metadata={"static": True})
    intercept: bool = dataclasses.field(metadata={"static": True})

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return self.family is gaussian

    def split(self, point: Array) -> tuple[Array, Array]:
        """The intercept of the centred columns, and the coefficients."""
        table = point.reshape(-1, *self.family._shape())
        return (table[0], table[1:]) if self.intercept else (jnp.zeros((), point.dtype), table)

    def uncentring(self) -> Array:
        """The matrix that takes a point to the intercept and coefficients of the raw columns."""
        change = jnp.eye(len(self.centre) + self.intercept, dtype=self.centre.dtype)
        change = change.at[0, 1:].set(-self.centre) if self.intercept else change
        return jnp.kron(change, jnp.eye(math.prod(self.family._shape()), dtype=change.dtype))

    def yardstick(self, dispersion: Array) -> Array:
        # Weights count as repeated rows, and model-based standard errors ignore overdispersion.
        noise = dispersion / jnp.maximum(self.mean_weight, 1)
        return noise if self.family.estimate_dispersion else jnp.minimum(noise, 1)

    def _read(self, point: Array, chunk: Table, live: Any = True) -> tuple[Array, ...]:
        """Centred columns, linear predictors, responses and weights."""
        x, (intercept, coef) = chunk.x.astype(point.dtype) - self.centre, self.split(point)
        eta = x @ coef + intercept + (0 if chunk.offset is None else chunk.offset.astype(x.dtype))
        weights = jnp.ones(len(x)) if chunk.weights is None else chunk.weights
        weights = jnp.where(live, weights, 0).astype(x.dtype)
        if chunk.weights is not None:  # a row of weight zero may be far enough out to overflow
            eta = jnp.where((weights > 0).reshape(-1, *[1] * (eta.ndim - 1)), eta, 0)
        return x, eta, chunk.y.astype(x.dtype), weights

    def _penalty(self, point: Array) -> Array:
        return self.l2 * jnp.sum(self.split(point)[1] ** 2) / 2

    def losses(self, point: Array, chunk: Table) -> Array:
        _, eta, y, weights = self._read(point, chunk)
        return weights * (self.family._losses(eta, y) + self._penalty(point))

    def information(self, point: Array, chunk: Table, live: Array) -> Array:
        """The expected Hessian, which is the observed one for a canonical link."""
        return self.hessian(point, chunk, live)

    def score_products(self, point: Array, chunk: Table, live: Array) -> Array:
        weights = self._read(point, chunk, live)[3][:, None]
        unpenalized = dataclasses.replace(self, l2=0 * self.l2)
        scores = jnp.where(weights > 0, unpenalized.scores(point, chunk._replace(weights=None)), 0)
        return scores.T @ (weights * scores)

    def pearson(self, point: Array, chunk: Table, live: Array) -> tuple[Array, Array]:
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

    def _join(self, intercept: Array, coef: Array) -> Array:
        return jnp.concatenate([intercept[None], coef]) if self.intercept else coef

    def sums(self, point: Array, direction: Array, chunk: Table, live: Array) -> Sums:
        x, eta, y, weights = self._read(point, chunk, live)
        coef, (shift, way) = self.split(point)[1], self.split(direction)
        along = x @ way + shift
        (losses, slopes, curvatures), (_, _, bends) = jax.jvp(
            lambda eta: self.family._derivatives(eta, y), (eta,), (along,)
        )
        residuals = weights * slopes
        gradient = self._join(residuals.sum(), residuals @ x + weights.sum() * self.l2 * coef)
        return add_up(
            live,
            weights * (losses + self._penalty(point)),
            gradient,
            residuals * along + weights * self.l2 * (coef @ way),
            weights * (curvatures * along**2 + self.l2 * (way @ way)),
            weights * bends * along**2,
        )

    def _gram(self, point: Array, chunk: Table, live: Array, expected: bool, dtype: Any) -> Array:
        x, eta, y, weights = self._read(point, chunk, live)
        curvatures = (
            self.family._information(eta) if expected else self.family._derivatives(eta, y)[2]
        )
        x, row_weights = x.astype(dtype), (weights * curvatures).astype(dtype)
        gram = (x.T * row_weights) @ x
        gram = linalg.add(gram.astype(point.dtype), weights.sum() * self.l2)
        if not self.intercept:
            return gram
        edge = self._join(row_weights.sum(), row_weights @ x).astype(point.dtype)
        return jnp.vstack([edge, jnp.column_stack([edge[1:], gram])])

    def hessian(self, point: Array, chunk: Table, live: Array) -> Array:
        return self._gram(point, chunk, live, False, point.dtype)

    def rough_hessian(self, point: Array, chunk: Table, live: Array) -> Array:
        return self._gram(point, chunk, live, False, jnp.float32)

    def information(self, point: Array, chunk: Table, live: Array) -> Array:
        return self._gram(point, chunk, live, True, point.dtype)


def _moments(centre: Array, chunk: Table, live: Array) -> tuple[Array, ...]:
    weights = (live * (1 if chunk.weights is None else chunk.weights)).astype(centre.dtype)
    offset = 0 * weights if chunk.offset is None or chunk.offset.ndim > 1 else chunk.offset
    return weights.sum(), weights @ (chunk.x - centre), weights @ chunk.y, weights @ offset


def build(rows: Arrays, l2: Any, family: Family, intercept: bool) -> tuple[Linear, Array]:
    """The model, and a point to start from, both judged from a sample of the rows."""
    sample, dtype = rows.sample(0, _CENTRING_ROWS), jnp.result_type(float)
    centre = jnp.zeros(rows.data.x.shape[1], dtype)
    for _ in range(2):  # the second round makes a constant column exactly zero
        weight, *sums = sample.total(_moments, centre)
        x, y, offset = (jnp.nan_to_num(total / weight, posinf=0, neginf=0) for total in sums)
        centre += x * intercept
    shape = family._shape()
    start = jnp.zeros((len(centre) + intercept) * math.prod(shape), dtype)
    if intercept and not shape:
        start = start.at[0].set(jnp.nan_to_num(family._link(y) - offset, posinf=0, neginf=0))
    kind = Linear if shape else ScalarLinear
    return kind(centre, jnp.asarray(l2, dtype), weight / sample.size, family, intercept), start
