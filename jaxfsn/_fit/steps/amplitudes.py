"""First steps for a curve whose amplitudes start far from the data's units.

A full step would then ask every parameter to make up the difference, and lose the curve's shape.
So those in which the residuals are linear go first, one at a time. Trying a parameter shows whether
it is one: its column of J stays as it was.
"""

from typing import NamedTuple, Self

from jaxfsn._core.backend import namespace, select
from jaxfsn._core.types import Flag, Mask, Vector
from jaxfsn._fit.records import Iterate, Trial
from jaxfsn._linalg.dense import Dense

_FAR = 10  # times too small or too large; a trial also multiplies a parameter by no more
# Shares of the loss that a parameter alone must gain.
_TO_GROW = 1e-4  # as a peak that starts beside its data does
_TO_SHRINK = 0.9  # with less, the curve may be only misplaced, and would be lost
_PARALLEL = 1 - 1e-5  # the cosine between two columns
_UNCHANGED = 1e-3  # of a column's squared length


class Scaling(NamedTuple):
    candidates: Mask  # the parameters that may be linear
    tried: Mask  # those that the step moves, if it is such a step

    @classmethod
    def none(cls, like: Vector) -> Self:
        nothing = namespace(like).zeros(like.shape, bool)
        return cls(nothing, nothing)

    @property
    def is_under_way(self) -> Flag:
        return self.tried.any()

    def is_refuted(self, diagonal_before: Vector, diagonal_after: Vector) -> Flag:
        is_unchanged = abs(diagonal_after - diagonal_before) <= _UNCHANGED * diagonal_before
        return (self.tried & ~is_unchanged).any()


def scaling_step(
    here: Iterate, gram: Dense, sizes: Vector, trial: Trial, last: Scaling
) -> tuple[Scaling, Vector]:
    """For the candidate that is farthest off. Once none is, they are left until the next start."""
    xp, loss, diagonal = namespace(sizes), here.sums.value, gram.diagonal()
    candidates = trial.is_start | (last.candidates & (trial.is_accepted | ~last.tried))
    best = -here.gradient / diagonal  # for each alone
    share = -best * here.gradient / 2 / loss
    growth = xp.where(share > _TO_GROW, abs(best) / sizes, 0)
    shrinkage = xp.where(share > _TO_SHRINK, abs(here.point / (here.point + best)), 0)
    # On a plateau one row is all of every column, and an amplitude would grow to fit that alone.
    roots = diagonal**0.5
    is_distinct = (abs(gram.array) > _PARALLEL * roots * roots[:, None]).sum(0) <= 1
    candidates &= is_distinct
    factors = xp.where(candidates, xp.maximum(growth, shrinkage), 0)
    tried = (factors > _FAR) & (factors == factors.max())
    vector = xp.where(tried, xp.clip(best, -_FAR * sizes, _FAR * sizes), 0)
    return Scaling(select(tried.any(), candidates, tried), tried), vector
