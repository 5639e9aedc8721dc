"""When a descent comes to rest, and what it then claims.

It claims to have converged when Newton's decrement gᵀH⁻¹g is within the tolerance times the data's
sampling error, and H did not change on the way here. The decrement is then twice the gain left.
"""

import numpy as np

from jaxfsn._core.backend import all_finite, epsilon_of, is_power_of_two, namespace, select
from jaxfsn._core.types import Count, Flag
from jaxfsn._fit.records import RUNNING, SUSPICIOUS, Descent, Settings, Stepper, Task, Trial
from jaxfsn._fit.result import Status, code_of

# Trials that gain nothing. Down a tail each cuts the slope by e, so that a penalty of 10⁻²⁰ shows.
_PATIENCE = 32
_LAST_CHANCES = 8  # more of them, for a full step to be among them
_FIRST_LOOK = 32  # steps; later looks come as their number doubles
_FLAT = 1e-8  # of the loss: a decrement that leaves next to nothing
# Ratios of a decrement to the one before.
_CONTRACTING = 0.7  # Newton's method leaves under 0.45 at even the flattest minimum
_QUADRATIC = 1e-4  # it leaves this little only where its next step will all but end the matter
_PICKING_UP = 8  # beside a pole, as of p log p, the gains are minute but grow faster than this


def idle_trials(stepper: Stepper, last: Descent, new: Descent, trial: Trial) -> Count:
    """How many trials in a row have gained nothing that matters."""
    xp, gain = namespace(new.here.point), last.lowest - new.lowest
    # Damped steps can creep along a kink for ever, so they must gain more.
    creeping = xp.minimum(new.precision.small, _FLAT * new.here.sums.magnitude) * ~last.step.is_full
    least = xp.maximum(new.precision.slack, new.precision.rounding)
    matters = gain > xp.maximum(least, creeping * stepper.is_dense)
    is_picking_up = last.step.is_full & ~new.step.curvature_holds
    is_picking_up &= new.step.decrement > _PICKING_UP * last.step.decrement
    is_useful = trial.is_start | (trial.is_accepted & (matters | is_picking_up))
    return select(is_useful, np.int32(0), last.idle_trials + stepper.idleness(new.step))


def claim(task: Task, settings: Settings, last: Descent, new: Descent, trial: Trial) -> Count:
    """RUNNING, SUSPICIOUS or the code of a status, after the trial from `last` to `new`."""
    is_at_rest, value = _is_at_rest(task, settings.stepper, last, new), new.here.sums.value
    is_suspicious = _is_suspicious(task, settings.stepper, last, new) & trial.is_accepted
    claims = {  # the first that holds
        code_of(Status.UNBOUNDED): (value == -np.inf) & ~trial.is_start,
        code_of(Status.NON_FINITE): ~all_finite(value, new.step.vector, new.step.diagonal),
        code_of(Status.CONVERGED): is_at_rest & ~new.step.factor.indefinite,
        code_of(Status.STALLED): is_at_rest | (new.idle_trials >= _PATIENCE + _LAST_CHANCES),
        code_of(Status.OUT_OF_BUDGET): new.steps > settings.max_steps,
        np.int32(SUSPICIOUS): is_suspicious & ~trial.is_start,
    }
    code = namespace(value).int32(RUNNING)
    for candidate, holds in reversed(claims.items()):
        code = select(holds, candidate, code)
    return code


def _is_at_rest(task: Task, stepper: Stepper, last: Descent, new: Descent) -> Flag:
    """The one route to CONVERGED: little is left to gain, and going on is needless or useless."""
    step, before = new.step, last.step.decrement
    meets_goal = step.decrement <= new.precision.goal
    if stepper.converges_quadratically and not task.problem.has_rows:
        # The noise is then guessed from the loss's size, which may be mostly a constant.
        meets_goal &= step.decrement <= _QUADRATIC * before
    # Where residuals are large Gauss-Newton converges linearly, at any rate below 1.
    is_linear = stepper.is_dense and not stepper.converges_quadratically
    has_stagnated = step.decrement >= (1.0 if is_linear else _CONTRACTING) * before
    is_sound = step.is_sound & ~last.is_start
    is_done = (is_sound & (meets_goal | has_stagnated)) | (new.idle_trials >= _PATIENCE)
    # Far enough down an endless slope, the rounding of the parameters would excuse anything.
    is_plunging = (new.here.sums.value < 0) & (step.decrement > new.here.sums.magnitude)
    return ~is_plunging & step.is_full & (step.decrement <= new.precision.slack) & is_done


def _is_suspicious(task: Task, stepper: Stepper, last: Descent, new: Descent) -> Flag:
    """Whether the descent may be running off, or creeping towards a flat zero."""
    magnitude, flat = new.here.sums.magnitude, max(_FLAT, 100 * epsilon_of(new.here.point))
    is_long = (new.steps >= _FIRST_LOOK) & is_power_of_two(new.steps)
    if not stepper.is_dense:  # one of its steps can go a long way
        has_collapsed = magnitude < flat * last.here.sums.magnitude
        return is_long | (has_collapsed & ~new.step.curvature_holds)
    if task.problem.knows_resistance:  # and so can tell separation as soon as it shows
        is_flat, was_flat = (at.step.decrement <= flat * magnitude for at in (new, last))
        return is_long | (is_flat & ~was_flat & ~new.step.curvature_holds)
    return is_long
