"""Exponential families and generalized linear models (paper §6.3)."""

from jaxfsn.glm._builtin import binomial, gamma, gaussian, multinomial, poisson, tweedie
from jaxfsn.glm._families import Family
from jaxfsn.glm._fit import fit
from jaxfsn.glm._result import Fit

__all__ = [
    "Family",
    "Fit",
    "binomial",
    "fit",
    "gamma",
    "gaussian",
    "multinomial",
    "poisson",
    "tweedie",
]
