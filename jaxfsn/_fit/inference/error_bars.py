"""The kinds of covariance that `minimize` gives."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jaxfsn._core.backend import epsilon_of, namespace, select
from jaxfsn._core.bounds import masked
from jaxfsn._core.threads import add_up
from jaxfsn._core.types import Batch, Mask, Matrix, PerRow, Scalar, Vector
from jaxfsn._curvature.announced import Combined
from jaxfsn._curvature.gauss_newton import Moments
from jaxfsn._curvature.squares import SQUARES_LABEL
from jaxfsn._fit.inference.covariance import BY_ROWS, Information, covariance, holds_squares
from jaxfsn._fit.loss.forms import Form, Forms
from jaxfsn._fit.loss.user_loss import differentiating
from jaxfsn._fit.records import Ending
from jaxfsn._linalg.dense import Dense

_FEW_ROWS = 512  # up to which the whole loss gives as many digits as its rows, and sooner

# Gives the covariance of the free coordinates at a fit's end.
ErrorBars = Callable[[Forms, Ending, Mask | None], Matrix]


def of_kind(kind: str | None, forms: Forms, hessian_free: bool) -> ErrorBars | None:
    """Raises ValueError if this loss and data cannot give that kind."""
    problem, source = forms.first
    is_squares = holds_squares(problem.curvature)
    if kind not in (None, "absolute") and is_squares and not source.rereadable:
        raise ValueError("The residuals' variance needs a second pass, and an iterator gives one.")
    if kind in ("model", "absolute") and is_squares and source.rereadable:
        return _from_residuals if kind == "model" else _from_known_errors
    if kind == "model" and SQUARES_LABEL in problem.program.contents.labels:
        raise ValueError(
            'A "model" covariance needs the residuals of `squares`, and a jit, vmap or scan inside '
            'loss_fn hides them. Call it outside those, or ask for "sandwich".'
        )
    if kind in BY_ROWS and forms.rows is None:
        raise ValueError(
            f'A "{kind}" covariance needs data, and a loss that is a mean over its rows. '
            'For the inverse Hessian of the loss as written, ask for "laplace".'
        )
    if kind and hessian_free and not source.rereadable:
        raise ValueError("One Hessian-free pass keeps too little curvature for a covariance.")
    kinds = {"model": _model, "absolute": _model, "sandwich": _sandwich, "laplace": _laplace}
    return kinds[kind] if kind else None


def has_underflowed(squares: Vector, result: Ending) -> Mask:
    """Which are too small for their dtype. Those of a fit with no loss at all are rightly zero."""
    has_loss = result.checkpoint.sums.value != 0 if result.checkpoint else True
    return (squares < np.finfo(squares.dtype).tiny) & has_loss


def _information(form: Form, result: Ending, free: Mask | None) -> Information:
    if not form.source.rereadable:
        return Information(result.factor, result.diagonal)
    return _information_of(form.source.total(form.problem.hessian, result.point).restricted(free))


def _information_of(hessian: Dense) -> Information:
    return Information(hessian.factor(), hessian.diagonal())


def _model(forms: Forms, result: Ending, free: Mask | None) -> Matrix:
    rows = forms.first.source.size or math.inf
    if forms.skips_rows and rows <= _FEW_ROWS:
        return covariance(_information(forms.whole or forms.first, result, free))[0] / rows
    return covariance(_information(forms.first, result, free))[0]


def _sandwich(forms: Forms, result: Ending, free: Mask | None) -> Matrix:
    form = forms.first
    scores = form.source.total(form.problem.score_products, result.point).restricted(free)
    information = _information(form, result, free)._replace(score_products=scores)
    least_terms = scores.diagonal() * epsilon_of(result.point) ** 0.5  # that matter in its sums
    is_lost = has_underflowed(least_terms, result) & (information.diagonal > 0)
    matrix = covariance(information)[0]
    return select(masked(free, is_lost).any(), np.nan * matrix, matrix)


def _laplace(forms: Forms, result: Ending, free: Mask | None) -> Matrix:
    form = forms.whole or forms.first
    matrix = covariance(_information(form._replace(problem=form.problem.exact()), result, free))[0]
    return matrix * (form.problem.copies if forms.whole else result.rows)  # H is of their sum


def _from_residuals(forms: Forms, result: Ending, free: Mask | None) -> Matrix:
    """Each term has a variance of its own, which its residuals estimate."""
    terms, _, information = _terms(forms, result, free)
    xp, inverse = namespace(result.point), information.factor.inverse()

    def variance(term: Moments) -> Scalar:
        fitted = masked(free, (inverse * term.gram).sum(0)).sum()  # its share of the parameters
        return xp.where(term.count - fitted > 0.5, term.squares / (term.count - fitted), xp.nan)

    return _with_variances(list(map(variance, terms)), terms, information, free)


def _from_known_errors(forms: Forms, result: Ending, free: Mask | None) -> Matrix:
    """Each of the user's residuals has a variance of 1."""
    terms, scales, information = _terms(forms, result, free)
    if forms.kept and forms.kept.shares:
        scales = [scale / share for scale, share in zip(scales, forms.kept.shares, strict=True)]
    return _with_variances(scales, terms, information, free)


def _with_variances(
    variances: list[Scalar], terms: list[Moments], information: Information, free: Mask | None
) -> Matrix:
    """σ²H⁻¹, or with several terms a sandwich. It is NaN for what an unknown variance reaches."""
    if len(terms) == 1:  # this form loses fewer digits
        return variances[0] * covariance(information)[0]
    xp, pairs = namespace(information.diagonal), list(zip(variances, terms, strict=True))

    def sandwich(weight: Callable[[Scalar], Scalar]) -> Matrix:
        noise = Dense(add_up(weight(variance) * term.gram for variance, term in pairs))
        return covariance(information._replace(score_products=noise.restricted(free)))[0]

    least = epsilon_of(information.diagonal) ** 0.5 * information.factor.variances()
    is_unknown = xp.diagonal(sandwich(xp.isnan)) > least
    return xp.where(is_unknown | is_unknown[:, None], xp.nan, sandwich(xp.nan_to_num))


def _terms(
    forms: Forms, result: Ending, free: Mask | None
) -> tuple[list[Moments], list[Scalar], Information]:
    """The moments of each term, the factor of each squared residual in them, and H."""
    form = forms.first
    terms, scales, hessian, rows = form.source.total(Partial(_moments, form.problem), result.point)
    information = _information_of(Dense(hessian).restricted(free))
    return terms, [scale / rows for scale in scales], information


@differentiating
def _moments(
    problem: Any, point: Vector, chunk: Batch, live: PerRow
) -> tuple[list[Moments], list[Scalar], Matrix, Scalar]:
    """Sums over rows. Each term is weighted as in the loss, and H includes any penalty."""
    source, loss = problem.curvature, problem.summands(chunk, live)
    rows, is_combined = live.sum(dtype=point.dtype), isinstance(source, Combined)
    parts = source.weighted_parts(loss, point) if is_combined else [(1, source)]
    terms, scales = [], []
    for weight, part in parts:
        for term, sums in zip(part.terms, part.moments(loss, point), strict=True):
            terms.append(sums._replace(squares=weight * sums.squares, gram=weight * sums.gram))
            scales.append(rows * weight * term.scale * problem.copies)
    hessian = source.hessian(loss, point) if is_combined else add_up(t.gram for t in terms)
    return terms, scales, hessian, rows
