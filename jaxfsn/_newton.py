"""Newton steps on all rows: the exact finish of `minimize`, with its stopping rule."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn import _linalg as linalg
from jaxfsn._control import all_finite, namespace, select, when
from jaxfsn._linesearch import backtrack, descends
from jaxfsn._model import Call, Model, Sums
from jaxfsn._rows import Rows
from jaxfsn._status import Status

_RUNNING = -1
_MAX_CG_STEPS = 500
_CHEAP_HESSIAN = 16  # up to this many parameters, every pass computes the Hessian too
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
    stretch: Array  # by which the next step is scaled; above 2 where the loss is nearly linear
    creep: Array  # steps that bent the curvature, since the last that converged quickly
    idle: Array  # up 2 for a step that improves nothing, down 1 for one that does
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


def _adopt(search: Search, hessian: Array, factor: linalg.Factor, exact: Any = np.True_) -> Search:
    diagonal = linalg.diagonal(hessian)
    return _plan(
        search._replace(factor=factor, diagonal=diagonal, anchor=search.point, exact=exact)
    )


def _refresh_dense(model: Model, rows: Rows, search: Search, guess: Guess | None) -> Search:
    """Factor a new Hessian: the filter's at first, if there is one, and then one from all rows."""
    xp = namespace(search.point)
    sources = [lambda: rows.total(Call("hessian"), model, search.point)]
    if model.has_rough_hessian:
        sources.insert(0, lambda: rows.total(Call("rough_hessian"), model, search.point))
    if guess:
        sources.insert(0, lambda: guess.hessian * search.sums.rows)

    def compute(carry: Any) -> Any:
        source, *_ = carry
        hessian = rows.switch(source, sources)
        factor = linalg.factor(hessian)
        too_rough = xp.any(linalg.inflation(hessian, factor.whitener) > _ROUGH_INFLATION)
        too_rough |= factor.repaired | ~all_finite(factor.whitener[-1])
        again = model.has_rough_hessian & (source == len(sources) - 2) & too_rough
        return source + 1, again, hessian, factor

    guessed = (search.passes == 1) & (guess is not None)  # the guess passed its first trial
    first = np.int32(guess is not None) * ~guessed
    start = first, np.True_, search.factor.whitener, search.factor
    end, _, hessian, factor = rows.loop(lambda carry: carry[1], compute, start)
    search = search._replace(passes=search.passes + (end - first) * ~guessed)
    return _adopt(search, hessian, factor, exact=~guessed)


