"""Newton steps where the loss is not convex, with a damping that has no units.

The Hessian is scaled by the largest root of its diagonal so far, its eigenvalues are made positive,
and λ is added to them. As in Levenberg and Marquardt's method, λ follows the ratio of the actual
decrease to the predicted one.
"""

from typing import NamedTuple, Self

from jaxfsn._core.backend import epsilon_of, namespace, select
from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._fit.search import Iterate, Search
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import resolution
from jaxfsn._linalg.products import inner
from jaxfsn._linalg.spectrum import Spectrum

# Curvatures, in units of the loss over the square of a parameter's size, which is at least 1. A
# parameter with less than the first has shown no units, and rounding would fling it. It is given
# the second, and so moves by about its own size at most.
NO_CURVATURE, _ASSUMED_CURVATURE = 1e-6, 1e-2


class Damping(NamedTuple):
    level: Scalar  # λ; zero until negative curvature is met
    scale: Vector  # the largest |diagonal| of the Hessian so far

    @classmethod
    def none(cls, like: Vector) -> Self:
        return cls(like.dtype.type(0), namespace(like).zeros_like(like))

    def applied_to(self, hessian: Dense, iterate: Iterate, singular: Flag) -> Spectrum:
        xp = namespace(self.scale)
        unit = iterate.sums.magnitude / xp.maximum(abs(iterate.point), 1) ** 2
        assumed = xp.where(self.scale < NO_CURVATURE * unit, _ASSUMED_CURVATURE * unit, 0)
        # Beside a large constant in the loss, any curvature looks like none. So where the Hessian
        # is sound, the assumption only scales λ, and fades with it.
        spectrum = Spectrum.of(hessian.shifted(singular * assumed), self.scale + assumed)
        rounding = select(singular, resolution(self.scale), 0)
        return spectrum._replace(values=abs(spectrum.values) + self.level + rounding)


def next_level(last: Search, iterate: Iterate) -> Scalar:
    """λ, after the step from `last` to `iterate`. It starts at 1: the model has proved unsound."""
    xp, epsilon = namespace(iterate.point), epsilon_of(iterate.point)
    damping, move = last.curvature.memory.damping, iterate.point - last.iterate.point
    slope, end_slope = inner(last.iterate.gradient, move), inner(iterate.gradient, move)
    change = iterate.sums.value - last.iterate.sums.value
    lost_in_rounding = abs(change) < 100 * epsilon * iterate.sums.magnitude
    actual = select(lost_in_rounding, (slope + end_slope) / 2, change)
    # The damped model's least value is at the end of the step, where it has fallen by this much.
    predicted = (slope - damping.level * inner(damping.scale, move**2)) / 2

    length = slope / inner(last.iterate.gradient, last.direction.step)
    was_stretched, was_cut_short = length > 1.1, length < 0.9
    ratio = select(was_stretched | last.direction.is_restart, 1, xp.clip(actual / predicted, 0, 1))
    factor = select(was_cut_short, 4.0, xp.maximum(1 / 3, 1 - (2 * ratio - 1) ** 3))  # Nielsen's
    level = damping.level * select(xp.isfinite(factor), factor, 1)
    return xp.maximum(select(last.curvature.nonconvex, level, 1), epsilon**2).astype(move.dtype)
