"""Newton steps on all rows: the exact finish of `minimize`, with its stopping rule."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn import _linalg as linalg
from jaxfsn._control import all_finite, when
from jaxfsn._linesearch import backtrack, descends
from jaxfsn._model import Call, Model, Sums
from jaxfsn._rows import Rows
from jaxfsn._status import Status

_RUNNING = -1
_MAX_CG_STEPS = 500
_CHEAP_HESSIAN = 16  # up to this many parameters, a Hessian costs no more than a gradient
_ROUGH_INFLATION = 1e5  # the most ill-conditioning that a six-digit Hessian can precondition


class Settings(NamedTuple):
    """The static choices of a fit."""

    hessian_free: bool
    max_steps: int
    report: Any = None


class Guess(NamedTuple):
    """What filtering a sample has found."""

    point: Array
    start_loss: Array  # the mean loss at the start, which `point` must beat on all rows
    hessian: Array  # per row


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
    stretch: Array  # by which a step is extended where the loss is nearly linear
    creep: Array  # steps in a row that bent the curvature and converged only linearly
    idle: Array  # steps in a row that improved nothing
    steps: Array
    passes: Array
    status: Array


def solve_hessian_free(
    model: Model, rows: Rows, point: Array, b: Array, diagonal: Array, tolerance: Any
) -> tuple[Array, Array, Array, Array]:
    """H⁻¹b by conjugate gradients, with one pass over the rows for each product."""

    def times(vector: Array) -> Array:
        return rows.total(Call("hessian_times"), model, point, vector)

    return linalg.conjugate_gradient(times, b, diagonal, _MAX_CG_STEPS, tolerance, rows.loop)


def _plan(search: Search) -> Search:
    step = -linalg.solve(search.factor.whitener, search.sums.gradient)
    return search._replace(step=step, decrement=-linalg.inner(step, search.sums.gradient))


def _refresh_dense(model: Model, rows: Rows, search: Search) -> Search:
    def compute(method: str, search: Search) -> Search:
        hessian = rows.total(Call(method), model, search.point)
        factor, diagonal = linalg.factor(hessian), jnp.diagonal(hessian)
        return search._replace(factor=factor, diagonal=diagonal, passes=search.passes + 1)

    if model.has_rough_hessian:
        search = compute("rough_hessian", search)
        inflation = jnp.sum(search.factor.whitener**2, 0) * search.diagonal
        too_rough = search.factor.repaired | ~(inflation.max() < _ROUGH_INFLATION)
        search = when(too_rough, lambda search: compute("hessian", search), search, rows.loop)
    else:
        search = compute("hessian", search)
    return _plan(search._replace(anchor=search.point, exact=jnp.array(True)))


def _refresh_hessian_free(model: Model, rows: Rows, search: Search, near: Array) -> Search:
    args = model, search.point, search.diagonal, search.steps
    estimate = linalg.positive_scale(rows.total(Call("hessian_diagonal"), *args))
    # One estimate can be near zero by chance, and the one before can be far out of date.
    before = jnp.where(search.steps > 1, jnp.minimum(search.diagonal, 10 * estimate), estimate)
    diagonal = (estimate + before) / 2
    step, solved, flat, products = solve_hessian_free(
        model, rows, search.point, -search.sums.gradient, diagonal, jnp.where(near, 1e-3, 3e-2)
    )
    return search._replace(
        step=step,
        decrement=-linalg.inner(step, search.sums.gradient),
        diagonal=diagonal,
        anchor=search.point,
        exact=solved & near & ~flat,
        passes=search.passes + 1 + products,
    )


def _advance(model: Model, rows: Rows, search: Search, start_loss: Array) -> Search:
    """Search along the planned step. The first leads to the filter's guess, or nowhere."""
    first, step = search.steps == 0, search.stretch * search.step
    slope, epsilon = -search.stretch * search.decrement, jnp.finfo(step.dtype).eps

    def attempt(length: Array, trial: Array) -> tuple[Array, Any]:
        point = search.point + length * step
        sums = rows.total(Call("sums"), model, point, point - search.anchor)
        change, end_slope = sums.value - search.sums.value, linalg.inner(sums.gradient, step)
        lower = descends(change, length, slope, end_slope, epsilon**0.5 * search.sums.magnitude)
        good_guess = all_finite(sums.gradient) & (sums.value <= start_loss * sums.rows)
        return jnp.where(first, good_guess | (trial > 0), lower), (point, sums, end_slope, trial)

    trials = 40
    unmoved = search.point, search.sums, jnp.zeros_like(slope), jnp.int32(trials - 1)
    shrink = jnp.where(first, 0, 0.25)
    _, (point, sums, end_slope, trial) = backtrack(
        attempt, unmoved, step.dtype, trials, shrink, search.status == _RUNNING, rows.loop
    )
    linear = (end_slope < 0.9 * slope) & (trial == 0) & ~first
    return search._replace(
        point=point,
        sums=sums,
        stretch=jnp.where(linear, 8 * search.stretch, 1),
        steps=search.steps + 1,
        passes=search.passes + trial + 1,
    )


def _runs_away(model: Model, rows: Rows, search: Search, start: Array) -> Search:
    """Report the loss as unbounded if it is no higher very far along the way it is going."""
    sums, epsilon = search.sums, jnp.finfo(start.dtype).eps
    # While a few separated rows creep off, the rest of the step is an error about as small as
    # their loss, and going too far would magnify it. So once that is tiny, a shorter way will do.
    tiny = jnp.maximum(1e-8, 100 * epsilon)
    reach = jnp.where(search.decrement <= tiny * sums.magnitude, 0.1 / jnp.sqrt(tiny), 1 / epsilon)
    ways = jnp.stack([reach * search.step, (search.point - start) / epsilon])
    far = jnp.stack([rows.total(Call("value"), model, search.point + way) for way in ways])
    no_higher = (far <= sums.value + 8 * epsilon * sums.magnitude) & jnp.any(ways != 0, 1)
    status = jnp.where(no_higher.any(), Status.UNBOUNDED.value, search.status)
    return search._replace(status=status, passes=search.passes + 2)


