"""A user's loss function as a `Problem`: split into rows, or whole."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn._core import checks, pytrees
from jaxfsn._core.backend import namespace
from jaxfsn._core.program import Program
from jaxfsn._core.types import Batch, LossFn, Params, PerRow, Scalar, Vector
from jaxfsn._data.arrays import to_device
from jaxfsn._data.leaves import for_loss
from jaxfsn._fit.problem import Problem, Sums

_GROUP = 64  # rows on which the loss of a batch is compared with the mean over its rows
_NOMINAL_ROWS = 1000  # a whole loss shows no sampling error, so it gets that of as many rows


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


def _trace(fn: Callable[..., Array], params: Params, *args: Batch) -> Program:
    (size, dtype), unravel = pytrees.layout(params), pytrees.Unravel.like(params)

    def flat_loss(point: Vector, *args: Batch) -> Scalar:
        loss = fn(unravel(point), *for_loss(args))
        checks.check_scalar_loss(loss)
        return jnp.asarray(loss, dtype)

    program = Program.of(flat_loss, jax.ShapeDtypeStruct((size,), dtype), *args)
    return dataclasses.replace(program, arrays=list(map(to_device, program.arrays)))


@dataclasses.dataclass(frozen=True)
class UserLoss(Problem):
    """What the function closes over becomes this pytree's leaves, so it can be differentiated."""

    program: Program
    shapes: tuple[pytrees.Shape, ...] = dataclasses.field(metadata={"static": True})

    def preconditioner(self, diagonal: Vector) -> Vector:
        leaves = pytrees.split(diagonal, self.shapes)
        return namespace(diagonal).concatenate([_levelled(leaf).ravel() for leaf in leaves])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RowLoss(UserLoss):
    """The loss applied to each row as a batch of one."""

    on_group: Program | None

    @classmethod
    def of(cls, loss_fn: LossFn, params: Params, data: Batch, checked: bool) -> "RowLoss":
        """It has a `mismatch` only if `checked`."""

        def trace(rows: int) -> Program:
            def describe(leaf: Array) -> jax.ShapeDtypeStruct:
                return jax.ShapeDtypeStruct((rows, *leaf.shape[1:]), jnp.result_type(leaf))

            # It runs on one device's rows, whatever mesh the caller has set.
            with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
                program = _trace(loss_fn, params, jax.tree.map(describe, data))
            return dataclasses.replace(program, silent=True)  # or each row would print

        return cls(
            trace(1), pytrees.Unravel.like(params).shapes, trace(_GROUP) if checked else None
        )

    def losses(self, point: Vector, chunk: Batch) -> PerRow:
        rows = jax.tree.map(lambda leaf: leaf[:, None], chunk)
        return jax.vmap(self.program, (None, 0))(point, rows)

    def mismatch(self, point: Vector, chunk: Batch, live: PerRow) -> Scalar:
        assert self.on_group
        rows = jnp.arange(-(-len(live) // _GROUP) * _GROUP).reshape(-1, _GROUP) % len(live)
        groups = jax.tree.map(lambda leaf: leaf[rows], chunk)
        each, whole = (
            self.losses(point, chunk)[rows],
            jax.vmap(self.on_group, (None, 0))(point, groups),
        )
        allowed = self.program.epsilon**0.5 * abs(each).mean(1)
        differs = abs(whole - each.mean(1)) > allowed
        return (differs | (jnp.isfinite(whole) & jnp.isnan(each).any(1))).sum(dtype=point.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WholeLoss(UserLoss):
    """The loss as written, on all of its data. Its source is one row that it ignores."""

    @classmethod
    def of(cls, fn: Callable[[Params], Array], params: Params) -> "WholeLoss":
        return cls(_trace(fn, params), pytrees.Unravel.like(params).shapes)

    def losses(self, point: Vector, chunk: Batch) -> PerRow:
        return self.program(point)[None]

    def dispersion(self, sums: Sums, curvature: Scalar) -> Scalar:
        return sums.magnitude

    def yardstick(self, dispersion: Scalar) -> Scalar:
        return dispersion / _NOMINAL_ROWS
