"""Minimize the model of one sample in rounds, for as long as a rival sample confirms the gains."""

from jaxfsn._core.backend import loop_for, namespace, select
from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._expectation.curvature import renewed
from jaxfsn._expectation.iterations import Course, Spring, iterate
from jaxfsn._expectation.judgement import judge_round
from jaxfsn._expectation.model import NEAR, reach, stride
from jaxfsn._expectation.records import Descent, Memory, StageTask
from jaxfsn._optim.lbfgs import InverseHessian

_FIRST_ROUND, _LONGEST_ROUND = 8, 32  # iterations
_TILTED_ROUNDS = 8  # after which the anchor is too far behind
_CONFIRMED = 0.3  # of a round's gain, which the rival must see too
_WELL_CONFIRMED = 0.7  # above which the damping relaxes
_FADED = 1 / 250  # of the resolution: a gain for each iteration at which the model is solved
_LASTING = 0.03  # of a plain model's noise; far from the minimum, most of it goes with the loss
_SLIGHT = 0.25  # of the resolution: the most that overfitting may hide in such a round
_LARGE_GAIN = 4  # times the resolution; after it, the curvature may have changed
_TAIL = 50  # iterations, for which slow progress typically goes on at its last rate
_NEGLIGIBLE = 1e-4  # of the resolution: what a step must promise
_DAMPING = 30  # times its share of the gain, which a parameter must earn to cross its reach
_DAMPED_SHARE = 1 / 32  # of the gain, which is the most that it must earn at first
_CAUTIOUS_SHARE = 1 / 4  # and after any number of undone rounds
_MOST_CAUTION = 256
_PINNED = 100  # times its curvature, which holds a parameter that the tilt has led astray
_RUNAWAY = 1e15  # times the reach at the start; its square in gain still fits in float32


def runaway_limit(start: Vector) -> Vector:
    return _RUNAWAY * reach(start)


def descend(task: StageTask, memory: Memory, needed: Flag) -> Descent:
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


def _noise(task: StageTask, descent: Descent) -> Scalar:
    """The gain that the noise of the model's slope explains."""
    preconditioner = descent.memory.preconditioner
    discord = task.discord(preconditioner, descent.here, descent.seen)
    by_survey = task.survey.noise(preconditioner.solve, task.model.box, descent.here)
    return namespace(descent.gain).where(task.is_tilted, by_survey.mean, _LASTING * discord)


def _round(task: StageTask, last: Descent) -> Descent:
    xp, start = namespace(last.here.point), last.here
    # Gains far below the noise are not worth having. Before any gain, the noise is a guess.
    resolution = xp.maximum(task.tolerance, xp.fmin(_noise(task, last), last.gain))
    memory = _refreshed(task, last)
    course = _run(task, last, memory, _NEGLIGIBLE * resolution)
    here, seen, gain, confirmed, astray, _ = judge_round(
        task, last._replace(memory=memory), course, resolution
    )

    faded = _FADED * resolution * (task.price * last.round_length).astype(gain.dtype)
    travels = stride(start.point, seen.point - start.point) > NEAR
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
    end = end._replace(solved=solved, pinned=last.pinned | astray)
    value = task.expected_value(end)
    stopped = xp.asarray(task.callback is not None and task.callback(end.seen.point, value))
    ended = solved | overfitted | ran_away | stopped | memory.is_exhausted
    ended |= task.is_tilted & (last.rounds + 1 >= _TILTED_ROUNDS)
    return end._replace(
        unconfirmed=gain - confirmed,
        unsolved=xp.where(confirmed > 0, _TAIL * course.last_gain, 0),
        rounds=last.rounds + 1,
        round_length=xp.minimum(2 * last.round_length, _LONGEST_ROUND),
        remeasures=travels | (gain > _LARGE_GAIN * resolution),
        ran_away=ran_away,
        stopped=stopped,
        going=~ended,
    )


def _refreshed(task: StageTask, last: Descent) -> Memory:
    """With the preconditioner measured again."""
    memory, earlier = last.memory, last.memory.preconditioner
    seed = task.model.sample.first + memory.iterations
    found = renewed(
        earlier, task.model, last.here, task.tolerance, seed, last.going & last.remeasures
    )
    blank = InverseHessian.blank(last.here.point, found.pairs)
    inverse = select(last.remeasures & found.outdates_pairs(earlier), blank, memory.inverse)
    return memory._replace(preconditioner=found, inverse=inverse)


def _run(task: StageTask, last: Descent, memory: Memory, negligible: Scalar) -> Course:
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
