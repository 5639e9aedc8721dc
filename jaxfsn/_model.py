"""A loss as a sum over rows, and what the solver asks of each chunk of them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfsn import _curvature

# A row counts as bent if its curvature changes by this share along a step.
_BEND_LIMIT = 0.25
CHECKED_ROWS = 64


class Sums(NamedTuple):
    """Sums over rows at one point, and along one direction δ from it."""

    rows: Array
    value: Array
    magnitude: Array  # Σ|loss|, the scale of the value's rounding error
    squared_slope: Array  # δᵀVδ, with V the sum of the outer products of the rows' gradients
    curvature: Array  # δᵀHδ
    bent_rows: Array
    gradient: Array
    hessian: Array | None = None


class Model:
    """Everything follows from `losses` by autodiff. A subclass may supply closed forms.

    Subclasses are pytrees. Methods that end in (chunk, live) return sums over the live rows.
    """

    # Whether there is a faster `rough_hessian`, good to six digits, to try before `hessian`.
    has_rough_hessian = False
    # Whether one Newton step is exact, so that filtering first gains nothing.
    quadratic = False
    # Whether there is a `mismatch` to check.
    may_not_be_a_mean = False

    def losses(self, point: Array, chunk: Any) -> Array:
        """Each row's loss."""
        raise NotImplementedError

    def yardstick(self, dispersion: Array) -> Array:
        """What counts as one unit of noise, given the measured δᵀVδ / δᵀHδ."""
        return dispersion

    def preconditioner(self, diagonal: Array) -> Array:
        """The diagonal that conjugate gradients should use, given the Hessian's."""
        return diagonal

    def value(self, point: Array, chunk: Any, live: Array) -> Array:
        return jnp.where(live, self.losses(point, chunk), 0).sum()

    def value_and_gradient(self, point: Array, chunk: Any, live: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.value)(point, chunk, live)

    def sums(self, point: Array, direction: Array, chunk: Any, live: Array) -> Sums:
        def derive(fn: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda at: jax.jvp(fn, (at,), (direction,))[1]

        def losses(at: Array) -> Array:
            return jnp.where(live, self.losses(at, chunk), 0)

        values, pull_back = jax.vjp(losses, point)
        slopes = derive(losses)(point)
        curvatures, bends = jax.jvp(derive(derive(losses)), (point,), (direction,))
        (gradient,) = pull_back(jnp.ones_like(values))
        return add_up(live, values, gradient, slopes, curvatures, bends)

    def sums_and_hessian(self, point: Array, direction: Array, chunk: Any, live: Array) -> Sums:
        hessian = self.hessian(point, chunk, live)
        return self.sums(point, direction, chunk, live)._replace(hessian=hessian)

    def hessian(self, point: Array, chunk: Any, live: Array) -> Array:
        return _curvature.dense_hessian(lambda at: self.value(at, chunk, live), point)

    def hessian_times(self, point: Array, vector: Array, chunk: Any, live: Array) -> Array:
        return jax.jvp(lambda at: jax.grad(self.value)(at, chunk, live), (point,), (vector,))[1]

    def hessian_diagonal(self, point: Array, known: Array, seed: Any, *rows: Any) -> Array:
        """An estimate. Each chunk's gradient seeds its own probes, so their errors average out."""
        gradient, times = jax.linearize(lambda at: jax.grad(self.value)(at, *rows), point)
        bits = lax.bitcast_convert_type(jnp.abs(gradient).sum().astype(jnp.float32), jnp.int32)
        return _curvature.estimate_diagonal(times, known, seed ^ bits)

    def scores(self, point: Array, chunk: Any) -> Array:
        """Each row's gradient."""

        def loss(at: Array, row: Any) -> Array:
            return self.losses(at, jax.tree.map(lambda leaf: leaf[None], row))[0]

        return jax.vmap(jax.grad(loss), (None, 0))(point, chunk)

    def score_products(self, point: Array, chunk: Any, live: Array) -> Array:
        """V."""
        scores = jnp.where(live[:, None], self.scores(point, chunk), 0)
        return scores.T @ scores


def add_up(
    live: Array, values: Array, gradient: Array, slopes: Array, curvatures: Array, bends: Array
) -> Sums:
    """`Sums` from each row's loss and its first three derivatives along δ."""
    bent = (jnp.abs(bends) > _BEND_LIMIT * jnp.abs(curvatures)) & (curvatures != 0)
    # Products are about twice as fast as sums in XLA's CPU backend.
    ones = live.astype(gradient.dtype)
    terms = values, jnp.abs(values), slopes**2, curvatures, jnp.where(bent, ones, 0)
    return Sums._make([ones.sum(), *(term @ ones for term in terms), gradient, None])


@dataclasses.dataclass(frozen=True)
class Call:
    """A method of `Model` by name, hashable so that compiled passes are reused."""

    name: str

    def __call__(self, model: Model, *args: Any) -> Any:
        # Accelerators would otherwise round the inputs of each product to a few digits.
        with jax.default_matmul_precision("highest"):
            return getattr(model, self.name)(*args)
