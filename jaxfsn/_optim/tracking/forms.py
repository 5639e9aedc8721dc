"""The dense and the Hessian-free form of the two filters. Only this file tells them apart."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxfsn._core.types import Vector
from jaxfsn._optim.tracking import adaptive, unchecked
from jaxfsn._optim.tracking.history import DenseHistory, History, SketchedHistory
from jaxfsn._optim.tracking.states import (
    AdaptiveNewtonState,
    TrackingNewtonState,
    initial_adaptive_state,
    initial_tracking_state,
)


class FilterForm(NamedTuple):
    history: type[History]
    adaptive_step: Callable[..., tuple[Vector, AdaptiveNewtonState]]
    tracking_step: Callable[..., tuple[Vector, TrackingNewtonState]]
    holds_matrices: bool  # and so can give a covariance

    def tracking_state(self, like: Vector) -> TrackingNewtonState:
        return initial_tracking_state(self.history, like)

    def adaptive_state(self, like: Vector) -> AdaptiveNewtonState:
        state = initial_adaptive_state(self.history, like)
        if not self.holds_matrices:
            return state
        whitener, noise = (jnp.zeros_like(state.precision) for _ in range(2))
        return state._replace(whitener=whitener, gradient_noise=noise)


DENSE = FilterForm(DenseHistory, adaptive.dense_step, unchecked.dense_step, True)
HESSIAN_FREE = FilterForm(
    history=SketchedHistory,
    adaptive_step=adaptive.sketched_step,
    tracking_step=functools.partial(unchecked.plain_step, SketchedHistory),
    holds_matrices=False,
)


def form_of(state: Any) -> FilterForm:
    """Of either filter's state, which may have been loaded."""
    return DENSE if state.low_rank is None else HESSIAN_FREE
