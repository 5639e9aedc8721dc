"""What chooses the directions of an exact fit."""

from typing import NamedTuple, Protocol

from jaxfsn._core.display import Observer, Report
from jaxfsn._core.types import Flag, Scalar, Vector, Vectors
from jaxfsn._data.source import Pass
from jaxfsn._fit.problem import Problem, Sums
from jaxfsn._fit.search import Curvature, Direction, Iterate, Search, Task


class FlatDirections(NamedTuple):
    """All zero if there are none."""

    directions: Vectors  # along which curvature is negative or absent
    point_along_them: Vector  # the part of the point that the loss does not seem to depend on


class Stepper(Protocol):
    """It is hashable, and keeps what it learns in the `Curvature`."""

    @property
    def filters_densely(self) -> bool:
        """Whether a source that can be read only once gets the filter's dense form."""

    @property
    def uses_guess(self) -> bool:
        """Whether filtering a sample first would help it."""

    @property
    def adapts_its_length(self) -> bool:
        """Whether it lengthens its next step by itself, after one that was far too short."""

    @property
    def solves_exactly(self) -> bool:
        """Whether its step is Newton's even along a direction with almost no curvature."""

    @property
    def takes_runs(self) -> bool:
        """Whether one of its steps is a whole run of iterations."""

    def measure(self, problem: Problem) -> Pass:
        """The pass that gives `Sums` at each trial point."""

    def blank(self, task: Task) -> tuple[Sums, Curvature]:
        """Arrays of the shapes that `measure` and `choose` give, for a loop to start from."""

    def choose(
        self, task: Task, last: Search, iterate: Iterate, noise: Scalar
    ) -> tuple[Curvature, Direction]:
        """The direction from a new iterate. `noise` is the unit of the tolerance."""

    def bend(self, search: Search) -> Vector | float:
        """The part of the next step that shrinks with the square of its length."""

    def may_hide_a_saddle(self, task: Task, search: Search) -> Flag:
        """Whether some direction may lead down although the factor needed no repair."""

    def flat_directions(self, task: Task, search: Search) -> FlatDirections: ...

    def solve(self, task: Task, point: Vector, diagonal: Vector, b: Vector) -> Vector:
        """H⁻¹b at the solution, over the coordinates that are not at a bound."""


class Settings(NamedTuple):
    """The static choices of a fit."""

    stepper: Stepper
    max_steps: int
    report: Report | None = None
    callback: Observer | None = None
