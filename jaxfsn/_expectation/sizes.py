"""How many draws the next stage takes, and when no number within the budget would do."""

from typing import NamedTuple, Self

from jaxfsn._core.backend import namespace, select
from jaxfsn._core.types import Count, Flag, Scalar, Vector
from jaxfsn._expectation.evidence import Evidence
from jaxfsn._expectation.records import Descent, StageTask
from jaxfsn._expectation.survey import Noise, Survey

LEAST_DRAWS = 3072  # before any verdict; an event of one in a thousand is then met in 95% of runs
_FIRST_MODEL, _LARGEST_MODEL = 16, 2**16
_FIRST_SURVEY, _TELLING_SURVEY = 256, 1024  # a smaller one is often lopsided by chance
_LARGEST_SURVEY = 2**28  # draws are numbered in int32
_LARGEST_LOPSIDED = 2**17  # a survey that one block still dominates has no variance to estimate
_MOST_NOISE = 0.6  # of the tolerance; two such surveys just vouch for the anchor between them
_POOLED = 1.6  # the factor by which a second survey lowers the excess; at best it is 2
_NEARLY = 1.15  # a noise that is too high by less is not worth doubling for
_ORDER_ERROR = 0.25  # of `Survey.order`
_ROUND = 16  # iterations, typically
_SURVEY_SHARE = 1 / 8  # of a budget, which a survey is sure to get once the others are paid for


