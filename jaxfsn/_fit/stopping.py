"""The tests that end an exact fit."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxfsn._core.backend import all_finite, namespace, select, when
from jaxfsn._core.types import Batch, Flag, PerRow, Scalar, Vector, Vectors
from jaxfsn._fit.problem import Problem
from jaxfsn._fit.result import Status
from jaxfsn._fit.stepper import RUNNING, Search, Task
from jaxfsn._linalg.products import inner

_IDLE_LIMIT = 8  # four useless steps in a row
_PROGRESS = 0.7  # of the last decrement; the flattest minima that Newton reaches leave under 0.45
_QUICK = 0.05  # likewise; separation leaves 1/e, and Newton near a minimum far less


def _values(problem: Problem, points: Vectors, chunk: Batch, live: PerRow) -> Array:
    return jax.vmap(problem.value, (0, None, None))(points, chunk, live)


def check_bounded(task: Task, search: Search, start: Vector) -> Search:
    """If the search seems to be running off, look whether the loss ever rises that way."""
    xp, sums, epsilon = namespace(start), search.sums, float(jnp.finfo(start.dtype).eps)
    tiny = max(1e-8, 100 * epsilon)
    flat = search.decrement <= tiny * sums.magnitude
    creeping = search.creep >= select(flat, 3, 6)
    suspect = creeping | (search.stretch > 2) | (search.status == Status.STALLED.value)
    suspect &= all_finite(sums.value) & (search.status != Status.CONVERGED.value)

    def look(search: Search) -> Search:
        # While a few separated rows creep off, the rest of the step is an error about as small
        # as their loss, and going too far would magnify it. So then a shorter way must do.
        reach = creeping * select(flat, 0.1 / tiny**0.5, 1 / epsilon)
        ways = xp.stack([reach * search.step, (search.point - start) / epsilon]).astype(start.dtype)
        values = task.source.total(
            Partial(_values, task.problem), search.point + xp.concatenate([ways / 2, ways])
        )
        halfway, far, slack = values[:2], values[2:], 8 * epsilon * sums.magnitude
        falls = (halfway <= sums.value + slack) & (far <= halfway + slack + flat * search.decrement)
        status = select((falls & ways.any(1)).any(), np.int32(Status.UNBOUNDED), search.status)
        return search._replace(status=status, passes=search.passes + 1)

    return when(suspect, look, search)


def measure_dispersion(search: Search) -> Scalar:
    """δᵀVδ / δᵀHδ, along the way δ from the anchor."""
    way = search.point - search.anchor
    curvature = abs(search.sums.curvature) + inner(search.factor.shift, way**2)
    return select(curvature > 0, search.sums.squared_slope / curvature, 0)


def as_exact_as_rounding_allows(
    search: Search, start: Vector, dispersion: Scalar, noise: Scalar
) -> Flag:
    """Whether the step is lost in the parameters' rounding, and that rounding is harmless."""
    epsilon = jnp.finfo(start.dtype).eps
    resolution = 2 * epsilon * (abs(search.point) + epsilon * abs(start))
    floor = inner(abs(search.diagonal), resolution**2)
    noiseless = dispersion * search.sums.rows <= 1e4 * floor
    close = (search.decrement <= 1e-3 * noise) & ~search.factor.repaired
    return search.exact & (search.decrement <= floor) & (noiseless | close)


def judge(before: Search, search: Search, converged: Flag, max_steps: int) -> Search:
    """Set the status, and the counts of steps that made too little progress."""
    xp, sums, first = namespace(search.point), search.sums, before.steps == 0
    lower = sums.value < before.sums.value - 8 * jnp.finfo(search.point.dtype).eps * sums.magnitude
    improved = first | lower | (search.decrement < _PROGRESS * before.decrement)
    idle = select(improved, xp.maximum(before.idle - 1, 0), before.idle + 2)
    slow = search.decrement > _QUICK * before.decrement
    creep = select(slow, before.creep + (sums.bent_rows > 0), np.int32(0))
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
