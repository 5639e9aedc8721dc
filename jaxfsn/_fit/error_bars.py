"""The kinds of covariance that `minimize` gives."""

from collections.abc import Callable
from typing import Any

from jax.tree_util import Partial

from jaxfsn._core.backend import namespace
from jaxfsn._core.bounds import masked
from jaxfsn._core.threads import add_up
from jaxfsn._core.types import Batch, Mask, Matrix, PerRow, Scalar, Vector
from jaxfsn._curvature.gauss_newton import Moments
from jaxfsn._fit.covariance import BY_ROWS, Information, covariance
from jaxfsn._fit.descent import Ending
from jaxfsn._fit.forms import Form, Forms
from jaxfsn._linalg.dense import Dense

# Gives the covariance of the free coordinates at a fit's end.
ErrorBars = Callable[[Forms, Ending, Mask | None], Matrix]


def of_any_loss(kind: str | None, forms: Forms, hessian_free: bool) -> ErrorBars | None:
    if kind in BY_ROWS and forms.rows is None:
        raise ValueError(
            f'A "{kind}" covariance needs data, and a loss that is a mean over its rows. '
            'For the inverse Hessian of the loss as written, ask for "laplace".'
        )
    if kind and hessian_free and not forms.first.source.rereadable:
        raise ValueError("One Hessian-free pass keeps too little curvature for a covariance.")
    return {None: None, "model": _model, "sandwich": _sandwich, "laplace": _laplace}[kind]


def of_squares(kind: str | None, forms: Forms) -> ErrorBars | None:
    if kind and not forms.first.source.rereadable:
        raise ValueError("The residuals' variance needs a second pass, and an iterator gives one.")
    return _from_residuals if kind == "model" else of_any_loss(kind, forms, hessian_free=False)


def _information(form: Form, result: Ending, free: Mask | None) -> Information:
    if not form.source.rereadable:
        return Information(result.factor, result.diagonal)
    hessian = form.source.total(form.problem.hessian, result.point).restricted(free)
    return Information(hessian.factor(), hessian.diagonal())


def _model(forms: Forms, result: Ending, free: Mask | None) -> Matrix:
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
    """σ²(JᵀJ)⁻¹, or with several terms a sandwich in which each has a variance of its own."""
    form, xp = forms.first, namespace(result.point)
    terms = form.source.total(Partial(_moments, form.problem), result.point)
    gram = Dense(add_up(term.gram for term in terms)).restricted(free)
    information = Information(gram.factor(), gram.diagonal())
    inverse = information.factor.inverse()

    def variance(term: Moments) -> Scalar:
        fitted = masked(free, (inverse * term.gram).sum(0)).sum()  # its share of the parameters
        return xp.where(term.count - fitted > 0.5, term.squares / (term.count - fitted), xp.nan)

    if len(terms) == 1:  # this form loses fewer digits
        return variance(terms[0]) * covariance(information)[0]
    noise = Dense(add_up(variance(term) * term.gram for term in terms)).restricted(free)
    return covariance(information._replace(score_products=noise))[0]


def _moments(problem: Any, point: Vector, chunk: Batch, live: PerRow) -> list[Moments]:
    return problem.curvature.moments(problem.summands(chunk, live), point)
