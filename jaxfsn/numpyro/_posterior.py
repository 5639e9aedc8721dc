"""The posterior covariance of any site, from the linear response of the latent ones."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._core.types import Matrix, Params, Vector
from jaxfsn.numpyro._response import Responded, Response
from jaxfsn.numpyro._sites import Sites, Trace

Latents = dict[str, Any]  # unconstrained, by site; in a sample, with a row for each draw

_AT_ONCE, _DRAWS = 128, 8192
_MOST_LATENTS = 512  # entries behind a site that is not linear, as each takes a solve
_WIDER = 30  # times than the guide, as the posterior may be
_FAR = 1000  # times a latent's own size, which crosses any threshold that a site may have
_STRAIGHT = 1e-2  # of a site's change, for its bend
_MOST_KURTOSIS = 20  # a product of two normal values has up to 15


@dataclasses.dataclass(frozen=True)
class Posterior:
    response: Response

    @functools.cached_property
    def sites(self) -> Sites:
        return self.response.elbo.sites(self.response.params)

    def by_the_guide(self, site: str) -> tuple[Any, Any]:
        """The mean in the site's shape, and the standard deviations of its entries."""
        draw = jax.jit(jax.vmap(lambda key: self._traced(self.response.params, key)[site]["value"]))
        values = np.concatenate([np.asarray(draw(keys), float) for keys in self._keys])
        return values.mean(0), values.std(0).ravel()

    def covariance(self, site: str) -> Matrix:
        """NaN where the solves are not accurate. Raises ValueError if even they would be wrong."""
        if site not in self.sites.sizes:
            known = list(self.sites.sizes)
            raise ValueError(f"{site!r} is no latent or deterministic site. Choose from {known}.")
        if names := self.sites.without_a_path:
            raise ValueError(
                f"Linear response needs draws that can be differentiated; not {names}."
            )
        with np.errstate(all="ignore"):
            found = self._responded(site)
        if found.is_misplaced:
            raise ValueError(
                f"{site!r} lies in a funnel: the correlations change so much along it that the "
                "guide sits in the wrong place. Reparameterize the model, or use NUTS."
            )
        return jnp.asarray(found.covariance, float)

    def _responded(self, site: str) -> Responded:
        parents, is_linear = [site], True
        if site not in self.sites.elementwise and site not in self.sites.subsampled:
            values = self._function(site)
            parents = [name for name in self.sites.guided if self._depends_on(values, name)]
            is_linear = self._is_linear(values)
        if set(self.sites.subsampled) & {site, *parents} or (
            site in self.sites.deterministic and self._changes_with_the_rows(site)
        ):
            raise ValueError(f"{site!r} is subsampled, so its entries differ from draw to draw.")
        if is_linear:
            return self.response.of(lambda *draw: jnp.ravel(self._traced(*draw)[site]["value"]))
        return self._through_the_model(site, values, parents)

    def _through_the_model(
        self, site: str, values: Callable[..., Any], parents: list[str]
    ) -> Responded:
        """The guide's draws keep their shape, and get the corrected covariance."""
        if (count := sum(self.sites.sizes[name] for name in parents)) > _MOST_LATENTS:
            raise ValueError(
                f"{site!r} is no linear function of {count:,} latent values, which are too many "
                f"to correct; the limit is {_MOST_LATENTS}."
            )

        def joined(latents: Latents, shape: tuple[int, ...] = ()) -> Any:
            return jnp.concatenate([latents[name].reshape(*shape, -1) for name in parents], -1)

        samples = list(map(self._draw_latents, self._keys))
        found = Responded(np.zeros((0, 0)), is_misplaced=False)
        if parents:
            found = self.response.of(lambda *draw: joined(self._latents(*draw)))
            draws = np.concatenate([np.asarray(joined(s, (_AT_ONCE,)), float) for s in samples])
            ends = np.cumsum([samples[0][name][0].size for name in parents])
            blocks = np.split(_with_covariance(draws, found.covariance), len(samples))
            for sample, block in zip(samples, blocks, strict=True):
                for name, part in zip(parents, np.split(block, ends[:-1], 1), strict=True):
                    sample[name] = part.reshape(sample[name].shape).astype(sample[name].dtype)
        results = np.concatenate(list(map(values, samples, self._keys)))
        if not np.isfinite(found.covariance).all():  # a threshold would make a number of a NaN
            results = np.full_like(results, np.nan)
        squares = (results - results.mean(0)) ** 2
        is_heavy = (squares**2).mean(0) > _MOST_KURTOSIS * squares.mean(0) ** 2
        if parents and (is_heavy & (np.ptp(results, 0) > 0)).any():
            raise ValueError(
                f"The spread of {site!r} comes from far out in the tails of {parents}, of which "
                "the guide knows too little. Use NUTS for it."
            )
        return found._replace(covariance=np.atleast_2d(np.cov(results, rowvar=False)))

    @functools.cached_property
    def _keys(self) -> list[Array]:
        return list(jax.random.split(self.response.key, (_DRAWS // _AT_ONCE, _AT_ONCE)))

    def _traced(self, params: Params, key: Array) -> Trace:
        return self.response.elbo.traces(params, key)[1]

    def _latents(self, params: Params, key: Array) -> Latents:
        model = self._traced(params, key)
        return {n: _transform(model[n]).inv(model[n]["value"]) for n in self.sites.guided}

    @functools.cached_property
    def _draw_latents(self) -> Callable[[Array], Latents]:
        return jax.jit(jax.vmap(functools.partial(self._latents, self.response.params)))

    def _function(self, site: str) -> Callable[[Latents, Array], Any]:
        """The site's entries for each row of a sample. The keys are for what the guide lacks."""
        from numpyro import handlers

        def value(latents: Latents, key: Array) -> Vector:
            def given(site: dict) -> Array | None:
                is_latent = site["type"] == "sample" and site["name"] in latents
                return _transform(site)(latents[site["name"]]) if is_latent else None

            elbo, key = self.response.elbo, jax.random.fold_in(key, 2)  # the guide's used 0 and 1
            model = handlers.substitute(elbo.model, substitute_fn=given)
            return jnp.ravel(elbo.trace(model, self.response.params, key)[site]["value"])

        compiled = jax.jit(jax.vmap(value))
        return lambda latents, keys: np.asarray(compiled(latents, keys), float)

    def _depends_on(self, values: Callable[..., Any], name: str) -> bool:
        keys, latents = self._keys[0], self._draw_latents(self._keys[0])
        own = np.asarray(latents[name])
        normal = np.random.default_rng(0).normal(size=own.shape)
        reach = np.geomspace(1 / _FAR, _FAR, _AT_ONCE) * (1 + abs(own)).T
        moved = latents | {name: (own + reach.T * normal).astype(own.dtype)}
        return not np.array_equal(values(moved, keys), values(latents, keys), equal_nan=True)

    def _is_linear(self, values: Callable[..., Any]) -> bool:
        """Whether it is half way between its values at two far draws, whatever the key."""
        rng, latents = np.random.default_rng(0), self._draw_latents(self._keys[0])

        def far_from(own: Any) -> Any:
            spread = np.where(own.std(0) > 0, _WIDER * own.std(0), 1 + abs(own))
            return (own + spread * rng.normal(size=own.shape)).astype(own.dtype)

        first, second = (jax.tree.map(far_from, jax.device_get(latents)) for _ in range(2))
        middle = jax.tree.map(lambda a, b: (a + b) / 2, first, second)
        one, other, between = map(values, (first, second, middle), self._keys)
        change = abs(one - other).mean(0)
        is_straight = abs(one + other - 2 * between).mean(0) <= _STRAIGHT * change
        return bool(np.isfinite(change).all() and is_straight.all() and change.any())

    def _changes_with_the_rows(self, site: str) -> bool:
        """Whether it differs between subsamples, with all sampled values the same."""
        from numpyro import handlers

        def value(key: Array) -> Array:
            elbo, params = self.response.elbo, self.response.params
            first = self._traced(params, self.response.key)
            drawn = {name: own for name, own in first.items() if own["type"] == "sample"}
            return elbo.trace(handlers.replay(elbo.model, drawn), params, key)[site]["value"]

        if not self.sites.subsampled:
            return False
        found = np.asarray(jax.jit(jax.vmap(value))(self._keys[0]))
        return bool((found != found[0]).any())


def _transform(site: dict) -> Any:
    from numpyro.distributions import biject_to

    return biject_to(site["fn"].support)


def _with_covariance(draws: Any, covariance: Any) -> Any:
    """The draws under a linear map. Normal ones stand in where the guide is a single point."""

    def power(matrix: Any, exponent: float) -> Any:
        values, vectors = np.linalg.eigh(np.atleast_2d(matrix))
        return vectors * np.maximum(values, np.finfo(float).eps) ** exponent @ vectors.T

    scales, mean = np.sqrt(covariance.diagonal()), draws.mean(0)
    if not (scales > 0).all() or not np.isfinite(draws).all():
        return np.full_like(draws, np.nan)
    normal = np.random.default_rng(0).normal(size=draws.shape)
    errors = np.where(np.ptp(draws, 0) > 0, draws - mean, normal)
    errors /= errors.std(0)
    white = errors @ power(np.cov(errors, rowvar=False), -0.5)
    return mean + white @ power(covariance / scales / scales[:, None], 0.5) * scales
