"""A GLM as a `Model`, with closed forms when the linear predictor is a scalar."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxfsn import _linalg as linalg
from jaxfsn._control import namespace, select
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

    def _read(self, point: Array, chunk: Table, live: Any = True) -> tuple[Array, ...]:
        """The design matrix, linear predictors, responses and weights."""
        x = _design(chunk.x, self.centre, self.intercept)
        eta = x @ point.reshape(-1, *self.family._shape)
        eta += 0 if chunk.offset is None else chunk.offset.astype(x.dtype)
        weights = jnp.broadcast_to(live, len(x)).astype(x.dtype)
        if chunk.weights is not None:
            weights *= chunk.weights.astype(x.dtype)
            # A row of weight zero may be far enough out to overflow.
            eta = jnp.where((weights > 0).reshape(-1, *[1] * (eta.ndim - 1)), eta, 0)
        return x, eta, chunk.y.astype(x.dtype), weights

    def _ridge(self, point: Array) -> Array:
        """The diagonal of the penalty's Hessian, for one unit of weight."""
        return self.l2 * (jnp.arange(len(point)) >= self.intercept * math.prod(self.family._shape))

    def _penalty(self, point: Array) -> Array:
        return linalg.inner(self._ridge(point), point**2) / 2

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

    def sums(self, point: Array, direction: Array, chunk: Table, live: Array) -> Sums:
        x, eta, y, weights = self._read(point, chunk, live)
        along, ridge = direction @ x.T, self._ridge(point)
        (losses, slopes, curvatures), (_, _, bends) = jax.jvp(
            lambda eta: self.family._derivatives(eta, y), (eta,), (along,)
        )
        return add_up(
            live,
            weights * (losses + self._penalty(point)),
            (weights * slopes) @ x + weights.sum() * ridge * point,
            weights * (slopes * along + linalg.inner(ridge * point, direction)),
            weights * (curvatures * along**2 + linalg.inner(ridge, direction**2)),
            weights * bends * along**2,
        )

    def _hessian(
        self, point: Array, chunk: Table, live: Array, gram: Any, expected: bool = False
    ) -> Array:
        x, eta, y, weights = self._read(point, chunk, live)
        family = self.family
        curvatures = family._information(eta) if expected else family._derivatives(eta, y)[2]
        return linalg.add(gram(x, weights * curvatures), weights.sum() * self._ridge(point))

    def hessian(self, point: Array, chunk: Table, live: Array) -> Array:
        return self._hessian(point, chunk, live, _gram)

    def information(self, point: Array, chunk: Table, live: Array) -> Array:
        return self._hessian(point, chunk, live, _gram, expected=True)

    def rough_hessian(self, point: Array, chunk: Table, live: Array) -> Array:
        def single_precision(x: Array, weights: Array) -> Array:
            return _gram(x.astype(jnp.float32), weights.astype(jnp.float32)).astype(x.dtype)

        return self._hessian(point, chunk, live, single_precision)

    def sums_and_hessian(self, point: Array, direction: Array, chunk: Table, live: Array) -> Sums:
        hessian = self._hessian(point, chunk, live, _shared_gram)
        return self.sums(point, direction, chunk, live)._replace(hessian=hessian)


@custom_vmap
def _shared_gram(x: Array, weights: Array) -> Array:
    return _gram(x, weights)


@_shared_gram.def_vmap
def _gram_of_trials(trials: int, batched: Any, x: Array, weights: Array) -> tuple[Array, bool]:
    if batched[0]:
        return _gram(x, weights), True
    # Trials that share x, as in a bootstrap, need one large product and no copy of x each.
    pairs = (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)
    return (weights @ pairs).reshape(*weights.shape[:-1], x.shape[1], -1), True


def _gram(x: Array, weights: Array) -> Array:
    """XᵀWX."""
    return jnp.einsum("...ni,...nj->...ij", x * weights[..., None], x)


def _design(x: Array, centre: Array, intercept: bool) -> Array:
    return jnp.pad(
        x.astype(centre.dtype) - centre, ((0, 0), (int(intercept), 0)), constant_values=1
    )


def _weighted_mean(
    sample: Arrays, of: Callable[[Table], Array], origin: Any = 0.0
) -> tuple[Array, Array]:
    """The weighted mean of `of(rows)` − origin, and the mean weight."""

    def sums(origin: Array, chunk: Table, live: Array) -> tuple[Array, Array]:
        weights = live * (1.0 if chunk.weights is None else chunk.weights.astype(float))
        return weights @ (of(chunk).astype(float) - origin), weights.sum()

    total, weight = sample.total(sums, origin)
    return select(weight > 0, total / weight, 0 * origin), weight / sample.size


def build(
    rows: Arrays, l2: Any, family: Family, intercept: bool, weigh_centre: bool = True
) -> tuple[Linear, Array]:
    """The model, and a point to start from, both judged from a sample of the rows."""
    sample = dataclasses.replace(rows.sample(0, _CENTRING_ROWS), chunk=_CENTRING_ROWS)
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
