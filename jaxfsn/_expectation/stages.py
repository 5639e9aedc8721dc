"""The search for the minimum of an expectation, in stages that each start with fresh draws.

A stage surveys the gradient at its anchor, descends on a small sample's model, and weighs what that
gained against the tolerance. Once it claims to be within, an inspection gives the verdict.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxfsn._core.backend import all_finite, loop_for, namespace, select, when
from jaxfsn._core.bounds import Box, masked
from jaxfsn._core.display import Observer, Report
from jaxfsn._core.types import Count, Flag, Scalar, Vector
from jaxfsn._expectation import sizes as sizing
from jaxfsn._expectation.claim import Claim, verify_move
from jaxfsn._expectation.curvature import Preconditioner, first_guess
from jaxfsn._expectation.descent import descend, runaway_limit
from jaxfsn._expectation.draws import Draws, Sample
from jaxfsn._expectation.evidence import weigh
from jaxfsn._expectation.look import look_around
from jaxfsn._expectation.model import Place, SampleModel, reach
from jaxfsn._expectation.records import Descent, Memory, StageTask
from jaxfsn._expectation.sizes import Sizes
from jaxfsn._expectation.survey import Samples, take_survey
from jaxfsn._fit.result import Status
from jaxfsn._linalg.products import inner

_RUNNING, _CLAIMED = -1, -2  # in place of a status
_MAX_STAGES = 100
_LARGEST_RETREAT = 2**14  # draws in a model, beyond which a rare fatal draw ends the search
_WITNESSES = 2048  # fresh draws that must agree that the loss falls on, where it has run away


class Request(NamedTuple):
    """What is asked for."""

    draws: Draws
    kind: type[Preconditioner]
    groups: int  # in a survey
    least_model: int  # draws
    box: Box | None
    start: Vector
    tolerance: Scalar
    max_draws: Count
    callback: Observer | None
    report: Report | None


class Standing(NamedTuple):
    """Where the search stands between stages."""

    point: Vector
    value: Scalar
    excess: Scalar  # infinite if unknown
    attainable: Scalar  # a tolerance within the budget; NaN if unknown
    claim: Claim
    sizes: Sizes  # for the next stage
    memory: Memory
    outlier: Sample
    solved: Flag  # whether the last stage's model was
    has_heavy_tails: Flag
    drawn: Count
    stages: Count
    status: Count

    @property
    def known_excess(self) -> Scalar:
        xp = namespace(self.point)
        return xp.where(xp.isfinite(self.excess), self.excess, xp.nan)


def run_search(request: Request) -> Standing:
    loop = loop_for(request.start)

    def is_running(standing: Standing) -> Flag:
        return standing.status == _RUNNING

    # Under vmap, trials that have made their claim wait for the others, and share one inspection.
    def claim_and_inspect(standing: Standing) -> Standing:
        standing = loop(
            is_running, lambda last: _within_limits(request, _stage(request, last)), standing
        )
        standing = when(standing.status == _CLAIMED, lambda last: _inspect(request, last), standing)
        return _within_limits(request, standing)

    end = loop(is_running, claim_and_inspect, _within_limits(request, _at_start(request)))
    if request.report:
        request.report(end.drawn, end.known_excess, True)
    return end


def _at_start(request: Request) -> Standing:
    xp, start, number = namespace(request.start), request.start, request.start.dtype.type
    zero, no = xp.int32(0), xp.zeros((), bool)
    return Standing(
        point=start,
        value=number(xp.nan),
        excess=number(xp.inf),
        attainable=number(xp.nan),
        claim=Claim.blank(request.draws, request.box, start),
        sizes=Sizes.first(start, request.least_model),
        memory=Memory.blank(request.kind.from_diagonal(reach(start) ** -2), start),
        outlier=Sample.whole(zero, zero),
        solved=no,
        has_heavy_tails=no,
        drawn=zero,
        stages=zero,
        status=xp.int32(_RUNNING),
    )


def _stage(request: Request, last: Standing) -> Standing:
    xp, tolerance, running = namespace(last.point), request.tolerance, last.status == _RUNNING
    # Under vmap a trial that has ended is still evaluated, so it should cost nothing.
    sizes = Sizes(last.sizes.model * running, last.sizes.slope * running)
    samples = _next_samples(sizes, last.drawn, request.groups, last.outlier.only_if(running))
    drawn = last.drawn + sizes.total
    task, outlier = _set_up(request, last, sizes, samples, drawn)

    is_finite = all_finite(task.start.gradient, task.survey.gradient)
    guess = last.memory._replace(preconditioner=first_guess(request.kind, task.start))
    descent = descend(task, select(last.stages == 0, guess, last.memory), is_finite & running)
    evidence = weigh(task, descent, last.excess)

    has_evidence = (sizes.survey > 0) & ~descent.stopped & ~descent.ran_away
    is_hopeless = sizing.is_hopeless(
        sizes, task.survey, evidence, tolerance, request.max_draws - drawn
    )
    is_hopeless &= ~descent.pinned.any()  # the point is still moving, and its noise with it
    has_heavy_tails = sizing.has_heavy_tails(sizes, task.survey, evidence, tolerance)
    verdicts = [
        (descent.stopped, Status.STOPPED),
        (descent.ran_away, _CLAIMED),
        (~is_finite | ~xp.isfinite(task.survey.value), Status.NON_FINITE),
        (has_evidence & evidence.is_within & (drawn >= sizing.LEAST_DRAWS), _CLAIMED),
        (is_hopeless & has_heavy_tails, Status.HEAVY_TAILS),
        (is_hopeless, Status.OUT_OF_BUDGET),
        (has_evidence & descent.solved & _is_too_fine(request, descent), Status.STALLED),
    ]
    # A few draws can miss what bounds the loss, so a runaway is checked on many, if there are any.
    witnesses = Sample.whole(drawn, xp.int32(_WITNESSES))
    witnesses = witnesses.only_if(descent.ran_away & (request.max_draws - drawn >= _WITNESSES))
    claim = Claim(
        model=task.model,
        rival=task.rival,
        survey=select(descent.ran_away, witnesses, samples.survey),
        is_tilted=sizes.is_tilted,
        ran_away=descent.ran_away,
        start=task.start,
        here=descent.here,
        seen=descent.seen,
        gain=descent.gain,
        noise=evidence.noise.mean,
        weight=xp.where(has_evidence, evidence.weight, 1),
    )
    attainable = sizing.attainable(sizes, evidence, tolerance, request.max_draws)
    overshot = last.claim.overshot(task.survey, last.point)
    upcoming = sizing.next_sizes(sizes, task, descent, evidence, drawn, last.solved, overshot)
    forgetful = last.memory._replace(iterations=descent.memory.iterations)
    standing = Standing(
        point=claim.combined,
        value=task.expected_value(descent),
        excess=xp.where(has_evidence & evidence.is_firm, evidence.excess, xp.inf),
        attainable=xp.where(has_evidence & evidence.is_firm, attainable, last.attainable),
        claim=claim,
        sizes=select(descent.ran_away, Sizes(sizes.slope, sizes.slope), upcoming),
        memory=select(descent.ran_away, forgetful, descent.memory),
        outlier=outlier,
        solved=descent.solved & has_evidence,
        has_heavy_tails=has_heavy_tails,
        drawn=drawn + witnesses.size,
        stages=last.stages + 1,
        status=_first_of(verdicts, xp.int32(_RUNNING)),
    )
    values = task.survey.value, task.start.value, task.rival_start.value
    has_left_domain = ~(is_finite & all_finite(values)) & (last.stages > 0)
    standing = select(has_left_domain, _retreated(request, last, standing), standing)
    if request.report:
        request.report(drawn, standing.known_excess, False)
    return standing


def _retreated(request: Request, last: Standing, failed: Standing) -> Standing:
    """Half way back to the start, with a model that is large enough to hold the fatal draws.

    If they are fatal there too, the loss has no expectation, and the point before is the better.
    """
    xp, is_again = namespace(last.point), ~all_finite(last.value)
    size = xp.maximum(4 * last.sizes.model, last.sizes.slope)
    gives_up = is_again | (size > _LARGEST_RETREAT)
    return failed._replace(
        point=select(is_again, last.claim.start.point, (last.point + request.start) / 2),
        value=xp.nan * failed.value,
        sizes=Sizes(size, size),
        status=select(gives_up, xp.int32(Status.NON_FINITE), xp.int32(_RUNNING)),
    )


def _next_samples(sizes: Sizes, drawn: Count, groups: int, outlier: Sample) -> Samples:
    return Samples(
        own=Sample.whole(drawn, sizes.own),
        rival=Sample.whole(drawn + sizes.own, sizes.model),
        survey=Sample(drawn + sizes.own + sizes.model, sizes.survey, sizes.survey // groups),
        outlier=outlier,
    )


def _set_up(
    request: Request, last: Standing, sizes: Sizes, samples: Samples, drawn: Count
) -> tuple[StageTask, Sample]:
    """Take the fresh draws at the anchor, and build the models. Also give the new outlier."""
    xp, anchor = namespace(last.point), last.point
    inside = request.box and request.box.interior(anchor)
    units = masked(inside, last.memory.preconditioner.diagonal() ** -0.5)
    survey, own, rival, outlier = take_survey(
        request.draws, anchor, units, samples, request.groups, drawn
    )

    def model_of(sample: Sample, value: Scalar, gradient: Vector) -> tuple[SampleModel, Place]:
        tilt = xp.where(sizes.is_tilted & xp.isfinite(gradient), survey.gradient - gradient, 0)
        slope = xp.where(sizes.is_tilted, survey.gradient, gradient)
        model = SampleModel(request.draws, request.box, sample, anchor, tilt)
        return model, Place(anchor, value, slope)

    on_own = samples.own, own.value, own.gradient
    on_survey = samples.survey, survey.value, survey.gradient
    model, start = model_of(*select(sizes.own > 0, on_own, on_survey))
    rival_model, rival_start = model_of(samples.rival, rival.value, rival.gradient)
    task = StageTask(
        model=model,
        rival=rival_model,
        start=start,
        rival_start=rival_start,
        is_tilted=sizes.is_tilted,
        tolerance=request.tolerance,
        price=sizes.price,
        survey=survey,
        limit=runaway_limit(request.start),
        callback=request.callback,
    )
    return task, outlier


def _is_too_fine(request: Request, descent: Descent) -> Flag:
    """Whether rounding the parameters costs more than the tolerance."""
    error = request.draws.epsilon * descent.here.point / 4
    return inner(descent.memory.preconditioner.diagonal(), error**2) / 2 > request.tolerance


def _inspect(request: Request, last: Standing) -> Standing:
    """The verdict on a claim. If its model has misled, the search goes on with a larger one."""
    xp, needed = namespace(last.point), last.status == _CLAIMED
    claim, stands, falls_on = verify_move(last.claim, request.tolerance, needed)
    stands &= ~claim.ran_away
    look = look_around(
        claim, last.memory.preconditioner, request.start, request.tolerance, needed & stands
    )
    verdicts = [
        (look.is_saddle, Status.SADDLE),
        (look.is_asymptote | (claim.ran_away & falls_on), Status.UNBOUNDED),
        (stands & ~look.falls & ~look.is_rough, Status.CONVERGED),
    ]
    point = select(look.falls & ~look.is_saddle, look.lowest, claim.combined)
    after_runaway = select(falls_on, claim.here, claim.start)
    return last._replace(
        point=select(claim.ran_away, after_runaway.point, point),
        value=select(claim.ran_away, after_runaway.value, last.value),
        excess=xp.where(stands & ~look.falls, last.excess, xp.inf),
        sizes=last.sizes.refined(),
        status=_first_of(verdicts, xp.int32(_RUNNING)),
    )


def _within_limits(request: Request, last: Standing) -> Standing:
    """End a search that is still running, if its next stage would be too many or too large."""
    budget = request.max_draws - last.drawn
    sizes, running = last.sizes.within(budget), last.status == _RUNNING
    is_spent = running & (sizes.total > budget)
    is_long = last.memory.is_exhausted | (last.stages >= _MAX_STAGES)
    is_stuck = running & (is_long | sizes.is_too_large)
    verdicts = [
        ((is_spent | is_stuck) & last.has_heavy_tails, Status.HEAVY_TAILS),
        (is_spent, Status.OUT_OF_BUDGET),
        (is_stuck, Status.STALLED),
    ]
    return last._replace(sizes=sizes, status=_first_of(verdicts, last.status))


def _first_of(verdicts: Sequence[tuple[Flag, int]], otherwise: Count) -> Count:
    xp = namespace(otherwise)
    holds = [xp.asarray(flag) for flag, _ in verdicts]
    return xp.select(holds, [xp.int32(status) for _, status in verdicts], otherwise)[()]
