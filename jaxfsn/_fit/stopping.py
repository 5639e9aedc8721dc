"""The tests that end an exact fit."""

import jax.numpy as jnp
import numpy as np

from jaxfsn._core.backend import all_finite, is_coarse, namespace, select
from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._fit.problem import Problem
from jaxfsn._fit.result import Status
from jaxfsn._fit.stepper import RUNNING, Search
from jaxfsn._linalg.products import inner

_IDLE_LIMIT = 8  # four useless steps in a row
_HARMLESS = 1e-3  # of the noise: the largest decrement that rounding may leave
_LONG_CRAWL = 200  # steps
_PROGRESS = 0.7  # of the last decrement; the flattest minima that Newton reaches leave under 0.45
_QUICK = 0.05  # likewise; separation leaves 1/e, and Newton near a minimum far less


def measure_dispersion(problem: Problem, search: Search) -> Scalar:
    """Along the way δ from the anchor."""
    shift = inner(search.factor.shift, (search.point - search.anchor) ** 2)
    return problem.dispersion(search.sums, abs(search.sums.curvature) + shift)


def rounding_floor(search: Search, start: Vector) -> Scalar:
    """The decrement that rounding the parameters can cause."""
    epsilon = jnp.finfo(start.dtype).eps
    resolution = 2 * epsilon * (abs(search.point) + epsilon * abs(start))
    return inner(abs(search.diagonal), resolution**2)


def value_rounding(search: Search) -> Scalar:
    """A change in the loss that may be only rounding."""
    # A nearly exact fit squares differences of far larger numbers, and inherits their rounding.
    inherited = 4 * rounding_floor(search, search.point) ** 0.5 * search.sums.magnitude**0.5
    return jnp.finfo(search.point.dtype).eps ** 0.5 * search.sums.magnitude + inherited


def as_exact_as_rounding_allows(
    search: Search, start: Vector, dispersion: Scalar, noise: Scalar
) -> Flag:
    """Whether the step is lost in the parameters' rounding, and that rounding is harmless."""
    floor = rounding_floor(search, start)
    # Along a direction too flat to resolve, parameters can grow until they round the noise away.
    noiseless = dispersion * search.sums.rows <= select(search.factor.repaired, 1e2, 1e4) * floor
    return search.exact & (search.decrement <= floor) & (noiseless | _is_close(search, noise))


def lost_in_float32_sums(search: Search, noise: Scalar) -> Flag:
    """Whether steps have stopped helping, with a harmless decrement left.

    Where like rows lie together, the rounding of their gradients' sum outweighs the tolerance.
    """
    return search.exact & (search.idle >= _IDLE_LIMIT // 2) & _is_close(search, noise)


def _is_close(search: Search, noise: Scalar) -> Flag:
    return (search.decrement <= _HARMLESS * noise) & ~search.factor.repaired


def judge(before: Search, search: Search, converged: Flag, max_steps: int) -> Search:
    """Set the status, and the counts of steps that made too little progress."""
    xp, sums, first = namespace(search.point), search.sums, before.steps == 0
    lower = sums.value < before.sums.value - 8 * jnp.finfo(search.point.dtype).eps * sums.magnitude
    improved = first | lower | (search.decrement < _PROGRESS * before.decrement)
    idle = select(improved, xp.maximum(before.idle - 1, 0), before.idle + 2)
    slow = search.decrement > _QUICK * before.decrement
    creep = select(slow, before.creep + (sums.bent_rows > 0), np.int32(0))
    # Redundant columns settle at once. A long crawl on a singular Hessian follows a direction that
    # float32 cannot resolve, and a small decrement there is only chance.
    coarse = is_coarse(jnp.finfo(search.point.dtype).eps)
    converged &= ~(search.factor.repaired & (search.steps > _LONG_CRAWL) & coarse)
    outcomes = {  # the first that holds
        Status.UNBOUNDED: ~first & (sums.value == -jnp.inf),
        Status.NON_FINITE: ~all_finite(sums.value, sums.gradient, search.step),
        Status.CONVERGED: converged & ~search.factor.indefinite,
        Status.STALLED: idle >= _IDLE_LIMIT,
        Status.OUT_OF_BUDGET: search.steps > max_steps,
    }
    status = xp.int32(RUNNING)
    for outcome, holds in reversed(outcomes.items()):
        status = select(holds, np.int32(outcome), status)
    return search._replace(idle=idle, creep=creep, status=status)
