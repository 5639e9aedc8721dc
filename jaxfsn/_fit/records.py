"""The records of an exact fit. All sums are over rows, not means."""

from typing import NamedTuple, Protocol, Self

from jaxfsn._core.backend import namespace
from jaxfsn._core.bounds import Box, masked
from jaxfsn._core.display import Observer, Report
from jaxfsn._core.types import Count, Flag, Mask, PyTree, Scalar, Vector, Vectors
from jaxfsn._data.source import Source
from jaxfsn._fit.loss.problem import Problem, Sums
from jaxfsn._fit.result import Status
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.operator import Solver

# In place of the code of a `Status`.
RUNNING = -1
SUSPICIOUS = -2  # not at rest, and yet to be examined
DEFERRED = -3  # a hasty derivative was NaN, so the same trial is to be made again


class Guess(NamedTuple):
    """What filtering a sample has found."""

    point: Vector
    start_loss: Scalar  # the mean loss at the start, which `point` must beat on all rows
    hessian: Dense  # per row


class Task(NamedTuple):
    """What stays the same through a fit."""

    problem: Problem
    source: Source
    start: Vector
    tolerance: Scalar | float
    box: Box | None = None
    guess: Guess | None = None


class Iterate(NamedTuple):
    """A point, and the loss there."""

    point: Vector
    sums: Sums
    free: Mask | None  # the coordinates that no bound holds; None without bounds

    @property
    def gradient(self) -> Vector:
        """Over the free coordinates."""
        return masked(self.free, self.sums.gradient)


class Trial(NamedTuple):
    """What came of the last step."""

    is_start: Flag  # whether there was none: the descent has begun here, or been sent here
    is_accepted: Flag
    gain: Scalar  # the fall in the loss
    move: Vector
    slope: Scalar  # at the start of the move
    is_early: Flag  # in the fit
    was_small: Flag  # whether it promised far less than the sampling error


class Step(NamedTuple):
    """The next step, and what the stepper knows of the Hessian."""

    vector: Vector
    decrement: Scalar  # gᵀH⁻¹g: twice the gain that is left, if the step `is_full`
    is_full: Flag  # whether it is Newton's on all rows, with no more damping than H needs
    curvature_holds: Flag  # whether H has hardly changed on the way here
    variances: Vector  # the diagonal of H⁻¹
    factor: Solver  # of H, or of its diagonal if Hessian-free
    diagonal: Vector
    largest_diagonal: Vector  # in size, since the descent began
    noise: Scalar  # a lower bound on the sampling error tr(H⁻¹V)
    passes: Count  # that choosing it took
    memory: PyTree  # the stepper's own

    @property
    def is_sound(self) -> Flag:
        """A singular H holds or not by chance, and is examined in any case."""
        return self.curvature_holds | self.factor.repaired

    @classmethod
    def none(cls, like: Vector, factor: Solver, memory: PyTree) -> Self:
        xp, zero = namespace(like), like.dtype.type(0)
        return cls(
            vector=xp.zeros_like(like),
            decrement=zero,
            is_full=xp.bool_(False),
            curvature_holds=xp.bool_(False),
            variances=xp.zeros_like(like),
            factor=factor,
            diagonal=xp.zeros_like(like),
            largest_diagonal=xp.zeros_like(like),
            noise=zero,
            passes=xp.int32(0),
            memory=memory,
        )


class Precision(NamedTuple):
    """Which changes in the loss matter at a point, and which are rounding."""

    floor: Scalar  # the decrement that rounding the point can cause
    rounding: Scalar  # of the loss's value
    goal: Scalar  # the decrement that the tolerance asks for
    slack: Scalar  # the most that a converged fit may leave, where rounding allows no better
    small: Scalar  # a decrement from which only the last digits are to come


class Descent(NamedTuple):
    """The state of the loop."""

    here: Iterate  # the last point to be accepted
    step: Step
    precision: Precision
    is_start: Flag  # whether the step is none of the stepper's, and need not lead down
    claim: Count  # RUNNING, or the status at rest, which the examination may overrule
    is_contracting: Flag  # whether H is sound and the decrement falls fast
    was_indefinite: Flag  # whether negative curvature has ever been met
    steps: Count
    lowest: Scalar  # of the loss's values, which rounding can let rise again
    idle_trials: Count  # since the loss last fell by enough to matter
    passes: Count

    def claims(self, status: Status) -> Flag:
        return self.claim == status.value


class WeakDirections(NamedTuple):
    """Along which H is least, and so cannot tell a minimum from a saddle or a plateau."""

    of_point: Vector  # the part of the point along them
    at_random: Vector
    downhill: Vector  # along which curvature is negative, if the factor is `indefinite`
    curvature: Scalar  # what `at_random` has from an inexact solve
    passes: Count


class Stepper(Protocol):
    """What chooses the steps. It is hashable, and keeps what it learns in the `Step`."""

    @property
    def is_dense(self) -> bool:
        """Whether a source that can be read only once gets the filter's dense form."""

    @property
    def uses_guess(self) -> bool:
        """Whether filtering a sample first would help it."""

    @property
    def converges_quadratically(self) -> bool: ...

    def blank(self, task: Task) -> tuple[Sums, Step]:
        """Arrays of the shapes that `measure` and `choose` give, for a loop to start from."""

    def measure(self, task: Task, point: Vector, last: Descent) -> Sums:
        """One pass over the rows."""

    def choose(self, task: Task, here: Iterate, trial: Trial, last: Step) -> Step: ...

    def is_a_fling(self, step: Step, there: Iterate, gain: Scalar) -> Flag:
        """Whether a step, though it gains, has sent some parameter to where it hardly matters."""

    def idleness(self, step: Step) -> Count | int:
        """How many of Newton's steps this one stands for, if it gains nothing."""

    def is_doubtful(self, task: Task, at: Descent) -> Flag:
        """Whether H may have a direction too weak to show that the point is a minimum."""

    def may_hide_a_saddle(self, task: Task, at: Descent) -> Flag:
        """Whether a way down may exist that no straight line shows."""

    def weak_directions(self, task: Task, at: Descent, vectors: Vectors) -> WeakDirections:
        """What is left of the point and of a random vector, without the parts that H resolves."""


class Settings(NamedTuple):
    """The static choices of a fit."""

    stepper: Stepper
    max_steps: int
    report: Report | None = None
    callback: Observer | None = None


class Checkpoint(NamedTuple):
    """The last point at which all rows were summed, for another form of the loss to confirm."""

    point: Vector
    sums: Sums
    slack: Scalar  # a decrement too small to matter


class Ending(NamedTuple):
    point: Vector
    value: Scalar  # the mean loss
    rows: Scalar
    status: Count  # the code of a `Status`
    passes: Count
    factor: Solver  # of a Hessian near `point`, summed over the rows
    diagonal: Vector  # of the same Hessian
    checkpoint: Checkpoint | None = None
