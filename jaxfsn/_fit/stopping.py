"""When an exact fit ends.

The rule: stop when gᵀH⁻¹g ≤ tolerance · δᵀVδ / δᵀHδ, where δ is the move since H was computed on
all rows, and no row's curvature has changed much along δ. The ratio is at most tr(H⁻¹V), so the
excess loss is at most `tolerance` times the data's own sampling error.
"""

from typing import NamedTuple

import numpy as np

from jaxfsn._core.backend import all_finite, epsilon_of, is_coarse, namespace, select
from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.search import RUNNING, Curvature, Iterate, Progress, Search, Task
from jaxfsn._fit.stepper import Settings, Stepper
from jaxfsn._linalg.products import inner

_IDLE_LIMIT = 8  # four useless steps in a row; at a kink the search would go on for ever
_HARMLESS = 1e-3  # of the noise: the most that rounding may leave and still count as converged
_FURTHER = 1e-4  # of the tolerance
_OVERSTATED = 3  # times the loss's own curvature along the last step
_LONG_CRAWL = 200  # steps
_CREEPING = 3  # slow steps in a row
_NOISELESS, _NOISELESS_IF_SINGULAR = 1e4, 1e2  # times the rounding: the most noise that is none
_FLAT_ZERO_DIGITS = 0.75  # of those in the dtype
# Shares of the last decrement. Newton's method leaves under 0.45 at even the flattest minimum, so
# more is no progress. It leaves 1/e on separated classes, and far less than 0.05 near a minimum.
_PROGRESS, _QUICK = 0.7, 0.05


def dispersion(task: Task, iterate: Iterate, curvature: Curvature) -> Scalar:
    """δᵀVδ / δᵀHδ."""
    shift = inner(curvature.factor.shift, (iterate.point - curvature.anchor) ** 2)
    return task.problem.dispersion(iterate.sums, abs(iterate.sums.curvature) + shift)


def rounding_floor(point: Vector, diagonal: Vector, start: Vector) -> Scalar:
    """The decrement that rounding can cause. The `start` gives a scale to a minimizer of 0."""
    epsilon = epsilon_of(point)
    return inner(abs(diagonal), (2 * epsilon * (abs(point) + epsilon * abs(start))) ** 2)


def value_rounding(search: Search) -> Scalar:
    """A change in the loss that may be only rounding."""
    point, magnitude = search.iterate.point, search.iterate.sums.magnitude
    # A nearly exact fit squares differences of far larger numbers, and inherits their rounding.
    inherited = 4 * rounding_floor(point, search.curvature.diagonal, point) ** 0.5 * magnitude**0.5
    return search.visible + inherited


def negligible_decrement(task: Task, search: Search) -> Scalar:
    """What the stopping rule allows, with a wide margin for rounding."""
    noise = _noise(task, search, dispersion(task, search.iterate, search.curvature))
    floor = rounding_floor(search.iterate.point, search.curvature.diagonal, task.start)
    return task.tolerance * noise + 100 * floor


def _noise(task: Task, search: Search, dispersion: Scalar) -> Scalar:
    measured = task.problem.noise_unit(dispersion)
    return namespace(task.start).maximum(measured, search.curvature.least_noise)


class _Evidence(NamedTuple):
    """What the routes to CONVERGED look at. `search` has the progress from before this step."""

    task: Task
    stepper: Stepper
    last: Search
    search: Search
    dispersion: Scalar
    noise: Scalar

    @property
    def decrement(self) -> Scalar:
        return self.search.direction.decrement

    @property
    def is_singular(self) -> Flag:
        return self.search.curvature.factor.repaired

    @property
    def is_unresolved(self) -> Flag:
        """Whether it was singular in the latter half of the steps. Rounding makes that flicker."""
        progress = self.last.progress
        return self.is_singular | (2 * progress.last_singular_step > progress.steps)

    @property
    def is_reliable(self) -> Flag:
        """Whether the Hessian in use holds here, so that the decrement is the gain that is left."""
        holds = self.search.curvature.trusted & ~self.search.is_bent & ~self.search.is_blank
        # On the way to an asymptote, one step can be too short to bend anything by chance.
        return holds & ((self.last.progress.slow_steps < _CREEPING) | ~self.last.is_bent)

    @property
    def is_harmless(self) -> Flag:
        return (self.decrement <= _HARMLESS * self.noise) & ~self.is_unresolved


def _is_within_tolerance(seen: _Evidence) -> Flag:
    """The rule itself. It is safe as the curvature did not change on the way here."""
    allowed = seen.task.tolerance * seen.noise
    holds = seen.is_reliable & (seen.decrement <= allowed)
    if seen.task.problem.has_rows or not seen.stepper.solves_exactly:
        return holds
    # Without rows the noise is guessed from the loss's size, which may be mostly a constant.
    # Newton's steps are few, so they go some way further, as long as they make progress.
    improves = seen.decrement < _PROGRESS * seen.last.direction.decrement
    improves &= ~seen.search.has_a_redundant_step  # which only follows rounding
    return holds & (~improves | (seen.decrement <= _FURTHER * allowed))


