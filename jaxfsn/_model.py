"""A loss as a sum over rows, and what the solver asks of each chunk of them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxfsn import _curvature, _params

# A row counts as bent if its curvature changes by this share along a step.
BEND_LIMIT = 0.25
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

    # Whether `rough_hessian` is worth trying before `hessian`.
    has_rough_hessian = False
    # Whether one Newton step is exact, so that filtering first gains nothing.
    quadratic = False
    # Whether `mismatch` needs checking.
    may_not_be_a_mean = False

    def losses(self, point: Array, chunk: Any) -> Array:
        """Each row's loss."""
        raise NotImplementedError

    def yardstick(self, dispersion: Array) -> Array:
        """What counts as one unit of noise, given the measured δᵀVδ / δᵀHδ."""
        return dispersion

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

    def rough_hessian(self, point: Array, chunk: Any, live: Array) -> Array:
        """`hessian` to about six digits, if that is faster."""
        return self.hessian(point, chunk, live)

    def hessian_times(self, point: Array, vector: Array, chunk: Any, live: Array) -> Array:
        return jax.jvp(lambda at: jax.grad(self.value)(at, chunk, live), (point,), (vector,))[1]

    def hessian_diagonal(self, point: Array, known: Array, seed: Any, *rows: Any) -> Array:
        """An estimate. Every chunk gets the same probes."""
        return _curvature.estimate_diagonal(
            lambda vector: self.hessian_times(point, vector, *rows), known, seed
        )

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
    bent = (jnp.abs(bends) > BEND_LIMIT * jnp.abs(curvatures)) & (curvatures != 0)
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


class _Program:
    """A traced function that compares by what it computes.

    Caching on the user's function would recompile for each new lambda, and would keep the old
    value of a global variable that the loss reads.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr, self._key = jaxpr, (str(jaxpr), *_embedded_values(jaxpr))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key

    def __call__(self, constants: Any, *args: Any) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(args))[0]


def _embedded_values(jaxpr: Any) -> list[Any]:
    """The constants inside a jaxpr, which its text leaves out or rounds."""

    def exact(value: Any) -> Any:
        is_key = jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()

    found = []
    for equation in jaxpr.eqns:
        found += [exact(v.val) for v in equation.invars if isinstance(v, core.Literal)]
        for setting in equation.params.values():
            for inner in setting if isinstance(setting, tuple) else (setting,):
                if hasattr(inner, "eqns"):
                    found += [*map(exact, getattr(inner, "consts", ())), *_embedded_values(inner)]
    return found


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserLoss(Model):
    """A user's `loss_fn`, applied to each row as a batch of one.

    What the function closes over becomes this pytree's leaves, so that it can be differentiated.
    """

    row_constants: Any
    batch_constants: Any
    on_row: _Program = dataclasses.field(metadata={"static": True})
    on_batch: _Program = dataclasses.field(metadata={"static": True})

    may_not_be_a_mean = True

    @classmethod
    def of(cls, loss_fn: Callable[[Any, Any], Array], params: Any, data: Any) -> "UserLoss":
        size, dtype = _params.layout(params)
        unravel = _params.unraveler(params)

        def flat_loss(point: Array, batch: Any) -> Array:
            with jax.default_matmul_precision("highest"):
                loss = loss_fn(unravel(point), batch)
            _params.check_scalar_loss(loss)
            return jnp.asarray(loss, dtype)

        def trace(rows: int) -> Any:
            def describe(leaf: Any) -> jax.ShapeDtypeStruct:
                return jax.ShapeDtypeStruct((rows, *leaf.shape[1:]), jnp.result_type(leaf))

            batch = jax.tree.map(describe, data)
            return jax.make_jaxpr(flat_loss)(jax.ShapeDtypeStruct((size,), dtype), batch)

        row, batch = trace(1), trace(CHECKED_ROWS)
        return cls(list(row.consts), list(batch.consts), _Program(row.jaxpr), _Program(batch.jaxpr))

    def losses(self, point: Array, chunk: Any) -> Array:
        rows = jax.tree.map(lambda leaf: leaf[:, None], chunk)
        return jax.vmap(lambda row: self.on_row(self.row_constants, point, row))(rows)

    def mismatch(self, point: Array, chunk: Any, live: Array) -> Array:
        """Positive if `losses` does not add up to the loss that the user gave."""
        batch = jax.tree.map(lambda leaf: leaf[jnp.arange(CHECKED_ROWS) % len(live)], chunk)
        each, whole = self.losses(point, batch), self.on_batch(self.batch_constants, point, batch)
        coarsest = max(
            float(jnp.finfo(v.aval.dtype).eps)
            for v in (*self.on_row.jaxpr.invars, *(e.outvars[0] for e in self.on_row.jaxpr.eqns))
            if jnp.issubdtype(getattr(v.aval, "dtype", int), jnp.floating)
        )
        return 1.0 * (jnp.abs(whole - each.mean()) > coarsest**0.5 * jnp.abs(each).mean())
