"""The loss of one batch, as every optimizer's step sees it. Vectors are flat."""

import dataclasses
from typing import Protocol, Self

import jax

from jaxfsn._core.backend import epsilon_of, when
from jaxfsn._core.bounds import Box
from jaxfsn._core.types import LinearMap, Matrix, PyTree, Scalar, Vector
from jaxfsn._curvature.source import CurvatureSource, Given, Summands
from jaxfsn._linalg.operator import Curved
from jaxfsn._tracing.program import Program


class FlatLoss(Curved, Protocol):
    """A function h of a flat point."""

    @property
    def has_own_hessian(self) -> bool:
        """Whether its `hessian` is meant as that of h, and not as a stand-in such as JᵀJ."""

    @property
    def is_smooth(self) -> bool:
        """Whether the caller vouches for its `hessian`, which then needs no probing."""

    def value(self, point: Vector) -> Scalar: ...
    def value_and_gradient(self, point: Vector) -> tuple[Scalar, Vector]: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedLoss:
    """A user's `value_fn` as a `FlatLoss`."""

    program: Program
    curvature: CurvatureSource

    @property
    def has_own_hessian(self) -> bool:
        return self.curvature.is_exact or isinstance(self.curvature, Given)

    @property
    def is_smooth(self) -> bool:
        return not self.curvature.is_exact

    def value(self, point: Vector) -> Scalar:
        return self.program(point).astype(point.dtype)

    def value_and_gradient(self, point: Vector) -> tuple[Scalar, Vector]:
        return jax.value_and_grad(self.value)(point)

    def hessian(self, point: Vector) -> Matrix:
        return self.curvature.hessian(Summands.whole(self.program), point)

    def hessian_map(self, point: Vector) -> LinearMap:
        return self.curvature.hessian_map(Summands.whole(self.program), point)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A loss h at the incoming parameters θ, within any bounds."""

    loss: FlatLoss
    point: Vector
    value: Scalar
    known_gradient: Vector | None
    box: Box | None
    epsilon: float = dataclasses.field(metadata={"static": True})
    """The relative rounding error of h, set by the coarsest type that goes into it."""

    @classmethod
    def at(cls, loss: FlatLoss, point: Vector, box: Box | None = None) -> Self:
        return cls(loss, point, *loss.value_and_gradient(point), box, epsilon_of(point))

    @property
    def ridge(self) -> float:
        """The shift of a singular Q: small enough to act as a pseudo-inverse, above rounding."""
        return self.epsilon**0.5

    def gradient(self) -> Vector:
        """∇h at θ, whatever earlier links of a chain have done to the updates."""
        if self.known_gradient is None:
            return self.loss.value_and_gradient(self.point)[1]
        return self.known_gradient

    def moved_inside(self, f: Vector) -> tuple[Self, Vector]:
        """The objective at the nearest point within the bounds, and the gradient f there."""
        assert self.box
        point = self.box.project(self.point)

        def evaluate(_: PyTree) -> tuple[Scalar, Vector, Vector]:
            value, gradient = self.loss.value_and_gradient(point)
            return value.astype(self.value.dtype), gradient, gradient

        given = self.value, self.gradient(), f
        value, gradient, f = when((point != self.point).any(), evaluate, given)
        return dataclasses.replace(self, point=point, value=value, known_gradient=gradient), f
