"""A user's loss function as a `Problem`: split into rows, or whole."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn._core import checks, pytrees
from jaxfsn._core.meshes import in_shard_map, placeholder
from jaxfsn._core.types import TRUE, Batch, LossFn, Params, PerRow, PyTree, Scalar, Vector
from jaxfsn._curvature.announced import trace_with_curvature
from jaxfsn._curvature.differences import Differences
from jaxfsn._curvature.gauss_newton import GaussNewton
from jaxfsn._curvature.source import Autodiff, CurvatureSource
from jaxfsn._data.arrays import to_device
from jaxfsn._data.leaves import for_loss
from jaxfsn._fit.loss.problem import Problem, Sums
from jaxfsn._linalg.dense import Dense
from jaxfsn._tracing.program import Program
from jaxfsn._tracing.strong_zeros import as_value, with_strong_zeros

_GROUP = 64  # rows on which the loss of a batch is compared with the mean over its rows
_NOMINAL_ROWS = 1000  # a whole loss shows no sampling error, so it gets that of as many rows

# Beyond so many equations, XLA can take twenty times as long over a Hessian as over the gradient.
_LONG, _FEW = 1000, 16  # and up to so many parameters, differences cost less time than that

T = TypeVar("T")
LossAndSource = tuple[Program, CurvatureSource]


def _trace(fn: Callable[..., Array], params: Params, *args: Batch) -> LossAndSource:
    (size, dtype), unravel = pytrees.layout(params), pytrees.Unravel.like(params)

    def flat_loss(point: Vector, *args: Batch) -> Scalar:
        loss = fn(unravel(point), *for_loss(args))
        checks.check_scalar_loss(loss)
        return loss

    traced = trace_with_curvature(
        flat_loss, placeholder((size,), dtype, params), *args, dtype=dtype
    )
    program, source = traced
    if source.is_exact and program.contents.length > _LONG and size <= _FEW:
        # Hundreds of lifted floats would also take XLA five times as long as the gradient.
        traced = program.with_fixed_floats(), Differences()
    moved: dict[int, Array] = {}  # the programs of one loss hold the same arrays

    def on_device(program: Program) -> Program:
        for array in program.arrays:
            if id(array) not in moved:
                moved[id(array)] = array if isinstance(array, jax.Ref) else to_device(array)
        return dataclasses.replace(program, arrays=[moved[id(a)] for a in program.arrays])

    return _map_programs(on_device, traced)


def _map_programs(fn: Callable[[Program], Program], traced: LossAndSource) -> LossAndSource:
    return jax.tree.map(fn, traced, is_leaf=lambda node: isinstance(node, Program))


def _trace_unsharded(loss_fn: LossFn, params: Params, data: Batch, rows: int) -> LossAndSource:
    """For that many rows like the data's, whatever mesh they are on or the caller has set."""
    like = jax.tree.map(lambda a: placeholder((rows, *a.shape[1:]), jnp.result_type(a), a), data)
    if in_shard_map():  # where a device has only its own rows
        return _trace(loss_fn, params, like)
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return _trace(loss_fn, params, like)


def differentiating(fn: Callable[..., T]) -> Callable[..., T]:
    """For a pass that takes derivatives of the `UserLoss` that is its first argument."""

    @functools.wraps(fn)
    def call(problem: Problem, *args: PyTree) -> T:
        return (fn if problem.is_hasty else with_strong_zeros(fn))(problem, *args)

    return call


