"""A model, its guide and its data as a function of unconstrained parameters and a key."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxfsn._core.types import Params, PyTree, Scalar
from jaxfsn._tracing.ordering import call_in_fixed_order

_SETTLING_STEPS = 1000  # enough for a running mean that keeps 0.99 of itself


@dataclasses.dataclass(frozen=True)
class Elbo:
    svi: Any  # NumPyro's, which has set up the parameters
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    mutable_state: PyTree  # None if there is none

    @classmethod
    def set_up(
        cls,
        model: Callable[..., Any],
        guide: Callable[..., Any],
        loss: Any,
        key: Array,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> tuple[Self, Params]:
        """Also returns the unconstrained start."""
        try:
            from numpyro import infer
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
        state = svi.init(key, *args, **kwargs)
        elbo = cls(svi, args, kwargs, state.mutable_state)
        start = svi.optim.get_params(state.optim_state)
        if not jax.tree.leaves(start):
            raise ValueError("Neither the model nor the guide has a numpyro.param to fit.")
        if not loss.can_infer_discrete and (sites := elbo.sites_without_a_path(start)):
            raise ValueError(
                f"{type(loss).__name__} has a biased gradient, as the guide's draws of {sites} "
                "cannot be differentiated. Pass loss=TraceGraph_ELBO()."
            )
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

    def traces(self, params: Params, key: Array) -> tuple[dict[str, Any], dict[str, Any]]:
        """Of one draw from the guide, and of the model at that draw."""
        from numpyro import handlers

        def trace(fn: Callable[..., Any], key: Array) -> dict[str, Any]:
            given = handlers.substitute(handlers.seed(fn, key), self._values(params))
            return handlers.trace(given).get_trace(*self.args, **self.kwargs)

        for_guide, for_model = jax.random.split(key)
        guide = trace(self.svi.guide, for_guide)
        return guide, trace(handlers.replay(self.svi.model, guide), for_model)

    def sites_without_a_path(self, params: Params) -> list[str]:
        """The guide's sites whose draws are no differentiable function of its parameters."""
        names = []

        def note(params: Params, key: Array) -> None:
            for name, site in self.traces(params, key)[0].items():
                if site["type"] == "sample" and not site["is_observed"]:
                    names.extend([] if site["fn"].has_rsample else [name])

        jax.eval_shape(note, params, jax.random.key(0))
        return names

    def _values(self, params: Params) -> dict[str, Any]:
        return self.constrained(params) | (self.mutable_state or {})

    def _arguments(self, params: Params, key: Array) -> tuple[Any, ...]:
        return key, self._values(params), self.svi.model, self.svi.guide, *self.args

    def _loss_and_state(self, params: Params, key: Array) -> tuple[Scalar, PyTree]:
        terms, state = call_in_fixed_order(lambda: self._terms_and_state(params, key))
        return functools.reduce(jnp.add, jax.tree.leaves(terms)), state

    def _terms_and_state(self, params: Params, key: Array) -> tuple[PyTree, PyTree]:
        if self.mutable_state is None:
            return self.svi.loss.loss(*self._arguments(params, key), **self.kwargs), None
        # Flax modules update their state in place, so each call gets containers of its own.
        own = dataclasses.replace(self, mutable_state=jax.tree.map(jnp.asarray, self.mutable_state))
        found = self.svi.loss.loss_with_mutable_state(*own._arguments(params, key), **self.kwargs)
        return found["loss"], found["mutable_state"]


def _by_site(loss: Any) -> Any:
    """`Trace_ELBO` adds its sites in an order that differs between processes, so take that over."""
    from numpyro import infer

    if type(loss) is not infer.Trace_ELBO:  # a subclass may count on the sum
        return loss
    loss = copy.copy(loss)
    loss.sum_sites = False
    return loss
