"""Σ of the large form: a diagonal that turns gradients into steps, in any units.

Each entry is T / E[g²]. For a likelihood that is proportional to the inverse of the Hessian's
diagonal. The temperature T is about the loss that each coordinate's wandering costs. It is steered
by how the gradient changes between μ and μ + s.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp

from jaxfsn._core.bounds import masked
from jaxfsn._core.types import Mask, Scalar, Vector

# These were chosen on `STANDARD` and `AWKWARD` of `benchmarks/large_losses.py`.
_FIRST_TEMPERATURE = 1e-7  # of the first loss; too low costs a few steps, too high may never end
_MOMENTUM_WINDOW = 20  # steps, or half of those remembered; it lets Σ pass the stiffest direction
_MOMENT_WINDOW = 1 / 4  # of all steps, or all those remembered, as a rare level needs a long one
_ENERGY_WINDOW = 5  # steps; T must be steered before an instability has grown
_STIFFNESS = 1 / 5  # of the momentum's window: the most that Σ times the curvature may be
_NOISE_SHARE = 0.45  # of f's square, which the change's may reach. At 1 it would never bind
_UNMEASURED = 1e-4  # of f's square: so small a change may be rounding, and limits nothing
_COOLING = 700  # batches, beyond which that share falls as the root of those remembered
_FAR_TOO_COLD = 30  # the room for growth, up to which T changes by a factor of 2 at most
_FAST_WARMING = 4  # the factor beyond it
_FULL_STEERING = 10  # steps, after which those factors shrink as 1/t
_LEAST_STEERING = 0.02  # of their logarithm
_FIRST_VISITS = 2  # that a coordinate waits, as its first gradients may be tiny by chance
_VISITS_TO_HALF = 5  # about so many more bring it to half its gain
_VISIT = 0.01  # of its mean square: a smaller gradient, as of a penalty, is no visit
_RECORD = 10  # times its usual size: after such a gradient, the earlier ones were no visits either
_BOOST_RISE = 0.5  # for a step, if the gradient is all signal
_BOOST_LEAK = 0.05  # so it rises where over a tenth of E[g²] is
_MOST_BOOST = 1e8


class Gain(NamedTuple):
    """Moving averages are of g, the gradient at μ + s, and of y, its change from μ."""

    steps: Scalar
    temperature: Scalar
    momentum: Vector
    mean_size: Vector
    """Of |g|."""
    mean_square: Vector
    visits: Vector
    """The steps in which each coordinate had a gradient."""
    boost: Vector
    """A factor that grows while a coordinate's gradient keeps its sign, as in delta-bar-delta."""
    energies: Vector
    """|s·y|, y·Σy and f·Σf."""

    @classmethod
    def initial(cls, like: Vector) -> Self:
        return cls(
            steps=jnp.zeros((), like.dtype),
            temperature=jnp.zeros((), like.dtype),
            momentum=jnp.zeros_like(like),
            mean_size=jnp.zeros_like(like),
            mean_square=jnp.zeros_like(like),
            visits=jnp.zeros_like(like),
            boost=jnp.ones_like(like),
            energies=jnp.zeros(3, like.dtype),
        )

    @property
    def usual_size(self) -> Vector:
        """Of a gradient's entry, in the batches where it is not zero."""
        return _ratio(self.mean_square, self.mean_size)

    @property
    def covariance(self) -> Vector:
        """Σ. A rare coordinate has a small mean square, but meets a whole row's curvature."""
        ready = jnp.maximum(self.visits - _FIRST_VISITS, 0) * self.boost * self.temperature
        spread = self.mean_square + self.usual_size**2 / 2
        return _ratio(ready, (self.visits + _VISITS_TO_HALF) * spread)

    def including(
        self, f: Vector, change: Vector, offset: Vector, free: Mask, batches: Scalar, value: Scalar
    ) -> tuple[Self, Vector]:
        """The gain after one more batch, whose `value` is that at μ + s, and the step for s."""
        g, steps = f + change, self.steps + 1
        window = jnp.minimum(jnp.minimum(batches / 2, steps), _MOMENTUM_WINDOW)
        rate = 1 / (1 + jnp.minimum(_MOMENT_WINDOW * self.steps, batches))
        mean_square = self.mean_square + rate * (g**2 - self.mean_square)
        is_record = abs(g) * self.mean_size > _RECORD * self.mean_square
        persistence = jnp.minimum(_ratio(g * self.momentum, mean_square), 1)
        boost = self.boost * (1 + _BOOST_RISE * persistence - _BOOST_LEAK)
        first = _FIRST_TEMPERATURE * jnp.where(abs(value) > 0, abs(value), 1).astype(f.dtype)
        new = self._replace(
            steps=steps,
            temperature=jnp.where(self.temperature > 0, self.temperature, first),
            momentum=self.momentum + (g - self.momentum) / window,
            mean_size=self.mean_size + rate * (abs(g) - self.mean_size),
            mean_square=mean_square,
            visits=jnp.where(is_record, 1, self.visits + (g**2 > _VISIT * mean_square)),
            boost=jnp.where(free, jnp.clip(boost, 1, _MOST_BOOST), 1),
        )

        covariance = new.covariance
        weights = masked(free, covariance)
        sums = abs(masked(free, offset) @ change), weights @ change**2, weights @ f**2
        energies = self.energies + (jnp.stack(sums) - self.energies) / _ENERGY_WINDOW
        stable, quiet = _room(energies, window, batches)
        ahead = new.momentum + (g - new.momentum) / window  # Nesterov's form
        step = -jnp.minimum(2 * stable, 1) * covariance * ahead
        room = jnp.where(jnp.isfinite(value), jnp.minimum(stable, quiet), 0)
        temperature = new.temperature * _warming(room, steps)
        return new._replace(temperature=temperature, energies=energies), step


def _ratio(numerator: Vector, denominator: Vector) -> Vector:
    """Zero where the denominator is."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)


def _room(energies: Vector, window: Scalar, batches: Scalar) -> tuple[Scalar, Scalar]:
    """The factors by which Σ may grow before the steps are unstable, and before s is noisy."""
    along, across, noise = energies
    stiffness = jnp.maximum(_STIFFNESS * window, 1)
    noise_share = _NOISE_SHARE / jnp.sqrt(1 + batches / _COOLING)
    most = jnp.stack([stiffness * along, noise_share * noise])
    stable, quiet = jnp.where(across > _UNMEASURED * noise, _ratio(most, across), jnp.inf)
    return stable, quiet


def _warming(room: Scalar, steps: Scalar) -> Scalar:
    factor = jnp.clip(room, 1 / 2, jnp.where(room > _FAR_TOO_COLD, _FAST_WARMING, 2))
    return factor ** jnp.clip(_FULL_STEERING / steps, _LEAST_STEERING, 1)
