"""Backtracking: Algorithm 1, and the safeguards that reuse its loop."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxfsn._core import checks
from jaxfsn._core.backend import all_finite, constant, in_any_trial, loop_for, select
from jaxfsn._core.types import Count, Flag, Scalar, Vector
from jaxfsn._linalg.products import inner
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.transformation import transformation

T = TypeVar("T")

# How far a search goes on shrinking for a finite or a lower loss: by 2⁻⁶⁰ when halving.
_RESCUE_TRIALS = 60
_SHORTEST = 1 / 16  # the last length that Algorithm 1 tries, and takes whatever it costs
_LEAST_SHARE = 1 / 4  # of what the slope promises; Newton's step gains a half on a quadratic
_SUFFICIENT_DECREASE = 1e-4  # the usual constant, which a full Newton step passes


def backtrack(
    attempt: Callable[[Scalar, Count], tuple[Flag, T]],
    start: T,
    like: Vector,
    needed: Flag,
    max_trials: ArrayLike = _RESCUE_TRIALS,
    shrink: ArrayLike = 0.5,
) -> tuple[Scalar, T]:
    """Try λ = 1, shrink, shrink², … until `attempt(λ, k)` returns (True, result).

    Returns:
        λ, in `like`'s dtype, and its result. If no trial is accepted or needed, 0 and `start`.
    """
    dtype, loop = like.dtype, loop_for(like)

    # The carry is kept small, with λ = −1 for "none yet": XLA runs a short body on one thread.
    def searching(carry: Any) -> Array:
        trial, (length, _) = carry
        return (length < 0) & (trial < max_trials)

    def body(carry: Any) -> Any:
        trial, found = carry
        length = (shrink ** (one * trial)).astype(dtype)
        accepted, result = attempt(length, trial)
        return trial + 1, select(accepted & searching(carry), (length, result), found)

    zero, one = map(np.dtype(dtype).type, (0, 1))
    first = np.int32(0), (select(needed, -one, zero), start)
    _, (length, result) = loop(lambda carry: in_any_trial(searching(carry)), body, first)
    return constant(select(length > 0, length, zero)), result  # λ is piecewise constant


def descends(
    change: Scalar, length: Scalar | float, slope: Scalar, end_slope: Scalar, noise: Scalar
) -> Flag:
    """Armijo's test, or, where rounding hides the change in the loss, its form in slopes.

    On a quadratic the two agree: Hager and Zhang's approximate Wolfe condition.
    """
    by_value = change <= _SUFFICIENT_DECREASE * length * slope
    by_slope = (change <= noise) & (end_slope <= -0.8 * slope)
    return all_finite(change, end_slope) & (by_value | by_slope)


def _rounding(objective: Objective) -> Scalar:
    """A change in the loss that is too small to mean anything."""
    return 8 * objective.epsilon * jnp.abs(objective.value)


def restrain(
    objective: Objective, direction: Vector, allowance: ArrayLike, needed: Flag, gain: ArrayLike = 0
) -> Scalar:
    """The factor λ for which h(θ − λ·direction) − h(θ) is at most λ²·`allowance` − λ·`gain`."""
    rounding = _rounding(objective)

    def attempt(length: Array, _: Array) -> tuple[Array, None]:
        change = objective.loss.value(objective.point - length * direction) - objective.value
        most = length**2 * allowance - length * gain + rounding
        return jnp.isfinite(change) & (change <= most), None

    return jnp.where(needed, backtrack(attempt, None, direction, needed)[0], 1)


def least_gain(direction: Vector, f: Vector) -> Scalar:
    """What a guarded step must gain.

    Merely not to rise would allow a step of any length where the loss levels off.
    """
    return _LEAST_SHARE * jnp.maximum(inner(direction, f), 0)


def runs_away(objective: Objective, direction: Vector, slope: Scalar | float = 0) -> Flag:
    """Whether even Algorithm 1's shortest step against the direction is far too long.

    It gains too little, and would do so even if the loss had the `slope` along the direction
    which the filter believes in. So momentum that goes uphill on one batch is not enough.
    """
    objective, step, slope = constant((objective, _SHORTEST * direction, _SHORTEST * slope))
    f = objective.gradient()
    change = objective.loss.value(objective.point - step) - objective.value
    as_believed = change + inner(step, f) - slope
    shortfall = jnp.minimum(change + least_gain(step, f), as_believed + _LEAST_SHARE * slope)
    return ~(shortfall <= _rounding(objective))


class ArmijoState(NamedTuple):
    """State of `scale_by_armijo`."""

    step_length: Array
    """λ of the last step; 0 if no trial had a finite loss."""


def scale_by_armijo(
    slope_fraction: float = 0.95, shrink: float = 0.5, max_trials: int = 5
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 1: scale a search direction v by the first λ in 1, ½, ¼, … with

        h(θ + λv) − h(θ) ≤ slope_fraction · λ · ⟨v, ∇h(θ)⟩.

    As in the paper, the last trial is taken even if it fails. But a trial whose loss is not
    finite is never taken: the search goes on shrinking, and gives λ = 0 in the end.

    Like optax's line searches, this goes last in a chain, after the sign has been flipped.

    Args:
        slope_fraction: the share of the linear decrease that a step must achieve.
        shrink: the ratio of each trial length to the one before.
        max_trials: how many lengths to try.

    Returns:
        An optax transformation whose `update` takes `value_fn`.

    Raises:
        ValueError: if a setting is out of range.
    """
    checks.check_range("slope_fraction", slope_fraction, lambda c: 0 < c < 1, "between 0 and 1")
    checks.check_range("shrink", shrink, lambda s: 0 < s < 1, "between 0 and 1")
    checks.check_range("max_trials", max_trials, lambda k: k >= 1, "at least 1")

    settings = slope_fraction, shrink, max_trials
    return transformation(
        lambda _, dtype: ArmijoState(jnp.zeros((), dtype)), _search, lambda *_: settings
    )


def _search(
    objective: Objective,
    direction: Vector,
    _: ArmijoState,
    slope_fraction: Scalar,
    shrink: Scalar,
    max_trials: Count,
) -> tuple[Vector, ArmijoState]:
    slope = inner(direction, objective.gradient())

    def attempt(length: Scalar, trial: Count) -> tuple[Flag, None]:
        change = objective.loss.value(objective.point + length * direction) - objective.value
        enough = change <= slope_fraction * length * slope
        return jnp.isfinite(change) & (enough | (trial >= max_trials - 1)), None

    usable, trials = all_finite(objective.value, direction), max_trials + _RESCUE_TRIALS
    length = backtrack(attempt, None, direction, usable, trials, shrink)[0]
    return jnp.where(length > 0, length * direction, 0), ArmijoState(length)
