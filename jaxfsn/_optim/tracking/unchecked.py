"""A step of `tracking_newton`: the filter of `adaptive.py`, trusting its history."""

from jaxfsn._core.backend import all_finite, namespace
from jaxfsn._core.types import Scalar, Vector
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking.belief import Belief
from jaxfsn._optim.tracking.first_batch import minimize_from_afar
from jaxfsn._optim.tracking.history import DenseHistory, History
from jaxfsn._optim.tracking.kinks import Differenced
from jaxfsn._optim.tracking.posterior import Posterior, Round
from jaxfsn._optim.tracking.states import TrackingNewtonState, unless_skipped

Forgetting = Scalar | float | None


def dense_step(
    objective: Objective,
    f: Vector,
    state: TrackingNewtonState,
    rows: Scalar,
    forgetting: Forgetting,
) -> tuple[Vector, TrackingNewtonState]:
    """With no alarms, it needs other ways to recover from a poor start and to see kinks."""
    belief, retention = _forgotten(Belief.held_by(DenseHistory, state), forgetting)
    curvature = Differenced.where_hessian_vanishes(objective, f, belief.history, state.rows)
    prior = belief.with_faded_floor(curvature.trust).discounted(retention * curvature.trust)
    posterior = prior.posterior(objective, curvature, f, rows)
    return _ended(state, prior, posterior, minimize_from_afar(posterior))


def plain_step(
    kind: type[History],
    objective: Objective,
    f: Vector,
    state: TrackingNewtonState,
    rows: Scalar,
    forgetting: Forgetting,
    relinearizes: bool = True,
) -> tuple[Vector, TrackingNewtonState]:
    """The update as written, on the loss's own curvature."""
    belief, retention = _forgotten(Belief.held_by(kind, state), forgetting)
    prior = belief.discounted(retention)
    posterior = prior.posterior(objective, objective.loss, f, rows)
    if not relinearizes:
        posterior = posterior._replace(max_rounds=1)
    return _ended(state, prior, posterior, posterior.minimize(posterior.first_round()))


def _forgotten(belief: Belief, forgetting: Forgetting) -> tuple[Belief, Scalar]:
    """The belief, and the share ρ of it to keep."""
    if forgetting is None:
        return belief, belief.retention(batches=1)
    retention = 1 - namespace(belief.mean).asarray(forgetting, belief.rows.dtype)
    # The count of batches levels off, so the floor must fade by itself.
    return belief.with_faded_floor(retention), retention


def _ended(
    state: TrackingNewtonState, prior: Belief, posterior: Posterior, last: Round
) -> tuple[Vector, TrackingNewtonState]:
    fields = prior.updated(posterior, last).fields()
    new = state._replace(**fields, step_length=last.length, repaired=last.repaired)
    new = new._replace(skipped=~all_finite(posterior.objective.value, new))
    return unless_skipped(last.offset, new, state, posterior.position.rows)
