"""When an exact fit ends.

The rule: stop when gᵀH⁻¹g ≤ tolerance · δᵀVδ / δᵀHδ, where δ is the move since H was computed on
all rows, and no row's curvature has changed much along δ. The ratio is at most tr(H⁻¹V), so the
excess loss is at most `tolerance` times the data's own sampling error.
"""

import numpy as np

from jaxfsn._core.backend import all_finite, epsilon_of, is_coarse, namespace, select
from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.search import RUNNING, Curvature, Iterate, Progress, Search, Task
from jaxfsn._linalg.products import inner

_IDLE_LIMIT = 8  # four useless steps in a row; at a kink the search would go on for ever
_HARMLESS = 1e-3  # of the noise: the most that rounding may leave and still count as converged
_LONG_CRAWL = 200  # steps; see `_has_converged`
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
    return epsilon_of(point) ** 0.5 * magnitude + inherited


def negligible_decrement(task: Task, search: Search) -> Scalar:
    """What the stopping rule allows, with a wide margin for rounding."""
    noise = _noise(task, search, dispersion(task, search.iterate, search.curvature))
    floor = rounding_floor(search.iterate.point, search.curvature.diagonal, task.start)
    return task.tolerance * noise + 100 * floor


def _noise(task: Task, search: Search, dispersion: Scalar) -> Scalar:
    measured = task.problem.noise_unit(dispersion)
    return namespace(task.start).maximum(measured, search.curvature.least_noise)


def _has_converged(
    task: Task, last: Search, search: Search, dispersion: Scalar, noise: Scalar
) -> Flag:
    """`search` has the new iterate and direction, but the progress from before them."""
    iterate, curvature, decrement = search.iterate, search.curvature, search.direction.decrement
    singular = curvature.factor.repaired
    reliable = curvature.trusted & ~search.is_bent & ~search.is_blank
    # On the way to an asymptote, one step can be too short to bend anything by chance.
    reliable &= (last.progress.slow_steps < 3) | ~last.is_bent
    converged = reliable & (decrement <= task.tolerance * noise)

    # Data without noise stops where the step is lost in the parameters' rounding. But along a
    # direction too flat to resolve, parameters can grow until they round real noise away.
    floor = rounding_floor(iterate.point, curvature.diagonal, task.start)
    noiseless = dispersion * iterate.sums.rows <= select(singular, 1e2, 1e4) * floor
    harmless = (decrement <= _HARMLESS * noise) & ~singular
    converged |= curvature.exact & (decrement <= floor) & (noiseless | harmless)

    # Towards a flat minimum of zero, each step gains the same share of the loss for ever. It is
    # over once the loss is that of an error far below the distance travelled.
    error = epsilon_of(task.start) ** 0.75 * (iterate.point - task.start)
    negligible = inner(abs(curvature.diagonal) / curvature.overstatement, error**2)
    converged |= iterate.sums.magnitude + decrement < negligible

    if is_coarse(epsilon_of(task.start)):
        if task.problem.has_rows:
            # Where like rows lie together, the rounding of their sum outweighs the tolerance.
            stuck = search.progress.idle_steps >= _IDLE_LIMIT // 2
            converged |= reliable & curvature.exact & stuck & harmless
        # Redundant columns settle at once. A long crawl on a singular Hessian follows a direction
        # that float32 cannot resolve, and a small decrement there is only chance.
        converged &= ~(singular & (search.progress.steps >= _LONG_CRAWL))
    return converged & ~curvature.factor.indefinite


def judge(task: Task, last: Search, search: Search, dispersion: Scalar, max_steps: int) -> Progress:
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

    outcomes = {  # the first that holds
        Status.UNBOUNDED: ~last.is_blank & (sums.value == -np.inf),
        Status.NON_FINITE: ~all_finite(sums.value, search.iterate.gradient, search.direction.step),
        Status.CONVERGED: _has_converged(task, last, search, dispersion, noise),
        Status.STALLED: idle_steps >= _IDLE_LIMIT,
        Status.OUT_OF_BUDGET: before.steps >= max_steps,
    }
    status = xp.int32(RUNNING)
    for outcome, holds in reversed(outcomes.items()):
        status = select(holds, code_of(outcome), status)
    return Progress(
        status=status, steps=before.steps + 1, idle_steps=idle_steps, slow_steps=slow_steps
    )
