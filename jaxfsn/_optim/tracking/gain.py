"""Σ of the large form: a diagonal that turns gradients into steps, in any units.

Each entry is T / E[g²]. For a likelihood that is proportional to the inverse of the Hessian's
diagonal. The temperature T is about the loss that each coordinate's wandering costs. It is steered
by how the gradient changes between μ and μ + s.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp

from jaxfsn._core.bounds import masked
from jaxfsn._core.types import Count, Mask, Scalar, Vector
from jaxfsn._optim.tracking.state import incremented

# These were chosen on `STANDARD` and `TUNING` of `benchmarks/large_losses.py`.
_FIRST_TEMPERATURE = 1e-7  # of the first loss; too low costs a few steps, too high may never end
_MOMENTUM_WINDOW = 20  # steps, or half of those remembered; it lets Σ pass the stiffest direction
_MOMENT_WINDOW = 1 / 4  # of all steps, or all those remembered, as a rare level needs a long one
_ENERGY_WINDOW = 5  # steps; T must be steered before an instability has grown
_STIFFNESS = 1 / 8  # of the momentum's window: the most that Σ times the curvature may be
_UNMEASURED = 1e-4  # of f's square: so small a change may be rounding, and limits nothing
_FAR_TOO_COLD = 30  # the room for growth, up to which T changes by a factor of 2 at most
_FAST_WARMING = 4  # the factor beyond it
_FULL_STEERING = 10  # steps, after which those factors shrink as 1/t
_LEAST_STEERING = 0.02  # of their logarithm
_FIRST_VISITS = 2  # that a coordinate waits, as its first gradients may be tiny by chance
_VISITS_TO_HALF = 5  # about so many more bring it to half its gain
_VISIT = 0.01  # of its mean square: a smaller gradient, as of a penalty, is no visit
_RECORD = 10  # times its usual size: after such a gradient, the earlier ones were no visits either
_BOOST_RISE = 0.7  # for a visit, if the gradient always has one sign
_BOOST_LEAK = 0.05  # for any visit
_LATE_LEAK = 0.03  # more, for each e-fold of the boost, as one left from the start holds T down
_LATE = 100  # steps remembered, at which that applies in full
_TURNING = 6  # over the visits so far: the weight of a new one in `direction`
_LEAST_TURNING, _MOST_TURNING = 0.05, 0.3
_MOST_BOOST = 1e8


class Gain(NamedTuple):
    """Moving averages are of g, the gradient at μ + s, and of y, its change from μ."""

    steps: Count
    temperature: Scalar
    momentum: Vector
    mean_size: Vector
    """Of |g|."""
    mean_square: Vector
    visits: Vector
    """The steps in which each coordinate had a gradient."""
    direction: Vector
    """In [−1, 1]: the mean sign of g over a coordinate's last visits."""
    boost: Vector
    """A factor that grows while a coordinate's gradient keeps its sign, as in delta-bar-delta."""
    energies: Vector
    """|s·y|, y·Σy and f·Σf."""

    @classmethod
    def initial(cls, like: Vector) -> Self:
        return cls(
            steps=jnp.zeros((), jnp.int32),
            temperature=jnp.zeros((), like.dtype),
            momentum=jnp.zeros_like(like),
            mean_size=jnp.zeros_like(like),
            mean_square=jnp.zeros_like(like),
            visits=jnp.zeros_like(like),
            direction=jnp.zeros_like(like),
            boost=jnp.ones_like(like),
            energies=jnp.zeros(3, like.dtype),
        )

    @property
    def usual_size(self) -> Vector:
        """Of a gradient's entry, in the batches where it is not zero."""
        return _ratio(self.mean_square, self.mean_size)

    @property
    def spread(self) -> Vector:
        """E[g²], and more for a rare coordinate: when it is met, so is a whole row's curvature."""
        return self.mean_square + self.usual_size**2 / 2

    @property
    def covariance(self) -> Vector:
        """Σ."""
        ready = jnp.maximum(self.visits - _FIRST_VISITS, 0) * self.boost * self.temperature
        return _ratio(ready, (self.visits + _VISITS_TO_HALF) * self.spread)

    @property
    def curvature(self) -> Scalar:
        """s·Hs, on average."""
        return self.energies[0]

    def including(
        self,
        f: Vector,
        change: Vector,
        offset: Vector,
        free: Mask,
        remembered: Scalar,
        value: Scalar,
        noise_share: Scalar,
    ) -> tuple[Self, Vector]:
        """The gain after one more step, whose `value` is that at μ + s, and the move of s."""
        g, steps = f + change, self.steps.astype(f.dtype) + 1
        window = jnp.minimum(jnp.minimum(remembered / 2, steps), _MOMENTUM_WINDOW)
        rate = 1 / (1 + jnp.minimum(_MOMENT_WINDOW * (steps - 1), remembered))
        mean_size = self.mean_size + rate * (abs(g) - self.mean_size)
        mean_square = self.mean_square + rate * (g**2 - self.mean_square)
        is_record = abs(g) * self.mean_size > _RECORD * self.mean_square

        # A rare coordinate's boost must change with its visits, and not with the steps between.
        sign = jnp.clip(_ratio(g * mean_size, mean_square), -1, 1)
        leak = _BOOST_LEAK + _LATE_LEAK * jnp.log(self.boost) * jnp.minimum(remembered / _LATE, 1)
        boost = self.boost * (1 + _BOOST_RISE * sign * self.direction - leak * sign**2)
        turning = jnp.clip(_TURNING / (1 + self.visits), _LEAST_TURNING, _MOST_TURNING)

        first = _FIRST_TEMPERATURE * jnp.where(abs(value) > 0, abs(value), 1).astype(f.dtype)
        new = self._replace(
            steps=incremented(self.steps),
            temperature=jnp.where(self.temperature > 0, self.temperature, first),
            momentum=self.momentum + (g - self.momentum) / window,
            mean_size=mean_size,
            mean_square=mean_square,
            visits=jnp.where(is_record, 1, self.visits + (g**2 > _VISIT * mean_square)),
            direction=self.direction + turning * (sign - abs(sign) * self.direction),
            boost=jnp.where(free, jnp.clip(boost, 1, _MOST_BOOST), 1),
        )

        covariance = new.covariance
        weights = masked(free, covariance)
        sums = abs(masked(free, offset) @ change), weights @ change**2, weights @ f**2
        energies = self.energies + (jnp.stack(sums) - self.energies) / _ENERGY_WINDOW
        stable, quiet = _room(energies, window, noise_share)
        ahead = new.momentum + (g - new.momentum) / window  # Nesterov's form
        step = -jnp.minimum(2 * stable, 1) * covariance * ahead
        room = jnp.where(jnp.isfinite(value), jnp.minimum(stable, quiet), 0)
        temperature = new.temperature * _warming(room, steps, new.visits)
        return new._replace(temperature=temperature, energies=energies), step


def _ratio(numerator: Vector, denominator: Vector) -> Vector:
    """Zero where the denominator is."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)


def _room(energies: Vector, window: Scalar, noise_share: Scalar) -> tuple[Scalar, Scalar]:
    """The factors by which Σ may grow before the steps are unstable, and before s is noisy."""
    along, across, noise = energies
    stiffness = jnp.maximum(_STIFFNESS * window, 1)
    most = jnp.stack([stiffness * along, noise_share * noise])
    stable, quiet = jnp.where(across > _UNMEASURED * noise, _ratio(most, across), jnp.inf)
    return stable, quiet


def _warming(room: Scalar, steps: Scalar, visits: Vector) -> Scalar:
    """The factor on T. What a move did shows only at that coordinate's next visit."""
    factor = jnp.clip(room, 1 / 2, jnp.where(room > _FAR_TOO_COLD, _FAST_WARMING, 2))
    steering = jnp.clip(_FULL_STEERING / steps, _LEAST_STEERING, 1)
    feedback = jnp.maximum(visits.max() - _FIRST_VISITS, 0) / steps
    return factor ** jnp.where(factor > 1, jnp.minimum(steering, feedback), steering)
