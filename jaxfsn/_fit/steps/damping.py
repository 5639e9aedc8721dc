"""The damped step of Levenberg and Marquardt, for a Hessian or for JᵀJ: (H + λD) s = −g.

D is the largest diagonal of H so far, so that λ has no units. λ follows the ratio of the actual
gain to the promised one. A negative eigenvalue of H counts as positive, so that each step descends.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

from jaxfsn._core.backend import all_finite, epsilon_of, loop_for, namespace, select, when
from jaxfsn._core.types import Count, Flag, Scalar, Vector
from jaxfsn._fit.records import Iterate, Step, Task, Trial
from jaxfsn._linalg.bounded_step import bounded_step
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import DenseFactor, eigh, resolution
from jaxfsn._linalg.products import inner, positive_scale
from jaxfsn._sweeps.branching import only_if

_FIRST_LEVEL = 0.1  # λ, for JᵀJ; with less, rough starts more often end on a plateau
_SHORTER = 3  # times, for the step after one that failed
_FASTEST_FALL = 0.2  # of λ, after a step that gained all that it promised
_RISE = 4  # of λ, for a step that is refused before it is tried
_ATTEMPTS = 48  # at a step from one Hessian, which reach from the least λ to far above 1
_ROUNDINGS = 32  # of the least eigenvalue that can be resolved: one below minus this is negative
_INDEFINITE = 1e-3  # a scaled eigenvalue below minus this is a saddle's, and no curved floor's


class Squares(NamedTuple):
    """What differs where H is JᵀJ."""

    share_units: bool  # whether all parameters do
    solve: Callable[[Any, Vector, Flag], tuple[Vector, Vector, Flag]]
    """From the factor of H + λD, D, and whether λ is in use: the step of the linear model, the
    step to take, and whether that is safe."""


class Damping(NamedTuple):
    level: Scalar  # λ
    promise: Scalar  # the gain that the step should bring
    stiffness: Scalar  # the rise in λ that would halve it

    @classmethod
    def none(cls, like: Vector) -> Self:
        zero = like.dtype.type(0)
        return cls(zero, zero, zero)


class _Solved(NamedTuple):
    level: Scalar
    factor: Any
    variances: Vector
    vector: Vector
    works: Flag  # whether the matrix is positive definite by more than its rounding


def sizes_of(point: Vector) -> Vector:
    """A guess at how far each parameter may move. It steers the search, and decides no verdict."""
    return namespace(point).maximum(abs(point), 1)


def sizes_since(start: Vector, point: Vector) -> Vector:
    """For JᵀJ. It is never indefinite, so even a tiny start can be taken to show the units."""
    xp = namespace(point)
    return xp.where(start == 0, sizes_of(point), xp.maximum(abs(point), abs(start)))


def damped_step(
    task: Task,
    here: Iterate,
    hessian: Any,
    trial: Trial,
    last: Step,
    squares: Squares | None = None,
) -> Step:
    """`hessian` is an operator. `last.memory` is a `Damping`, and so is that of the result."""
    xp, gradient, hessian = namespace(here.point), here.gradient, hessian.restricted(here.free)
    diagonal, has_moved = hessian.diagonal(), trial.is_accepted & ~trial.is_start

    # Choose λ and D. Near the end, only a step without damping shows how much is left to gain.
    has_own_units = squares and not squares.share_units
    sizes = sizes_since(task.start, here.point) if has_own_units else sizes_of(here.point)
    first_level = diagonal.dtype.type(_FIRST_LEVEL if squares else 0)
    level = select(trial.is_start, first_level, _next_level(sizes, trial, last))
    is_ending = trial.was_small & has_moved
    # A convex loss seldom needs damping twice, and a few steps without it cost little to try.
    is_bold = trial.is_early & (trial.gain > last.memory.promise / 2) & ~last.factor.indefinite
    is_undamped = is_ending if squares else is_ending | (is_bold & has_moved)
    largest = xp.maximum(abs(diagonal), last.largest_diagonal * ~trial.is_start)
    metric = _metric(here, sizes, select(is_ending, abs(diagonal), largest), squares)

    # Solve.
    first = _Solved(level * ~is_undamped, last.factor, last.variances, last.vector, xp.bool_(False))
    may_be_indefinite = not (squares or task.problem.convex)
    if may_be_indefinite:
        solved = _by_cholesky(hessian, gradient, first.level * metric, first)
        is_unsound = ~solved.works | (last.factor.indefinite & ~trial.is_start)
        arguments = hessian, gradient, metric, first, is_ending
        solved = only_if(is_unsound & all_finite(gradient), _by_spectrum, arguments, solved)
        vector = solved.vector
    else:
        solved, vector = _by_shifting(hessian, gradient, metric, first, squares)
    straight = solved.vector
    if task.box:
        assert here.free is not None
        damped = hessian.shifted(solved.factor.shift + solved.level * metric)
        if may_be_indefinite:
            damped = when(solved.factor.indefinite, lambda _: _matrix_of(solved, metric), damped)
        room = task.box.around(here.point)
        vector = straight = bounded_step(damped, gradient, straight, here.free, room)

    if squares:  # where residuals are large, its full steps can swing from side to side for ever
        has_overshot = is_ending & last.is_full & (trial.gain < last.memory.promise / 4)
        vector = select(has_overshot, vector / 2, vector)

    slope, length = -inner(gradient, straight), inner(metric, straight**2)
    return last._replace(
        vector=vector,
        decrement=-inner(gradient, solved.vector),
        is_full=(solved.level == 0) & solved.works,
        variances=solved.variances,
        factor=solved.factor,
        diagonal=diagonal,
        largest_diagonal=largest,
        noise=task.problem.noise(here.sums),
        memory=Damping(
            level=xp.maximum(level, solved.level),
            promise=(slope + solved.level * length) / 2,
            stiffness=slope / length,
        ),
    )


def _metric(here: Iterate, sizes: Vector, scale: Vector, squares: Squares | None) -> Vector:
    """D. A parameter that has shown no curvature has shown no units, and must not be flung."""
    xp = namespace(scale)
    if squares and squares.share_units:
        return positive_scale(xp.full_like(scale, scale.mean()))
    gain_in_sight = xp.minimum((abs(here.gradient) * sizes).max(), here.sums.magnitude)
    return positive_scale(xp.maximum(scale, gain_in_sight / sizes / sizes))


def _next_level(sizes: Vector, trial: Trial, last: Step) -> Scalar:
    """Nielsen's rule. A rise is measured by the step's own curvature, so that λ can leave zero."""
    xp, (level, promise, stiffness) = namespace(sizes), last.memory
    ratio = xp.clip(trial.gain / promise, 0, 1)
    # Where curvature has all but vanished, a step can be 10²⁰ times too long.
    shorter = xp.maximum(_SHORTER, (abs(last.vector) / sizes).max() ** 0.5)
    factor = select(trial.is_accepted, xp.fmax(1 - (2 * ratio - 1) ** 3, _FASTEST_FALL), shorter)
    raised = level + (factor - 1) * xp.fmax(stiffness, level)
    raised = select(last.is_full & (level > 0), level, raised)  # which that step did not use
    return xp.fmin(select(factor > 1, raised, level * factor), epsilon_of(sizes) ** -4)


def _by_cholesky(hessian: Any, gradient: Vector, shift: Vector, last: _Solved) -> _Solved:
    damped = hessian.shifted(shift)
    factor = damped.cholesky()
    variances = factor.variances()
    works = (variances * damped.diagonal()).max() * resolution(gradient) < 1
    return _Solved(last.level, factor, variances, -factor.solve(gradient), works)


def _by_shifting(
    hessian: Any, gradient: Vector, metric: Vector, first: _Solved, squares: Squares | None
) -> tuple[_Solved, Vector]:
    """For a matrix that is at worst singular. Also returns the step to take."""
    xp, diagonal = namespace(gradient), hessian.diagonal()
    least_shift = 4 * resolution(gradient) * xp.where(diagonal > 0, diagonal, metric)

    def attempt(carry: tuple[Count, _Solved, Vector]) -> tuple[Count, _Solved, Vector]:
        number, last, _ = carry
        rise = select(number > 1, xp.maximum(_RISE * last.level, resolution(gradient)), last.level)
        shift = least_shift * (number > 0)
        new = _by_cholesky(hessian, gradient, shift + rise * metric, last._replace(level=rise))
        new = new._replace(factor=new.factor._replace(shift=new.factor.shift + shift))
        if squares is None:
            return number + 1, new, new.vector
        vector, bent, is_safe = squares.solve(new.factor, metric, new.works & (new.level > 0))
        number += new.works & (number == 0)  # it needs a greater λ, and no shift
        return number + 1, new._replace(vector=vector, works=new.works & is_safe), bent

    def has_failed(carry: tuple[Count, _Solved, Vector]) -> Flag:
        return ~carry[1].works & (carry[0] < _ATTEMPTS) & ((carry[0] == 0) | all_finite(gradient))

    return loop_for(gradient)(has_failed, attempt, (xp.int32(0), first, first.vector))[1:]


def _by_spectrum(
    hessian: Dense, gradient: Vector, metric: Vector, first: _Solved, is_ending: Flag
) -> _Solved:
    """For a Hessian that may be indefinite. The whitener's first row is its lowest eigenvector."""
    xp, root, floor = namespace(gradient), metric**0.5, 4 * resolution(gradient)
    scaled = hessian.array / root / root[:, None]
    values, vectors = eigh(xp.where(xp.isfinite(scaled), scaled, 0))
    is_indefinite = values[0] < -_INDEFINITE
    # An undamped step is not to be trusted if it runs along negative curvature, or along none.
    gains = ((gradient / root) @ vectors) ** 2 / (abs(values) + floor)
    is_unsound = (values[0] < -_ROUNDINGS * floor) | (
        gains @ (abs(values) < floor) > gains.sum() / 2
    )
    level = select(is_unsound & (first.level == 0) & ~is_ending, root.dtype.type(1), first.level)
    whitener = (vectors / (abs(values) + level + floor) ** 0.5).T / root
    factor = DenseFactor(whitener, floor * metric, is_indefinite)
    return _Solved(level, factor, factor.variances(), -factor.solve(gradient), xp.bool_(True))


def _matrix_of(solved: _Solved, metric: Vector) -> Dense:
    """The positive definite matrix that `_by_spectrum` has factored."""
    rows = solved.factor.whitener * metric
    rows /= (rows * solved.factor.whitener).sum(1, keepdims=True)
    return Dense(rows.T @ rows)
