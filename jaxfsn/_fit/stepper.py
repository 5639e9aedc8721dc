"""The state of an exact fit between steps, and what chooses the next step."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jaxfsn._core.types import Count, Flag, Scalar, Vector, Vectors
from jaxfsn._data.source import Pass, Source
from jaxfsn._fit.problem import Problem, Sums
from jaxfsn._linalg.dense import Dense
from jaxfsn._optim.tracking.history import History

RUNNING = -1


class Search(NamedTuple):
    """The state between Newton steps. All sums are over rows, not means."""

    point: Vector
    sums: Sums
    step: Vector  # the next Newton step
    decrement: Scalar  # gᵀH⁻¹g, twice the decrease that it promises
    factor: Any  # of the Hessian in use; of its diagonal if Hessian-free
    diagonal: Vector
    anchor: Vector  # where that Hessian was computed
    exact: Flag  # whether it is from all rows and, if Hessian-free, was solved to tolerance
    stretch: Scalar  # by which the next step is scaled; above 2 where the loss is nearly linear
    creep: Count  # steps that bent the curvature, since the last that converged quickly
    idle: Count  # up 2 for a step that improves nothing, down 1 for one that does
    nonconvex: Flag  # whether negative curvature has been met
    kicked: Flag  # whether it has been sent uphill once, to test a degenerate minimum
    departure: Scalar  # the value at the last saddle or plateau that it left
    least_noise: Scalar  # a lower bound on tr(H⁻¹V), if the stepper has found one
    memory: Any  # the stepper's own
    steps: Count
    passes: Count
    status: Count


class Guess(NamedTuple):
    """What filtering a sample has found."""

    point: Vector
    start_loss: Scalar  # the mean loss at the start, which `point` must beat on all rows
    hessian: Dense  # per row


class Task(NamedTuple):
    """What stays the same through a fit."""

    problem: Problem
    source: Source
    tolerance: Scalar
    guess: Guess | None


class Stepper(Protocol):
    """A way to plan steps. It is hashable, and keeps what it learns in the `Search`."""

    @property
    def history(self) -> type[History]:
        """The tracking filter's, for a source that can be read only once."""

    @property
    def sees_saddles(self) -> bool:
        """Whether a factor that needed no repair shows that there are no `doubts`."""

    @property
    def uses_guess(self) -> bool:
        """Whether filtering a sample first would help it."""

    def start(self, problem: Problem, search: Search) -> Search:
        """Give the blank search this stepper's kinds of arrays."""

    def measure(self, problem: Problem) -> Pass:
        """The pass that gives `Sums` at each trial point."""

    def plan(
        self, task: Task, before: Search, search: Search, noise: Scalar
    ) -> tuple[Search, Flag]:
        """Set `step` and `decrement`, and say whether the Hessian behind them is from all rows."""

    def doubts(self, task: Task, search: Search) -> tuple[Vectors, Vector]:
        """Ways along which curvature is negative or absent, and the point's part along the latter.

        All are zero if there are none.
        """

    def solve(
        self, problem: Problem, source: Source, point: Vector, diagonal: Vector, b: Vector
    ) -> Vector:
        """H⁻¹b at the solution, for implicit derivatives."""


class Settings(NamedTuple):
    """The static choices of a fit."""

    stepper: Stepper
    max_steps: int
    report: Callable[..., None] | None = None
