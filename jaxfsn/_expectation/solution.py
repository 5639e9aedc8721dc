"""The result of `minimize_expectation`."""

import dataclasses
from typing import Self

import numpy as np

from jaxfsn._core.display import brief
from jaxfsn._core.saving import saveable
from jaxfsn._core.types import Count, Scalar
from jaxfsn._expectation.sizes import LEAST_DRAWS
from jaxfsn._fit.result import Solution, Status

_EXCESSES = 10  # a run that converges ends with up to this many in its tolerance

_MESSAGES = {
    Status.CONVERGED: (
        "Converged: fresh draws confirm that the expected loss is within the tolerance of a local "
        "minimum."
    ),
    Status.OUT_OF_BUDGET: (
        f"Out of budget: max_draws is too small for this tolerance, and no verdict takes under "
        f"{LEAST_DRAWS:,} draws. Raise max_draws or the tolerance, or lower the variance of a draw."
    ),
    Status.NON_FINITE: (
        "The loss or a derivative is not finite on some draws, so it has no expectation. Start "
        "where it is finite, and guard logarithms and divisions."
    ),
    Status.UNBOUNDED: (
        "Unbounded: the expected loss keeps falling along some direction, so no minimum was found. "
        "Add a prior or a penalty for the parameters that grow."
    ),
    Status.STALLED: (
        "Stalled: no minimum could be confirmed. The tolerance may be finer than the parameters' "
        "rounding allows, so raise it or use a wider dtype. Otherwise check that the gradient is "
        "unbiased, or start again from these parameters."
    ),
}


@saveable
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class ExpectationSolution(Solution):
    """A `Solution` whose `value` is estimated, and whose `passes` counts stages of fresh draws."""

    excess: Scalar
    """An estimate of how far the expected loss is above the minimum; NaN if none could be made."""
    draws: Count
    """How many keys were used."""

    def _explain(self, status: Status) -> str:
        message = _MESSAGES.get(status, status.message)
        if status in (Status.OUT_OF_BUDGET, Status.HEAVY_TAILS):
            message += self._what_can_be_had()
        return message

    def with_attainable(self, tolerance: float) -> Self:
        """Note a tolerance within the budget. It is no field, as saved results have a fixed set."""
        object.__setattr__(self, "_attainable", tolerance)
        return self

    def _what_can_be_had(self) -> str:
        attainable = getattr(self, "_attainable", np.nan)
        if attainable > 0 and np.isfinite(attainable):
            return f" A tolerance of {attainable:.2g} should be within this budget."
        excess = np.asarray(self.excess)
        if not (excess > 0).any():
            return ""
        tolerance, draws = _EXCESSES * np.nanmax(excess), max(np.max(self.draws), 2 * LEAST_DRAWS)
        return f" A tolerance of {tolerance:.2g} should be within {2 * draws:,} draws."

    def __str__(self) -> str:
        return repr(self)

    def __repr__(self) -> str:
        names = "params", "value", "excess", "draws"
        fields = ", ".join(f"{name}={brief(getattr(self, name))}" for name in names)
        return f"ExpectationSolution({fields})\n{self.message}"
