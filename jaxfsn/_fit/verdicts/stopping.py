"""When a descent comes to rest, and what it then claims.

It claims to have converged when Newton's decrement gᵀH⁻¹g is within the tolerance times the data's
sampling error, and H did not change on the way here. The decrement is then twice the gain left.
"""

import numpy as np

from jaxfsn._core.backend import all_finite, epsilon_of, is_power_of_two, namespace, select
from jaxfsn._fit.records import RUNNING, SUSPICIOUS, Descent, Iterate, Settings, Step, Task, Trial
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.verdicts.precision import precision_at

# Trials that gain nothing. Down a tail each cuts the slope by e, so that a penalty of 10⁻²⁰ shows.
PATIENCE = 32
_LAST_CHANCES = 8  # more, for a full step to be among them
_FIRST_LOOK = 32  # steps
_FLAT = 1e-8
# Shares of the last decrement.
_CONTRACTING = 0.7  # Newton's method leaves under 0.45 at even the flattest minimum
_QUADRATIC = 1e-4  # it leaves this little only where its next step will all but end the matter


def updated(
    task: Task, last: Descent, here: Iterate, trial: Trial, step: Step, settings: Settings
) -> Descent:
    """The descent after this trial."""
    xp, precision = namespace(here.point), precision_at(task, here, step)
    decrement, before = step.decrement, last.step.decrement
    is_contracting = (decrement < _CONTRACTING * before) & last.step.is_full & ~trial.is_start

    matters = last.here.sums.value - here.sums.value > xp.maximum(
        precision.slack, precision.rounding
    )
    # Beside a pole, as of p log p, the gains are minute but each is far more than the last.
    is_picking_up = last.step.is_full & ~step.curvature_holds & (decrement > 2 * before)
    is_useful = trial.is_start | (trial.is_accepted & (matters | is_picking_up))
    idle_trials = select(is_useful, np.int32(0), last.idle_trials + settings.stepper.idleness(step))
    steps = last.steps + trial.is_accepted

    meets_goal = decrement <= precision.goal
    if not task.problem.has_rows and settings.stepper.converges_quadratically:
        # The noise is then guessed from the loss's size, which may be mostly a constant.
        meets_goal &= decrement <= _QUADRATIC * before
    # A singular H holds or not by chance, and is examined in any case.
    is_sound = (step.curvature_holds | step.factor.repaired) & ~trial.is_start
    is_done = (is_sound & (meets_goal | ~is_contracting)) | (idle_trials >= PATIENCE)
    is_at_rest = step.is_full & (decrement <= precision.slack) & is_done

    claims = {  # the first that holds
        Status.UNBOUNDED: (here.sums.value == -np.inf) & ~trial.is_start,
        Status.NON_FINITE: ~all_finite(here.sums.value + step.vector),
        Status.CONVERGED: is_at_rest & ~step.factor.indefinite,
        Status.STALLED: is_at_rest | (idle_trials >= PATIENCE + _LAST_CHANCES),
        Status.OUT_OF_BUDGET: steps > settings.max_steps,
    }
    flat = max(_FLAT, 100 * epsilon_of(here.point))
    magnitude = here.sums.magnitude
    is_creeping = (magnitude < flat * last.here.sums.magnitude) & (not settings.stepper.is_dense)
    if task.problem.knows_resistance:
        is_creeping |= (decrement <= flat * magnitude) & (flat * magnitude < before)
    is_long = (steps >= _FIRST_LOOK) & is_power_of_two(steps)
    is_suspicious = (is_long | (is_creeping & ~step.curvature_holds)) & trial.is_accepted
    claim = select(is_suspicious & ~trial.is_start, np.int32(SUSPICIOUS), xp.int32(RUNNING))
    for status, holds in reversed(claims.items()):
        claim = select(holds, code_of(status), claim)
    return Descent(
        here=here,
        step=step,
        precision=precision,
        is_start=xp.bool_(False),
        claim=claim,
        is_contracting=is_contracting,
        was_indefinite=last.was_indefinite | step.factor.indefinite,
        steps=steps,
        idle_trials=idle_trials,
        passes=last.passes + 1 + step.passes,
    )
