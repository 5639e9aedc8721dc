"""The records of an exact fit. All sums are over rows, not means."""

from typing import NamedTuple, Self

from jaxfsn._core.backend import epsilon_of, namespace
from jaxfsn._core.bounds import Box, masked
from jaxfsn._core.types import Count, Flag, Mask, PyTree, Scalar, Vector
from jaxfsn._data.source import Source
from jaxfsn._fit.problem import Problem, Sums
from jaxfsn._fit.result import Status
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.operator import Solver
from jaxfsn._linalg.products import inner

RUNNING = -1
_SHORT_STEP = 0.01  # of each parameter's size, or of 1
_LONG_MOVE = 0.1  # of some parameter's size, or of 1


def is_long(start: Vector, end: Vector) -> Flag:
    return (abs(end - start) > _LONG_MOVE * namespace(start).maximum(abs(start), 1)).any()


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
    """The point that the line search has reached, and the true loss there."""

    point: Vector
    sums: Sums
    free: Mask | None  # the coordinates that no bound holds; None without bounds
    nearly_linear: Flag  # whether the step to here left almost all of its slope
    passes: Count

    @property
    def gradient(self) -> Vector:
        """Over the free coordinates."""
        return masked(self.free, self.sums.gradient)


class Curvature(NamedTuple):
    """What the stepper knows of the Hessian."""

    factor: Solver  # of the Hessian in use; of its diagonal if Hessian-free
    diagonal: Vector
    overstatement: Scalar  # how many times too large that Hessian may be
    anchor: Vector  # where that Hessian was computed
    exact: Flag  # whether it is from all rows and, if Hessian-free, was solved to tolerance
    trusted: Flag  # whether it is known to hold at the iterate
    bent: Flag  # whether it has changed much since the last, where `Sums` cannot show that
    nonconvex: Flag  # whether negative curvature has ever been met
    fading: Flag  # whether its weakest direction is on the way to having none
    least_noise: Scalar  # a lower bound on tr(H⁻¹V), if the stepper has found one
    memory: PyTree  # the stepper's own
    passes: Count

    @classmethod
    def unknown(cls, point: Vector, factor: Solver, memory: PyTree) -> Self:
        xp = namespace(point)
        return cls(
            factor=factor,
            diagonal=xp.ones_like(point),
            overstatement=point.dtype.type(1),
            anchor=point,
            exact=xp.bool_(False),
            trusted=xp.bool_(False),
            bent=xp.bool_(False),
            nonconvex=xp.bool_(False),
            fading=xp.bool_(False),
            least_noise=point.dtype.type(0),
            memory=memory,
            passes=xp.int32(0),
        )


class Direction(NamedTuple):
    """What the next line search will try."""

    step: Vector
    decrement: Scalar  # gᵀH⁻¹g, twice the decrease that Newton's step promises
    gain: Scalar  # of this step itself: half of that, unless the stepper has measured it
    stretch: Scalar  # the first trial is this multiple of the step
    is_restart: Flag  # whether to take it although the loss rises

    @classmethod
    def along(cls, step: Vector, decrement: Scalar) -> Self:
        xp = namespace(step)
        one = xp.ones_like(step, shape=())[()]
        return cls(step, decrement, gain=decrement / 2, stretch=one, is_restart=xp.bool_(False))


class Progress(NamedTuple):
    """How the fit is getting on, as `stopping.py` judges it."""

    status: Count
    steps: Count
    idle_steps: Count  # up 2 for a step that improves nothing, down 1 for one that does
    slow_steps: Count  # that bent the curvature, since the last that converged quickly
    last_singular_step: Count


class Escapes(NamedTuple):
    """What `saddles.py`, `plateaus.py` and `leap.py` have tried."""

    last_value: Scalar  # of the loss at the last saddle or plateau that was left
    has_restarted: Flag
    plateau: Vector  # where a second try was begun from
    plateau_value: Scalar  # the loss there: ∞ before any, and −∞ once the search has gone back
    is_leaping: Flag  # whether the next step goes far beyond rows that seem separated
    is_held: Flag  # whether such a leap was sent back, so that they are not


class Search(NamedTuple):
    """The state between steps."""

    iterate: Iterate
    curvature: Curvature
    direction: Direction
    progress: Progress
    escapes: Escapes
    ladder_passes: Count

    @property
    def passes(self) -> Count:
        return self.iterate.passes + self.curvature.passes + self.ladder_passes

    @property
    def visible(self) -> Scalar:
        """A change in the loss that is clear of rounding."""
        return epsilon_of(self.iterate.point) ** 0.5 * self.iterate.sums.magnitude

    @property
    def has_a_short_step(self) -> Flag:
        sizes = namespace(self.iterate.point).maximum(abs(self.iterate.point), 1)
        return (abs(self.direction.step) <= _SHORT_STEP * sizes).all()

    @property
    def has_a_redundant_step(self) -> Flag:
        """Whether it is mostly along directions whose only curvature is the factor's shift."""
        shift, direction = self.curvature.factor.shift, self.direction
        return inner(shift, direction.step**2) > direction.decrement / 2

    @property
    def is_blank(self) -> Flag:
        """Whether the loss has yet to be evaluated."""
        return self.progress.steps == 0

    @property
    def is_bent(self) -> Flag:
        """Whether some curvature has changed much on the way here."""
        return (self.iterate.sums.bent_rows > 0) | self.curvature.bent

    @property
    def is_running(self) -> Flag:
        return self.progress.status == RUNNING

    def sent(self, step: Vector) -> Self:
        """Running, and about to take this step whatever the loss is there."""
        xp, direction = namespace(step), Direction.along(step, self.iterate.sums.magnitude)
        return self._replace(
            direction=direction._replace(is_restart=xp.bool_(True)),
            progress=self.progress._replace(status=xp.int32(RUNNING), idle_steps=xp.int32(0)),
        )

    def ended_as(self, status: Status) -> Flag:
        return self.progress.status == status.value