@dataclasses.dataclass(frozen=True)
class UserLoss(Problem):
    """What the function closes over becomes this pytree's leaves, so it can be differentiated."""

    program: Program
    source: CurvatureSource
    amplified: GaussNewton | None = dataclasses.field(default=None, kw_only=True)
    """Residuals to square in place of calling the program, which would underflow."""
    is_hasty: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})

    value_and_gradient = differentiating(Problem.value_and_gradient)
    sums = differentiating(Problem.sums)
    sums_and_hessian = differentiating(Problem.sums_and_hessian)
    hessian = differentiating(Problem.hessian)
    hessian_times = differentiating(Problem.hessian_times)
    hessian_diagonals = differentiating(Problem.hessian_diagonals)
    group_gradients = differentiating(Problem.group_gradients)
    gradient_noise = differentiating(Problem.gradient_noise)
    scores = differentiating(Problem.scores)

    @property
    def curvature(self) -> CurvatureSource:
        return self.source

    @property
    def copies(self) -> Scalar | int:
        """How many times it counts each row."""
        return self.amplified.terms[0].gain ** 2 if self.amplified else 1  # type: ignore[operator]

    def losses(self, point: Vector, chunk: Batch) -> PerRow:
        if self.amplified is None:
            return as_value(self._as_written(point, chunk))
        return self.amplified.losses(self.summands(chunk, TRUE), point)

    def _as_written(self, point: Vector, chunk: Batch) -> PerRow:
        raise NotImplementedError

    def hasty(self) -> "UserLoss":
        return dataclasses.replace(self, is_hasty=True)

    def exact(self) -> "UserLoss":
        return self if self.source.is_exact else dataclasses.replace(self, source=Autodiff())

    @property
    def has_own_hessian(self) -> bool:
        return self.source.is_exact

    @property
    def may_stop_gradients(self) -> bool:
        return "stop_gradient" in self.program.contents.operations

    def dependence(self, point: Vector, chunk: Batch, live: PerRow) -> Vector:
        """Positive for each parameter that gradients can reach at all: a NaN sent back shows it."""
        loss = dataclasses.replace(self, program=self.program.as_written())
        value, pull_back = jax.vjp(lambda at: loss.value(at, chunk, live), point)
        return jnp.isnan(pull_back(jnp.full_like(value, jnp.nan))[0]).astype(point.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RowLoss(UserLoss):
    """The loss applied to each row as a batch of one."""

    on_group: Program | None

    @classmethod
    def of(cls, loss_fn: LossFn, params: Params, data: Batch, checked: bool) -> "RowLoss":
        """It has a `mismatch` only if `checked`."""

        def trace(rows: int) -> LossAndSource:
            traced = _trace_unsharded(loss_fn, params, data, rows)
            # Otherwise each row would print.
            return _map_programs(functools.partial(dataclasses.replace, silent=True), traced)

        return cls(*trace(1), trace(_GROUP)[0] if checked else None)

    def for_each_row(self, fn: Callable[..., Array], chunk: Batch) -> PerRow:
        return jax.vmap(fn, axis_size=pytrees.count_rows(chunk))(
            jax.tree.map(lambda leaf: leaf[:, None], chunk)
        )

    def _as_written(self, point: Vector, chunk: Batch) -> PerRow:
        return self.for_each_row(functools.partial(self.program, point), chunk)

    def mismatch(self, point: Vector, chunk: Batch, live: PerRow) -> Scalar:
        assert self.on_group

        def in_groups(array: Array) -> Array:
            padding = [(0, -len(live) % _GROUP)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, padding, mode="wrap").reshape(-1, _GROUP, *array.shape[1:])

        each = in_groups(self._as_written(point, chunk))
        whole = jax.vmap(self.on_group, (None, 0))(point, jax.tree.map(in_groups, chunk))
        allowed = self.program.contents.epsilon**0.5 * abs(each).mean(1)
        differs = abs(whole - each.mean(1)) > allowed
        return (differs | (jnp.isfinite(whole) & jnp.isnan(each).any(1))).sum(dtype=point.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WholeLoss(UserLoss):
    """The loss as written, on all of its data. Its source is one row that it ignores."""

    sharded: Batch = None  # the data, if it is on explicit mesh axes; otherwise the program has it

    has_rows = False

    @classmethod
    def of(cls, fn: Callable[[Params], Array], params: Params) -> "WholeLoss":
        return cls(*_trace(fn, params))

    @classmethod
    def of_sharded(cls, loss_fn: LossFn, params: Params, data: Batch) -> "WholeLoss":
        program, _ = _trace_unsharded(loss_fn, params, data, pytrees.count_rows(data))
        return cls(program, Autodiff(), data)  # only `losses` can read such data

    def for_each_row(self, fn: Callable[..., Array], chunk: Batch) -> PerRow:
        return fn()[None]

    def _as_written(self, point: Vector, chunk: Batch) -> PerRow:
        if self.sharded is None:
            return self.program(point)[None]
        # On explicit axes every sum over rows would have to say where its result goes.
        mesh = jax.typeof(jax.tree.leaves(self.sharded)[0]).sharding.mesh
        call = jax.sharding.auto_axes(
            Program.__call__, out_sharding=jax.NamedSharding(mesh, jax.P())
        )
        return call(self.program, point, self.sharded)[None]

    @differentiating
    def sums_and_hessian(
        self, point: Vector, direction: Vector, chunk: Batch, live: PerRow
    ) -> Sums:
        value, gradient, hessian = self.curvature.expansion(self.summands(chunk, live), point)
        return Sums(jnp.ones_like(value), value, abs(value), gradient, Dense(hessian))

    def blank(self, like: Vector) -> Sums:
        return super().blank(like)._replace(squared_slope=None, curvature=None)

    def noise(self, sums: Sums) -> Scalar:
        return sums.magnitude / _NOMINAL_ROWS
