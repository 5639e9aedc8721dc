"""Whether a filter's state can be believed."""

import dataclasses
import enum

import jax
import jax.numpy as jnp
import numpy as np

from jaxfsn._core.backend import all_finite, is_traced, namespace, to_host
from jaxfsn._core.bounds import masked
from jaxfsn._core.compiling import compile_once
from jaxfsn._core.display import explained
from jaxfsn._core.saving import saveable
from jaxfsn._core.types import Count, Flag, Mask, OptState, Scalar
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.products import congruence
from jaxfsn._optim.tracking.belief import Belief
from jaxfsn._optim.tracking.forms import form_of
from jaxfsn._optim.tracking.history import DenseHistory, History
from jaxfsn._optim.tracking.states import (
    AdaptiveNewtonState,
    TrackingNewtonState,
    filter_in,
    filters_in,
)

_FEWEST_BATCHES = 20  # a check on fewer has no power
_LEAST_MEMORY = 0.05  # of all batches; the error is as many times the limit as has been forgotten
_FEWEST_SOURCES = 5  # batches, effectively, that the curvature must come from
_FEWEST_IN_ANY = 7  # the same for every coordinate, if the loss is not convex
_SCORE_FOR_EACH, _SCORE_BY_CHANCE = 2.5, 12  # a right filter scores 1 for each parameter
_MOST_DISPERSION = 50  # a likelihood has 1, and one step is a noisy guide
_STEADY = 0.5  # of `curvature_change`
_STEADY_MEMORY = 0.1  # of all batches; `tracking_newton` forgets only where curvature changes
_SHORTEST_JUDGED = 100  # steps, for a warning: a shorter run may well be on its way
_CONTRADICTED = 0.25  # of the later steps, whose curvature had to be mended
_FAR_OFF = 1e6  # times the start's size, or 1


class Finding(enum.IntEnum):
    SETTLED = 0
    NOT_FINITE = 1
    TOO_EARLY = 2
    RAN_OFF = 3
    LAGGING = 4
    FORGETFUL = 5
    LOPSIDED = 6
    FLAT = 7
    STRIDING = 8
    UNSTEADY = 9
    NOISY = 10


_MESSAGES = {
    Finding.SETTLED: "Settled: the recent gradients cancel, and the curvature is steady.",
    Finding.NOT_FINITE: (
        "The last batch, or the state, is not finite. Check the data for NaN, and start where the "
        "loss is finite."
    ),
    Finding.TOO_EARLY: f"Too early to tell: that takes {_FEWEST_BATCHES} batches. Go on.",
    Finding.RAN_OFF: (
        "The parameters have run off, and have not settled. Check that the loss has a minimum. If "
        "its samples depend on the parameters, draw them inside value_fn."
    ),
    Finding.LAGGING: (
        "The recent gradients point one way, so the optimum is still ahead, or it moves. Go on, "
        "and shuffle the rows if they are sorted."
    ),
    Finding.FORGETFUL: (
        "The filter has forgotten nearly all of its batches, as the gradients contradicted "
        "them. That is right if the optimum moves. Otherwise go on, or use larger batches."
    ),
    Finding.LOPSIDED: (
        "A few batches hold nearly all of the curvature, so the steps may be far too short. Start "
        "again from these parameters with a new state, and with larger batches if you can."
    ),
    Finding.FLAT: (
        "Some direction has too little curvature to be resolved. Remove redundant parameters, "
        "centre the columns, use float64, or add a penalty."
    ),
    Finding.STRIDING: (
        "The last step was far longer than Λ⁻¹ allows. Either the filter lags, or the loss is no "
        "negative log-likelihood with a known batch_size. adaptive_newton can tell which."
    ),
    Finding.UNSTEADY: (
        "The curvature is not steady, and tracking_newton may have frozen on an earlier one. Use "
        "adaptive_newton, which checks for that."
    ),
    Finding.NOISY: (
        "A parameter's curvature is hardly more than its own noise. Go on, or use larger batches."
    ),
}


@saveable
@dataclasses.dataclass(frozen=True, repr=False)
class Health:
    """The result of `tracked_health`."""

    code: Count
    """0 if the filter has settled, and otherwise the number of the first thing that was wrong."""

    @property
    def settled(self) -> Flag:
        """Whether the parameters and their covariance can be believed."""
        return self.code == Finding.SETTLED.value

    @property
    def message(self) -> str:
        """What was seen and what to do; for many runs, with a count of each finding."""
        if is_traced(self.code):
            return "The health is not known until the computation runs."
        return explained(self.code, lambda code: _MESSAGES[Finding(code)])

    def __repr__(self) -> str:
        return f"Health({self.message!r})"


def tracked_health(state: OptState) -> Health:
    """Whether the filter in an optax state has settled, so that its result can be believed.

    For `adaptive_newton` that means that the recent gradients cancel in every direction, that it
    remembers a fair share of its batches, and that their curvature resolves every parameter. A
    settled filter is near a local minimum, which need not be the lowest.

    `tracking_newton` keeps no record of its gradients. It counts as settled only if its curvature
    is steady and its last step is as short as a negative log-likelihood's should be, so a small lag
    can pass and a loss in other units can fail.

    Examples:
        >>> import jax, jaxfsn
        >>> loss_fn = lambda p, batch: ((p - batch) ** 2).mean()
        >>> batches = jax.random.normal(jax.random.key(0), (300, 8))
        >>> path = jaxfsn.run(jaxfsn.adaptive_newton(), loss_fn, 0.0, batches)
        >>> print(jaxfsn.tracked_health(path.state).settled)
        True

    Args:
        state: an optax state, or the `opt_state` of a Flax NNX optimizer. It may be traced, and
            may hold many runs, as vmap returns them.

    Returns:
        A result whose `settled` is a boolean array, and whose `message` says what was seen and
        what to do about it.

    Raises:
        ValueError: unless the state holds exactly one of the two filters.
    """
    return Health(_code(filter_in(state)))


