"""The large form: a fast offset s descends on each batch, and the mean μ takes up a share of it.

    g = f + ∇h(μ + s) − ∇h(μ),      μ ← μ + cs/N,      s ← (1 − c/N) s − Σ ḡ

Here ḡ is a moving average of g, Σ is diagonal, and N counts the batches remembered. In the long
run s is a noisy Newton step from μ, so this is Bach and Moulines's online Newton step
(arXiv:1306.2119). It needs no solve, and believes no Hessian.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxfsn._core.bounds import Box, masked
from jaxfsn._core.types import Count, Flag, Scalar, Vector, Vectors
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking.gain import Gain
from jaxfsn._optim.tracking.state import FilterState, Setting, incremented, initial_fields

_WEIGHT = 1.3  # c. It costs c² / (2c − 1) times the limit, and sheds a poor start sooner than 1
_YOUNGEST = 4  # batches, the least that is remembered
_SETTLING = 500  # batches remembered, from which s is mirrored in every other step
_WIDEST_CHANGE = 2  # of a gradient's entry between μ and μ + s, over its usual size
_LONGEST_STEP = 0.02  # of a parameter's reach, unless its gradient keeps its sign
_SHORTEST_WINDOW = 16  # batches; in a shorter one, even equal slopes could hardly raise an alarm
_ALARM_DEVIATIONS = 3
_KEPT_ON_ALARM = 0.9  # alarms repeat for as long as μ lags
_BLOCKS = 16  # of steps, from which the error bars come; each costs a vector
_BLOCK_SHARE = 0.15  # of μ, that one block replaces: long enough for s to forget the one before


class Slopes(NamedTuple):
    """The check: sums over about the last quarter of the batches that are remembered."""

    total: Scalar
    """Of −f·s, which is noise unless μ lags behind μ + s."""
    variance: Scalar
    """Of that sum, if it is noise."""
    gradients: Vector
    """Of f, where a parameter is free."""
    squared_weights: Scalar
    """In those sums."""

    def including(self, slope: Scalar, f: Vector, batches: Scalar) -> tuple[Self, Flag]:
        """The sums with one more batch, and whether they raise an alarm, as in Pflug's test."""
        kept = 1 - 1 / jnp.maximum(_SHORTEST_WINDOW, batches / 4)
        total, variance = kept * self.total + slope, kept**2 * self.variance + slope**2
        alarm = total > _ALARM_DEVIATIONS * jnp.sqrt(variance)
        return type(self)(
            total=jnp.where(alarm, total / 2, total),
            variance=variance,
            gradients=kept * self.gradients + f,
            squared_weights=kept**2 * self.squared_weights + 1,
        ), alarm


class Blocks(NamedTuple):
    """The sums of s over consecutive blocks of steps, in a ring. Their scatter is μ's error."""

    sums: Vectors
    lengths: Vector
    progress: Scalar
    """Its whole part is the place of the open block."""
    closed: Count
    """How many have ended."""
    mean_variance: Scalar
    """The sum of the squares of the steps' weights in μ."""

    def including(self, offset: Vector, share: Scalar) -> Self:
        """With a step in which μ took that `share` of the `offset`."""
        ahead = self.progress + jnp.minimum(share / _BLOCK_SHARE, 1)
        is_new = jnp.floor(ahead) > jnp.floor(self.progress)
        progress = jnp.where(ahead < _BLOCKS + 1, ahead, ahead - (_BLOCKS + 1))
        place = progress.astype(jnp.int32)

        def added(ring: Array, entry: Array) -> Array:
            before = jnp.where(is_new, 0, lax.dynamic_index_in_dim(ring, place, 0, False))
            return lax.dynamic_update_index_in_dim(ring, before + entry, place, 0)

        return type(self)(
            sums=added(self.sums, offset),
            lengths=added(self.lengths, jnp.ones_like(share)),
            progress=progress,
            closed=incremented(self.closed, is_new),
            mean_variance=(1 - share) ** 2 * self.mean_variance + share**2,
        )

    def deviations(self) -> Vectors:
        """Of the closed blocks, oldest first, each scaled to vary as much as μ does."""
        order = (self.progress.astype(jnp.int32) + 1 + jnp.arange(_BLOCKS)) % (_BLOCKS + 1)
        scales = jnp.sqrt(self.mean_variance / jnp.maximum(self.lengths[order], 1))
        return scales[:, None] * self.sums[order]

    @property
    def are_full(self) -> Flag:
        return self.closed > _BLOCKS

    @property
    def remembered(self) -> Scalar:
        """The effective number of steps in μ."""
        return 1 / jnp.where(self.mean_variance > 0, self.mean_variance, 1)


class LargeState(FilterState):
    offset: Array
    """s."""
    reach: Array
    """The largest size that each parameter has had; no limit if it began at zero."""
    gain: Gain
    """Σ, and the statistics of g behind it."""
    slopes: Slopes
    blocks: Blocks

    @classmethod
    def initial(cls, like: Vector) -> Self:
        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, like.dtype)

        size, places = len(like), _BLOCKS + 1
        return cls(
            **initial_fields(like),
            offset=zeros(size),
            reach=zeros(size),
            gain=Gain.initial(like),
            slopes=Slopes(zeros(), zeros(), zeros(size), zeros()),
            blocks=Blocks(zeros(places, size), zeros(places), zeros(), jnp.int32(0), zeros()),
        )