class Sizes(NamedTuple):
    """Powers of two."""

    model: Count  # draws in the model's sample, and in the rival's
    slope: Count  # draws behind the model's slope: its own if plain, or else the survey's

    @classmethod
    def first(cls, like: Vector, least: int) -> Self:
        size = namespace(like).int32(max(_FIRST_MODEL, 1 << (least - 1).bit_length()))
        return cls(size, size)

    @property
    def is_tilted(self) -> Flag:
        return self.slope > self.model

    @property
    def survey(self) -> Count:
        """A few draws cannot be split into groups, so the first plain stages have no survey."""
        return self.slope * (self.slope >= _FIRST_SURVEY)

    @property
    def own(self) -> Count:
        """The model's draws beside the survey's. A plain model takes those, if there are any."""
        return self.model * (self.is_tilted | (self.survey == 0))

    @property
    def total(self) -> Count:
        return self.own + self.model + self.survey

    @property
    def price(self) -> Scalar:
        """Of an iteration. It is 1 if a round of them costs as much as a survey."""
        xp = namespace(self.model)
        return xp.clip(_ROUND * self.model / xp.maximum(self.slope, 1), 1 / _ROUND, 1)

    @property
    def is_too_large(self) -> Flag:
        return self.model > _LARGEST_MODEL

    def refined(self) -> "Sizes":
        """After a model has misled."""
        return Sizes(2 * self.model, namespace(self.model).maximum(self.slope, 2 * self.model))

    def within(self, budget: Count) -> "Sizes":
        """With up to two halvings of the survey, if it would not fit."""
        sizes = self
        for _ in range(2):
            halved = Sizes(sizes.model, sizes.slope // 2)
            helps = (sizes.total > budget) & halved.is_tilted & (halved.survey > 0)
            sizes = select(helps, halved, sizes)
        return sizes


def wanted_noise(noise: Noise, tolerance: Scalar) -> Scalar:
    """The noise at which two surveys in a row should confirm the tolerance."""
    return tolerance * namespace(noise.mean).minimum(_MOST_NOISE, _POOLED / noise.margin)


def next_sizes(
    sizes: Sizes,
    task: StageTask,
    descent: Descent,
    evidence: Evidence,
    drawn: Count,
    was_solved: Flag,
    overshot: Flag,
) -> Sizes:
    """`was_solved` and `overshot` are of the stage before."""
    xp, tolerance = namespace(descent.gain), task.tolerance
    growth = _survey_growth(sizes, evidence, tolerance, drawn, was_solved & descent.solved)
    slope = xp.minimum(sizes.slope, _LARGEST_SURVEY // 4) * growth
    slope = xp.where(sizes.survey > 0, slope, xp.maximum(4 * sizes.model, _FIRST_SURVEY))

    # A plain model is tilted from now on if its minimum was found, and is a sensible point.
    discord = task.discord(descent.memory.preconditioner, descent.here, descent.seen)
    is_sensible = descent.unconfirmed < 2 * discord + tolerance / 10
    still_plain = xp.where(sizes.survey > 0, xp.maximum(slope, 2 * sizes.model), 2 * sizes.model)
    after_plain = select(
        is_sensible,
        Sizes(sizes.model, xp.maximum(slope, 2 * sizes.model)),
        Sizes(still_plain, still_plain),
    )

    # A tilt that fails at once, or overshoots, calls for a model that is more nearly plain.
    failed = descent.pinned.any() & ~descent.solved & ~(descent.confirmed > evidence.noise.mean)
    failed |= overshot
    nearer_plain = Sizes(xp.minimum(4 * sizes.model, sizes.slope), sizes.slope)
    is_poor = _is_poor(descent, evidence, tolerance)
    model = xp.where(is_poor, 2, 1) * sizes.model
    # A poor model says little about the noise.
    is_mostly_left = evidence.left > 2 * xp.minimum(evidence.noise.mean, descent.confirmed)
    slope = xp.where(is_poor & is_mostly_left, sizes.slope, slope)
    after_tilted = select(failed, nearer_plain, Sizes(model, xp.maximum(slope, model)))
    found = select(sizes.is_tilted, after_tilted, after_plain)
    return Sizes(*(xp.asarray(size, "int32")[()] for size in found))


def _survey_growth(
    sizes: Sizes, evidence: Evidence, tolerance: Scalar, drawn: Count, solved_twice: Flag
) -> Count:
    xp = namespace(evidence.gain)
    shortfall = evidence.noise.mean / wanted_noise(evidence.noise, tolerance)
    owed = (LEAST_DRAWS - drawn) / xp.maximum(sizes.slope, 1)
    # What is gained between two solved models is noise, whatever the estimate of that says.
    hidden = xp.where((solved_twice | evidence.has_unmet_draws) & ~evidence.is_within, 2, 1)
    wish = xp.where(evidence.is_noisy, xp.maximum(shortfall / _NEARLY, owed), 1)
    wish = xp.maximum(wish, hidden)
    return xp.where(wish > 2, 4, xp.where(wish > 1, 2, 1))


def _is_poor(descent: Descent, evidence: Evidence, tolerance: Scalar) -> Flag:
    """Whether a tilted model's sample was too small to show the curvature."""
    misleads = (descent.confirmed < descent.gain / 2) | (evidence.left > evidence.gain / 3)
    # Near the end a model must be solved in full, so it must hold for that long.
    breaks_down = (evidence.gain < 2 * tolerance) & ~descent.solved
    return (misleads & (evidence.gain > tolerance / 4)) | breaks_down


def has_heavy_tails(sizes: Sizes, survey: Survey, evidence: Evidence, tolerance: Scalar) -> Flag:
    """Whether it is a few draws that keep the noise above the tolerance."""
    is_short = evidence.noise.mean > wanted_noise(evidence.noise, tolerance)
    is_short |= evidence.has_unmet_draws
    return is_short & survey.is_lopsided & (sizes.survey >= _TELLING_SURVEY)


def is_hopeless(
    sizes: Sizes, survey: Survey, evidence: Evidence, tolerance: Scalar, budget: Count
) -> Flag:
    """Whether the noise will not fall far enough, even at the best rate that it may have."""
    # The margin for tails goes once the rare draws are many, so it is left out of the forecast.
    shortfall = evidence.noise.mean / (_MOST_NOISE * tolerance)
    needed = sizes.survey * shortfall ** (1 / (survey.order + _ORDER_ERROR))
    is_beyond = (shortfall > 1) & (needed > budget) & (sizes.survey >= _TELLING_SURVEY)
    is_untamed = has_heavy_tails(sizes, survey, evidence, tolerance)
    return (is_beyond & evidence.is_firm) | (is_untamed & (sizes.survey >= _LARGEST_LOPSIDED))


def attainable(sizes: Sizes, evidence: Evidence, tolerance: Scalar, max_draws: Count) -> Scalar:
    """A looser tolerance that the budget should confirm, even with independent draws; or NaN."""
    noise, xp = evidence.noise, namespace(evidence.gain)
    at_budget = noise.mean * (sizes.survey / (_SURVEY_SHARE * max_draws)).astype(noise.mean.dtype)
    found = at_budget / wanted_noise(noise, noise.mean.dtype.type(1))
    return xp.where((found > tolerance) & (max_draws >= 2 * LEAST_DRAWS), found, xp.nan)
