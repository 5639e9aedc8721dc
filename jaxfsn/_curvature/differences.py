"""Curvature from differences of the gradient, for a loss that has no second derivative to use."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfsn._core.backend import all_finite, when
from jaxfsn._core.differences import central_difference
from jaxfsn._core.types import LinearMap, Matrix, PerRow, PyTree, Scalar, Vector
from jaxfsn._curvature.source import Autodiff, CurvatureSource, Summands
from jaxfsn._tracing.program import Program

# At zero these can have a finite slope and a second derivative of NaN.
_SINGULAR_AT_ZERO = frozenset({"pow", "sqrt", "cbrt"})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Differences(CurvatureSource):
    """It compiles one plain copy of the gradient, and calls it six times for each product."""

    is_exact = True

    def hessian_map(self, loss: Summands, point: Vector) -> LinearMap:
        def value_and_gradient(at: Vector) -> Vector:
            return jnp.append(*jax.value_and_grad(loss.total)(at))

        return lambda v: central_difference(value_and_gradient, point, v)[1:].astype(point.dtype)

    def hessian(self, loss: Summands, point: Vector) -> Matrix:
        columns = lax.map(self.hessian_map(loss, point), jnp.eye(len(point), dtype=point.dtype))
        responds = columns.any(0)  # a frozen parameter changes the gradient, and has none itself
        return jnp.where(responds[:, None], columns + columns.T, 0) / 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AutodiffWhereFinite(Autodiff):
    """`jax.hessian`, and differences at any point where that is not finite."""

    def hessian_map(self, loss: Summands, point: Vector) -> LinearMap:
        exact, differenced = (
            super().hessian_map(loss, point),
            Differences().hessian_map(loss, point),
        )

        def times(v: Vector) -> Vector:
            image = exact(v)
            return when(~all_finite(image), lambda _: differenced(v), image)

        return times

    def hessian(self, loss: Summands, point: Vector) -> Matrix:
        return self.expansion(loss, point)[2]

    def expansion(self, loss: Summands, point: Vector) -> tuple[Scalar, Vector, Matrix]:
        value, gradient, exact = super().expansion(loss, point)
        hessian = when(~all_finite(exact), lambda _: Differences().hessian(loss, point), exact)
        return value, gradient, hessian

    def along(self, loss: Summands, point: Vector, direction: Vector) -> PerRow:
        """These only scale the tolerance, so a row at such a point can be left out."""
        return jnp.nan_to_num(super().along(loss, point, direction), posinf=0, neginf=0)


def true_curvature(loss: Program, point: PyTree, *row: PyTree) -> CurvatureSource:
    """The source of the loss's own Hessian, for arguments like these."""
    contents = loss.contents
    if not loss.passes(_second_derivative, point, *row):
        return Differences()
    has_complex = any(jnp.issubdtype(t.dtype, jnp.complexfloating) for t in contents.types)
    if has_complex or contents.operations & _SINGULAR_AT_ZERO:
        return AutodiffWhereFinite()
    return Autodiff()


def _second_derivative(loss: Program, point: Vector, *row: PyTree) -> Array:
    return jax.jvp(lambda at: jax.grad(loss)(at, *row), (point,), (point,))[1]
