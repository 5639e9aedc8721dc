"""A user's loss function as a `Model`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxfsn import _params
from jaxfsn._control import namespace
from jaxfsn._model import CHECKED_ROWS, Model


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
class UserLoss(Model):
    """A user's `loss_fn`, applied to each row as a batch of one.

    What the function closes over becomes this pytree's leaves, so that it can be differentiated.
    """

    row_constants: Any
    batch_constants: Any
    on_row: _Program = dataclasses.field(metadata={"static": True})
    on_batch: _Program = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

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
        programs = _Program(row.jaxpr), _Program(batch.jaxpr)
        shapes = tuple(map(np.shape, jax.tree.leaves(params)))
        return cls(list(row.consts), list(batch.consts), *programs, shapes)

    def preconditioner(self, diagonal: Array) -> Array:
        xp, ends = namespace(diagonal), np.cumsum([math.prod(shape) for shape in self.shapes])
        leaves = map(xp.reshape, xp.split(diagonal, ends[:-1].tolist()), self.shapes)
        return xp.concatenate([_levelled(leaf).ravel() for leaf in leaves])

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
