"""Minimize the model of one sample in rounds, for as long as a rival sample confirms the gains."""

from collections.abc import Callable
from typing import NamedTuple, Self

from jaxfsn._core.backend import loop_for, namespace, select
from jaxfsn._core.bounds import Box, masked
from jaxfsn._core.types import Count, Flag, Mask, Scalar, Vector
from jaxfsn._expectation.curvature import Preconditioner, renewed
from jaxfsn._expectation.iterations import WINDFALL, Course, Spring, iterate
from jaxfsn._expectation.model import Model, Place, evaluate, reach, stride
from jaxfsn._expectation.survey import Survey
from jaxfsn._fit.lbfgs import InverseHessian
from jaxfsn._linalg.products import inner

_MAX_ITERATIONS = 20_000  # that all rounds of a search may plan, so that it always ends
_FIRST_ROUND, _LONGEST_ROUND = 8, 32  # iterations
_TILTED_ROUNDS = 8  # after which the anchor is too far behind
_CONFIRMED = 0.3  # of a round's gain, which the rival must see too
_WELL_CONFIRMED = 0.7
_FADED = 1 / 250  # of the resolution: a gain for each iteration at which the model is solved
_SLIGHT = 0.25  # of the resolution: the most that overfitting may hide in such a round
_LARGE_GAIN = 4  # times the resolution; after it, the curvature may have changed
_TAIL = 50  # iterations, for which slow progress typically goes on at its last rate
_NEGLIGIBLE = 1e-4  # of the resolution: what a step must promise
_DAMPING = 30  # times its share of the gain, which a parameter must earn to cross its reach
_DAMPED_SHARE = 1 / 32  # of the gain, which is the most that it must earn at first
_CAUTIOUS_SHARE = 1 / 4  # and after any number of undone rounds
_MOST_CAUTION = 256
_NEAR = 0.5  # of the reach; beyond it, the tilt holds only where the gradient is linear
_PINNED = 100  # times its curvature, which holds such a parameter for the rest of the descent
_LINEAR = 0.25  # the most that such a gradient bends, over its change
_RUNAWAY = 1e15  # times the reach at the start; its square in gain still fits in float32


class Memory(NamedTuple):
    """What one descent hands on to the next."""

    preconditioner: Preconditioner
    inverse: InverseHessian
    values_agree: Flag  # with the slopes, so far
    last_gain: Scalar  # of a round
    caution: Scalar  # a factor on the damping, which grows when a round is undone
    iterations: Count

    @classmethod
    def blank(cls, preconditioner: Preconditioner, like: Vector) -> Self:
        xp, number = namespace(like), like.dtype.type
        inverse = InverseHessian.blank(like, preconditioner.pairs)
        return cls(preconditioner, inverse, xp.ones((), bool), number(0), number(1), xp.int32(0))

    @property
    def is_exhausted(self) -> Flag:
        return self.iterations >= _MAX_ITERATIONS

    def solve(self, b: Vector) -> Vector:
        return self.inverse.times(b, self.preconditioner.solve)


class Descent(NamedTuple):
    here: Place  # on the model
    seen: Place  # the same point on the rival
    memory: Memory
    gain: Scalar  # on the model, since the anchor
    confirmed: Scalar  # the same on the rival
    unconfirmed: Scalar  # of the last round's gain
    unsolved: Scalar  # what further iterations might still gain
    rounds: Count
    round_length: Count
    remeasures: Flag  # whether the next round measures the curvature again
    solved: Flag
    pinned: Mask  # the parameters that have gone as far as the tilt holds
    ran_away: Flag
    stopped: Flag  # by the callback
    going: Flag


class Task(NamedTuple):
    model: Model
    rival: Model
    start: Place  # the anchor, on the model
    rival_start: Place
    is_tilted: Flag
    tolerance: Scalar
    price: Scalar  # of an iteration, up to 1: cheap ones go on for smaller gains
    survey: Survey
    limit: Vector  # the size of each parameter at which it has run away
    callback: Callable[[Vector, Scalar], bool] | None  # shown each round's end; True stops

    def expected_value(self, seen: Place) -> Scalar:
        """The best estimate of the loss at a place on the rival, which has not been fitted."""
        offset = self.survey.value - self.rival_start.value
        return seen.value + namespace(seen.point).where(self.is_tilted, offset, 0)