def finish(
    model: Model,
    rows: Rows,
    start: Array,
    guess: Guess | None,
    tolerance: Any,
    settings: Settings,
    keep: Callable[[Array], None] = lambda point: None,
) -> Search:
    """Minimize the sum of the rows' losses, calling `keep` with each point reached.

    The rule: stop when gᵀH⁻¹g ≤ tolerance · δᵀVδ / δᵀHδ, where δ is the way travelled since H was
    computed on all rows, and no row's curvature has changed much along δ. The ratio is at most
    tr(H⁻¹V), so the excess loss is at most `tolerance` times the data's own sampling error.
    """
    size, epsilon = len(start), jnp.finfo(start.dtype).eps
    tolerance = jnp.maximum(tolerance, 100 * epsilon * (epsilon > 1e-10))

    def iterate(before: Search) -> Search:
        first = before.steps == 0
        search = _advance(model, rows, before, guess.start_loss if guess else jnp.array(jnp.inf))
        keep(search.point)
        sums = search.sums
        dispersion = jnp.nan_to_num(sums.squared_slope / jnp.abs(sums.curvature), posinf=0)
        noise, bent = model.yardstick(dispersion), sums.bent_rows > 0
        finite = all_finite(sums.value, sums.gradient)

        if settings.hessian_free:
            near = before.decrement <= jnp.maximum(noise, epsilon**0.5 * sums.magnitude)
            search = _refresh_hessian_free(model, rows, search, near | (before.idle > 0))
            trusted = search.exact & ~bent
        else:
            # The filter's Hessian is per row, and only now are the rows counted.
            whitener = search.factor.whitener / jnp.where(first, jnp.sqrt(sums.rows), 1)
            search = _plan(search._replace(factor=search.factor._replace(whitener=whitener)))
            trusted = search.exact & ~bent
            done = trusted & (search.decrement <= tolerance * noise)
            slow = ~(search.decrement < 0.1 * before.decrement)
            doubtful = ~trusted & ((search.decrement <= noise) | (size <= _CHEAP_HESSIAN))
            stale = finite & ~done & (slow | doubtful)
            search = when(stale, lambda s: _refresh_dense(model, rows, s), search, rows.loop)

        # The decrement that rounding the parameters would cause: no step can do better.
        resolution = 2 * epsilon * (jnp.abs(search.point) + epsilon * jnp.abs(start))
        floor = jnp.sum(jnp.abs(search.diagonal) * resolution**2)
        at_floor = search.exact & (search.decrement <= floor)
        noiseless = dispersion * sums.rows <= 1e4 * floor
        close = (search.decrement <= 1e-3 * noise) & ~search.factor.repaired
        converged = (trusted & (search.decrement <= tolerance * noise)) | at_floor & (
            noiseless | close
        )

        lower = sums.value < before.sums.value - 8 * epsilon * sums.magnitude
        improved = first | lower | (search.decrement < 0.7 * before.decrement)
        idle = jnp.where(improved, jnp.maximum(before.idle - 1, 0), before.idle + 2)
        creep = jnp.where(bent & (search.decrement > 0.05 * before.decrement), before.creep + 1, 0)
        outcomes = {
            Status.UNBOUNDED: ~first & (sums.value == -jnp.inf),
            Status.NON_FINITE: ~(finite & all_finite(search.step)),
            Status.CONVERGED: converged & ~search.factor.indefinite,
            Status.STALLED: idle >= 8,
            Status.OUT_OF_BUDGET: search.steps > settings.max_steps,
        }
        status = jnp.int32(_RUNNING)
        for outcome, holds in reversed(outcomes.items()):
            status = jnp.where(holds, outcome.value, status)
        search = search._replace(idle=idle, creep=creep, status=status)

        suspect = (creep >= 3) | (search.stretch > 1) | (status == Status.STALLED.value)
        suspect &= finite & (status != Status.CONVERGED.value)
        search = when(suspect, lambda s: _runs_away(model, rows, s, start), search, rows.loop)
        if settings.report:
            settings.report(search.passes, sums.value / sums.rows, search.status != _RUNNING)
        return search

    zero, count, no = jnp.zeros((), start.dtype), jnp.int32(0), jnp.array(False)
    eye = linalg.identity(size, start.dtype, dense=not settings.hessian_free)
    search = Search(
        point=start,
        sums=Sums(zero, zero, zero, 0 * start, zero, zero, zero),
        step=guess.point - start if guess else jnp.zeros_like(start),
        decrement=zero + (jnp.inf if guess else 0),
        factor=linalg.factor(guess.hessian, 1e-6) if guess else linalg.Factor(eye, 0 * start, no),
        diagonal=jnp.ones_like(start),
        anchor=start,
        exact=no,
        stretch=zero + 1,
        creep=count,
        idle=count,
        steps=count,
        passes=count,
        status=jnp.int32(_RUNNING),
    )
    search = rows.loop(lambda search: search.status == _RUNNING, iterate, search)

    # The step already planned is free, and the rule has just shown that it can be trusted.
    converged = search.status == Status.CONVERGED.value
    value = search.sums.value - jnp.where(converged, search.decrement / 2, 0)
    point = jnp.where(converged, search.point + search.step, search.point)
    return search._replace(point=point, sums=search.sums._replace(value=value))
