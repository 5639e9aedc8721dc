"""The large form: a fast offset s descends on the batches, and the mean μ takes up a share of it.

    g = f + ∇h(μ + s) − ∇h(μ),      μ ← μ + cs/N,      s ← (1 − c/N) s − Σ ḡ

Here f is the mean gradient since the last step, h is the last batch's loss, ḡ is a moving average
of g, Σ is diagonal, and N counts the steps remembered. In the long run s is a noisy Newton step
from μ, so this is Bach and Moulines's online Newton step (arXiv:1306.2119). It needs no solve, and
believes no Hessian.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxfsn._core.backend import loop_for, when
from jaxfsn._core.bounds import Box, masked
from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking.blocks import Blocks
from jaxfsn._optim.tracking.chain import Chain
from jaxfsn._optim.tracking.gain import Gain
from jaxfsn._optim.tracking.pace import Pace
from jaxfsn._optim.tracking.slopes import Slopes
from jaxfsn._optim.tracking.state import FilterState, Setting, incremented, initial_fields

_WEIGHT = 1.3  # c. It costs c² / (2c − 1) times the limit, and sheds a poor start sooner than 1
_YOUNGEST = 2  # steps, the least that is remembered
_SETTLING = 200  # batches remembered, from which s is mirrored in every other step
_WIDEST_CHANGE = 2  # of a gradient's entry between μ and μ + s, over its usual size
_MISJUDGED = 1000  # times its usual size: such a gradient shows that Σ was far too large there
_LONGEST_STEP = 0.02  # of a parameter's reach, unless its gradient keeps its sign
_KEPT_ON_ALARM = 0.9  # alarms repeat for as long as μ lags


class LargeState(FilterState):
    offset: Array
    """s."""
    reach: Array
    """The largest size that each parameter has had; no limit if it began at zero."""
    gain: Gain
    """Σ, and the statistics of g behind it."""
    pace: Pace
    slopes: Slopes
    blocks: Blocks

    @classmethod
    def initial(cls, like: Vector) -> Self:
        return cls(
            **initial_fields(like),
            offset=jnp.zeros_like(like),
            reach=jnp.zeros_like(like),
            gain=Gain.initial(like),
            pace=Pace.initial(like),
            slopes=Slopes.none(like),
            blocks=Blocks.none(like),
        )


class _Observation(NamedTuple):
    """What the last batch shows at θ and at μ + s."""

    chain: Chain
    change: Vector  # of the gradient, from the one to the other
    offset: Vector  # s, as far as it is within the trust region
    value: Scalar  # at μ + s


def large_step(
    objective: Objective, f: Vector, state: LargeState, rows: Scalar, setting: Setting
) -> tuple[Vector, LargeState]:
    """Take in a batch of `rows`. Returns the update of θ, and the new state."""
    length = jnp.sum(abs(f))
    is_finite = jnp.isfinite(length**2)
    used = is_finite & (length > 0) & (rows > 0)
    state = state._replace(
        count=incremented(state.count, used),
        pace=state.pace.including(f, rows, used),
        step_length=used.astype(f.dtype),
        skipped=~is_finite,
    )

    def is_due(carry: tuple[Vector, LargeState]) -> Flag:
        return used & carry[1].pace.is_due(state.count)

    def step(carry: tuple[Vector, LargeState]) -> tuple[Vector, LargeState]:
        return _updated(carry[1], _observed(objective, f, carry[1]), objective.box, setting)

    # The loop runs once or not at all. With `cond` in its place, XLA would copy the whole state.
    still_owed = masked(used, state.chain.lead - (objective.point - state.chain.point))
    return loop_for(f)(is_due, step, (still_owed, state))


def _observed(objective: Objective, f: Vector, state: LargeState) -> _Observation:
    number, pace = state.gain.steps, state.pace
    chain = state.chain.at(objective.point, objective.epsilon, number)
    chain, own = chain.watching(objective, f, number)

    # The average of points that wander on a lopsided loss is biased. Differences to both sides in
    # turn cancel that, but they slow the early descent.
    is_mirrored = (number % 2 == 1) & (state.rows * pace.batches > _SETTLING * pace.rows)
    side = jnp.where(is_mirrored, -1, 1).astype(f.dtype)
    move = masked(~chain.held, chain.lead + state.offset)
    # Without a branch, XLA would move the loss's random draws out of the loop, to every batch.
    value, there = when(
        pace.batches > 0,
        lambda _: objective.loss.value_and_gradient(objective.point + side * move),
        (jnp.zeros_like(own[0]), own),
    )
    change = side * (there - own) + chain.curvature * move

    # The trust region: no entry of the gradient may change by much more than one batch's size.
    usual = jnp.sqrt(pace.stride) * state.gain.usual_size
    widest = _WIDEST_CHANGE * jnp.maximum(abs(f), usual)
    is_kept = jnp.isfinite(change) & jnp.isfinite(value) & (abs(f) <= _MISJUDGED * usual)
    is_wide = abs(change) > widest
    trusted = jnp.where(is_wide, widest / jnp.where(is_wide, abs(change), 1), 1)
    change = masked(is_kept, jnp.clip(change, -widest, widest))
    return _Observation(chain, change, masked(is_kept, trusted * state.offset), value)


def _updated(
    state: LargeState, batch: _Observation, box: Box | None, setting: Setting
) -> tuple[Vector, LargeState]:
    (chain, change, offset, value), pace = batch, state.pace
    f, moves = pace.total / pace.step_rows, ~chain.held
    lead, free = masked(moves, chain.lead), moves
    if box:
        free &= box.free(chain.point + lead + offset, state.gain.momentum)

    # Check that μ keeps up with μ + s.
    steps = jnp.maximum(state.rows / pace.step_rows, _YOUNGEST)
    size = jnp.sum(free & (state.gain.visits > 0), dtype=f.dtype)
    slope = -f @ masked(moves, offset) - state.slopes.excused(size, state.gain.curvature, steps)
    slopes, alarm = state.slopes.including(slope, masked(free, f), steps)
    steps = _remembered(steps, slope, alarm, setting)

    # Move both.
    gain, descent = state.gain.including(f, change, offset, free, steps, value, pace.noise_share)
    # A weight whose input has been tiny so far could go anywhere, unless its start shows its scale.
    reach = jnp.where(state.gain.steps > 0, state.reach, jnp.where(chain.point == 0, jnp.inf, 0))
    reach = jnp.maximum(reach, abs(chain.point))
    longest = _LONGEST_STEP * gain.boost * reach
    descent = jnp.where(abs(descent) > longest, jnp.sign(descent) * longest, descent)
    share = _WEIGHT / (steps + _WEIGHT)
    update = lead + share * offset  # one that is held is still asked, so that a release shows
    lead, next_offset = masked(moves, update), masked(moves, (1 - share) * offset) + descent

    # Set the pace by whether s still creeps.
    blocks = state.blocks.including(masked(moves, offset), share, pace.stride)
    noise_share = when(
        blocks.closed > state.blocks.closed,
        lambda _: pace.steered(blocks.last_cosine(jnp.sqrt(gain.spread)), steps),
        pace.noise_share,
    )
    return update, state._replace(
        rows=steps * pace.step_rows,
        alarms=incremented(state.alarms, alarm),
        mean=chain.point + lead,
        chain=chain._replace(lead=lead),
        offset=box.around(chain.point + lead).project(next_offset) if box else next_offset,
        reach=jnp.minimum(reach, jnp.finfo(f.dtype).max),
        gain=gain,
        pace=pace.after_step(noise_share, steps, may_stride=not setting.pools),
        slopes=slopes,
        blocks=blocks,
    )


def _remembered(steps: Scalar, slope: Scalar, alarm: Flag, setting: Setting) -> Scalar:
    """N after this step. By Kesten's rule, it grows only where the batches dispute s."""
    steps += jnp.where(slope < 0, 2, 0)
    if setting.forgetting is None:
        steps = jnp.where(alarm, _KEPT_ON_ALARM * steps, steps)
    else:
        steps /= jnp.maximum(setting.forgetting * steps / _WEIGHT, 1)
    return jnp.maximum(steps, _YOUNGEST)
