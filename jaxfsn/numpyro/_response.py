"""Linear response: how a site's mean would move if the posterior were tilted along that site."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfsn._core import pytrees
from jaxfsn._core.compiling import compile_once, precise
from jaxfsn._core.types import Count, LinearMap, Params, Vector, Vectors
from jaxfsn._curvature.differences import true_curvature
from jaxfsn._curvature.source import CurvatureSource, Summands
from jaxfsn._linalg.cg import conjugate_gradient
from jaxfsn._linalg.probes import random_signs
from jaxfsn._linalg.products import positive_scale
from jaxfsn._tracing.program import Program
from jaxfsn.numpyro._elbo import Elbo

_BLOCK = 8  # draws under one vmap
_SAMPLES = 32, 128, 512, 2048  # draws behind H, until as many others agree with them
_AGREEMENT = 0.1  # of a variance, and so half that of a standard deviation
_DRAWS_FOR_THE_MEAN = 2048
_CG_STEPS, _CG_TOLERANCE = 2000, 3e-3
_EQUILIBRATIONS, _PROBES = 4, 3
_MOST_DENSE = 1024  # parameters, up to which H is kept as a matrix
_NEAREST = 48  # of more than that are searched for a funnel. One of many groups does little harm
_FUNNEL = 1  # standard deviations, by which the guide has been drawn aside in some parameter
_TOUCHED = 0.2  # the same for a site, if there is such a funnel
_STEP = 0.1  # of a conditional deviation, for a difference of H


class Responded(NamedTuple):
    covariance: Any  # in NumPy; NaN for an entry whose solve is not accurate
    is_misplaced: bool  # whether the guide is, as in a funnel


@dataclasses.dataclass(frozen=True)
class Response:
    elbo: Elbo
    params: Params  # unconstrained
    key: Array
    _blocks: dict = dataclasses.field(default_factory=dict)  # by draws and places
    _gaps: dict = dataclasses.field(default_factory=dict)

    def of(self, draw: Callable[[Params, Array], Vector]) -> Responded:
        """For a differentiable function of a draw from the guide."""
        slopes = np.asarray(_mean_jacobian(self._of_flat(draw), self._point, self.key), float)
        for draws in _SAMPLES:
            times, fresh = self._hessian(draws), self._products(draws, draws)
            solves = [self._solve(times, b) for b in slopes]
            moves = np.array([solve.x for solve in solves])
            covariance = (moves @ slopes.T + slopes @ moves.T) / 2
            variances = covariance.diagonal()
            gaps = abs(np.array([move @ fresh(move) for move in moves]) - variances)
            is_accurate = (gaps <= _AGREEMENT * variances) & [solve.solved for solve in solves]
            if is_accurate.all() or not np.isfinite(covariance).all():
                break
        slope, worst = self._gap(draws, self._nearest(moves / np.sqrt(variances)[:, None]))
        bias = np.nan_to_num(abs(moves @ slope) / np.sqrt(variances)).max()
        covariance = np.where(is_accurate & is_accurate[:, None], covariance, np.nan)
        return Responded(covariance, is_misplaced=bool(worst > _FUNNEL and bias > _TOUCHED))

    def _nearest(self, moves: Any) -> tuple[int, ...]:
        """All parameters or, of many, those that respond most."""
        if len(self._point) <= _MOST_DENSE:
            return tuple(range(len(self._point)))
        responses = np.nan_to_num(abs(moves)).max(0) * np.sqrt(self._units)
        return tuple(np.sort(np.argsort(responses)[-_NEAREST:]))

    def _solve(self, times: LinearMap, b: Vector) -> Any:
        return conjugate_gradient(times, b, lambda v: v / self._units, _CG_STEPS, _CG_TOLERANCE)

    def _hessian(self, draws: int) -> LinearMap:
        if len(self._point) > _MOST_DENSE:
            return self._products(0, draws)
        return self._block(draws, tuple(range(len(self._point)))).__matmul__

    def _block(self, draws: int, places: tuple[int, ...]) -> Any:
        """Of H, for the parameters at these places."""
        if (draws, places) not in self._blocks:
            times: Any = self._products(0, draws)
            rows = np.array([times(axis).take(places) for axis in self._axes(places)])
            self._blocks[draws, places] = (rows + rows.T) / 2
        return self._blocks[draws, places]

    def _axes(self, places: tuple[int, ...]) -> Any:
        return np.equal.outer(places, np.arange(len(self._point))).astype(float)

    def _gap(self, draws: int, places: tuple[int, ...]) -> tuple[Any, float]:
        """The gradient of ½ log det C, where C is that block scaled to a unit diagonal.

        Correlations cost a mean-field guide about minus that in KL divergence, so its slope has
        drawn the guide aside. Also gives the most that this has moved any parameter, in deviations.
        """
        if (draws, places) not in self._gaps:
            block = np.nan_to_num(self._block(draws, places))
            units = positive_scale(block.diagonal()) ** -0.5
            inverse = np.linalg.pinv(units * block * units[:, None], hermitian=True)
            axes, slope = units[:, None] * self._axes(places), np.zeros(len(self._point))
            for axis, row in zip(axes, (inverse - np.eye(len(units))) @ axes, strict=True):
                ahead, behind = (self._products(0, draws, side * axis) for side in (_STEP, -_STEP))
                slope += np.nan_to_num(ahead(row) - behind(row)) / (4 * _STEP)
            biases = abs(inverse @ (axes @ slope)) / np.sqrt(abs(inverse.diagonal()))
            self._gaps[draws, places] = slope, np.nan_to_num(biases).max()
        return self._gaps[draws, places]

    @functools.cached_property
    def _point(self) -> Vector:
        return pytrees.ravel(self.params, pytrees.layout(self.params)[1])

    def _of_flat(self, fn: Callable[[Params, Array], Array]) -> Program:
        unravel = pytrees.Unravel.like(self.params)
        with precise():
            return Program.of(lambda point, key: fn(unravel(point), key), self._point, self.key)

    @functools.cached_property
    def _loss(self) -> tuple[Program, CurvatureSource]:
        """With no score functions in it, as those have the right gradient and the wrong Hessian."""
        loss = self._of_flat(self.elbo.pathwise().loss)
        return loss, true_curvature(loss, self._point, self.key)

    def _products(self, first: int, draws: int, shift: Any = 0.0) -> LinearMap:
        point = np.asarray(np.asarray(self._point) + shift, self._point.dtype)

        def times(v: Vector) -> Any:
            inputs = point, v.astype(self._point.dtype), self.key
            blocks = np.int32(first // _BLOCK), np.int32(draws // _BLOCK)
            return np.asarray(_mean_product(*self._loss, *inputs, *blocks), float)

        return times

    @functools.cached_property
    def _units(self) -> Any:
        """A diagonal in whose units each row of H has a length of about 1."""
        times = self._products(0, _BLOCK)
        units: Any = np.ones(len(self._point))
        for seed in range(_EQUILIBRATIONS):
            probes = random_signs(seed, _PROBES, units) / np.sqrt(units)
            lengths = np.sqrt(np.mean([times(probe) ** 2 for probe in probes], 0))
            units = positive_scale(np.nan_to_num(lengths * np.sqrt(units)))
        return units


def _keys(key: Array, block: Count) -> Array:
    return jax.random.split(jax.random.fold_in(key, block), _BLOCK)


@compile_once
def _mean_product(
    loss: Program,
    source: CurvatureSource,
    point: Vector,
    v: Vector,
    key: Array,
    first: Count,
    blocks: Count,
) -> Vector:
    def add_block(block: Count, total: Vector) -> Vector:
        mean = Summands.whole(lambda at: jax.vmap(loss, (None, 0))(at, _keys(key, block)).mean())
        return total + source.hessian_map(mean, point)(v)

    return lax.fori_loop(first, first + blocks, add_block, jnp.zeros_like(v)) / blocks


@compile_once
def _mean_jacobian(draw: Program, point: Vector, key: Array) -> Vectors:
    def add_block(block: Count, total: Vectors) -> Vectors:
        slopes = jax.jacrev(lambda at: jax.vmap(draw, (None, 0))(at, _keys(key, block)).mean(0))
        return total + slopes(point)

    blocks, zeros = _DRAWS_FOR_THE_MEAN // _BLOCK, jnp.zeros((*draw.shape, len(point)), point.dtype)
    return lax.fori_loop(0, blocks, add_block, zeros) / blocks
