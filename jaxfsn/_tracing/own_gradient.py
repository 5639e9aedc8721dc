"""Forward derivatives for a loss with a `custom_vjp` in it, which JAX refuses and Hessians need.

The first derivative is the user's own `jax.grad`, untouched. Higher ones are derivatives of that:
by reverse mode where it can run, and otherwise by differences.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxfsn._core.compiling import lenient
from jaxfsn._core.differences import central_difference
from jaxfsn._core.pytrees import Moved, moving, restricted
from jaxfsn._core.types import PyTree, Vector
from jaxfsn._tracing.contents import Contents

_FEW_COORDINATES = 8  # up to which one Jacobian is cheaper than differences along each tangent


def by_own_gradient(loss: Callable[..., Array]) -> Callable[..., Array]:
    """`loss`, a function of arrays with the point first, with derivatives of every order."""
    wrapped = jax.custom_jvp(loss)

    @lenient()
    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        moved = moving(tangents)
        places = tuple(moved)

        def value_and_gradient(*primals: Array) -> tuple[Array, Moved]:
            fn, at = restricted(loss, primals, places)
            return jax.value_and_grad(fn)(at)

        value, gradient = _with_forward_mode(value_and_gradient)(*primals)
        slope = sum(jnp.sum(gradient[place] * moved[place]).real for place in places)
        return value, jnp.asarray(slope, value.dtype)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _with_forward_mode(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A function of arrays that returns floating-point ones, with forward derivatives."""
    wrapped = jax.custom_jvp(fn)

    @lenient()
    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[PyTree, PyTree]:
        moved, results = moving(tangents), wrapped(*primals)
        places, count = tuple(moved), len(primals)

        def push_forward(*inputs: Array) -> PyTree:
            tangents = dict(zip(places, inputs[count:], strict=True))
            return _by_transposing(*restricted(fn, inputs[:count], places), tangents)

        if _is_sound(push_forward, *primals, *moved.values()):
            return results, _with_forward_mode(push_forward)(*primals, *moved.values())
        return results, _by_differences(*restricted(wrapped, primals, places), moved, results)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _by_transposing(fn: Callable[[Moved], PyTree], at: Moved, tangents: Moved) -> PyTree:
    """Jt, as the transpose of the linear map that reverse mode gives."""
    results, pull_back = jax.vjp(fn, at)
    return jax.vjp(pull_back, jax.tree.map(jnp.zeros_like, results))[1]((tangents,))[0]


def _is_sound(push_forward: Callable[..., PyTree], *inputs: Array) -> bool:
    """Whether reverse mode runs, and can be believed.

    It goes through the rule's own code. A loop there is often a solver, such as bisection, whose
    steps have no useful derivative.
    """
    like = (jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in inputs)
    try:
        traced = jax.make_jaxpr(push_forward)(*like)
    except Exception:  # as for a while loop or a callback
        return False
    return not Contents.of(traced).operations & {"while", "scan"}


def _by_differences(
    fn: Callable[[Moved], PyTree], at: Moved, tangents: Moved, results: PyTree
) -> PyTree:
    point, unravel = ravel_pytree(at)
    centre, unravel_results = ravel_pytree(results)
    tangent = ravel_pytree(tangents)[0]

    def flat(point: Vector) -> Vector:
        return ravel_pytree(fn(unravel(point)))[0]

    if set(at) == {0} and len(point) > _FEW_COORDINATES:
        return unravel_results(central_difference(flat, point, tangent))
    # A product with the Jacobian is linear in the tangent, so JAX can transpose it for `grad`.
    jacobian = lax.map(
        lambda k: central_difference(flat, point, jax.nn.one_hot(k, len(point), dtype=point.dtype)),
        jnp.arange(len(point)),
    )
    return unravel_results((tangent @ jacobian).astype(centre.dtype))
