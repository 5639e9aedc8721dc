"""The derivatives of a solution with respect to the data, the bounds and what the loss holds."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn._core.bounds import masked
from jaxfsn._core.compiling import precise
from jaxfsn._core.pytrees import moving, restricted, zero_tangent
from jaxfsn._core.types import Scalar, Vector
from jaxfsn._fit.descent import Ending
from jaxfsn._fit.search import Task
from jaxfsn._fit.stepper import Stepper


def differentiable(task: Task, result: Ending, stepper: Stepper) -> Ending:
    """Give the result of `solve` its implicit derivatives."""
    return _implicit(task, result, stepper) if task.source.compiled else result


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _implicit(task: Task, result: Ending, stepper: Stepper) -> Ending:
    return result


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
@precise()
def _implicit_jvp(
    stepper: Stepper, primals: tuple[Task, Ending], tangents: tuple[Task, Ending]
) -> tuple[Ending, Ending]:
    """The gradient g of the free coordinates is zero whatever the inputs, so dθ = −H⁻¹ ∂g.

    The other coordinates move with their bounds, which makes those two more inputs.
    """
    task, result = primals[0], _implicit(*primals, stepper)
    free = task.box.interior(result.point) if task.box else jnp.ones(result.point.shape, bool)
    inputs, structure = jax.tree.flatten(task)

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
    _, (held_change, value_change, gradient_change) = jax.jvp(fn, (at,), (changes,))
    exact = task._replace(problem=task.problem.exact())
    free_change = -stepper.solve(
        exact, result.point, result.diagonal, masked(free, gradient_change)
    )
    return result, jax.tree.map(zero_tangent, result)._replace(
        point=jnp.where(free, free_change, held_change),
        value=value_change / task.source.size,
    )