def _is_lost_in_rounding(seen: _Evidence) -> Flag:
    """No step could change the parameters, and the data has no noise that this would hide.

    Along a direction too flat to resolve, parameters can grow until they round real noise away.
    The start gives a scale to a minimizer of 0, but not beside a pole, where the curvature changes.
    """
    iterate, curvature = seen.search.iterate, seen.search.curvature
    scale = select(seen.search.is_bent, iterate.point, seen.task.start)
    floor = rounding_floor(iterate.point, curvature.diagonal, scale)
    margin = select(seen.is_singular, _NOISELESS_IF_SINGULAR, _NOISELESS)
    is_noiseless = seen.dispersion * iterate.sums.rows <= margin * floor
    # On the way to an asymptote the gain is lost in rounding, although the steps are not.
    is_at_rest = seen.is_harmless & ~seen.search.is_bent
    return curvature.exact & (seen.decrement <= floor) & (is_noiseless | is_at_rest)


def _is_at_a_flat_zero(seen: _Evidence) -> Flag:
    """Towards a flat minimum of zero, each step gains the same share of the loss for ever.

    It is over once the loss is that of an error far below the distance travelled. The Hessian is
    often indefinite this near a zero; if it is a saddle, `saddles.py` sees the fall.

    A bound can land the search beside a pole, as of p log p, where any loss would pass but each
    step promises more than the last. So with bounds it must have passed before too, and promise no
    more now.
    """
    start = seen.task.start
    error = epsilon_of(start) ** _FLAT_ZERO_DIGITS * (seen.search.iterate.point - start)

    def is_negligible(search: Search) -> Flag:
        curvature = abs(search.curvature.diagonal) / search.curvature.overstatement
        left = search.iterate.sums.magnitude + search.direction.decrement
        return left < inner(curvature, error**2)

    if seen.task.box is None:
        return is_negligible(seen.search)
    is_falling = seen.decrement <= seen.last.direction.decrement
    return is_negligible(seen.search) & is_negligible(seen.last) & is_falling & ~seen.last.is_blank


def _is_stuck_in_a_rough_sum(seen: _Evidence) -> Flag:
    """In float32, where like rows lie together, the rounding of their sum outweighs the tolerance.

    It is safe as steps have stopped helping, and a reliable decrement is far below the noise.
    """
    applies = is_coarse(epsilon_of(seen.task.start))
    is_stuck = seen.search.progress.idle_steps >= _IDLE_LIMIT // 2
    return applies & seen.is_reliable & seen.search.curvature.exact & is_stuck & seen.is_harmless


def _has_crawled(seen: _Evidence) -> Flag:
    """Along a direction that float32 cannot resolve, where a small decrement is only chance.

    Redundant columns make the Hessian singular too, but they settle at once.
    """
    is_long = seen.search.progress.steps >= _LONG_CRAWL
    return is_coarse(epsilon_of(seen.task.start)) & seen.is_unresolved & is_long


def _has_converged(seen: _Evidence) -> Flag:
    is_convex = ~seen.search.curvature.factor.indefinite
    by_the_noise = is_convex & (_is_within_tolerance(seen) | _is_stuck_in_a_rough_sum(seen))
    # The rounding of one very stiff parameter can outweigh all that the others have yet to gain.
    by_rounding = (is_convex & _is_lost_in_rounding(seen)) | _is_at_a_flat_zero(seen)
    by_rounding &= seen.search.has_a_short_step | seen.is_singular
    return (by_the_noise | by_rounding) & ~_has_crawled(seen)


def judge(
    task: Task, last: Search, search: Search, dispersion: Scalar, settings: Settings
) -> Progress:
    """The progress after the step from `last` to `search`."""
    xp, sums, before = namespace(task.start), search.iterate.sums, last.progress
    decrement, last_decrement = search.direction.decrement, last.direction.decrement
    noise = _noise(task, search, dispersion)

    lower = sums.value < last.iterate.sums.value - sums.rounding
    improved = lower | (decrement < _PROGRESS * last_decrement)
    improved |= last.is_blank | last.direction.is_restart
    # A long run of L-BFGS can still be gaining by its slopes, where values no longer show it.
    improved |= ~search.curvature.exact & (not is_coarse(epsilon_of(task.start)))
    idle_steps = select(improved, xp.maximum(before.idle_steps - 1, 0), before.idle_steps + 2)
    # A step that still bends rows when there is nothing left to gain is slow, however it got there.
    negligible = decrement <= task.tolerance * noise
    slow = (decrement > _QUICK * last_decrement) | negligible
    slow_steps = select(slow, before.slow_steps + search.is_bent, np.int32(0))

    seen = _Evidence(task, settings.stepper, last, search, dispersion, noise)
    outcomes = {  # the first that holds
        Status.UNBOUNDED: ~last.is_blank & (sums.value == -np.inf),
        Status.NON_FINITE: ~all_finite(sums.value, search.iterate.gradient, search.direction.step),
        Status.CONVERGED: _has_converged(seen),
        Status.STALLED: idle_steps >= _IDLE_LIMIT,
        Status.OUT_OF_BUDGET: before.steps >= settings.max_steps,
    }
    status = xp.int32(RUNNING)
    for outcome, holds in reversed(outcomes.items()):
        status = select(holds, code_of(outcome), status)
    is_singular = seen.is_singular & ~search.curvature.factor.indefinite
    if settings.stepper.solves_exactly:  # or it is singular, and rounding has filled that in
        is_singular |= search.curvature.overstatement > _OVERSTATED
    last_singular_step = select(is_singular, before.steps, before.last_singular_step)
    return Progress(status, before.steps + 1, idle_steps, slow_steps, last_singular_step)
