"""Stochastic Newton optimization with Bayesian filtering, in JAX."""

from jaxfsn import dkf
from jaxfsn._batches import draw_batches, index_batches
from jaxfsn._filtered import filtered_newton, scale_by_filtered_newton
from jaxfsn._linesearch import scale_by_armijo
from jaxfsn._run import Path, run
from jaxfsn._stochastic import scale_by_stochastic_newton, stochastic_newton
