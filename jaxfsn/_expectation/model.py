"""A small fixed sample as a model of the expected loss.

With h the sample's mean loss, the plain model is h itself. Given a more precise gradient g at an
anchor θ₀, the tilted model is h(θ) + (g − ∇h(θ₀))·(θ − θ₀), as in SVRG. It has g's slope and the
sample's curvature, and it holds only near the anchor.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxfsn._core.backend import namespace
from jaxfsn._core.bounds import Box, masked
from jaxfsn._core.types import Flag, Mask, Scalar, Vector
from jaxfsn._expectation.draws import Draws, Sample
from jaxfsn._linalg.products import inner

NEAR = 0.5  # of the reach; beyond it, a tilt holds only where the gradient is linear
_ROUNDING = 8  # units in the last place of a value


class Place(NamedTuple):
    """A point, as one model sees it."""

    point: Vector
    value: Scalar
    gradient: Vector

    def slope(self, move: Vector) -> Scalar:
        """Along `move`. The gradient may be infinite where that is zero, as on a bound."""
        return inner(namespace(move).where(move != 0, self.gradient, 0), move)


class SampleModel(NamedTuple):
    draws: Draws
    box: Box | None
    sample: Sample
    anchor: Vector
    tilt: Vector  # g − ∇h(θ₀), or zero

    def at(self, point: Vector) -> Place:
        mean = self.draws.mean(point, self.sample)
        value = mean.value + inner(self.tilt, point - self.anchor)
        return Place(point, value, mean.gradient + self.tilt)

    def only_if(self, needed: Flag) -> "SampleModel":
        """The model, or one with no draws, which costs nothing and means nothing."""
        return self._replace(sample=self.sample.only_if(needed))

    def free(self, here: Place) -> Mask | None:
        return self.box and self.box.free(here.point, here.gradient)

    def free_gradient(self, here: Place) -> Vector:
        return masked(self.free(here), here.gradient)

    def rounding(self, here: Place) -> Scalar:
        """Of the value."""
        return _ROUNDING * self.draws.epsilon * abs(here.value)


def evaluate(*requests: tuple[SampleModel, Vector]) -> list[Place]:
    """Each model at its point. They share an anchor, and under jit one copy of the loss."""
    first, xp = requests[0][0], namespace(requests[0][1])
    if xp is np:  # where a model with no draws need not be called
        return [m.at(p) if m.sample.size else Place(p, p.dtype.type(0), 0 * p) for m, p in requests]

    def at(request: tuple[Sample, Vector, Vector]) -> Place:
        sample, tilt, point = request
        return first._replace(sample=sample, tilt=tilt).at(point)

    rows = [(model.sample, model.tilt, point) for model, point in requests]
    places = lax.map(at, jax.tree.map(lambda *parts: xp.stack(parts), *rows))
    return [Place(*(field[k] for field in places)) for k in range(len(requests))]


def reach(point: Vector) -> Vector:
    """How far each parameter may move at once. A longer step could land on a plateau."""
    return 1 + abs(point)


def stride(point: Vector, steps: Vector) -> Scalar:
    """The length of a step, or of each in a stack, in units of the reach."""
    return (abs(steps) / reach(point)).max(-1)
