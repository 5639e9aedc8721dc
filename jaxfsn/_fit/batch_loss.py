"""A `Problem` on a batch of rows, as the tracking filter needs it."""

import functools
from collections.abc import Callable

import jax

from jaxfsn._core.backend import epsilon_of
from jaxfsn._core.bounds import Box
from jaxfsn._core.types import LinearMap, Matrix, PyTree, Scalar, Vector
from jaxfsn._data.source import Pass
from jaxfsn._fit.problem import Problem


class MeanOverRows:
    """A `BatchLoss`. `total` sums a pass over the batch."""

    def __init__(
        self,
        problem: Problem,
        total: Callable[..., PyTree],
        rows: Scalar,
        point: Vector,
        box: Box | None = None,
    ) -> None:
        self._problem, self._total, self._rows = problem, total, rows
        self.point, self.box, self.epsilon = point, box, epsilon_of(point)
        self.value, self._gradient = self.value_and_gradient(point)

    def _mean(self, fn: Pass, *args: Vector) -> PyTree:
        return jax.tree.map(lambda total: total / self._rows, self._total(fn, *args))

    def gradient(self) -> Vector:
        return self._gradient

    def value_and_gradient(self, point: Vector) -> tuple[Scalar, Vector]:
        return self._mean(self._problem.value_and_gradient, point)

    def hessian_map(self, point: Vector) -> LinearMap:
        return functools.partial(self._mean, self._problem.hessian_times, point)

    def hessian(self, point: Vector) -> Matrix:
        return self._mean(self._problem.hessian, point).array
