"""The derivatives of a solution with respect to the data, the bounds and what the loss holds."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfsn._core.backend import epsilon_of
from jaxfsn._core.bounds import masked
from jaxfsn._core.compiling import precise
from jaxfsn._core.pytrees import moving, no_tangent, restricted
from jaxfsn._core.types import LinearMap, Mask, Scalar, Vector
from jaxfsn._fit.records import Ending, Task
from jaxfsn._fit.result import Status
from jaxfsn._linalg.cg import conjugate_gradient
from jaxfsn._linalg.products import inner, restricted_map

_MAX_PRODUCTS = 2000  # each is a pass
_UNSOLVED = 30  # times the residual that was asked for


def differentiable(task: Task, result: Ending) -> Ending:
    """Give the result of `solve` its implicit derivatives."""
    return _implicit(task, result) if task.source.compiled else result


@jax.custom_jvp
def _implicit(task: Task, result: Ending) -> Ending:
    return result


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
@precise()
def _implicit_jvp(
    primals: tuple[Task, Ending], tangents: tuple[Task, Ending]
) -> tuple[Ending, Ending]:
    """The gradient g of the free coordinates is zero whatever the inputs, so dθ = −H⁻¹ ∂g.

    The other coordinates move with their bounds, which makes those two more inputs.
    """
    # Inside a scan, JAX 0.10 drops a custom rule that a second derivative needs, unless it is
    # wrapped. Linearizing takes one wrapper off.
    task, result = primals[0], jax.checkpoint(jax.checkpoint(_implicit))(*primals)
    free = task.box.interior(result.point) if task.box else jnp.ones(result.point.shape, bool)
    inputs, structure = jax.tree.flatten(task)
    has_converged = result.status == Status.CONVERGED.value

    def at_solution(*inputs: Array) -> tuple[Vector, Scalar, Vector]:
        varied, point = jax.tree.unflatten(structure, inputs), result.point
        if box := varied.box:
            assert result.checkpoint
            pressed_up = result.checkpoint.sums.gradient < 0  # which decides between equal bounds
            on_upper = (point >= box.upper) & ((point > box.lower) | pressed_up)
            point = jnp.where(free, point, jnp.where(on_upper, box.upper, box.lower))
        value, gradient = varied.source.total(varied.problem.value_and_gradient, point)
        return point, value, gradient

    # A constant gets no tangent at all: zero times the slope of √0 would be NaN.
    changes = moving(jax.tree.leaves(tangents[0]))
    fn, at = restricted(at_solution, inputs, changes)
    # A failed fit may have NaN anywhere, which must not reach what it shares with the others.
    kept = {place: jnp.where(has_converged, change, 0) for place, change in changes.items()}
    _, (held_change, value_change, gradient_change) = jax.jvp(fn, (at,), (kept,))
    free_change = -_solve(task, result, free, masked(free & has_converged, gradient_change))

    # Every input may matter where the derivative is unknown, though ∂g be zero, as at a kink.
    any_change = sum((c.sum().real for c in changes.values()), jnp.zeros_like(result.value))
    any_change = any_change.astype(result.value.dtype)
    # Without curvature, a parameter that has moved could as well have stopped elsewhere.
    is_arbitrary = free & (result.diagonal == 0) & (result.point != task.start)
    return result, jax.tree.map(no_tangent, result)._replace(
        point=jnp.where(free, free_change, held_change)
        + nan_unless_zero(~has_converged | is_arbitrary, any_change),
        value=jnp.where(has_converged, value_change / result.rows, 0)
        + nan_unless_zero(~has_converged, any_change),
    )


def _solve(task: Task, result: Ending, free: Mask, b: Vector) -> Vector:
    """H⁻¹b, or NaN if H does not determine that.

    Products with the true Hessian keep the digits that the fit's own factor may lack, so that is
    only the preconditioner.
    """
    free &= (result.diagonal != 0) & (result.status == Status.CONVERGED.value)
    product = functools.partial(task.source.total, task.problem.exact().hessian_times, result.point)
    precondition, tolerance = restricted_map(result.factor.solve, free), epsilon_of(b) ** 0.5

    def solve(times: LinearMap, b: Vector) -> Vector:
        b = masked(free, b)
        size = abs(b).max()  # so that no square overflows
        b /= jnp.where(size > 0, size, 1)
        end = conjugate_gradient(times, b, precondition, _MAX_PRODUCTS, tolerance)
        is_solved = end.norm <= (_UNSOLVED * tolerance) ** 2 * inner(b, precondition(b))
        return jnp.where(is_solved, size * end.x, jnp.nan)

    return lax.custom_linear_solve(restricted_map(product, free), b, solve, symmetric=True)


def nan_unless_zero(applies: Array, change: Scalar) -> Array:
    """A linear map that is NaN where it `applies`, else 0. Unlike a product, it takes 0 to 0."""

    def solve(_: LinearMap, b: Array) -> Array:
        return jnp.where(applies & (b != 0), jnp.nan, jnp.zeros_like(b))

    changes = jnp.broadcast_to(change, applies.shape)
    return lax.custom_linear_solve(lambda x: x, changes, solve, symmetric=True)