@compile_once
def _code(state: AdaptiveNewtonState | TrackingNewtonState) -> Count:
    if jnp.ndim(state.count):
        return jax.vmap(_code)(state)
    findings = findings_in(state)
    return jnp.select(list(findings.values()), list(map(np.int32, findings)), np.int32(0))


def findings_in(state: AdaptiveNewtonState | TrackingNewtonState) -> dict[Finding, Flag]:
    """What is wrong with one run, the gravest first."""
    history = form_of(state).history.load(state)
    sources = history.batches().max()
    own = (
        _of_adaptive(state, sources)
        if isinstance(state, AdaptiveNewtonState)
        else _of_tracking(state, history)
    )
    return {
        Finding.NOT_FINITE: state.skipped | ~all_finite(state.mean, state.precision),
        Finding.TOO_EARLY: state.count < _FEWEST_BATCHES,
        **own,
        Finding.LOPSIDED: sources < _FEWEST_SOURCES,
        Finding.FLAT: unresolved(state).any(),
    }


def unresolved(state: AdaptiveNewtonState | TrackingNewtonState) -> Mask:
    """The parameters that the remembered curvature does not identify."""
    form = form_of(state)
    if not form.holds_matrices:  # a sketch does not show it
        return jnp.zeros(len(state.mean), bool)
    history = DenseHistory.load(state)
    if isinstance(state, TrackingNewtonState):
        return history.unresolved(left=1.0)
    return history.unresolved(left=0.0, free=free_in(state))


def free_in(state: AdaptiveNewtonState) -> Mask:
    """The parameters that are not at a bound."""
    assert state.whitener is not None
    return state.whitener.any(0) | (state.count == 0)


def _of_adaptive(state: AdaptiveNewtonState, sources: Scalar) -> dict[Finding, Flag]:
    # A state does not say how many rows a batch has, but the check's window follows the memory.
    batches = jnp.maximum(state.innovations.batches_behind(), sources)
    lagging = state.innovations.point_one_way(batches)
    if form_of(state).holds_matrices:
        lagging |= _lags_in_some_direction(state, batches)
    forgetful = batches < _LEAST_MEMORY * state.count
    forgetful |= (state.alarms > 0) & (sources < _FEWEST_SOURCES)
    return {
        Finding.RAN_OFF: _is_far(state) & (lagging | forgetful | (sources < _FEWEST_SOURCES)),
        Finding.LAGGING: lagging,
        Finding.FORGETFUL: forgetful,
        # In a convex loss, a coordinate with few sources is only a rare level.
        Finding.NOISY: state.nonconvex & (_fewest_sources(state) < _FEWEST_IN_ANY),
    }


def _is_far(state: AdaptiveNewtonState) -> Flag:
    sizes = namespace(state.start).maximum(abs(state.start), 1)
    return (abs(state.mean - state.start) > _FAR_OFF * sizes).any()


def _fewest_sources(state: AdaptiveNewtonState) -> Scalar:
    sources = form_of(state).history.load(state).batches()
    return jnp.where(state.spread > 0, sources, jnp.inf).min()


def _lags_in_some_direction(state: AdaptiveNewtonState, batches: Scalar) -> Flag:
    """The score test. Whitened by V, it also sees a direction in which Λ is far too large."""
    assert state.whitener is not None and state.gradient_noise is not None
    total, size = masked(free_in(state), state.innovations.total), len(state.mean)
    shape = Dense(congruence(state.whitener, state.gradient_noise))
    shape = shape.scaled(state.innovations.noise_of_total(batches) / shape.diagonal().sum())
    statistic = total @ shape.shifted(size / batches * shape.diagonal()).factor().solve(total)
    return statistic > _SCORE_FOR_EACH * size + _SCORE_BY_CHANCE


def _of_tracking(state: TrackingNewtonState, history: History) -> dict[Finding, Flag]:
    step, batches = Belief.held_by(type(history), state).last_step(), history.batches().max()
    # If Λ⁻¹ is the covariance of μ, step N is 1/√N of a standard deviation in each direction.
    dispersion = batches * step @ history.operator.times(step) / len(step)
    return {
        Finding.STRIDING: dispersion > _MOST_DISPERSION,
        Finding.UNSTEADY: (state.curvature_change > _STEADY)
        | state.repaired
        | (batches < _STEADY_MEMORY * state.count),
    }


def doubt_after_run(state: OptState, repaired: Flag) -> str | None:
    """Why a whole run should not be trusted, given each step's flag. A drift is no reason."""
    filters = filters_in(state)
    if len(filters) != 1 or is_traced(state, repaired) or len(repaired) < _SHORTEST_JUDGED:
        return None
    (found,) = filters
    if not isinstance(found, AdaptiveNewtonState):
        return None
    is_contradicted = np.mean(np.asarray(repaired)[len(repaired) // 2 :]) > _CONTRADICTED
    # These need no compiling, which a sound run should not wait for.
    if not (is_contradicted or _is_far(to_host(found))):
        return None
    health = Health(_code(found))
    if health.code == Finding.RAN_OFF:
        return health.message
    if is_contradicted and not health.settled:
        return f"The loss's curvature keeps contradicting that of earlier batches. {health.message}"
    return None