class _Judgement(NamedTuple):
    here: Place  # the round's end, on the model
    seen: Place  # and on the rival
    gain: Scalar  # of the round, on the model
    confirmed: Scalar  # the same on the rival
    astray: Mask  # the parameters that went where the tilt does not hold, and were pulled back
    going: Flag


def runaway_limit(start: Vector) -> Vector:
    return _RUNAWAY * reach(start)


def descend(task: Task, memory: Memory, needed: Flag) -> Descent:
    xp, zero = namespace(task.start.point), task.start.point.dtype.type(0)
    no = xp.zeros((), bool)
    start = Descent(
        here=task.start,
        seen=task.rival_start,
        memory=memory,
        gain=zero,
        confirmed=zero,
        unconfirmed=zero,
        unsolved=zero,
        rounds=xp.int32(0),
        round_length=xp.int32(_FIRST_ROUND),
        remeasures=~no,
        solved=no,
        pinned=xp.zeros(len(task.start.point), bool),
        ran_away=no,
        stopped=no,
        going=needed,
    )
    return loop_for(task.start.point)(lambda d: d.going, lambda d: _round(task, d), start)


def discord(task: Task, descent: Descent) -> Scalar:
    """The gain that one sample's noise explains, from how the two samples' gradients differ."""
    free = task.model.free(descent.here)
    difference = masked(free, descent.here.gradient - descent.seen.gradient)
    return inner(difference, descent.memory.preconditioner.solve(difference)) / 4


def _noise(task: Task, descent: Descent) -> Scalar:
    """The gain that the noise of the model's slope explains."""
    by_survey = task.survey.noise(descent.memory.preconditioner.solve, task.model.box, descent.here)
    return namespace(descent.gain).where(task.is_tilted, by_survey.mean, discord(task, descent))


def _round(task: Task, last: Descent) -> Descent:
    xp, start = namespace(last.here.point), last.here
    # Gains far below the noise are not worth having. Before any gain, the noise is a guess.
    resolution = xp.maximum(task.tolerance, xp.fmin(_noise(task, last), last.gain))
    memory = _refreshed(task, last)
    course = _run(task, last, memory, _NEGLIGIBLE * resolution)
    here, seen, gain, confirmed, astray, _ = _judge(task, last, course, resolution)

    faded = _FADED * resolution * (task.price * last.round_length).astype(gain.dtype)
    travels = stride(start.point, seen.point - start.point) > _NEAR
    is_slight = xp.maximum(gain, -confirmed) < _SLIGHT * resolution
    solved = (confirmed < faded) & is_slight & ~travels
    overfitted = ~solved & ~((confirmed >= _CONFIRMED * gain) & (confirmed > 0))
    undone = ~(confirmed > xp.where(solved, -faded, 0))

    relaxed = xp.where(confirmed > _WELL_CONFIRMED * gain, memory.caution / 2, memory.caution)
    memory = memory._replace(
        caution=xp.clip(xp.where(undone, 4 * memory.caution, relaxed), 1, _MOST_CAUTION),
        iterations=memory.iterations + last.round_length,
    )
    advanced = last._replace(
        here=here,
        seen=seen,
        memory=memory._replace(
            inverse=select(astray.any(), memory.inverse, course.inverse),
            values_agree=course.values_agree,
            last_gain=abs(gain),
        ),
        gain=last.gain + gain,
        confirmed=last.confirmed + confirmed,
    )
    end = select(undone, last._replace(memory=memory), advanced)

    has_plunged = (end.gain > _RUNAWAY**2) & (end.here.value < -(_RUNAWAY**2) / 2)
    ran_away = (abs(end.here.point) > task.limit).any() | has_plunged
    value = task.expected_value(end.seen)
    stopped = xp.asarray(task.callback is not None and task.callback(end.seen.point, value))
    ended = solved | overfitted | ran_away | stopped | memory.is_exhausted
    ended |= task.is_tilted & (last.rounds + 1 >= _TILTED_ROUNDS)
    return end._replace(
        unconfirmed=gain - confirmed,
        unsolved=xp.where(confirmed > 0, _TAIL * course.last_gain, 0),
        rounds=last.rounds + 1,
        round_length=xp.minimum(2 * last.round_length, _LONGEST_ROUND),
        remeasures=travels | (gain > _LARGE_GAIN * resolution),
        solved=solved,
        pinned=last.pinned | astray,
        ran_away=ran_away,
        stopped=stopped,
        going=~ended,
    )


