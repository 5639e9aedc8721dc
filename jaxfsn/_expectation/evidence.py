"""What one stage has shown, and whether that keeps the promise.

A descent on fresh draws gains its anchor's excess plus the noise of those draws. So a small gain
vouches for the anchor. The anchor and the descent's end are two independent estimates of the
minimum, and a Kalman filter with one scalar gain combines them into a better one.
"""

from typing import NamedTuple

from jaxfsn._core.backend import namespace
from jaxfsn._core.types import Flag, Scalar
from jaxfsn._expectation.records import Descent, StageTask
from jaxfsn._expectation.survey import Noise
from jaxfsn._linalg.products import inner

_NOISY = 20  # times the noise; after a larger gain the point was far
_DOMINANT = 0.25  # of the variance, in one block of draws
_NEGLIGIBLE = 1e-4  # of the tolerance: a noise that may be as lopsided as it likes
_EXPLAINED = 4  # times the gain that was expected; after more, the anchor's record is dropped


class Evidence(NamedTuple):
    gain: Scalar  # from the anchor to the minimum, as the fresh draws see it
    left: Scalar  # the part of that which the descent did not get
    noise: Noise
    weight: Scalar  # of the descent's end, against the anchor
    excess: Scalar  # an estimate, for the combined point
    is_noisy: Flag  # whether the gain was mostly noise, so that more draws are what helps
    is_firm: Flag  # whether, besides, the descent bears out the estimates
    has_unmet_draws: Flag  # whether the noise is too lopsided to be believed
    is_within: Flag  # whether that point is within the tolerance, if there is a minimum here


def weigh(task: StageTask, descent: Descent, expected_excess: Scalar) -> Evidence:
    """`expected_excess` is the anchor's, from the last stage, or infinite."""
    xp, memory = namespace(descent.gain), descent.memory
    # A tilted rival has the same slope at the anchor, so its slope here is the model's error.
    residual = xp.where(
        task.is_tilted,
        task.rival.free_gradient(descent.seen),
        task.model.free_gradient(descent.here),
    )
    left = inner(residual, memory.preconditioner.solve(residual)) / 2
    gain = xp.maximum(descent.gain, descent.confirmed) + left

    noise = task.survey.noise(memory.preconditioner.solve, task.model.box, descent.here)
    if not memory.preconditioner.is_dense:
        # L-BFGS knows of flat directions that a diagonal misses, but its scale is of a few steps.
        by_pairs = task.survey.noise(memory.solve, task.model.box, descent.here)
        noise = Noise._make(map(xp.fmax, noise, by_pairs))

    prior = xp.maximum(gain - noise.mean, expected_excess)
    is_expected = xp.isfinite(prior) & (gain < _EXPLAINED * (expected_excess + noise.mean))
    weight = xp.where(is_expected, prior / (prior + noise.mean), 1)
    posterior = weight * noise.mean

    is_within = (
        xp.maximum(anchor_excess(gain, noise.mean), posterior * noise.margin) <= task.tolerance
    )
    # Where a few draws are most of the noise, those that were not met may be most of the loss.
    needs_more = task.survey.largest_share > _DOMINANT
    needs_more &= noise.mean * noise.margin > _NEGLIGIBLE * task.tolerance
    is_noisy = gain < _NOISY * noise.mean + task.tolerance
    # A sample that misses some curvature puts both the noise and what is left far too high.
    is_borne_out = xp.maximum(noise.mean / _NOISY, left) < descent.gain + task.tolerance
    return Evidence(
        gain=gain,
        left=left,
        noise=noise,
        weight=weight,
        # Two like estimates that differ by `gain` have a mean that is off by a quarter of it.
        excess=xp.maximum(posterior + left, gain / 4) + descent.unsolved,
        is_noisy=is_noisy,
        is_firm=is_noisy & is_borne_out & descent.solved,
        has_unmet_draws=needs_more,
        is_within=is_within & ~needs_more & descent.solved & (task.survey.grain <= task.tolerance),
    )


def anchor_excess(gain: Scalar, noise: Scalar) -> Scalar:
    """The noise may be overestimated, so no more than a third of the gain is put down to it."""
    return gain - namespace(gain).minimum(noise, gain / 3)
