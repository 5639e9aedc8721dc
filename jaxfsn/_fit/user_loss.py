"""A user's loss function as a `Problem`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxfsn._core import checks, pytrees
from jaxfsn._core.backend import namespace
from jaxfsn._core.types import Batch, Flag, LossFn, Params, PerRow, Scalar, Vector
from jaxfsn._data.source import Source
from jaxfsn._fit.problem import Problem

CHECKED_ROWS = 64  # on which the loss of a batch is compared with the mean over its rows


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


def _levelled(curvatures: Array) -> Array:
    """A matrix of curvatures averaged along its most even axis, changing none over tenfold.

    A softmax has almost no curvature along a shift of all classes. Scaling the classes alike keeps
    conjugate gradients out of those directions, and saves most of their steps.
    """
    axes = [axis for axis, length in enumerate(curvatures.shape) if length > 1]
    if len(axes) < 2 or not curvatures.size:
        return curvatures
    xp = namespace(curvatures)
    means = [xp.broadcast_to(curvatures.mean(a, keepdims=True), curvatures.shape) for a in axes]
    unevenness = xp.stack([xp.log(mean / curvatures).mean() for mean in means])
    return xp.clip(xp.stack(means)[unevenness.argmin()], curvatures / 10, curvatures * 10)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserLoss(Problem):
    """A user's `loss_fn`, applied to each row as a batch of one.

    What the function closes over becomes this pytree's leaves, so that it can be differentiated.
    """

    row_constants: Any
    batch_constants: Any
    on_row: _Program = dataclasses.field(metadata={"static": True})
    on_batch: _Program = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, loss_fn: LossFn, params: Params, data: Batch) -> "UserLoss":
        size, dtype = pytrees.layout(params)
        unravel = pytrees.Unravel.like(params)

        def flat_loss(point: Array, batch: Any) -> Array:
            with jax.default_matmul_precision("highest"):
                loss = loss_fn(unravel(point), batch)
            checks.check_scalar_loss(loss)
            return jnp.asarray(loss, dtype)

        def trace(rows: int) -> Any:
            def describe(leaf: Any) -> jax.ShapeDtypeStruct:
                return jax.ShapeDtypeStruct((rows, *leaf.shape[1:]), jnp.result_type(leaf))

            batch = jax.tree.map(describe, data)
            return jax.make_jaxpr(flat_loss)(jax.ShapeDtypeStruct((size,), dtype), batch)

        row, batch = trace(1), trace(CHECKED_ROWS)
        programs = _Program(row.jaxpr), _Program(batch.jaxpr)
        return cls(list(row.consts), list(batch.consts), *programs, unravel.shapes)

    def preconditioner(self, diagonal: Array) -> Array:
        leaves = pytrees.split(diagonal, self.shapes)
        return namespace(diagonal).concatenate([_levelled(leaf).ravel() for leaf in leaves])

    def losses(self, point: Vector, chunk: Batch) -> PerRow:
        rows = jax.tree.map(lambda leaf: leaf[:, None], chunk)
        return jax.vmap(lambda row: self.on_row(self.row_constants, point, row))(rows)

    def is_a_mean(self, source: Source, point: Vector) -> Flag:
        return source.sample(0, CHECKED_ROWS).total(self._mismatch, point) == 0

    def _mismatch(self, point: Vector, chunk: Batch, live: PerRow) -> Scalar:
        """Positive if `losses` does not add up to the loss that the user gave."""
        batch = jax.tree.map(lambda leaf: leaf[jnp.arange(CHECKED_ROWS) % len(live)], chunk)
        each, whole = self.losses(point, batch), self.on_batch(self.batch_constants, point, batch)
        coarsest = max(
            float(jnp.finfo(v.aval.dtype).eps)
            for v in (*self.on_row.jaxpr.invars, *(e.outvars[0] for e in self.on_row.jaxpr.eqns))
            if jnp.issubdtype(getattr(v.aval, "dtype", int), jnp.floating)
        )
        return 1.0 * (jnp.abs(whole - each.mean()) > coarsest**0.5 * jnp.abs(each).mean())
