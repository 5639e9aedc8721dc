"""What kinds of sites a model and its guide have."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp

Trace = dict[str, Any]


class Sites(NamedTuple):
    """Names, by kind."""

    guided: list[str]  # the model's latent sites that the guide draws
    unguided: list[str]  # and those that it does not, such as predictions
    unguided_discrete: list[str]
    deterministic: list[str]
    elementwise: list[str]  # guided ones whose entries are each constrained by themselves
    subsampled: list[str]  # within a plate that subsamples
    without_a_path: list[str]  # the guide's, if they are no differentiable function of it
    sizes: dict[str, int]  # of the latent and deterministic ones, in the model's order

    @classmethod
    def of(cls, guide: Trace, model: Trace) -> Self:
        from numpyro.distributions import constraints

        def is_latent(site: dict) -> bool:
            return site["type"] == "sample" and not site["is_observed"]

        def is_elementwise(support: Any) -> bool:
            while isinstance(support, constraints.independent):
                support = support.base_constraint
            return support.event_dim == 0

        def is_subsampled(site: dict) -> bool:
            frames = site.get("cond_indep_stack", ())
            return any(f.name in model and model[f.name]["args"][0] != f.size for f in frames)

        own = {n: s for n, s in model.items() if is_latent(s) or s["type"] == "deterministic"}
        supports = {name: site["fn"].support for name, site in own.items() if is_latent(site)}
        unguided = [name for name in supports if name not in guide]
        return cls(
            guided=[name for name in supports if name in guide],
            unguided=unguided,
            unguided_discrete=[name for name in unguided if supports[name].is_discrete],
            deterministic=[name for name in own if name not in supports],
            elementwise=[n for n in supports if n in guide and is_elementwise(supports[n])],
            subsampled=[name for name, site in model.items() if is_subsampled(site)],
            without_a_path=[
                n for n, s in guide.items() if is_latent(s) and not s["fn"].has_rsample
            ],
            sizes={name: jnp.size(site["value"]) for name, site in own.items()},
        )
