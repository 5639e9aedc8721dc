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
from jaxfsn._core.types import Count, Flag, Mask, OptState, Scalar, Vector
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.products import congruence
from jaxfsn._optim.tracking.check import LEAST_SHARE
from jaxfsn._optim.tracking.dense_state import DenseState
from jaxfsn._optim.tracking.large import LargeState
from jaxfsn._optim.tracking.state import FilterState, filter_in, filters_in

_FEWEST_BATCHES = 20  # a check on fewer has no power
_LEAST_MEMORY = 0.05  # of all batches; the error is as many times the limit as has been forgotten
_FEWEST_SOURCES = 5  # batches, effectively, that the curvature must come from
_FEWEST_IN_ANY = 7  # the same for every coordinate, if the loss is not convex
_SCORE_FOR_EACH = 2.5  # parameter, at most; a right filter scores 1
_SCORE_BY_CHANCE = 12  # more than that, which few parameters can reach
_FARTHEST_LEAD = 4  # the squared distance from θ to μ, over that of μ's own error
_MOST_PERSISTENCE = 0.3  # the mean correlation of one block's move with the next
_LEAST_MEAN_SIGN = -0.4  # of the Hessians' traces; if they are only noise, it is 0 ± 0.13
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
    NOISY = 10  # 8 and 9 are taken; see `_saved`
    DISPLACED = 11
    UNMIXED = 12
    CONCAVE = 13


