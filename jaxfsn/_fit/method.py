"""The choice of how to fit a user's loss. No code below this asks what kind it is."""

import dataclasses
from typing import NamedTuple

from jaxfsn._core import checks, pytrees
from jaxfsn._core.backend import is_coarse
from jaxfsn._core.types import Params
from jaxfsn._curvature import gauss_newton
from jaxfsn._data.arrays import Arrays
from jaxfsn._fit.inference import error_bars
from jaxfsn._fit.inference.error_bars import ErrorBars
from jaxfsn._fit.loss.forms import Forms
from jaxfsn._fit.records import Stepper
from jaxfsn._fit.steps.gauss_newton import FEW_PARAMETERS, GaussNewton, WideGaussNewton
from jaxfsn._fit.steps.newton import CHEAP_HESSIAN, Newton, dense_stepper
from jaxfsn._fit.steps.quasi_newton import LONGEST_RUN, QuasiNewton

_HESSIAN_FREE_ABOVE = 1000  # about where the two forms break even; see the crossover benchmark
_STEPS, _CHEAP_STEPS = 200, 2000  # a curved valley can take a thousand
_CHEAP_STEP = 10**7  # entries read, up to which a step takes milliseconds
_CHEAP_PASS = 2**20  # entries of the data, up to which a pass takes about a millisecond
_CHEAP_READING = 2**27  # entries in all such passes: well under a second
_WHOLE_UP_TO = 2**22  # entries × parameters, below which chunks of rows save little
_WHOLE_FITS_MEMORY = 2**27  # the same, up to which a Hessian's temporaries are about a gigabyte
_LONG_SUM = 2**14  # rows, beyond which one sum in float32 loses too many digits
_SHORT_SUM = 512  # rows, up to which it loses no more than a chunk does


class Method(NamedTuple):
    forms: Forms
    stepper: Stepper
    max_steps: int  # by default
    error_bars: ErrorBars | None


def choose(
    forms: Forms,
    params: Params,
    hessian_free: bool | None,
    covariance: str | None,
    max_dense: int,
    is_compiled: bool,
) -> Method:
    """Raises ValueError if a matrix would be too large, or the covariance cannot be had."""
    size, dtype = pytrees.layout(params)
    if covariance:
        checks.check_dense(size, dtype, max_dense)
    if isinstance(forms.first.problem.curvature, gauss_newton.GaussNewton):
        method, hessian_free = _for_squares(forms, params, hessian_free, max_dense), False
    else:
        if hessian_free is None:
            hessian_free = size > min(_HESSIAN_FREE_ABOVE, max_dense) and covariance is None
        if not _is_better_by_rows(forms, size, hessian_free, is_compiled):
            refines = not hessian_free and _is_rough_sum(forms, _SHORT_SUM)
            for_refining = forms.rows if refines else None
            forms = dataclasses.replace(forms.only_one(), for_refining=for_refining)
        method = _newton(forms, params, hessian_free, max_dense)
    return method._replace(error_bars=error_bars.of_kind(covariance, method.forms, hessian_free))


def is_worth_splitting(
    size: int, hessian_free: bool | None, max_dense: int, whole: Forms, rows: Arrays
) -> bool:
    """False where `choose` would have no use for the loss of single rows."""
    if rows.sharding or isinstance(whole.first.problem.curvature, gauss_newton.GaussNewton):
        return rows.sharding is not None
    is_rough = is_coarse(whole.first.problem.program.contents.epsilon) and rows.size > _SHORT_SUM
    is_large = whole.entries * size > _WHOLE_UP_TO or size > min(_HESSIAN_FREE_ABOVE, max_dense)
    return is_rough or is_large or bool(hessian_free)


def _is_better_by_rows(forms: Forms, size: int, hessian_free: bool, is_compiled: bool) -> bool:
    """Rows may not add up to the real call, so that is compiled too: under jit, with its solver."""
    if forms.rows is None:
        return False
    if _is_rough_sum(forms, _LONG_SUM):
        return True
    if not is_compiled:  # threads share out the rows, and a preconditioner learns from them
        return hessian_free or forms.entries * size > _WHOLE_UP_TO
    return forms.entries * size > (_WHOLE_FITS_MEMORY if size <= CHEAP_HESSIAN else _WHOLE_UP_TO)


def _is_rough_sum(forms: Forms, most_rows: int) -> bool:
    """Whether it has more rows than that, in float32."""
    if forms.rows is None:
        return False
    problem, source = forms.rows
    return is_coarse(problem.program.contents.epsilon) and (source.size or 0) > most_rows


def _newton(forms: Forms, params: Params, hessian_free: bool, max_dense: int) -> Method:
    size, dtype = pytrees.layout(params)
    entries = max(size, forms.entries)
    if hessian_free:
        cheap_iterations = int(_CHEAP_READING / entries) if entries <= _CHEAP_PASS else 0
        stepper: Stepper = QuasiNewton(pytrees.Unravel.like(params).shapes, cheap_iterations)
    else:
        checks.check_dense(size, dtype, max_dense)
        stepper = Newton() if entries * size <= _CHEAP_PASS else dense_stepper(size)
    passes_in_a_step = min(size, LONGEST_RUN) if hessian_free else size
    max_steps = _CHEAP_STEPS if passes_in_a_step * entries <= _CHEAP_STEP else _STEPS
    return Method(forms, stepper, max_steps, None)


def _for_squares(forms: Forms, params: Params, hessian_free: bool | None, max_dense: int) -> Method:
    """JᵀJ is so much better than L-BFGS that it is used at any size that is allowed."""
    (size, _), shapes = pytrees.layout(params), pytrees.Unravel.like(params).shapes
    forms = forms.only_one()
    squares = forms.first.problem.curvature
    assert isinstance(squares, gauss_newton.GaussNewton)
    residuals = squares.count
    is_wide = forms.rows is None and residuals < size and residuals * size <= 4 * max_dense**2
    if hessian_free or (hessian_free is None and size > max_dense and not is_wide):
        return _newton(forms, params, True, max_dense)
    if is_wide:
        return Method(forms, WideGaussNewton(shapes, residuals), _CHEAP_STEPS, None)
    checks.check_dense(*pytrees.layout(params), max_dense)
    max_steps = _CHEAP_STEPS if forms.whole else _STEPS
    is_a_curve = forms.skips_rows and size <= FEW_PARAMETERS and squares.has_forward_mode
    may_underflow = is_a_curve and is_coarse(forms.first.problem.program.contents.epsilon)
    forms = dataclasses.replace(forms, may_underflow=may_underflow)
    return Method(forms, GaussNewton(shapes), max_steps, None)
