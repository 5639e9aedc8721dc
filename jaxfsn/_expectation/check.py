"""What fresh draws say about a point: how far it is above the minimum, and if there is one.

With V the variance of one draw's gradient and A = H⁻¹V, a Newton step on n draws leaves an excess
that is a weighted χ², with mean tr(A) / 2n and variance tr(A²) / 2n².
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxfsn._core.backend import all_finite
from jaxfsn._core.bounds import Box, masked
from jaxfsn._core.types import Count, Flag, Mask, Scalar, Vector, Vectors
from jaxfsn._expectation.curvature import Site, Solved, solve_dense, solve_hessian_free
from jaxfsn._expectation.draws import BATCH, Draws, mean_loss
from jaxfsn._linalg.bounded_step import bounded_step

_DEVIATIONS = 1.7  # above the mean, which a weighted χ² passes in under 7% of cases
_FEW_GROUPS = 4  # a variance from k groups is raised by 4/k, for the tails of Student's t
_FAIR_SHARE = 0.1  # of the groups must carry the variance; with Gaussian noise a third or more do
_LOOK = 9  # times the excess; the loss must rise so far to do so on both sides of the point
_FARTHER = 3  # times that distance, where the rise stands clear of the slope's noise
_SIGNIFICANT = 2.5  # standard errors
_FLAT = 0.01  # of the expected rise; a direction with less, as of an unused parameter, is harmless


class Method(NamedTuple):
    """How to measure curvature."""

    solve: Callable[..., Solved]
    groups: int  # draws come in blocks of one for each group
    products: int | None  # with H for each draw that it uses; None for one for each parameter


DENSE = Method(solve_dense, groups=256, products=None)
HESSIAN_FREE = Method(solve_hessian_free, groups=64, products=256)


class Check(NamedTuple):
    value: Scalar  # of the expected loss
    value_error: Scalar  # its standard error
    step: Vector  # Newton's
    excess: Scalar  # half the Newton decrement, less what noise adds to it
    noise: Scalar  # tr(A) / 2: the mean excess after n draws, times n
    noise_bound: Scalar  # the same for an excess that is seldom passed
    light_tails: Flag  # whether the noise could be estimated
    accurate: Flag  # whether the solve was
    falls: Flag  # whether the loss is clearly lower on both sides along some direction
    slopes: Flag  # whether along some direction it is neither flat nor higher on both sides

    @property
    def finite(self) -> Flag:
        return all_finite(self)


class _Sums(NamedTuple):
    """Means over each group of draws."""

    values: Vector
    gradients: Vectors
    early_gradient: Vector  # over the draws that also measure the curvature


def check(
    method: Method,
    draws: Draws,
    first: Count,
    count: Count,
    least_for_curvature: Count,
    point: Vector,
    scale: Vector,
    tolerance: Scalar,
) -> Check:
    """Examine `point` on `count` draws, from number `first`. `scale` is roughly H's diagonal."""
    # Curvature gets as much work as the gradients do, and so far fewer draws.
    affordable = count // (method.products or len(point))
    early = jnp.minimum(jnp.maximum(affordable, least_for_curvature), count)
    early = jnp.maximum(early // method.groups, 1) * method.groups

    sums = _group_means(draws, first, count, early, method.groups, point)
    free = draws.box and _possibly_free(draws.box, point, sums.gradients)
    gradients = masked(free, sums.gradients)
    solved = method.solve(Site(draws, first, early, point, free), gradients, scale)
    step, half_decrement = _newton_step(solved, draws.box and draws.box.around(point), free)
    noise, noise_bound = _noise(solved, count)
    value = sums.values.mean()

    rounding = 100 * draws.loss.contents.epsilon * abs(value)
    uncertain_excess = jnp.stack([tolerance, half_decrement, noise_bound / count, rounding]).max()
    expected_rise = _LOOK * uncertain_excess
    directions = masked(free, solved.directions)
    falls, slopes = _look_around(draws, first, early, point, directions, expected_rise, sums)
    return Check(
        value=value,
        value_error=_scaled_norm(sums.values - value) / method.groups,
        step=step,
        excess=half_decrement - noise / count,
        noise=noise,
        noise_bound=noise_bound,
        light_tails=_evenly_shared(gradients, scale) | (noise / count < tolerance / 1e3),
        accurate=solved.accurate,
        falls=falls,
        slopes=slopes,
    )


def _possibly_free(box: Box, point: Vector, gradients: Vectors) -> Mask:
    """A bound holds a coordinate only if the gradient presses it there beyond doubt."""
    mean, error = gradients.mean(0), gradients.std(0) / len(gradients) ** 0.5
    return box.free(point, jnp.where(abs(mean) > _SIGNIFICANT * error, mean, 0))


def _newton_step(solved: Solved, room: Box | None, free: Mask | None) -> tuple[Vector, Scalar]:
    """The step, and the decrease that it promises."""
    gradient, step = solved.gradients.mean(0), -solved.solutions.mean(0)
    if room is None or free is None:
        return step, -gradient @ step / 2
    step = bounded_step(solved.hessian, gradient, step, free, room)
    return step, -step @ (gradient + solved.hessian.times(step) / 2)


def _scaled_norm(v: Vector) -> Scalar:
    """The length, where its square would overflow."""
    largest = jnp.where(v.any(), abs(v).max(), 1)
    return largest * jnp.linalg.norm(v / largest)


def _group_means(
    draws: Draws, first: Count, count: Count, early: Count, groups: int, point: Vector
) -> _Sums:
    def of_one(key: jax.Array) -> tuple[Scalar, Vector]:
        value, gradient = jax.value_and_grad(draws.loss)(point, key)
        return value.astype(point.dtype), gradient

    def add(block: Count, means: _Sums) -> _Sums:
        values, gradients = draws.for_each(of_one, draws.keys(first + block * groups, groups))
        # Running means keep their digits in float32, where long sums would not.
        values = means.values + (values - means.values) / (block + 1)
        gradients = means.gradients + (gradients - means.gradients) / (block + 1)
        is_early = block * groups < early
        early_gradient = lax.cond(is_early, lambda: gradients.mean(0), lambda: means.early_gradient)
        return _Sums(values, gradients, early_gradient)

    zeros = jnp.zeros((groups, len(point)), point.dtype)
    return lax.fori_loop(0, count // groups, add, _Sums(zeros[:, 0], zeros, zeros[0]))


def _noise(solved: Solved, count: Count) -> tuple[Scalar, Scalar]:
    """n times the mean of the excess after n draws, and n times a bound on it."""
    groups = len(solved.gradients)
    gradients, solutions = (a - a.mean(0) for a in (solved.gradients, solved.solutions))
    # This has the eigenvalues of the sample's A.
    gram = gradients @ solutions.T * (count / groups / (groups - 1)).astype(gradients.dtype)
    trace = jnp.maximum(jnp.trace(gram), 0)
    # Sampling alone spreads the eigenvalues, by 1 / (groups − 1) in these units.
    spread = jnp.sum((gram / jnp.where(trace > 0, trace, 1)) ** 2) - 1 / (groups - 1)
    deviation = trace * jnp.sqrt(jnp.maximum(spread, 0) / 2)
    return trace / 2, (trace / 2 + _DEVIATIONS * deviation) * (1 + _FEW_GROUPS / groups)


def _evenly_shared(gradients: Vectors, scale: Vector) -> Flag:
    """Whether many groups make up the variance. With heavy tails, a few hold nearly all of it."""
    squares = jnp.sum((gradients - gradients.mean(0)) ** 2 / scale, 1)
    return jnp.sum((squares / squares.sum()) ** 2) * len(squares) * _FAIR_SHARE < 1


def _look_around(
    draws: Draws,
    first: Count,
    count: Count,
    point: Vector,
    directions: Vectors,
    expected_rise: Scalar,
    sums: _Sums,
) -> tuple[Flag, Flag]:
    """`Check.falls` and `Check.slopes`, from the loss on both sides along each direction.

    A small gradient does not tell a minimum from a saddle, an inflection or an asymptote.
    """
    steps = jnp.sqrt(2 * expected_rise) * directions
    multiples = jnp.array([[1, -1], [_FARTHER, -_FARTHER]], point.dtype)  # by distance and side
    offsets = (multiples[..., None, None] * steps).reshape(-1, len(point))
    wanted, offsets = offsets, draws.box.around(point).project(offsets) if draws.box else offsets
    points = jnp.concatenate([point[None], point + offsets])

    def on_batch(keys: jax.Array) -> Vector:
        values = draws.for_each(lambda point: mean_loss(draws.loss, point, keys), points, BATCH)
        return values[1:] - values[0]

    # Shared draws leave only the noise of their gradient, and the other draws take most of it out.
    gradient = sums.gradients.mean(0)
    rises = draws.mean_over_batches(on_batch, first, count)
    rises += offsets @ (gradient - sums.early_gradient)
    # A bound is as good as a rise, unless the loss falls on the way to it.
    blocked = (offsets != wanted).any(1) & (rises > -expected_rise / _LOOK)
    rises = jnp.where(jnp.isnan(rises) | blocked, jnp.inf, rises).reshape(2, 2, -1) / expected_rise
    slope_error = jnp.std(sums.gradients @ steps.T / expected_rise, 0) / len(sums.gradients) ** 0.5

    clearly_higher = rises > _SIGNIFICANT * abs(multiples[..., None]) * slope_error
    rises_on_both_sides = clearly_higher.any(0).all(0)
    flat = (abs(rises[0]) <= _FLAT).all(0)
    falls = (rises[0] < -_FLAT).all(0)
    return falls.any(), (~rises_on_both_sides & ~flat).any()
