"""The search for the minimum of an expectation, in stages that each start with fresh draws.

A stage surveys the gradient at its anchor, descends on a small sample's model, and weighs what that
gained against the tolerance. If it is within, a look around decides whether this is a minimum.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxfsn._core.backend import all_finite, loop_for, namespace, select
from jaxfsn._core.bounds import Box
from jaxfsn._core.display import Report
from jaxfsn._core.types import Count, Flag, Scalar, Vector
from jaxfsn._expectation import sizes as sizing
from jaxfsn._expectation.curvature import Preconditioner, first_guess
from jaxfsn._expectation.descent import (
    MAX_ITERATIONS,
    Descent,
    Memory,
    Task,
    descend,
    discord,
    runaway_limit,
)
from jaxfsn._expectation.draws import Draws, Sample
from jaxfsn._expectation.evidence import verified, weigh
from jaxfsn._expectation.look import Look, look_around
from jaxfsn._expectation.model import Model, Place, reach
from jaxfsn._expectation.sizes import Sizes
from jaxfsn._expectation.survey import Samples, Survey, take_survey
from jaxfsn._fit.result import Status
from jaxfsn._linalg.products import inner

_RUNNING = -1  # in place of a status
_MAX_STAGES = 100


class Search(NamedTuple):
    """What is asked for."""

    draws: Draws
    kind: type[Preconditioner]
    groups: int  # in a survey
    least_model: int  # draws
    box: Box | None
    start: Vector
    tolerance: Scalar
    max_draws: Count
    callback: Callable[[Vector, Scalar], bool] | None
    report: Report | None


class Standing(NamedTuple):
    """Where the search stands between stages."""

    point: Vector
    value: Scalar
    excess: Scalar  # infinite if unknown
    attainable: Scalar  # a tolerance within the budget; NaN if unknown
    sizes: Sizes  # for the next stage
    memory: Memory
    outlier: Sample
    solved: Flag  # whether the last stage's model was
    drawn: Count
    stages: Count
    status: Count


def run_search(search: Search) -> Standing:
    xp, start = namespace(search.start), search.start
    number, zero, sizes = start.dtype.type, xp.int32(0), Sizes.first(start, search.least_model)
    first = Standing(
        point=start,
        value=number(xp.nan),
        excess=number(xp.inf),
        attainable=number(xp.nan),
        sizes=sizes,
        memory=Memory.blank(search.kind.from_diagonal(reach(start) ** -2), start),
        outlier=Sample.whole(zero, zero),
        solved=xp.zeros((), bool),
        drawn=zero,
        stages=zero,
        status=_first_of([(sizes.total > search.max_draws, Status.OUT_OF_BUDGET)], start),
    )
    return loop_for(start)(lambda s: s.status == _RUNNING, lambda s: _stage(search, s), first)


def _stage(search: Search, last: Standing) -> Standing:
    xp, tolerance, sizes = namespace(last.point), search.tolerance, last.sizes
    drawn = last.drawn + sizes.total
    task, survey, outlier, value_offset = _set_up(search, last, drawn)
    has_survey, is_finite = sizes.survey > 0, all_finite(task.start.gradient, survey.gradient)

    guess = last.memory._replace(preconditioner=first_guess(search.kind, task.start))
    memory = select(last.stages == 0, guess, last.memory)
    descent = descend(task, memory, is_finite & (last.status == _RUNNING))
    evidence = weigh(task, survey, descent, last.excess)

    has_evidence = has_survey & ~descent.stopped
    is_ready = has_evidence & evidence.is_within & (drawn >= sizing.LEAST_DRAWS)
    evidence = verified(task, descent, evidence, is_ready)
    look = look_around(task, descent, is_ready & evidence.is_within)
    was_fooled = is_ready & (~evidence.is_within | look.falls | look.is_rough)
    upcoming = sizing.next_sizes(
        sizes, descent, evidence, discord(task, descent), tolerance, drawn, last.solved, was_fooled
    ).within(search.max_draws - drawn)

    budget = search.max_draws - drawn
    is_hopeless = has_evidence & sizing.is_hopeless(sizes, survey, evidence, tolerance, budget)
    is_spent = is_hopeless | (upcoming.total > budget)
    is_stuck = _is_stuck(search, last, descent, upcoming)
    has_heavy_tails = has_survey & survey.is_lopsided & (sizes.survey >= 1024)
    has_heavy_tails &= evidence.noise.mean * evidence.noise.margin > tolerance
    status = _first_of(
        [
            (descent.stopped, Status.STOPPED),
            (descent.ran_away, Status.UNBOUNDED),
            (~is_finite | ~xp.isfinite(survey.value), Status.NON_FINITE),
            (look.is_saddle, Status.SADDLE),
            (look.is_asymptote, Status.UNBOUNDED),
            (is_ready & ~was_fooled, Status.CONVERGED),
            ((is_spent | is_stuck) & has_heavy_tails, Status.HEAVY_TAILS),
            (is_spent, Status.OUT_OF_BUDGET),
            (is_stuck, Status.STALLED),
        ],
        last.point,
    )

    end = descent.here.point
    combined = end + (1 - evidence.weight) * (last.point - end)
    if search.box:  # what has reached a bound stays on it
        combined = xp.where(search.box.interior(end), combined, end)
    point = select(has_evidence & (evidence.weight < 1), combined, end)
    excess = xp.where(has_evidence & evidence.is_firm & ~look.falls, evidence.excess, xp.inf)
    if search.report:
        search.report(drawn, xp.where(xp.isinf(excess), xp.nan, excess), status != _RUNNING)
    return Standing(
        point=select(look.falls & ~look.is_saddle, look.lowest, point),
        value=descent.seen.value + value_offset,
        excess=excess,
        attainable=xp.where(has_survey, sizing.attainable(sizes, evidence, search.max_draws), xp.nan),
        # Under vmap a trial that has ended is still evaluated, so it should cost nothing.
        sizes=Sizes(*(size * (status == _RUNNING) for size in upcoming)),
        memory=descent.memory,
        outlier=outlier._replace(size=outlier.size * (status == _RUNNING)),
        solved=descent.solved & has_survey,
        drawn=drawn,
        stages=last.stages + 1,
        status=status,
    )


def _set_up(search: Search, last: Standing, drawn: Count) -> tuple[Task, Survey, Sample, Scalar]:
    """Take fresh draws at the anchor. The last result turns the rival's value into the survey's."""
    xp, anchor, sizes = namespace(last.point), last.point, last.sizes
    samples = Samples(
        own=Sample.whole(last.drawn, sizes.own),
        rival=Sample.whole(last.drawn + sizes.own, sizes.model),
        survey=Sample(drawn - sizes.survey, sizes.survey, sizes.survey // search.groups),
        outlier=last.outlier,
    )
    units = last.memory.preconditioner.diagonal() ** -0.5
    survey, own, rival, outlier = take_survey(
        search.draws, anchor, units, samples, search.groups, drawn
    )
    value_offset = xp.where(sizes.is_tilted, survey.value - rival.value, 0)

    def model_of(sample: Sample, value: Scalar, gradient: Vector) -> tuple[Model, Place]:
        tilt = xp.where(sizes.is_tilted & xp.isfinite(gradient), survey.gradient - gradient, 0)
        slope = xp.where(sizes.is_tilted, survey.gradient, gradient)
        return Model(search.draws, search.box, sample, anchor, tilt), Place(anchor, value, slope)

    def noise(descent: Descent) -> Scalar:
        solve = descent.memory.preconditioner.solve
        by_survey = survey.noise(solve, search.box, descent.here).mean
        return xp.where(sizes.is_tilted, by_survey, discord(task, descent))

    def observe(seen: Place) -> bool:
        return search.callback(seen.point, seen.value + value_offset)  # type: ignore[misc]

    model, start = model_of(
        *select(
            sizes.own > 0,
            (samples.own, own.value, own.gradient),
            (samples.survey, survey.value, survey.gradient),
        )
    )
    rival_model, rival_start = model_of(samples.rival, rival.value, rival.gradient)
    task = Task(
        model=model,
        rival=rival_model,
        survey=Model(search.draws, search.box, samples.survey, anchor, xp.zeros_like(anchor)),
        start=start,
        rival_start=rival_start,
        is_tilted=sizes.is_tilted,
        tolerance=search.tolerance,
        noise=noise,
        limit=runaway_limit(search.start),
        observe=observe if search.callback else None,
    )
    return task, survey, outlier, value_offset


def _is_stuck(search: Search, last: Standing, descent: Descent, upcoming: Sizes) -> Flag:
    spacing = search.draws.epsilon * descent.here.point / 4  # the typical error of rounding
    rounding = inner(descent.memory.preconditioner.diagonal(), spacing**2) / 2
    is_too_fine = descent.solved & (last.sizes.survey > 0) & (rounding > search.tolerance)
    is_long = (descent.memory.iterations >= MAX_ITERATIONS) | (last.stages + 1 >= _MAX_STAGES)
    return is_too_fine | is_long | upcoming.is_too_large


def _first_of(verdicts: list[tuple[Flag, Status]], like: Vector) -> Count:
    xp = namespace(like)
    holds = [xp.asarray(flag) for flag, _ in verdicts]
    return xp.select(holds, [xp.int32(status) for _, status in verdicts], xp.int32(_RUNNING))
