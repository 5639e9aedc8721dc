"""Newton steps on all rows: the exact finish of `minimize`, with its stopping rule."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn import _linalg as linalg
from jaxfsn._control import all_finite, namespace, select, when
from jaxfsn._linesearch import backtrack, descends
from jaxfsn._model import Call, Model, Sums
from jaxfsn._rows import Rows
from jaxfsn._search import (
    RUNNING,
    Search,
    as_exact_as_rounding_allows,
    check_bounded,
    judge,
    measure_dispersion,
)
from jaxfsn._status import Status

MAX_CG_STEPS = 2000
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


def hessian_operator(model: Model, rows: Rows, point: Array) -> Callable[[Array], Array]:
    """v ↦ Hv, by one pass over the rows."""
    return functools.partial(rows.total, Call("hessian_times"), model, point)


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
    diagonal = model.preconditioner((estimate + before) / 2)
    times, tolerance = hessian_operator(model, rows, search.point), select(near, 1e-2, 1e-1)
    step, solved, flat, products = linalg.conjugate_gradient(
        times, -search.sums.gradient, diagonal, MAX_CG_STEPS, tolerance, rows.loop
    )
    return search._replace(
        step=step,
        decrement=-linalg.inner(step, search.sums.gradient),
        diagonal=diagonal,
        anchor=search.point,
        exact=solved & near & ~flat,
        passes=search.passes + 1 + products,
    )


def _advance(model: Model, rows: Rows, search: Search, start_loss: Any) -> Search:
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
        attempt, unmoved, step.dtype, trials, shrink, search.status == RUNNING, rows.loop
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
    assert before.sums.hessian is not None
    earlier = linalg.inner(way, linalg.product(before.sums.hessian, way))
    onward = -linalg.inner(way, search.sums.gradient) / search.sums.curvature
    growth = xp.maximum(onward * xp.log(search.sums.curvature / earlier), -0.99)
    length = xp.clip(xp.log1p(growth) / growth, 0.5, 2)
    known = (before.steps > 0) & (search.stretch == 1) & xp.isfinite(length)
    # Near the end, only a full step settles every direction.
    known &= search.decrement > 1e-3 * search.sums.magnitude
    return search._replace(stretch=select(known, length, search.stretch))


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
        dispersion = measure_dispersion(search)
        noise = model.yardstick(dispersion)
        steady = (search.sums.bent_rows == 0) & (before.steps > 0)
        if settings.hessian_free:
            near = before.decrement <= xp.maximum(noise, epsilon**0.5 * search.sums.magnitude)
            near = (near & (before.steps > 0)) | (before.idle > 0)
            search = _refresh_hessian_free(model, rows, search, near)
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
        converged |= as_exact_as_rounding_allows(search, start, dispersion, noise)
        search = judge(before, search, converged, settings.max_steps)
        search = check_bounded(model, rows, search, start)
        if settings.report:
            loss = search.sums.value / search.sums.rows
            settings.report(search.passes, loss, search.status != RUNNING)
        return search

    zero, count, no = (xp.zeros((), kind)[()] for kind in (start.dtype, np.int32, bool))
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
        status=count + RUNNING,
    )
    search = rows.loop(lambda search: search.status == RUNNING, iterate, search)

    # The step already planned is free, and the rule has just shown that it can be trusted.
    converged = search.status == Status.CONVERGED.value
    return search._replace(
        point=select(converged, search.point + search.step, search.point),
        decrement=select(converged, search.decrement, 0),
    )
