"""A `Problem` on a batch of rows, as the tracking filter needs it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxfsn._core.types import LinearMap, Matrix, PyTree, Scalar, Vector
from jaxfsn._data.source import Pass
from jaxfsn._fit.loss.problem import Problem


class BatchMean(NamedTuple):
    """A `FlatLoss`."""

    problem: Problem
    total: Callable[..., PyTree]  # sums a pass over the batch
    rows: Scalar

    @property
    def has_own_hessian(self) -> bool:
        return self.problem.has_own_hessian

    @property
    def is_smooth(self) -> bool:
        """An exact fit needs a smooth loss."""
        return True

    def _mean(self, fn: Pass, *args: Vector) -> PyTree:
        return jax.tree.map(lambda total: total / self.rows, self.total(fn, *args))

    def value(self, point: Vector) -> Scalar:
        # The unused gradient costs less than compiling a pass for the value alone.
        return self.value_and_gradient(point)[0]

    def value_and_gradient(self, point: Vector) -> tuple[Scalar, Vector]:
        return self._mean(self.problem.value_and_gradient, point)

    def hessian_map(self, point: Vector) -> LinearMap:
        return functools.partial(self._mean, self.problem.hessian_times, point)

    def hessian(self, point: Vector) -> Matrix:
        return self._mean(self.problem.hessian, point).array
