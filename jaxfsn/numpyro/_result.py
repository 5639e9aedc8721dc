"""The result of `jaxfsn.numpyro.fit`."""

import dataclasses
import warnings
from typing import Any, Self

import numpy as np
from jax import Array

from jaxfsn._core.saving import saveable
from jaxfsn._core.types import Matrix, PyTree
from jaxfsn._expectation.solution import ExpectationSolution
from jaxfsn.numpyro._elbo import Elbo
from jaxfsn.numpyro._response import Response


@saveable
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Result(ExpectationSolution):
    """As from `minimize_expectation`. `params` are constrained, and `value` is minus the ELBO."""

    mutable_state: PyTree = None
    """What the mutable sites, such as batch statistics, come to at `params`; None without any."""

    @classmethod
    def _of(cls, solution: ExpectationSolution, elbo: Elbo, key: Array) -> Self:
        fields = {f.name: getattr(solution, f.name) for f in dataclasses.fields(solution)}
        fields["params"] = elbo.constrained(solution.params)
        result = cls(**fields, mutable_state=elbo.mutable_state)
        # The model is no field, as it cannot be saved.
        object.__setattr__(result, "_response", Response(elbo, solution.params, key))
        return result.with_attainable(getattr(solution, "_attainable", float("nan")))

    def linear_response(self, site: str) -> Matrix:
        """The posterior covariance of a site, which a mean-field guide understates.

        It is ∇m H⁻¹ ∇mᵀ, where m is the site's mean under the guide and H the Hessian of the
        negative ELBO (Giordano, Broderick and Jordan, 2018). That takes one iterative solve for
        each entry, so it suits a few entries of a model of any size. It mends the spread, and not
        the mean.

        Args:
            site: the name of a latent or a deterministic site.

        Returns:
            A matrix for the site's flattened entries, on its own scale if it is constrained.

        Warns:
            RuntimeWarning: if the fit did not converge, or the solves are not accurate.

        Raises:
            ValueError: if the site is unknown, observed or subsampled, if the guide has discrete
                sites, or if this result was loaded or copied, and so has no model.
        """
        response: Response | None = getattr(self, "_response", None)
        if response is None:
            raise ValueError("A loaded or copied result has no model. Call this on fit's own.")
        with np.errstate(all="ignore"):
            covariance, is_accurate = response.covariance(site)
        if not self.converged:
            doubt = f"The fit ended as {self.status}, and linear response holds only at an optimum."
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        elif not is_accurate:
            doubt = (
                f"The solves for {site!r} are not accurate: the ELBO is too flat or too noisy in "
                "some direction. Lower the tolerance, tighten the priors, or use float64."
            )
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        return covariance

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_response"}
