"""Losses that know their own curvature, and how they are found inside the function of a user.

An optimizer seldom gets such a loss itself. It gets `lambda p: loss_fn(p, batch)`, perhaps with a
penalty added. So the loss announces each call to whoever is tracing that function.
"""

import contextvars
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxfsn._core.meshes import placeholder
from jaxfsn._core.types import Batch, LinearMap, Matrix, Params, PyTree, Scalar, Vector
from jaxfsn._curvature.differences import true_curvature
from jaxfsn._curvature.source import Autodiff, CurvatureSource, Summands
from jaxfsn._tracing.fallback import trace_in_progress
from jaxfsn._tracing.program import Program


class TraceCall(Protocol):
    def __call__(self, fn: Callable[..., Array], *like: PyTree) -> Program:
        """Trace `fn(*extra, params, *data)` at one call, as a program of (point, *extra, *row)."""


class LossWithCurvature:
    """A loss of `(params)` or `(params, data)`. A subclass gives its value and its curvature."""

    def value(self, params: Params, *data: Batch) -> Scalar:
        raise NotImplementedError

    def curvature(self, trace: TraceCall, size: int, *data: Batch) -> CurvatureSource:
        """For one call, in a fit of `size` parameters. Only the shapes of `data` may be used."""
        raise NotImplementedError

    def __call__(self, params: Params, data: Batch = None) -> Scalar:
        arguments = (params,) if data is None else (params, data)
        listener = _listener.get()
        # Under a transformation of the user's own, such as jit, the arguments cannot be taken out.
        if listener is None or listener.trace != trace_in_progress():
            return self.value(*arguments)
        return listener.answer(self, *arguments)


class _Listener(NamedTuple):
    trace: object
    answer: Callable[..., Scalar]  # of the loss and its arguments, in place of its value


_listener: contextvars.ContextVar[_Listener | None] = contextvars.ContextVar("calls", default=None)


def _answering(answer: Callable[..., Scalar], fn: Callable[..., Scalar], *args: PyTree) -> Scalar:
    def unheard(*call: Any) -> Scalar:  # one such loss may call another
        silenced = _listener.set(None)
        try:
            return answer(*call)
        finally:
            _listener.reset(silenced)

    token = _listener.set(_Listener(trace_in_progress(), unheard))
    try:
        return fn(*args)
    finally:
        _listener.reset(token)


def without_jit(loss_fn: Callable[..., PyTree], always: bool = False) -> Callable[..., PyTree]:
    """The loss inside `jax.jit(loss)`, `always` or if it has curvature that the jit would hide."""
    inside = getattr(loss_fn, "__wrapped__", loss_fn)
    is_jit = isinstance(loss_fn, jax.stages.Wrapped)
    return inside if is_jit and (always or isinstance(inside, LossWithCurvature)) else loss_fn


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Combined(CurvatureSource):
    """Each call's curvature times the loss's slope in that call, plus the Hessian of the rest."""

    parts: tuple[CurvatureSource, ...]
    rest: Program  # of (point, shifts, *row): the loss, with each call a constant plus its shift

    def _unshifted(self, fn: Callable[..., Array], point: Vector) -> Callable[..., Array]:
        return functools.partial(fn, point, jnp.zeros_like(point, shape=len(self.parts)))

    def weighted_parts(self, loss: Summands, point: Vector) -> list[tuple[Scalar, CurvatureSource]]:
        """The loss's slope in each call, and that call's curvature."""
        slopes = loss.each(self._unshifted(jax.grad(self.rest, 1), point))
        rows = loss.each(lambda *_: jnp.ones((), point.dtype)).sum()
        return list(zip(slopes.sum(0) / jnp.maximum(rows, 1), self.parts, strict=True))

    def _rest(self, loss: Summands) -> Summands:
        return Summands.whole(lambda point: loss.each(self._unshifted(self.rest, point)).sum())

    def hessian_map(self, loss: Summands, point: Vector) -> LinearMap:
        maps = [(w, part.hessian_map(loss, point)) for w, part in self.weighted_parts(loss, point)]
        rest = Autodiff().hessian_map(self._rest(loss), point)
        return lambda v: rest(v) + sum(weight * times(v) for weight, times in maps)

    def hessian(self, loss: Summands, point: Vector) -> Matrix:
        parts = (w * part.hessian(loss, point) for w, part in self.weighted_parts(loss, point))
        return Autodiff().hessian(self._rest(loss), point) + sum(parts)


class _Call(NamedTuple):
    loss: LossWithCurvature
    data: tuple[Batch, ...]  # as shapes
    value: Scalar


def trace_with_curvature(
    fn: Callable[..., Scalar], point: jax.ShapeDtypeStruct, *row: PyTree, dtype: DTypeLike | None
) -> tuple[Program, CurvatureSource]:
    """Trace the loss `fn(point, *row)`, cast to any `dtype`, and find the source of its Q."""
    calls: list[_Call] = []
    results: list[Scalar] = []

    def record(loss: LossWithCurvature, params: Params, *data: Batch) -> Scalar:
        value = loss.value(params, *data)
        calls.append(_Call(loss, jax.tree.map(_shape_of, data), value))
        return value

    def recorded(*args: PyTree) -> Scalar:
        results.append(_answering(record, fn, *args))
        return results[0] if dtype is None else jnp.asarray(results[0], dtype)

    program = Program.of(recorded, point, *row)
    parts = tuple(
        call.loss.curvature(
            functools.partial(_trace_call, fn, number, point, row), point.size, *call.data
        )
        for number, call in enumerate(calls)
    )
    if not calls:
        return program, true_curvature(program, point, *row)
    if len(calls) == 1 and results[0] is calls[0].value:
        return program, parts[0]
    shifts = placeholder((len(calls),), point.dtype, point)
    return program, Combined(parts, Program.of(functools.partial(_rest, fn), point, shifts, *row))


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(leaf), getattr(leaf, "dtype", float))


def _trace_call(
    fn: Callable[..., Scalar],
    number: int,
    point: jax.ShapeDtypeStruct,
    row: tuple[PyTree, ...],
    of_arguments: Callable[..., Array],
    *like: PyTree,
) -> Program:
    """A `TraceCall`, once its first four arguments are given."""

    def at_call(point: Vector, *others: PyTree) -> Array:
        arguments = []

        def keep(loss: LossWithCurvature, *given: PyTree) -> Scalar:
            arguments.append(given)
            return jnp.ones((), point.dtype)

        _answering(keep, fn, point, *others[len(like) :])
        return of_arguments(*others[: len(like)], *arguments[number]).astype(point.dtype)

    return Program.of(at_call, point, *like, *row)


def _rest(fn: Callable[..., Scalar], point: Vector, shifts: Array, *row: PyTree) -> Scalar:
    unused = list(shifts)

    def constant(loss: LossWithCurvature, *arguments: PyTree) -> Scalar:
        held = jax.tree.map(
            lambda a: lax.stop_gradient(a) if isinstance(a, Array) else a, arguments
        )
        return loss.value(*held) + unused.pop(0)

    return jnp.asarray(_answering(constant, fn, point, *row), point.dtype)