def _refresh_hessian_free(model: Model, rows: Rows, search: Search, near: Array) -> Search:
    xp = namespace(search.point)
    args = model, search.point, search.diagonal, search.steps
    estimate = linalg.positive_scale(rows.total(Call("hessian_diagonal"), *args))
    # One estimate can be near zero by chance, and the one before can be far out of date.
    before = select(search.steps > 1, xp.minimum(search.diagonal, 10 * estimate), estimate)
    diagonal = (estimate + before) / 2
    step, solved, flat, products = solve_hessian_free(
        model, rows, search.point, -search.sums.gradient, diagonal, select(near, 1e-2, 1e-1)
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

    method = "sums" if search.sums.hessian is None else "sums_and_hessian"

    def attempt(length: Array, trial: Array) -> tuple[Array, Any]:
        point = search.point + length * step
        sums = rows.total(Call(method), model, point, point - search.anchor)
        change, end_slope = sums.value - search.sums.value, linalg.inner(sums.gradient, step)
        lower = descends(change, length, slope, end_slope, epsilon**0.5 * search.sums.magnitude)
        good_guess = all_finite(sums.gradient) & (sums.value <= start_loss * sums.rows)
        return select(first, good_guess | (trial > 0), lower), (point, sums, end_slope, trial)

    trials = 40
    unmoved = search.point, search.sums, step.dtype.type(0), np.int32(trials - 1)
    shrink = select(first, 0, 0.25)
    _, (point, sums, end_slope, trial) = backtrack(
        attempt, unmoved, step.dtype, trials, shrink, search.status == _RUNNING, rows.loop
    )
    linear = (end_slope < 0.9 * slope) & (trial == 0) & ~first
    return search._replace(
        point=point,
        sums=sums,
        stretch=select(linear, 8 * search.stretch, 1),
        steps=search.steps + 1,
        passes=search.passes + trial + 1,
    )


def _correct_length(before: Search, search: Search) -> Search:
    """Fit the planned step to a curvature that goes on growing, or fading, as in the last step.

    If it grows by exp(k) over the Newton step, the slope is zero at log(1 + k) / k of that step.
    """
    xp, way = namespace(search.point), search.point - before.point
    earlier = linalg.inner(way, linalg.product(before.sums.hessian, way))
    onward = -linalg.inner(way, search.sums.gradient) / search.sums.curvature
    growth = xp.maximum(onward * xp.log(search.sums.curvature / earlier), -0.99)
    length = xp.clip(xp.log1p(growth) / growth, 0.5, 2)
    known = (before.steps > 0) & (search.stretch == 1) & xp.isfinite(length)
    # Near the end, only a full step settles every direction.
    known &= search.decrement > 1e-3 * search.sums.magnitude
    return search._replace(stretch=select(known, length, search.stretch))


def _values(model: Model, points: Array, chunk: Any, live: Array) -> Array:
    return jax.vmap(model.value, (0, None, None))(points, chunk, live)


def _check_bounded(model: Model, rows: Rows, search: Search, start: Array) -> Search:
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


def _dispersion(search: Search) -> Array:
    """δᵀVδ / δᵀHδ, along the way δ from the anchor."""
    way = search.point - search.anchor
    curvature = abs(search.sums.curvature) + linalg.inner(search.factor.shift, way**2)
    return select(curvature > 0, search.sums.squared_slope / curvature, 0)


def _as_exact_as_rounding_allows(
    search: Search, start: Array, dispersion: Array, noise: Array
) -> Array:
    """Whether the step is lost in the parameters' rounding, and that rounding is harmless."""
    epsilon = jnp.finfo(start.dtype).eps
    resolution = 2 * epsilon * (abs(search.point) + epsilon * abs(start))
    floor = linalg.inner(abs(search.diagonal), resolution**2)
    noiseless = dispersion * search.sums.rows <= 1e4 * floor
    close = (search.decrement <= 1e-3 * noise) & ~search.factor.repaired
    return search.exact & (search.decrement <= floor) & (noiseless | close)


def _judge(before: Search, search: Search, converged: Array, max_steps: int) -> Search:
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
    status = np.int32(_RUNNING)
    for outcome, holds in reversed(outcomes.items()):
        status = select(holds, np.int32(outcome), status)
    return search._replace(idle=idle, creep=creep, status=status)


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
    xp = namespace(start)
    epsilon = jnp.finfo(start.dtype).eps
    cheap = len(start) <= _CHEAP_HESSIAN and not settings.hessian_free
    tolerance = xp.maximum(tolerance, 100 * epsilon * (epsilon > 1e-10))

    def iterate(before: Search) -> Search:
        search = _advance(model, rows, before, guess.start_loss if guess else np.inf)
        keep(search.point)
        dispersion = _dispersion(search)
        noise, steady = (
            model.yardstick(dispersion),
            (search.sums.bent_rows == 0) & (before.steps > 0),
        )
        if settings.hessian_free:
            near = before.decrement <= xp.maximum(noise, epsilon**0.5 * search.sums.magnitude)
            search = _refresh_hessian_free(model, rows, search, near | (before.idle > 0))
            trusted = search.exact & steady
        elif search.sums.hessian is not None:
            search = _adopt(search, search.sums.hessian, linalg.factor(search.sums.hessian))
            search, trusted = _correct_length(before, search), steady
        else:
            search, trusted = _plan(search), search.exact & steady
            done = trusted & (search.decrement <= tolerance * noise)
            slow = (before.steps == 0) | ~(search.decrement < 0.1 * before.decrement)
            doubtful = ~trusted & (search.decrement <= noise)
            stale = all_finite(search.sums.value, search.sums.gradient) & ~done & (slow | doubtful)
            search = when(stale, lambda s: _refresh_dense(model, rows, s, guess), search)

        converged = trusted & (search.decrement <= tolerance * noise)
        converged |= _as_exact_as_rounding_allows(search, start, dispersion, noise)
        search = _judge(before, search, converged, settings.max_steps)
        search = _check_bounded(model, rows, search, start)
        if settings.report:
            loss = search.sums.value / search.sums.rows
            settings.report(search.passes, loss, search.status != _RUNNING)
        return search

    zero, count, no = start.dtype.type(0), np.int32(0), np.False_
    eye = linalg.identity(start, dense=not settings.hessian_free)
    search = Search(
        point=start,
        sums=Sums._make([*[zero] * 6, xp.zeros_like(start), eye if cheap else None]),
        step=guess.point - start if guess else xp.zeros_like(start),
        decrement=zero + (jnp.inf if guess else 0),
        factor=linalg.Factor(eye, xp.zeros_like(start), no),
        diagonal=xp.ones_like(start),
        anchor=start,
        exact=no,
        stretch=zero + 1,
        creep=count,
        idle=count,
        steps=count,
        passes=count,
        status=np.int32(_RUNNING),
    )
    search = rows.loop(lambda search: search.status == _RUNNING, iterate, search)

    # The step already planned is free, and the rule has just shown that it can be trusted.
    converged = search.status == Status.CONVERGED.value
    return search._replace(
        point=select(converged, search.point + search.step, search.point),
        decrement=select(converged, search.decrement, 0),
    )
