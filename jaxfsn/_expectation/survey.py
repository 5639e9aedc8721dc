"""The gradient at one point on many fresh draws, and how noisy it is.

With V the variance of that gradient and A = H⁻¹V, a Newton step on it leaves an excess that is a
weighted χ², with mean tr(A) / 2 and variance tr(A²) / 2. Stratified draws depend on one another,
so V comes from independent groups of them.
"""

from typing import NamedTuple

from jaxfsn._core.backend import map_rows, namespace
from jaxfsn._core.bounds import Box, masked
from jaxfsn._core.types import Count, Flag, LinearMap, Scalar, Vector, Vectors
from jaxfsn._expectation.draws import Draws, Mean, Sample
from jaxfsn._expectation.model import Place

_DEVIATIONS = 2.3  # above the mean, which a weighted χ² passes in under 4% of cases
_FEW_GROUPS = 4  # a variance from k groups is raised by 4/k, for the tails of Student's t
_FAIR_SHARE = 0.15  # of the variance, for one block; Gaussian noise gives less from 1,000 draws
_MISCOUNT = 2  # draws; a larger error in the number of an event would show in the groups
_SIGNIFICANT = 2.5  # standard errors


class Noise(NamedTuple):
    mean: Scalar  # of the excess that a Newton step on the survey's gradient leaves
    margin: Scalar  # the multiple of that which is seldom passed


class Survey(NamedTuple):
    value: Scalar
    gradient: Vector
    errors: Vectors  # the sum of their outer products is V
    largest_share: Scalar  # of one block of draws in the variance
    grain: Scalar  # the excess from a few more, or fewer, of the most extreme draws
    order: Scalar  # p, if the noise falls as n⁻ᵖ: 1 for independent draws, and more if stratified

    @property
    def is_lopsided(self) -> Flag:
        return self.largest_share > _FAIR_SHARE

    def noise(self, solve: LinearMap, box: Box | None, here: Place) -> Noise:
        """With `solve` for H⁻¹, over the coordinates that may be free `here`."""
        xp, groups, errors = namespace(here.point), len(self.errors) - 1, self.errors
        if box:  # a bound holds a coordinate only if the gradient presses it there beyond doubt
            is_clear = abs(here.gradient) > _SIGNIFICANT * xp.sqrt((errors**2).sum(0))
            errors = masked(box.free(here.point, xp.where(is_clear, here.gradient, 0)), errors)
        gram = errors @ map_rows(solve, errors).T  # this has the eigenvalues of A
        trace = xp.maximum(xp.trace(gram), 0)
        # Sampling alone spreads the eigenvalues, by 1 / (groups − 1) in these units.
        spread = ((gram / xp.where(trace > 0, trace, 1)) ** 2).sum() - 1 / (groups - 1)
        for_chance = 1 + _DEVIATIONS * xp.sqrt(2 * xp.maximum(spread, 0))
        # If one block holds much of the variance, more of it lies in draws that were not met.
        for_tails = xp.maximum(1, (self.largest_share / _FAIR_SHARE) ** 2)
        return Noise(trace / 2, for_chance * (1 + _FEW_GROUPS / groups) * for_tails)


class Samples(NamedTuple):
    """All that a stage evaluates at its anchor."""

    own: Sample  # the model's, unless that is the survey
    rival: Sample
    survey: Sample
    outlier: Sample  # of all samples so far, the one with the most extreme block


def take_survey(
    draws: Draws, point: Vector, units: Vector, samples: Samples, groups: int, drawn: Count
) -> tuple[Survey, Mean, Mean, Sample]:
    """The survey, the means of the model's sample and the rival's, and the new outlier.

    The outlier is evaluated again in every stage. If it holds a rare event that the survey has
    missed, the survey's gradient is off by that event's share in all draws so far, `drawn`.
    """
    xp, size = namespace(point), samples.survey.group
    singles = samples.own, samples.rival, samples.outlier
    firsts = samples.survey.first + size * xp.arange(groups, dtype="int32")
    firsts = xp.concatenate([firsts, xp.stack([sample.first for sample in singles])])
    sizes = xp.stack([size] * groups + [sample.size for sample in singles])
    means = map_rows(lambda sample: draws.mean(point, sample, units), Sample.whole(firsts, sizes))
    parts = Mean(*(field[:groups] for field in means))
    own, rival, outlier = (Mean(*(field[groups + k] for field in means)) for k in range(3))

    gradient = parts.gradient.mean(0)
    errors = (parts.gradient - gradient) / (groups * (groups - 1)) ** 0.5
    rarity = (samples.outlier.size / drawn).astype(point.dtype)
    missed = xp.where(rarity > 0, rarity * (outlier.gradient - gradient), 0)

    variance, count = parts.variance.mean(), xp.maximum(size, 2).astype(point.dtype)
    saving = variance / (count * groups) / ((units * errors) ** 2).sum()
    survey = Survey(
        value=parts.value.mean(),
        gradient=gradient,
        errors=xp.concatenate([errors, missed[None]]),
        largest_share=xp.where(variance > 0, parts.largest_part.max() / variance / groups, 0),
        # Strata can give every group the same number of some event, and so hide the error in it.
        grain=xp.nan_to_num(_MISCOUNT**2 * parts.largest_part.max() / (2 * count * groups**2)),
        order=1 + xp.clip(xp.nan_to_num(xp.log(saving) / xp.log(count)), 0, 2),
    )
    worst = xp.argmax(means.largest_part * sizes)
    return survey, own, rival, Sample.whole(firsts[worst], sizes[worst])
