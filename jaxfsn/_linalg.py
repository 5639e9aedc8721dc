"""Linear algebra that runs on JAX or NumPy arrays: products, factors and solves.

A symmetric matrix is a (d, d) array, or a (d,) array that stands for a diagonal, or a scalar
that stands for a multiple of the identity. Its factor is the *whitener* W = L⁻¹ with A = LLᵀ,
so that A⁻¹ = WᵀW and every solve is two products.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxfsn._cholesky import MAX_UNROLLED, inverse_factor
from jaxfsn._control import Loop, host_loop, namespace, when

_MAX_UNROLLED_PRODUCT = 8  # measured on sweeps of 1000 trials


def product(a: Array, b: Array) -> Array:
    """a @ b. Small products are written out: under vmap they then fuse, and a dot does not."""
    if a.ndim < 2:
        return a[:, None] * b if a.ndim == 1 and b.ndim == 2 else a * b
    return inner(a.T, b)


def inner(u: Array, v: Array) -> Array:
    """uᵀv, for vectors or matrices."""
    if namespace(u, v) is np:
        return u.T @ v
    if len(u) > _MAX_UNROLLED_PRODUCT:
        return jnp.matmul(u.T, v, precision="highest")
    rows = u[..., None] if u.ndim == v.ndim == 2 else u
    return functools.reduce(operator.add, (rows[k] * v[k] for k in range(len(v))))


def _column_sums(a: Array) -> Array:
    return inner(namespace(a).ones(len(a), a.dtype), a)


def diagonal(a: Array) -> Array:
    """The diagonal of a matrix, in a form that fuses where `jnp.diagonal` would gather."""
    if a.ndim < 2:
        return a
    if namespace(a) is np:
        return a.diagonal()
    return _column_sums(jnp.where(jnp.eye(len(a), dtype=bool), a, 0))


def add(a: Array, b: Any) -> Array:
    """a + b, where b may be a diagonal or a scalar although a is dense."""
    xp = namespace(a, b)
    if a.ndim == 2 and np.ndim(b) < 2:
        return a + xp.where(xp.eye(len(a), dtype=bool), b, 0)
    return a + b


def identity(like: Array, dense: bool) -> Array:
    """The identity for vectors such as `like`, as a matrix or as a diagonal."""
    xp = namespace(like)
    return xp.eye(len(like), dtype=like.dtype) if dense else xp.ones_like(like)


def _whitener_tangent(whitener: Array, tangent: Array) -> Array:
    """dW = −Φ(W dA Wᵀ) W, where Φ keeps the lower triangle and halves the diagonal."""
    if whitener.ndim < 2:
        return -0.5 * whitener**3 * tangent
    change = congruence(whitener, (tangent + tangent.T) / 2)
    return -product(jnp.tril(change) - jnp.diag(diagonal(change)) / 2, whitener)


@jax.custom_jvp
def whiten(a: Array) -> tuple[Array, Array]:
    """The whitener of `a`, and whether `a` is positive definite. If not, W is not finite."""
    return inverse_factor(jnp.asarray(a))


@whiten.defjvp
def _whiten_jvp(primals: Any, tangents: Any) -> Any:
    whitener, positive = whiten(*primals)
    # A failed factor is never used, and must not put NaN into the gradient of what is.
    tangent = _whitener_tangent(jnp.where(positive, whitener, 0), *tangents)
    return (whitener, positive), (tangent, np.zeros((), jax.dtypes.float0))


def reaches(a: Array, bound: Array) -> Array:
    """Whether bound − a fails to be positive definite, for a positive definite `a`."""
    a, bound = lax.stop_gradient((a, bound))

    def by_factoring(_: Any = None) -> Array:
        return ~whiten(add(-a, bound))[1]

    if bound.ndim or a.ndim < 2 or len(a) <= MAX_UNROLLED:
        return by_factoring()
    # A Rayleigh quotient and Gershgorin's discs bracket the top eigenvalue, and often settle it.
    above = jnp.any(_column_sums(a**2) >= bound * diagonal(a))
    below = jnp.all(_column_sums(jnp.abs(a)) < bound)
    return when(~above & ~below, by_factoring, above)


def congruence(m: Array, a: Array) -> Array:
    """M A Mᵀ for a symmetric A."""
    return product(m, product(m, a).T)


def solve(whitener: Array, b: Array) -> Array:
    """A⁻¹b."""
    return product(whitener.T, product(whitener, b))


def invert(whitener: Array) -> Array:
    """A⁻¹."""
    return product(whitener.T, whitener)


@jax.jit
def eigenvalues(stack: Array) -> Array:
    """Of symmetric matrices (..., d, d), ascending; one at a time, so that none can deadlock."""
    return sequential_vmap(_eigenvalues)(stack)


def _eigenvalues(stack: Array) -> Array:
    flat = lax.map(jnp.linalg.eigvalsh, stack.reshape(-1, *stack.shape[-2:]))
    return flat.reshape(stack.shape[:-1])


def inflation(a: Array, whitener: Array) -> Array:
    """A_ii (A⁻¹)_ii, the variance inflation factors: a condition number with no units."""
    if a.ndim < 2:
        return a * whitener**2
    return _column_sums(whitener**2) * diagonal(a)


def resolution(a: Array) -> float:
    """The smallest eigenvalue of a unit-diagonal matrix that rounding leaves distinct from 0."""
    # Double precision can afford a wide margin, so that no redundant column goes unnoticed.
    return max((8 + len(a) ** 0.5) * float(jnp.finfo(a.dtype).eps), (8 + len(a)) * 1e-14)


def positive_scale(entries: Array) -> Array:
    """|entries|, with zeros replaced by a typical entry, or by 1 if there is none."""
    xp = namespace(entries)
    size = xp.abs(entries)
    typical = size.mean()
    return xp.where(size > 0, size, xp.where(typical > 0, typical, 1))


class Factor(NamedTuple):
    """The whitener of A + diag(shift)."""

    whitener: Array
    shift: Array  # zero unless A is singular or indefinite
    indefinite: Array

    @property
    def repaired(self) -> Array:
        return self.shift[0] > 0


def _search_shift(a: Array, ridge: float) -> Factor:
    xp, floor = namespace(a), resolution(a)

    def attempt(shifted: Array) -> tuple[Array, Array]:
        whitener, _ = inverse_factor(shifted)
        return whitener, (inflation(shifted, whitener) * floor < 1).all()

    # Rungs 1 and 2 mend a singular matrix in its own units. The rest mend an indefinite one; the
    # first that works is doubled, to stay well clear of singular.
    def retry(search: Any) -> Any:
        _, rung, worked, _ = search
        magnitude = xp.abs(a).sum() / len(a) if a.ndim == 2 else xp.abs(a).max()
        relative = xp.where(rung > 1, max(ridge, 128 * floor), max(ridge, 4 * floor))
        level = (rung > 2) * xp.where(worked, 0.5, 1) * 4.0 ** (rung - 9)
        shift = (relative * positive_scale(diagonal(a)) + level * magnitude).astype(a.dtype)
        whitener, works = attempt(add(a, shift))
        done = (works & (worked | (rung < 3))) | (rung > 20) | ~xp.isfinite(magnitude)
        return Factor(whitener, shift, rung > 2), rung + 1, works, done

    (whitener, works), no = attempt(a), xp.zeros((), bool)

    def climb(failed: Factor) -> Factor:
        loop = host_loop if xp is np else lax.while_loop
        return loop(lambda search: ~search[3], retry, (failed, xp.int32(1), no, works))[0]

    return when(~works, climb, Factor(whitener, xp.zeros(len(a), a.dtype), no))


_factor = jax.custom_jvp(_search_shift, nondiff_argnums=(1,))


@_factor.defjvp
def _factor_jvp(ridge: float, primals: Any, tangents: Any) -> Any:
    result = _factor(primals[0], ridge)
    tangent = _whitener_tangent(jnp.nan_to_num(result.whitener, posinf=0, neginf=0), *tangents)
    constant = jnp.zeros_like(result.shift), np.zeros((), jax.dtypes.float0)
    return result, Factor._make((tangent, *constant))


_compiled_factor = jax.jit(_factor, static_argnums=1)


def factor(a: Array, ridge: float = 0.0) -> Factor:
    """Factor `a`, shifting its diagonal only if it is singular or indefinite.

    A singular matrix gets `ridge` times its own diagonal, or what rounding needs if that is more.
    """
    if namespace(a) is jnp:
        return _compiled_factor(a, ridge)
    with np.errstate(all="ignore"):
        return _search_shift(a, ridge)


def conjugate_gradient(
    times: Callable[[Array], Array],
    b: Array,
    preconditioner: Array,
    max_steps: int,
    tolerance: Any,
    loop: Loop = lax.while_loop,
) -> tuple[Array, Array, Array, Array]:
    """Solve times(x) = b, preconditioned by a positive diagonal.

    Unlike JAX's solver this stops at non-positive curvature, so that x is always a descent
    direction, and its tolerance is in the preconditioner's norm, so that it has no units.

    Returns:
        x, whether the tolerance was met, whether non-positive curvature was, and the steps taken.
    """
    xp = namespace(b)
    initial = inner(b, b / preconditioner)

    def unfinished(carry: Any) -> Array:
        steps, _, _, _, norm, flat = carry
        return (steps < max_steps) & (norm > tolerance**2 * initial) & ~flat

    def iterate(carry: Any) -> Any:
        steps, x, residual, direction, norm, _ = carry
        image = times(direction)
        curvature = inner(direction, image)
        flat = ~(curvature > resolution(b[:1]) * inner(direction, preconditioner * direction))
        length = xp.where(flat, steps == 0, norm / curvature)
        residual -= length * image
        new_norm = inner(residual, residual / preconditioner)
        onward = residual / preconditioner + new_norm / norm * direction
        return steps + 1, x + length * direction, residual, onward, new_norm, flat

    start = xp.int32(0), xp.zeros_like(b), b, b / preconditioner, initial, xp.zeros((), bool)
    steps, x, _, _, norm, flat = loop(unfinished, iterate, start)
    return x, norm <= tolerance**2 * initial, flat, steps
