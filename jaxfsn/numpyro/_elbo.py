"""A model, its guide and its data as a function of unconstrained parameters and a key."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxfsn._core.types import Params, PyTree, Scalar
from jaxfsn._tracing.ordering import call_in_fixed_order
from jaxfsn.numpyro._sites import Sites, Trace

_SETTLING_STEPS = 1000  # enough for a running mean that keeps 0.99 of itself
_PROBES = 256  # draws of the unguided sites, to see whether anything depends on them
_STREAMS = 2**30  # the first number to fold into a key for a module's own; `split` uses low ones


@dataclasses.dataclass(frozen=True)
class Elbo:
    svi: Any  # NumPyro's, which has set up the parameters
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    mutable_state: PyTree  # None if there is none
    model: Callable[..., Any]  # as the user wrote it; that of `svi` may hide some sites
    samples: int = 1  # that one draw from the guide holds, and that NumPyro's loss adds up

    @classmethod
    def set_up(
        cls,
        model: Callable[..., Any],
        guide: Callable[..., Any],
        loss: Any,
        key: Array,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        init_params: Params = None,
    ) -> tuple[Self, Params]:
        """Also returns the unconstrained start."""
        try:
            from numpyro import handlers, infer
        except ImportError as error:
            raise ImportError("jaxfsn.numpyro needs NumPyro: pip install numpyro") from error
        loss = infer.Trace_ELBO() if loss is None else loss
        if not isinstance(loss, infer.ELBO):
            raise TypeError(
                f"loss must be an instance of an ELBO, as Trace_ELBO() is; got {loss!r}."
            )
        for name, fn in ("model", model), ("guide", guide):
            if not callable(fn) or isinstance(fn, type):
                raise TypeError(
                    f"{name} must be a function, or an instance of a guide; got {fn!r}."
                )
        svi = infer.SVI(model, guide, optax.identity(), _by_site(loss))
        state = svi.init(key, *args, init_params=init_params, **kwargs)
        elbo = cls(svi, args, kwargs, state.mutable_state, model)
        start = svi.optim.get_params(state.optim_state)
        if not jax.tree.leaves(start):
            raise ValueError("Neither the model nor the guide has a numpyro.param to fit.")
        if unknown := sorted(set(init_params or ()) - set(start)):
            raise ValueError(f"init_params has {unknown}, but the parameters are {sorted(start)}.")
        sites = elbo.sites(start)
        if not loss.can_infer_discrete and sites.without_a_path:
            raise ValueError(
                f"{type(loss).__name__} has a biased gradient, as the guide's draws of "
                f"{sites.without_a_path} cannot be differentiated. Pass loss=TraceGraph_ELBO()."
            )
        if sites.unguided and not isinstance(loss, infer.TraceEnum_ELBO):
            # With the prior for their guide, their two terms in the ELBO cancel.
            svi.model = handlers.block(model, hide=sites.unguided)
            if sites.unguided_discrete and elbo._depends_on_unguided(start):
                raise ValueError(
                    f"The guide lacks the discrete sites {sites.unguided_discrete}, so they would "
                    "ignore the data. Sum them out, as with MixtureSameFamily, or add them to it."
                )
        if getattr(loss, "multi_sample_guide", False):
            drawn = (s for s in elbo.trace(guide, start, key).values() if s["type"] == "sample")
            elbo = dataclasses.replace(elbo, samples=len(next(drawn)["value"]))
        return elbo, start

    def constrained(self, params: Params) -> Params:
        return self.svi.constrain_fn(params)

    def loss(self, params: Params, key: Array) -> Scalar:
        """One draw's estimate of the negative ELBO."""
        return self._loss_and_state(params, key)[0]

    def pathwise(self) -> Self:
        """The same ELBO with no score functions in it."""
        from numpyro import infer

        if not isinstance(self.svi.loss, infer.TraceGraph_ELBO):
            return self
        svi = copy.copy(self.svi)
        svi.loss = _by_site(infer.Trace_ELBO())
        return dataclasses.replace(self, svi=svi)

    def settled(self, params: Params, key: Array) -> tuple[Self, Scalar]:
        """With the mutable state that these parameters lead to, and the change in a draw's loss."""

        def advance(state: PyTree, key: Array) -> tuple[PyTree, Scalar]:
            elbo = dataclasses.replace(self, mutable_state=state)
            loss, later = elbo._loss_and_state(params, key)
            return later or state, loss

        # The first and the last step share their draw, so that only the state differs.
        keys = jax.random.split(key, _SETTLING_STEPS)
        state, losses = lax.scan(advance, self.mutable_state, jnp.concatenate([keys, keys[:1]]))
        return dataclasses.replace(self, mutable_state=state), abs(losses[-1] - losses[0])

    def traces(self, params: Params, key: Array) -> tuple[Trace, Trace]:
        """Of one draw from the guide, and of the model at that draw."""
        from numpyro import handlers

        for_guide, for_model = jax.random.split(key)
        guide = self.trace(self.svi.guide, params, for_guide)
        if getattr(self.svi.loss, "multi_sample_guide", False):
            for site in guide.values():
                if site["type"] in ("sample", "deterministic") and site["value"].size:
                    site["value"] = site["value"][0]
        return guide, self.trace(handlers.replay(self.model, guide), params, for_model)

    def trace(self, fn: Callable[..., Any], params: Params, key: Array) -> Trace:
        from numpyro import handlers

        given = handlers.substitute(handlers.seed(fn, key), self._values(params, key))
        return handlers.trace(given).get_trace(*self.args, **self.kwargs)

    def sites(self, params: Params) -> Sites:
        found = []
        jax.eval_shape(lambda key: found.append(Sites.of(*self.traces(params, key))), _any_key())
        return found[0]

    def _depends_on_unguided(self, params: Params) -> bool:
        from numpyro import handlers

        def log_densities(key: Array) -> Array:
            guide, first = self.traces(params, _any_key())
            plates = {name: site for name, site in first.items() if site["type"] == "plate"}
            model = self.trace(handlers.replay(self.svi.model, plates | guide), params, key)
            sites = (site for site in model.values() if site["type"] == "sample")
            return jnp.stack([site["fn"].log_prob(site["value"]).sum() for site in sites])

        found = jax.jit(lambda keys: lax.map(log_densities, keys))(
            jax.random.split(_any_key(), _PROBES)
        )
        return bool((found != found[0]).any())

    def _values(self, params: Params, key: Array) -> dict[str, Any]:
        """Flax modules update their state in place, so each call gets containers of its own."""
        numbers = itertools.count(_STREAMS)

        def renewed(leaf: Array) -> Array:
            if not _is_key(leaf):
                return jnp.asarray(leaf)
            return jax.random.split(jax.random.fold_in(key, next(numbers)), leaf.shape)

        return self.constrained(params) | jax.tree.map(renewed, self.mutable_state or {})

    def _loss_and_state(self, params: Params, key: Array) -> tuple[Scalar, PyTree]:
        terms, state = call_in_fixed_order(lambda: self._terms_and_state(params, key))
        return functools.reduce(jnp.add, jax.tree.leaves(terms)) / self.samples, state

    def _terms_and_state(self, params: Params, key: Array) -> tuple[PyTree, PyTree]:
        arguments = key, self._values(params, key), self.svi.model, self.svi.guide, *self.args
        if self.mutable_state is None:
            return self.svi.loss.loss(*arguments, **self.kwargs), None
        found = self.svi.loss.loss_with_mutable_state(*arguments, **self.kwargs)
        later = found["mutable_state"] and jax.tree.map(
            lambda old, new: old if _is_stream(old) else new,
            self.mutable_state,
            found["mutable_state"],
            is_leaf=_is_stream,
        )
        return found["loss"], later


def _any_key() -> Array:
    return jax.random.key(0)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_stream(node: Any) -> bool:
    """A module's key, as for dropout, or that with its count. Each draw gets a new one."""
    return _is_key(node) or (isinstance(node, dict) and _is_key(node.get("key")))


def _by_site(loss: Any) -> Any:
    """`Trace_ELBO` adds its sites in an order that differs between processes, so take that over."""
    from numpyro import infer

    if type(loss) is not infer.Trace_ELBO:  # a subclass may count on the sum
        return loss
    loss = copy.copy(loss)
    loss.sum_sites = False
    return loss