def _refreshed(task: Task, last: Descent) -> Memory:
    """With the preconditioner measured again."""
    memory, earlier = last.memory, last.memory.preconditioner
    seed = task.model.sample.first + memory.iterations
    found = renewed(
        earlier, task.model, last.here, task.tolerance, seed, last.going & last.remeasures
    )
    blank = InverseHessian.blank(last.here.point, found.pairs)
    inverse = select(last.remeasures & found.outdates_pairs(earlier), blank, memory.inverse)
    return memory._replace(preconditioner=found, inverse=inverse)


def _run(task: Task, last: Descent, memory: Memory, negligible: Scalar) -> Course:
    """One round's iterations, under Levenberg's damping.

    While most of the loss is still there, a parameter of little weight could go anywhere unnoticed:
    a scale to 10⁻¹⁹, where its gradient underflows. So a move must earn its share of the gain.
    """
    xp, here, preconditioner = namespace(last.here.point), last.here, memory.preconditioner
    promised = preconditioner.gain_within_reach(task.model.free_gradient(here), here.point)
    usual = min(_DAMPED_SHARE, _DAMPING / len(here.point))
    share = xp.minimum(usual * memory.caution, _CAUTIOUS_SHARE)
    stiffness = share * xp.maximum(memory.last_gain, promised) / reach(here.point) ** 2
    stiffness = xp.where(last.pinned, _PINNED * (stiffness + preconditioner.diagonal()), stiffness)

    damped = preconditioner.shifted(stiffness, task.model.free(here))
    start = Course(
        here=here,
        inverse=memory.inverse.rescaled(damped.solve),
        gain=xp.zeros_like(last.gain),
        last_gain=xp.zeros_like(last.gain),
        values_agree=memory.values_agree,
        iterations=last.round_length * last.going,
    )
    return iterate(task.model, Spring(here.point, stiffness), damped, start, negligible)


def _judge(task: Task, last: Descent, course: Course, resolution: Scalar) -> _Judgement:
    """What the rival makes of a round. If the tilt has failed, also of a shortened one."""
    xp, start, anchor = namespace(last.here.point), last.here.point, task.start.point
    drop = last.here.value - course.here.value
    by_values = course.values_agree & (abs(drop) > 10 * task.model.rounding(last.here))
    by_values &= xp.isfinite(last.seen.value)
    near = Box(anchor - _NEAR * reach(anchor), anchor + _NEAR * reach(anchor))

    def judge(earlier: _Judgement) -> _Judgement:
        end = xp.where(earlier.astray, near.project(course.here.point), course.here.point)
        move, is_second = end - start, earlier.astray.any()
        is_far = task.is_tilted & ~is_second & ~last.pinned & (near.project(end) != end)
        seen, middle, half_way, pulled_back = evaluate(
            (task.rival.only_if(earlier.going), end),
            (task.rival.only_if(~by_values), end - move / 2),
            (task.rival.only_if(is_far.any()), (anchor + end) / 2),
            (task.model.only_if(is_second), end),
        )
        here = select(is_second, pulled_back, course.here)
        by_trapezoid = -(last.here.slope(move) + here.slope(move)) / 2
        by_slopes = xp.where(is_second, by_trapezoid, course.gain)

        by_simpson = -(last.seen.slope(move) + 4 * middle.slope(move) + seen.slope(move)) / 6
        confirmed = xp.where(by_values, last.seen.value - seen.value, by_simpson)
        # The rival shares the loss's rounding, so it would confirm a fall that is only that.
        is_windfall = confirmed > WINDFALL * (abs(last.here.slope(move)) + resolution)
        is_borne_out = abs(confirmed - by_slopes) < xp.maximum(confirmed, by_slopes) / 2
        is_sound = xp.isfinite(confirmed + seen.slope(move)) & (is_borne_out | ~is_windfall)

        # It also shares the tilt's error. That stays small only while the gradient is linear.
        first = task.rival_start.gradient
        bend, change = first + seen.gradient - 2 * half_way.gradient, seen.gradient - first
        astray = is_far & ~(abs(bend) < _LINEAR * abs(change))
        return _Judgement(
            here=here,
            seen=seen,
            gain=xp.where(by_values, last.here.value - here.value, by_slopes),
            confirmed=xp.where(is_sound, confirmed, -xp.inf),
            astray=earlier.astray | astray,
            going=astray.any(),
        )

    blank = _Judgement(last.here, last.seen, drop, drop, xp.zeros(len(start), bool), last.going)
    return loop_for(start)(lambda judgement: judgement.going, judge, blank)