MESSAGES: dict[int, str] = {
    Finding.SETTLED: "Settled: the recent gradients cancel, and the curvature is steady.",
    Finding.NOT_FINITE: (
        "The last batch, or the state, is not finite. Check the data for NaN, and start where the "
        "loss is finite."
    ),
    Finding.TOO_EARLY: (
        f"Too early to tell: that takes {_FEWEST_BATCHES} batches, or some hundreds in the large "
        "form. Go on."
    ),
    Finding.RAN_OFF: (
        "The parameters have run off, and have not settled. Check that the loss has a minimum."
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
    Finding.DISPLACED: (
        "A later link of the chain keeps the parameters away from the minimizer. If it is a small "
        "rate, go on. If it projects onto a ball, a simplex or another set that couples the "
        "parameters, they are not at the constrained minimum: reparametrize instead."
    ),
    Finding.UNMIXED: (
        "The parameters still creep along a direction of low curvature. Go on, or centre the "
        "columns, or use hessian_free=False."
    ),
    Finding.CONCAVE: (
        "Most batches curve downwards, so nothing shows that this is a minimum. Go on, or start "
        "elsewhere. If the loss is a policy's surrogate, subtract the mean reward."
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
        return explained(self.code, MESSAGES.__getitem__)

    def __repr__(self) -> str:
        return f"Health({self.message!r})"


def tracked_health(state: OptState) -> Health:
    """Whether the filter in an optax state has settled, so that its result can be believed.

    That means that the recent gradients cancel, that it remembers a fair share of its batches, and
    that the parameters have followed it. In the dense form their curvature must also resolve every
    parameter, and in the large form none may still be creeping. A settled filter is near a local
    minimum, which need not be the lowest.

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
def _code(state: FilterState) -> Count:
    if jnp.ndim(state.count):
        return jax.vmap(_code)(state)
    findings = findings_in(state)
    return jnp.select(list(findings.values()), list(map(np.int32, findings)), np.int32(0))


def findings_in(state: FilterState) -> dict[Finding, Flag]:
    """What is wrong with one run, the gravest first."""
    not_finite = {Finding.NOT_FINITE: state.skipped | ~all_finite(state.mean)}
    if isinstance(state, DenseState):
        return not_finite | _of_dense(state)
    assert isinstance(state, LargeState)
    return not_finite | _of_large(state)


def _is_forgetful(state: FilterState, batches: Scalar) -> Flag:
    """A memory that the user has chosen raises no alarms, and is no fault."""
    return (state.alarms > 0) & (batches < _LEAST_MEMORY * state.count)


def _of_dense(state: DenseState) -> dict[Finding, Flag]:
    check, sources = state.innovations, state.history.batches()
    lopsided = sources.max() < _FEWEST_SOURCES
    lagging = check.point_one_way(jnp.array(False)) | _lags_in_some_direction(state)
    forgetful = _is_forgetful(state, check.batches) | ((state.alarms > 0) & lopsided)
    lead = state.chain.lead
    lead_square = lead @ state.precision @ lead / state.measured_rows
    return {
        Finding.TOO_EARLY: check.steps < _FEWEST_BATCHES,
        Finding.RAN_OFF: _is_far(state) & (lagging | forgetful | lopsided),
        Finding.LAGGING: lagging,
        Finding.FORGETFUL: forgetful,
        # In a convex loss, a coordinate with few sources is only a rare level.
        Finding.NOISY: (state.nonconvex & ((state.spread > 0) & (sources < _FEWEST_IN_ANY)).any())
        | (state.is_doubted & ~state.is_clearly_curved),
        Finding.CONCAVE: state.mean_sign < _LEAST_MEAN_SIGN,
        Finding.LOPSIDED: lopsided,
        Finding.DISPLACED: (lead_square * check.batches > _FARTHEST_LEAD * check.mean_square)
        & _is_beyond_rounding(state),
        Finding.FLAT: unresolved(state).any(),
    }


def _is_beyond_rounding(state: FilterState) -> Flag:
    lead = state.chain.lead
    return (abs(lead) > jnp.finfo(lead.dtype).eps * abs(state.mean)).any()


def unresolved(state: DenseState) -> Mask:
    """The coordinates whose variance would be set by the damping, and not by Λ."""
    precision, damping = Dense(state.precision), state.history.damping(0.0)
    factor = precision.restricted(state.free).shifted(damping).factor()
    inverse = Dense(factor.inverse())
    damped = inverse.array**2 @ (damping + factor.shift)
    return state.free & (damped > inverse.diagonal() / 4) & (precision.diagonal() != 0)


def _is_far(state: DenseState) -> Flag:
    sizes = namespace(state.start).maximum(abs(state.start), 1)
    return (abs(state.mean - state.start) > _FAR_OFF * sizes).any()


def _lags_in_some_direction(state: DenseState) -> Flag:
    """The score test. Whitened by V, it also sees a direction in which Λ is far too large.

    It takes the noise from the window alone. Gradients that have faded away, as on sorted labels,
    still point one way.
    """
    check, size = state.innovations, len(state.mean)
    total = masked(state.free, check.total)
    shape = Dense(congruence(state.whitener, state.gradient_noise))
    shape = shape.scaled(check.variance.sum() / shape.diagonal().sum())
    shift = size / check.batches * shape.diagonal() + LEAST_SHARE * check.variance.sum()
    statistic = total @ shape.shifted(shift).factor().solve(total)
    return statistic > _SCORE_FOR_EACH * size + _SCORE_BY_CHANCE


def _of_large(state: LargeState) -> dict[Finding, Flag]:
    slopes, deviations = state.slopes, state.blocks.deviations()
    moves = deviations.any(0)
    size = jnp.maximum(moves.sum(), 1)

    def total(terms: Vector) -> Scalar:
        return jnp.where(moves, terms, 0).sum()

    score = total(slopes.gradients**2 / state.gain.mean_square) / slopes.squared_weights
    lead_square = total(state.chain.lead**2 / jnp.mean(deviations**2, 0))
    by_chance = 1 / jnp.sqrt(len(deviations) * size)
    return {
        Finding.TOO_EARLY: ~state.blocks.are_full | (state.gain.steps < _FEWEST_BATCHES),
        Finding.LAGGING: score > _SCORE_FOR_EACH * size + _SCORE_BY_CHANCE,
        Finding.FORGETFUL: _is_forgetful(state, state.blocks.remembered),
        Finding.DISPLACED: (lead_square > _FARTHEST_LEAD * size) & _is_beyond_rounding(state),
        Finding.UNMIXED: total(persistence(state)) / size > _MOST_PERSISTENCE + by_chance,
    }


def persistence(state: LargeState) -> Vector:
    """For each parameter, the correlation of its move in one block with that in the next."""
    deviations = state.blocks.deviations()
    return jnp.sum(deviations[1:] * deviations[:-1], 0) / jnp.sum(deviations**2, 0)


def doubt_after_run(state: OptState, repaired: Flag) -> str | None:
    """Why a whole run should not be trusted, given each step's flag. A drift is no reason."""
    filters = filters_in(state)
    if len(filters) != 1 or is_traced(state, repaired) or len(repaired) < _SHORTEST_JUDGED:
        return None
    (found,) = filters
    if not isinstance(found, DenseState):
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
