"""The result of `jaxfsn.numpyro.fit`."""

import dataclasses
import warnings
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._core.display import aligned
from jaxfsn._core.saving import saveable
from jaxfsn._core.types import Matrix, PyTree
from jaxfsn._expectation.solution import ExpectationSolution
from jaxfsn.numpyro._elbo import Elbo
from jaxfsn.numpyro._posterior import Posterior
from jaxfsn.numpyro._response import Response

_MOST_LISTED = 64  # entries of one site, as each takes a solve


@saveable
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Result(ExpectationSolution):
    """As from `minimize_expectation`. `params` are constrained, and `value` is minus the ELBO."""

    mutable_state: PyTree = None
    """What the mutable sites, such as batch statistics, come to at `params`; None without any."""

    @classmethod
    def _of(cls, solution: ExpectationSolution, elbo: Elbo, key: Array, losses: np.ndarray) -> Self:
        fields = {f.name: getattr(solution, f.name) for f in dataclasses.fields(solution)}
        fields["params"] = elbo.constrained(solution.params)
        result = cls(**fields, mutable_state=elbo.mutable_state)
        # The model is no field, as it cannot be saved.
        object.__setattr__(result, "_posterior", Posterior(Response(elbo, solution.params, key)))
        object.__setattr__(result, "_losses", losses)
        return result.with_attainable(getattr(solution, "_attainable", float("nan")))

    @property
    def losses(self) -> np.ndarray | None:
        """Minus the ELBO after each round of iterations. Pickle keeps it; a copy has None."""
        return getattr(self, "_losses", None)

    def _own_posterior(self) -> Posterior:
        if not hasattr(self, "_posterior"):
            raise ValueError("A loaded or copied result has no model. Call this on fit's own.")
        return self._posterior

    def linear_response(self, site: str) -> Matrix:
        """The posterior covariance of a site, which a mean-field guide understates.

        It is ∇m H⁻¹ ∇mᵀ, where m is the site's mean under the guide and H the Hessian of the
        negative ELBO (Giordano, Broderick and Jordan, 2018). That takes one iterative solve for
        each entry, so it suits a few entries of a model of any size. For a site that is no linear
        function of the latent ones, those are corrected, and their draws go through the model.

        Args:
            site: the name of a latent or a deterministic site.

        Returns:
            A matrix for the site's flattened entries, on its own scale if it is constrained.
            An entry whose solve is not accurate gets NaN.

        Warns:
            RuntimeWarning: if the fit did not converge, or the solves are not accurate.

        Raises:
            ValueError: if the site is unknown, observed or subsampled, or depends on a funnel or on
                far tails; if the guide has discrete sites; or if this result was loaded or copied.
        """
        covariance = self._own_posterior().covariance(site)
        if not self.converged:
            doubt = f"The fit ended as {self.status}, and linear response holds only at an optimum."
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        elif jnp.isnan(covariance).any():
            doubt = (
                f"The solves for {site!r} are not accurate, and give NaN: the ELBO is too flat or "
                "too noisy in some direction. Lower the tolerance, tighten the priors, or use "
                "float64."
            )
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        return covariance

    def summary(self) -> str:
        """A table of each site's mean under the guide, and its corrected standard deviation.

        Where that cannot be had, the guide's own is shown with a star, and a note says why.

        Raises:
            ValueError: if this result was loaded or copied, and so has no model.
        """
        posterior, table, notes = self._own_posterior(), [["", "mean", "sd"]], []
        for site, size in posterior.sites.sizes.items():
            if size > _MOST_LISTED or site in posterior.sites.subsampled:
                why = "subsampled" if site in posterior.sites.subsampled else "too many to list"
                notes.append(f"{site!r} has {size:,} entries, which are {why}.")
                continue
            (means, deviations), mark = posterior.by_the_guide(site), "*"
            try:
                covariance = posterior.covariance(site)
                if self.converged and not jnp.isnan(covariance).any():
                    deviations, mark = np.sqrt(np.diagonal(covariance)), " "
                else:
                    notes.append(f"* {site!r} is not corrected: the fit or its solves are rough.")
            except ValueError as refusal:
                notes.append(f"* {refusal}")
            for (index, mean), deviation in zip(np.ndenumerate(means), deviations, strict=True):
                table.append(
                    [f"{site}{list(index) or ''}", f"{mean:.4g}", f"{deviation:.3g}{mark}"]
                )
        return "\n".join([self.message, *aligned(table), *dict.fromkeys(notes)])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_posterior"}