class _Observation(NamedTuple):
    """What a batch shows at θ and at μ + s."""

    gradient: Vector  # f
    change: Vector  # of the gradient, from the one to the other
    offset: Vector  # s, as far as it is within the trust region
    value: Scalar  # at μ + s
    rows: Scalar


def large_step(
    objective: Objective, f: Vector, state: LargeState, rows: Scalar, setting: Setting
) -> tuple[Vector, LargeState]:
    """Take in a batch of `rows`. Returns the update of θ, and the new state."""
    chain = state.chain.at(objective.point, objective.epsilon, state.count)
    chain, own = chain.watching(objective, f, state.count)

    # The average of points that wander on a lopsided loss is biased. Differences to both sides in
    # turn cancel that, but they slow the early descent.
    side = jnp.where((state.count % 2 == 1) & (state.rows > _SETTLING * rows), -1, 1).astype(
        f.dtype
    )
    move = masked(~chain.held, chain.lead + state.offset)
    value, there = objective.loss.value_and_gradient(objective.point + side * move)
    change = jnp.where(jnp.isfinite(value), side * (there - own) + chain.curvature * move, jnp.nan)
    change, trusted = _trusted(change, f, state.gain)
    batch = _Observation(f, change, trusted * state.offset, value, rows)

    # A batch that is empty or not finite changes nothing. With `where` in place of the branch, XLA
    # would work out the observation again for each vector of the state.
    length = jnp.sum(abs(f))
    is_finite = jnp.isfinite(length**2)
    update, new = lax.cond(
        is_finite & (length > 0) & (rows > 0),
        lambda: _updated(state._replace(chain=chain), batch, objective.box, setting),
        lambda: (jnp.zeros_like(f), state._replace(step_length=jnp.zeros_like(rows))),
    )
    return update, new._replace(skipped=~is_finite)


def _updated(
    state: LargeState, batch: _Observation, box: Box | None, setting: Setting
) -> tuple[Vector, LargeState]:
    f, change, offset, value, rows = batch
    point, moves = state.chain.point, ~state.chain.held
    lead, free = masked(moves, state.chain.lead), moves
    if box:
        free &= box.free(point + lead + offset, state.gain.momentum)

    # Check that μ keeps up with μ + s.
    batches, slope = jnp.maximum(state.rows / rows, _YOUNGEST), -f @ masked(moves, offset)
    slopes, alarm = state.slopes.including(slope, masked(free, f), batches)
    batches = _remembered(batches, slope, alarm, setting)

    # Move both.
    gain, descent = state.gain.including(f, change, offset, free, batches, value)
    # A weight whose input has been tiny so far could go anywhere, unless its start shows its scale.
    reach = jnp.where(state.gain.steps > 0, state.reach, jnp.where(point == 0, jnp.inf, 0))
    reach = jnp.maximum(reach, abs(point))
    longest = _LONGEST_STEP * gain.boost * reach
    descent = jnp.where(abs(descent) > longest, jnp.sign(descent) * longest, descent)
    share = _WEIGHT / (batches + _WEIGHT)
    update = lead + share * offset  # one that is held is still asked, so that a release shows
    lead, next_offset = masked(moves, update), masked(moves, (1 - share) * offset) + descent
    return update, state._replace(
        count=incremented(state.count),
        rows=batches * rows,
        alarms=incremented(state.alarms, alarm),
        mean=point + lead,
        chain=state.chain._replace(lead=lead),
        offset=box.around(point + lead).project(next_offset) if box else next_offset,
        reach=jnp.minimum(reach, jnp.finfo(f.dtype).max),
        gain=gain,
        slopes=slopes,
        blocks=state.blocks.including(masked(moves, offset), share),
        step_length=jnp.ones_like(rows),
    )


def _trusted(change: Vector, f: Vector, gain: Gain) -> tuple[Vector, Vector]:
    """The change within the trust region, and the share of each entry of s that lies there."""
    widest = _WIDEST_CHANGE * jnp.maximum(abs(f), gain.usual_size)
    is_wide, is_finite = abs(change) > widest, jnp.isfinite(change)
    share = jnp.where(is_wide, widest / jnp.where(is_wide, abs(change), 1), is_finite)
    return jnp.where(is_finite, jnp.clip(change, -widest, widest), 0), share


def _remembered(batches: Scalar, slope: Scalar, alarm: Flag, setting: Setting) -> Scalar:
    """N after this batch. By Kesten's rule, it grows only where the batch disputes s."""
    batches += jnp.where(slope < 0, 2, 0)
    if setting.forgetting is None:
        batches = jnp.where(alarm, _KEPT_ON_ALARM * batches, batches)
    else:
        batches /= jnp.maximum(setting.forgetting * batches / _WEIGHT, 1)
    return jnp.maximum(batches, _YOUNGEST)
