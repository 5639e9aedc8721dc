"""How a fit ended, and the result of `minimize`."""

import dataclasses
import enum
import itertools
from typing import Any, Self, cast

import numpy as np

from jaxfsn._core.backend import epsilon_of, is_coarse, is_traced
from jaxfsn._core.display import aligned, brief, explained
from jaxfsn._core.saving import saveable
from jaxfsn._core.types import Count, Matrix, Params, PyTree, Scalar
from jaxfsn._fit.loss.real_view import entries_of


class Status(enum.IntEnum):
    """How a fit ended. Under jit or vmap, a result holds the integer codes."""

    CONVERGED = 0
    OUT_OF_BUDGET = 1
    NON_FINITE = 2
    UNBOUNDED = 3
    STALLED = 4
    ONE_PASS = 5
    NOT_A_MEAN = 6
    SADDLE = 7
    HEAVY_TAILS = 8
    STOPPED = 9
    TOO_FEW_ROWS = 10

    def __str__(self) -> str:
        return self.name

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


def code_of(status: Status) -> Count:
    """A status as a solver's loop carries it."""
    return cast(Count, np.int32(status))


_MESSAGES = {
    Status.CONVERGED: "Converged: the stopping rule holds on all rows.",
    Status.OUT_OF_BUDGET: "Out of budget. Raise max_steps, or start again from these parameters.",
    Status.NON_FINITE: (
        "The loss or a derivative is not finite. Check the data for NaN and infinity, start from "
        "parameters at which the loss is finite, and see that no bounds cross."
    ),
    Status.UNBOUNDED: (
        "Unbounded: the loss keeps falling as the parameters grow, so there is no finite "
        "minimizer that way. In a classifier this means separated classes: add a penalty, or drop "
        "the columns that separate them."
    ),
    Status.STALLED: (
        "Stalled: at a kink, on a plateau where some parameter no longer matters, or along a "
        "direction that rounding has lost. Check that the loss is smooth, try another start, and "
        "centre the columns."
    ),
    Status.ONE_PASS: (
        "The data was a one-shot iterator, so this is one filtered pass and was not checked on all "
        "rows. For an exact fit, pass a source that can be iterated again."
    ),
    Status.NOT_A_MEAN: (
        "A stream, where= or a covariance needs a loss that is a mean over rows, and "
        "loss_fn(params, batch) is not the mean of its values on single rows. Average over the "
        "rows rather than sum; write weights as mean(w * losses), without dividing by their sum; "
        "and put every per-row array in the data."
    ),
    Status.SADDLE: (
        "At a saddle: the gradient vanishes, but the loss falls along some direction. Start from "
        "parameters that are less symmetric."
    ),
    Status.HEAVY_TAILS: (
        "A few draws hold nearly all of the gradient's variance, so the error cannot be estimated. "
        "Use an estimator with lighter tails, or raise max_draws."
    ),
    Status.STOPPED: "Stopped by the callback. These are the best parameters so far.",
    Status.TOO_FEW_ROWS: "Too few rows are left to determine the parameters.",
}
_IN_FLOAT32 = {
    Status.OUT_OF_BUDGET: "nearly collinear columns",
    Status.STALLED: "nearly collinear columns",
    Status.NON_FINITE: "very large or very small units",
    Status.UNBOUNDED: "a penalty that is too small to see, or one extreme value,",
}
_LEAVE_OUT = "To leave out rows with missing values, pass where=."
_MOST_NAMED = 10
_MOST_SHOWN = 30  # parameters


@dataclasses.dataclass(frozen=True, repr=False)
class Outcome:
    """What the results of `minimize` and `glm.fit` share."""

    code: Count
    """The integer value of `status`."""
    passes: Count
    """How many times the solver went over all rows."""
    state: Any
    """For a stream, pass it as `state=` to go on; otherwise None."""

    @property
    def status(self) -> Any:
        """The `Status` of a single fit. Under jit, and for many fits, an array of their codes."""
        return self.code if is_traced(self.code) or np.ndim(self.code) else Status(int(self.code))

    @property
    def converged(self) -> Any:
        """Whether the stopping rule holds on all rows."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """What happened and what to do about it; for many fits, with a count of each outcome."""
        if is_traced(self.code):
            return "The outcome is not known until the computation runs."
        return explained(self.code, lambda code: self._explain(Status(code)))

    def _explain(self, status: Status) -> str:
        return status.message


@saveable
@dataclasses.dataclass(frozen=True, repr=False)
class Solution(Outcome):
    """The result of `minimize`. Check `converged`; `status` and `message` say why if not."""

    params: Params
    """The minimizer, or the last parameters reached."""
    value: Scalar
    """The loss there. After a single pass, the mean of the losses met on the way."""
    covariance: Matrix | None
    """Of the parameters in `ravel_pytree` order, if asked for; NaN where they are unidentified."""
    aux: PyTree = None
    """With `has_aux`, the loss's second result at `params`; None for a stream."""

    def _noting(self, at_bounds: list[str], missing: str) -> Self:
        """With what `message` adds. It is no field, as saved results have a fixed set."""
        object.__setattr__(self, "_at_bounds", at_bounds)
        object.__setattr__(self, "_missing", missing)
        return self

    def _explain(self, status: Status) -> str:
        message = status.message
        if status == Status.NON_FINITE:
            if missing := getattr(self, "_missing", ""):
                return f"The loss or a derivative is not finite: {missing}. {_LEAVE_OUT}"
            message += f" {_LEAVE_OUT}"
        if status in _IN_FLOAT32 and is_coarse(epsilon_of(self.value)):
            message += f" In float32, {_IN_FLOAT32[status]} can be the cause: try float64."
        if names := getattr(self, "_at_bounds", []):
            more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            message += (
                f" At a bound, and so with no variance: {', '.join(names[:_MOST_NAMED])}{more}."
            )
        return message

    def __str__(self) -> str:
        """The status, and each parameter by name, with its standard error if that is known."""
        if is_traced(self) or np.ndim(self.code):
            return repr(self)
        entries = list(itertools.islice(entries_of(self.params), _MOST_SHOWN + 1))
        table = [["", "estimate"], *([name, f"{value:.6g}"] for name, value in entries)]
        if self.covariance is not None:
            with np.errstate(invalid="ignore"):
                errors = np.sqrt(np.diagonal(self.covariance))
            for row, cell in zip(table, ["stderr", *(f"{e:.4g}" for e in errors)], strict=False):
                row.append(cell)
        if len(entries) > _MOST_SHOWN:
            table[-1] = ["…"] * len(table[0])
        head = f"{self.status} after {self.passes} passes, at a loss of {self.value:.6g}."
        return "\n".join([head, *aligned(table), self.message])

    def __repr__(self) -> str:
        fields = ", ".join(f"{n}={brief(getattr(self, n))}" for n in ("params", "value", "passes"))
        return f"Solution({fields})\n{self.message}"
