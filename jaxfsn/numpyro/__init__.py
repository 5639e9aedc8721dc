"""Variational inference for NumPyro models, with no learning rate and no number of steps.

NumPyro itself is imported only when a model is fitted.
"""

from jaxfsn.numpyro._fit import fit
from jaxfsn.numpyro._result import Result

__all__ = ["Result", "fit"]
