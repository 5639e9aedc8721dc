"""Linear response: how a site's mean would move if the posterior were tilted along that site."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfsn._core import pytrees
from jaxfsn._core.compiling import compile_once, precise
from jaxfsn._core.types import Count, LinearMap, Matrix, Params, Vector, Vectors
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


@dataclasses.dataclass(frozen=True)
class Response:
    elbo: Elbo
    params: Params  # unconstrained
    key: Array

    def covariance(self, site: str) -> tuple[Matrix, bool]:
        """Also says whether the solves are accurate."""
        if sites := self.elbo.sites_without_a_path(self.params):
            raise ValueError(
                f"Linear response needs draws that can be differentiated; not {sites}."
            )
        slopes = self._slopes_of_mean(site)
        for draws in _SAMPLES:
            times, fresh = self._hessian(0, draws), self._hessian(draws, draws)
            solves = [
                conjugate_gradient(times, b, lambda v: v / self._units, _CG_STEPS, _CG_TOLERANCE)
                for b in slopes
            ]
            moves = np.array([solve.x for solve in solves])
            covariance = (moves @ slopes.T + slopes @ moves.T) / 2
            variances = covariance.diagonal()
            gaps = abs(np.array([move @ fresh(move) for move in moves]) - variances)
            is_accurate = all(s.solved for s in solves) and (gaps <= _AGREEMENT * variances).all()
            if is_accurate or not np.isfinite(covariance).all():
                break
        return jnp.asarray(covariance, self._point.dtype), bool(is_accurate)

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

    def _hessian(self, first: int, draws: int) -> LinearMap:
        def times(v: Vector) -> Any:
            inputs = self._point, v.astype(self._point.dtype), self.key
            blocks = np.int32(first // _BLOCK), np.int32(draws // _BLOCK)
            return np.asarray(_mean_product(*self._loss, *inputs, *blocks), float)

        return times

    @functools.cached_property
    def _units(self) -> Any:
        """A diagonal in whose units each row of H has a length of about 1."""
        times = self._hessian(0, _BLOCK)
        units: Any = np.ones(len(self._point))
        for seed in range(_EQUILIBRATIONS):
            probes = random_signs(seed, _PROBES, units) / np.sqrt(units)
            lengths = np.sqrt(np.mean([times(probe) ** 2 for probe in probes], 0))
            units = positive_scale(np.nan_to_num(lengths * np.sqrt(units)))
        return units

    def _slopes_of_mean(self, site: str) -> Any:
        draw = self._of_flat(lambda params, key: _value_of(site, *self.elbo.traces(params, key)))
        return np.asarray(_mean_jacobian(draw, self._point, self.key), float)


def _value_of(site: str, guide: dict, model: dict) -> Vector:
    def is_latent(found: dict) -> bool:
        return found["type"] == "deterministic" or found.get("is_observed") is False

    sites = {name: found for name, found in (guide | model).items() if is_latent(found)}
    if site not in sites:
        raise ValueError(f"{site!r} is no latent or deterministic site. Choose from {list(sites)}.")
    for frame in sites[site].get("cond_indep_stack", ()):
        if frame.name in model and model[frame.name]["args"][0] != frame.size:
            raise ValueError(f"{site!r} is subsampled, so its entries differ from draw to draw.")
    return jnp.ravel(sites[site]["value"])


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
