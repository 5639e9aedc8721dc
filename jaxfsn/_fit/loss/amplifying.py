"""Residuals in units so small that their squares would underflow float32, as fluxes are."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from jaxfsn._core.backend import constant
from jaxfsn._core.types import Batch, PerRow, Scalar, Vector
from jaxfsn._curvature.gauss_newton import GaussNewton
from jaxfsn._fit.loss.forms import Form, Forms
from jaxfsn._fit.loss.user_loss import UserLoss


def amplified(forms: Forms, start: Vector) -> Forms:
    """The same sum of squares times a power of two, which changes no digit of any step."""
    assert forms.whole
    gain = forms.whole.source.total(Partial(_gain, constant(forms.whole.problem)), constant(start))

    def amplify(form: Form) -> Form:
        assert isinstance(form.problem.source, GaussNewton)
        squares = form.problem.source.amplified(gain)
        problem = dataclasses.replace(form.problem, source=squares, amplified=squares)
        return form._replace(problem=problem)

    return forms.map(amplify)


def _gain(problem: UserLoss, start: Vector, chunk: Batch, live: PerRow) -> Scalar:
    """It goes half of the way to 1, as an amplitude's column of J is not small at all."""
    assert isinstance(problem.source, GaussNewton)
    largest = abs(problem.source.residuals(problem.summands(chunk, live), start)).max()
    rough = jnp.where((largest > 0) & (largest < 1), largest, 1) ** -0.5
    return lax.reduce_precision(rough, exponent_bits=8, mantissa_bits=0)
