"""The state of an exact fit between Newton steps, and the tests that end it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn import _linalg as linalg
from jaxfsn._control import all_finite, namespace, select, when
from jaxfsn._model import Model, Sums
from jaxfsn._rows import Rows
from jaxfsn._status import Status

RUNNING = -1


class Search(NamedTuple):
    """The state between Newton steps. All sums are over rows, not means."""

    point: Array
    sums: Sums
    step: Array  # the next Newton step
    decrement: Array  # gᵀH⁻¹g, twice the decrease that it promises
    factor: linalg.Factor  # of the Hessian in use; of its diagonal if Hessian-free
    diagonal: Array
    anchor: Array  # where that Hessian was computed
    exact: Array  # whether it is from all rows and, if Hessian-free, was solved to tolerance
    stretch: Array  # by which the next step is scaled; above 2 where the loss is nearly linear
    creep: Array  # steps that bent the curvature, since the last that converged quickly
    idle: Array  # up 2 for a step that improves nothing, down 1 for one that does
    steps: Array
    passes: Array
    status: Array


def _values(model: Model, points: Array, chunk: Any, live: Array) -> Array:
    return jax.vmap(model.value, (0, None, None))(points, chunk, live)


def check_bounded(model: Model, rows: Rows, search: Search, start: Array) -> Search:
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
        values = rows.total(_values, model, search.point + xp.concatenate([ways / 2, ways]))
        halfway, far, slack = values[:2], values[2:], 8 * epsilon * sums.magnitude
        falls = (halfway <= sums.value + slack) & (far <= halfway + slack + flat * search.decrement)
        status = select((falls & ways.any(1)).any(), np.int32(Status.UNBOUNDED), search.status)
        return search._replace(status=status, passes=search.passes + 1)

    return when(suspect, look, search)


def measure_dispersion(search: Search) -> Array:
    """δᵀVδ / δᵀHδ, along the way δ from the anchor."""
    way = search.point - search.anchor
    curvature = abs(search.sums.curvature) + linalg.inner(search.factor.shift, way**2)
    return select(curvature > 0, search.sums.squared_slope / curvature, 0)


def as_exact_as_rounding_allows(
    search: Search, start: Array, dispersion: Array, noise: Array
) -> Array:
    """Whether the step is lost in the parameters' rounding, and that rounding is harmless."""
    epsilon = jnp.finfo(start.dtype).eps
    resolution = 2 * epsilon * (abs(search.point) + epsilon * abs(start))
    floor = linalg.inner(abs(search.diagonal), resolution**2)
    noiseless = dispersion * search.sums.rows <= 1e4 * floor
    close = (search.decrement <= 1e-3 * noise) & ~search.factor.repaired
    return search.exact & (search.decrement <= floor) & (noiseless | close)


def judge(before: Search, search: Search, converged: Array, max_steps: int) -> Search:
    """Set the status, and the counts of steps that made too little progress."""
    xp, sums, first = namespace(search.point), search.sums, before.steps == 0
    lower = sums.value < before.sums.value - 8 * jnp.finfo(search.point.dtype).eps * sums.magnitude
    improved = first | lower | (search.decrement < 0.7 * before.decrement)
    idle = select(improved, xp.maximum(before.idle - 1, 0), before.idle + 2)
    slow = search.decrement > 0.05 * before.decrement
    creep = select(slow, before.creep + (sums.bent_rows > 0), np.int32(0))
    outcomes = {  # the first that holds
        Status.UNBOUNDED: ~first & (sums.value == -jnp.inf),
        Status.NON_FINITE: ~all_finite(sums.value, sums.gradient, search.step),
        Status.CONVERGED: converged & ~search.factor.indefinite,
        Status.STALLED: idle >= 8,
        Status.OUT_OF_BUDGET: search.steps > max_steps,
    }
    status: Any = np.int32(RUNNING)
    for outcome, holds in reversed(outcomes.items()):
        status = select(holds, np.int32(outcome), status)
    return search._replace(idle=idle, creep=creep, status=status)
