"""The one factorization, and the small products around it.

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
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxfsn._control import Loop, host_loop, namespace, when

# Crossovers, measured on sweeps of 1000 trials.
_MAX_UNROLLED_FACTOR = 3
_MAX_UNROLLED_PRODUCT = 8
_MAX_VECTORIZED_FACTOR = 15
_MAX_BLOCKED_FACTOR = 64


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


def _whiten_unrolled(a: Array) -> tuple[Array, Array]:
    """Cholesky elimination on scalars, which XLA fuses into one loop over the trials."""
    size = len(a)
    rest = [[a[i, j] for j in range(i + 1)] for i in range(size)]
    rows = [[jnp.asarray(i == j, a.dtype) for j in range(size)] for i in range(size)]
    positive = jnp.ones((), bool)
    for k in range(size):
        positive &= rest[k][k] > 0
        scale = 1 / jnp.sqrt(rest[k][k])
        rows[k][: k + 1] = [entry * scale for entry in rows[k][: k + 1]]
        for i in range(k + 1, size):
            multiplier = rest[i][k] * scale
            for j in range(k + 1):
                rows[i][j] -= multiplier * rows[k][j]
            for j in range(k + 1, i + 1):
                rest[i][j] -= multiplier * rest[j][k] * scale
    return jnp.stack([jnp.stack(row) for row in rows]), positive


def _whiten_vectorized(stack: Array) -> tuple[Array, Array]:
    """The same elimination in place, with the trials on the last axis for SIMD."""
    index = jnp.arange(stack.shape[-1])[:, None]

    def eliminate(k: Array, a: Array) -> Array:
        scale = 1 / jnp.sqrt(a[k, k])
        row = jnp.where(index == k, 1, a[k]) * scale
        multiplier = jnp.where(index > k, a[:, k] * scale, 0)
        below = jnp.where(index == k, 0, a) - multiplier[:, None] * row
        return jnp.where(index[:, None] == k, row, below)

    done = lax.fori_loop(0, len(index), eliminate, jnp.moveaxis(stack, 0, -1))
    return jnp.tril(jnp.moveaxis(done, -1, 0)), jnp.isfinite(done[-1, -1])


def _whiten_blocked(stack: Array) -> tuple[Array, Array]:
    """By halves, so that most of the work is in batched products."""
    half = stack.shape[-1] // 2
    if stack.shape[-1] <= _MAX_VECTORIZED_FACTOR:
        return _whiten_vectorized(stack)
    top, _ = _whiten_blocked(stack[:, :half, :half])
    lower = stack[:, half:, :half] @ top.mT
    bottom, positive = _whiten_blocked(stack[:, half:, half:] - lower @ lower.mT)
    return jnp.block([[top, jnp.zeros_like(lower.mT)], [-bottom @ lower @ top, bottom]]), positive


def _whiten_lapack(a: Array) -> tuple[Array, Array]:
    lower = lax.linalg.cholesky(a, symmetrize_input=False)
    eye = jnp.eye(len(a), dtype=a.dtype)
    return lax.linalg.triangular_solve(lower, eye, left_side=True, lower=True), lower[-1, -1] > 0


def _whiten_on_host(a: Any) -> tuple[Array, Array]:
    """The same LAPACK routine for a NumPy array, which spares a first fit its compilation."""
    from scipy.linalg import get_lapack_funcs  # slow to import, and JAX defers it too

    if a.ndim < 2:
        return a**-0.5, (a > 0).all()
    cholesky, triangular_inverse = get_lapack_funcs(("potrf", "trtri"), (a,))
    lower, failed = cholesky(a, lower=True)
    whitener = a * np.nan if failed else triangular_inverse(lower, lower=True)[0]
    return whitener, whitener[-1, -1] > 0


_whiten_large = custom_vmap(_whiten_lapack)


@_whiten_large.def_vmap
def _whiten_trials(trials: int, batched: Any, stack: Array) -> Any:
    # Two batched LAPACK calls that run at once can deadlock XLA's CPU thread pool, each waiting
    # for the other's thread. So on a CPU no batched call is ever made, nested vmaps included.
    @custom_vmap
    def whiten(stack: Array) -> tuple[Array, Array]:
        if stack.shape[-1] <= _MAX_BLOCKED_FACTOR:
            return _whiten_blocked(stack)
        return lax.platform_dependent(
            stack, cpu=lambda s: lax.map(_whiten_lapack, s), default=jax.vmap(_whiten_lapack)
        )

    @whiten.def_vmap
    def merge_axes(outer: int, batched: Any, stacks: Array) -> Any:
        merged, _ = _whiten_trials(outer * trials, batched, stacks.reshape(-1, *stack.shape[1:]))
        return (merged[0].reshape(stacks.shape), merged[1].reshape(outer, trials)), (True, True)

    return whiten(stack), (True, True)


def _whitener_tangent(whitener: Array, tangent: Array) -> Array:
    """dW = −Φ(W dA Wᵀ) W, where Φ keeps the lower triangle and halves the diagonal."""
    if whitener.ndim < 2:
        return -0.5 * whitener**3 * tangent
    change = congruence(whitener, (tangent + tangent.T) / 2)
    return -product(jnp.tril(change) - jnp.diag(diagonal(change)) / 2, whitener)


@jax.custom_jvp
def whiten(a: Array) -> tuple[Array, Array]:
    """The whitener of `a`, and whether `a` is positive definite. If not, W is not finite."""
    if a.ndim < 2:
        return 1 / jnp.sqrt(a), jnp.all(a > 0)
    return _whiten_unrolled(a) if len(a) <= _MAX_UNROLLED_FACTOR else _whiten_large(a)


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

    if bound.ndim or a.ndim < 2 or len(a) <= _MAX_UNROLLED_FACTOR:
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
        whitener, _ = _whiten_on_host(shifted) if xp is np else whiten(shifted)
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
    start = Factor(whitener, xp.zeros(len(a), a.dtype), no), xp.int32(1), no, works
    loop = host_loop if xp is np else lax.while_loop
    return loop(lambda search: ~search[3], retry, start)[0]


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
