"""The kinds of covariance that `minimize` gives."""

import math
from collections.abc import Callable
from typing import Any

from jax.tree_util import Partial

from jaxfsn._core.backend import namespace
from jaxfsn._core.bounds import masked
from jaxfsn._core.threads import add_up
from jaxfsn._core.types import Batch, Mask, Matrix, PerRow, Scalar, Vector
from jaxfsn._curvature.announced import Combined
from jaxfsn._curvature.gauss_newton import Moments
from jaxfsn._curvature.squares import SQUARES_LABEL
from jaxfsn._fit.inference.covariance import BY_ROWS, Information, covariance, holds_squares
from jaxfsn._fit.loss.forms import Form, Forms
from jaxfsn._fit.records import Ending
from jaxfsn._linalg.dense import Dense

_FEW_ROWS = 512  # up to which the whole loss gives as many digits as its rows, and sooner

# Gives the covariance of the free coordinates at a fit's end.
ErrorBars = Callable[[Forms, Ending, Mask | None], Matrix]


def of_kind(kind: str | None, forms: Forms, hessian_free: bool) -> ErrorBars | None:
    """Raises ValueError if this loss and data cannot give that kind."""
    problem, source = forms.first
    if kind and holds_squares(problem.curvature) and not source.rereadable:
        raise ValueError("The residuals' variance needs a second pass, and an iterator gives one.")
    if kind == "model" and holds_squares(problem.curvature):
        return _from_residuals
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
    return {None: None, "model": _model, "sandwich": _sandwich, "laplace": _laplace}[kind]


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
    return covariance(_information(form, result, free)._replace(score_products=scores))[0]


def _laplace(forms: Forms, result: Ending, free: Mask | None) -> Matrix:
    form = forms.whole or forms.first
    matrix = covariance(_information(form._replace(problem=form.problem.exact()), result, free))[0]
    return matrix if forms.whole else matrix * result.rows  # the rows' Hessian is of their sum


def _from_residuals(forms: Forms, result: Ending, free: Mask | None) -> Matrix:
    """σ²H⁻¹, or with several terms a sandwich in which each has a variance of its own."""
    form, xp = forms.first, namespace(result.point)
    terms, hessian = form.source.total(Partial(_moments, form.problem), result.point)
    information = _information_of(Dense(hessian).restricted(free))
    inverse = information.factor.inverse()

    def variance(term: Moments) -> Scalar:
        fitted = masked(free, (inverse * term.gram).sum(0)).sum()  # its share of the parameters
        return xp.where(term.count - fitted > 0.5, term.squares / (term.count - fitted), xp.nan)

    if len(terms) == 1:  # this form loses fewer digits
        return variance(terms[0]) * covariance(information)[0]
    noise = Dense(add_up(variance(term) * term.gram for term in terms)).restricted(free)
    return covariance(information._replace(score_products=noise))[0]


def _moments(
    problem: Any, point: Vector, chunk: Batch, live: PerRow
) -> tuple[list[Moments], Matrix]:
    """Of each term, as it is weighted in the loss; and H, which includes any penalty."""
    source, loss = problem.curvature, problem.summands(chunk, live)
    if not isinstance(source, Combined):
        terms = source.moments(loss, point)
        return terms, add_up(term.gram for term in terms)
    terms = [
        term._replace(squares=weight * term.squares, gram=weight * term.gram)
        for weight, part in zip(source.weights(loss, point), source.parts, strict=True)
        for term in part.moments(loss, point)  # type: ignore[attr-defined]
    ]
    return terms, source.hessian(loss, point)
