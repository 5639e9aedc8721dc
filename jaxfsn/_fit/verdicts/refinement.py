"""Iterative refinement of a whole fit in float32, by a gradient that is summed in short chunks.

The rounding of one long sum is a bias, which the search cannot see. Nearly collinear columns, such
as a year beside an intercept, magnify it to a fair share of a standard error.
"""

from jaxfsn._core.backend import constant, epsilon_of, select, when
from jaxfsn._core.bounds import Box, masked, moved
from jaxfsn._core.types import Count, Vector
from jaxfsn._fit.loss.forms import Form
from jaxfsn._fit.records import Ending
from jaxfsn._fit.result import Status, code_of
from jaxfsn._linalg.factor import DenseFactor, inflation
from jaxfsn._linalg.products import inner

_HARMLESS_BIAS = 1e-3  # of the sampling error
_LONGEST = 4  # times Newton's step; a Hessian that is further off than this is only rounding


def refined(result: Ending, rows: Form, box: Box | None) -> Ending:
    """One more step, if the bias may matter and the loss is the mean over these rows.

    If the rows show a bias that no step can mend, the fit has stalled.
    """
    factor, size, epsilon = result.factor, rows.source.size, epsilon_of(result.point)
    assert isinstance(factor, DenseFactor) and size and result.checkpoint
    magnitude, box = result.checkpoint.sums.magnitude, constant(box)
    # A mean of n terms is off by about ε√n, where its sampling error is 1/√n.
    bias = (epsilon * size) ** 2 * inflation(result.diagonal, factor.whitener).max()
    may_matter = (result.status == Status.CONVERGED.value) & (bias > _HARMLESS_BIAS)

    def refine(end: tuple[Vector, Count]) -> tuple[Vector, Count]:
        (point, status), (problem, source) = end, constant(rows)
        value, gradient = source.total(problem.value_and_gradient, point)
        is_the_mean = source.total(problem.mismatch, point) == 0
        is_the_mean &= abs(value / size - result.value) <= epsilon**0.5 * magnitude

        free = box and box.interior(point)
        step = -masked(free, factor.solve(masked(free, gradient / size)))
        decrement = -inner(gradient, step)
        # The whole Hessian is as rough as the whole gradient, so a secant sets the length.
        _, ahead = source.total(problem.value_and_gradient, moved(box, point, step))
        length = decrement / inner(ahead - gradient, step)
        can_mend = (length > 0) & (length <= _LONGEST)
        stalls = is_the_mean & ~can_mend & (decrement > _HARMLESS_BIAS * magnitude)
        return (
            select(is_the_mean & can_mend, moved(box, point, length * step), point),
            select(stalls, code_of(Status.STALLED), status),
        )

    point, status = when(may_matter, refine, (result.point, result.status))
    passes = result.passes + 3 * may_matter.astype("int32")
    return result._replace(point=point, status=status, passes=passes)
