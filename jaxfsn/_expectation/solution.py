"""The result of `minimize_expectation`."""

import dataclasses

from jaxfsn._core.display import brief
from jaxfsn._core.saving import saveable
from jaxfsn._core.types import Count, Scalar
from jaxfsn._fit.result import Solution, Status

_MESSAGES = {
    Status.CONVERGED: (
        "Converged: fresh draws confirm that the expected loss is within the tolerance of a local "
        "minimum."
    ),
    Status.OUT_OF_BUDGET: (
        "Out of budget. Raise max_draws or the tolerance, or lower the variance of a draw."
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
        "Stalled: the filter did not come near a minimum. Check that the loss is smooth in the "
        "parameters, use float64, or start again from these parameters."
    ),
}


@saveable
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class ExpectationSolution(Solution):
    """A `Solution` whose `value` is estimated, and whose `passes` counts checks on fresh draws."""

    excess: Scalar
    """An estimate of how far the expected loss is above the minimum; NaN if none could be made."""
    draws: Count
    """How many keys were used."""

    def _explain(self, status: Status) -> str:
        return _MESSAGES.get(status, status.message)

    def __repr__(self) -> str:
        names = "params", "value", "excess", "draws"
        fields = ", ".join(f"{name}={brief(getattr(self, name))}" for name in names)
        return f"ExpectationSolution({fields})\n{self.message}"
