"""`squares`: a least-squares loss that keeps hold of its residuals."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxfsn._core.pytrees import count_rows
from jaxfsn._core.types import Batch, Params, PyTree, Scalar, Structure, Vector
from jaxfsn._curvature.announced import LossWithCurvature, TraceCall
from jaxfsn._curvature.gauss_newton import GaussNewton, Term, is_small
from jaxfsn._tables import frames

# On its value, so that `minimize` can tell where a transformation has hidden the residuals.
SQUARES_LABEL = "jaxfsn.squares"


def squares(residual_fn: PyTree) -> Callable[..., Scalar]:
    """A least-squares loss, on which every optimizer here takes Gauss-Newton steps.

    It is an ordinary function, so `jax.grad` and Adam work on it too. `minimize`, `run` and every
    `update` that takes `value_fn` use JᵀJ as its curvature, where J is the residuals' Jacobian.
    They also do so if you call it from a function of your own, as to add a penalty, unless you put
    that function under `jax.jit`, `vmap` or `scan`.

    Examples:
        >>> import jax.numpy as jnp, jaxfsn
        >>> loss_fn = jaxfsn.squares(lambda rate, row: jnp.exp(-rate * row[0]) - row[1])
        >>> data = jnp.array([1.0, 2.0, 3.0]), jnp.array([0.5, 0.25, 0.125])
        >>> print(f"{jaxfsn.minimize(loss_fn, 0.0, data).params:.3f}")
        0.693

    Args:
        residual_fn: `residual_fn(params, row)`, which returns one row's residuals as an array of
            any shape, or a pytree of arrays. It may name the columns of a data frame. It may also
            be a pytree of such functions. The data is then a matching pytree, whose parts may
            differ in length.

    Returns:
        `loss_fn(params, data)`: half the mean over the rows of |r|², added over the pytree. Called
        as `loss_fn(params)`, it is half the sum of the squares of `residual_fn(params)`.

    Raises:
        TypeError: if `residual_fn` is not a function or a pytree of them. The loss raises it if a
            residual is not a floating-point array, and ValueError if the data does not match.
    """
    named, structure = jax.tree.flatten_with_path(residual_fn, is_leaf=callable)
    if not named or not all(callable(fn) for _, fn in named):
        raise TypeError(
            f"residual_fn must be a function of (params, row), or a pytree of them; got "
            f"{residual_fn!r}."
        )
    terms = tuple(_Residuals(fn, jax.tree_util.keystr(path)) for path, fn in named)
    return Squares(terms, structure)


def _as_real_vector(residuals: Any, name: str) -> Vector:
    if not isinstance(residuals, Array | np.ndarray | np.generic | float):
        raise TypeError(f"{name} must return arrays of residuals; got {type(residuals).__name__}.")
    r = jnp.asarray(residuals).ravel()
    if not jnp.issubdtype(r.dtype, jnp.inexact):
        raise TypeError(f"{name} must return floating-point residuals; got {r.dtype}.")
    return jnp.concatenate([r.real, r.imag]) if jnp.iscomplexobj(r) else r


@dataclasses.dataclass(frozen=True, eq=False)
class _Residuals:
    """One of the user's functions, and its place in their pytree."""

    fn: Callable[..., Array]
    path: str

    def __call__(self, params: Params, *row: Batch) -> Vector:
        """As real numbers in one vector."""
        name = f"residual_fn{self.path}"
        try:
            r = self.fn(params, *row)
        except (TypeError, IndexError) as error:
            given = "the parameters and one row, without its leading axis"
            error.add_note(f"{name} is given {given if row else 'the parameters alone'}.")
            raise
        parts = [_as_real_vector(part, name) for part in jax.tree.leaves(r, lambda a: a is None)]
        if not sum(map(len, parts)):
            raise ValueError(f"{name} returned an empty array of residuals.")
        return jnp.concatenate(parts)

    def weighted(self) -> "_Residuals":
        """For rows that each come with a weight."""

        def fn(params: Params, row: tuple[Batch, Scalar]) -> Vector:
            r = self(params, row[0])
            return jnp.where(row[1] > 0, row[1].astype(r.dtype) * r, 0)

        return _Residuals(fn, self.path)

    def of_all_rows(self, params: Params, *data: Batch) -> Array:
        of_row = functools.partial(self, params)
        return jax.vmap(of_row)(*_on_device(data)) if data else of_row()

    def rows_in(self, *data: Batch) -> int:
        return count_rows(data[0], name=f"data{self.path}") if data else 1


@dataclasses.dataclass(frozen=True, eq=False)
class Squares(LossWithCurvature):
    terms: tuple[_Residuals, ...]
    structure: Structure

    def __call__(self, params: Params, data: Batch = None, *, batch: Batch = None) -> Scalar:
        """`update` passes on its keywords by name, and most people call theirs `batch`."""
        data = batch if data is None else data
        if data is not None:
            for part in self.parts(data):
                frames.require_aligned(part)
            frames.refuse_masked(data, "only minimize and draw_batches take")
            data = frames.as_taken_by(functools.partial(self.value, params), data)
        return super().__call__(params, data)

    def weighted(self) -> "Squares":
        """Each part of its data is a pair: the rows, and a factor for the residuals of each."""
        return Squares(tuple(term.weighted() for term in self.terms), self.structure)

    def value(self, params: Params, *data: Batch) -> Scalar:
        halves = []
        for term, part in zip(self.terms, self._parts(*data), strict=True):
            rows = term.rows_in(*part)
            halves.append(jnp.sum(term.of_all_rows(params, *part) ** 2) / (2 * rows))
        return checkpoint_name(functools.reduce(jnp.add, halves), SQUARES_LABEL)

    def curvature(self, trace: TraceCall, size: int, *data: Batch) -> GaussNewton:
        terms, index = [], jax.ShapeDtypeStruct((), np.int32)
        for number, part in enumerate(self._parts(*data)):
            rows = self.terms[number].rows_in(*part)
            if is_small(rows, size):  # as one wide row, it needs no gathering
                program = trace(functools.partial(self._scaled_rows, number), index)
                if (term := Term(program, 1, program.shape[0], 1 / rows)).is_one_block(size):
                    terms.append(term)
                    continue
            program = trace(functools.partial(self._scaled_row, number), index)
            terms.append(Term(program, rows, program.shape[0], 1 / rows))
        return GaussNewton(tuple(terms))

    def _scaled_rows(self, number: int, _: Array, params: Params, *data: Batch) -> Vector:
        term, part = self.terms[number], self._parts(*data)[number]
        return term.of_all_rows(params, *part).ravel() / term.rows_in(*part) ** 0.5

    def _scaled_row(self, number: int, index: Array, params: Params, *data: Batch) -> Vector:
        term, part = self.terms[number], self._parts(*data)[number]
        row = jax.tree.map(lambda a: a.at[index].get(mode="promise_in_bounds"), _on_device(part))
        return term(params, *row) / term.rows_in(*part) ** 0.5

    def _parts(self, *data: Batch) -> list[tuple[Batch, ...]]:
        """The arguments of each term, after the parameters."""
        return [(part,) for part in self.parts(*data)] if data else [()] * len(self.terms)

    def parts(self, data: Batch) -> list[Batch]:
        """The rows of each term."""
        try:
            return self.structure.flatten_up_to(data)
        except (TypeError, ValueError):
            raise ValueError(
                "The data does not match the pytree of residual functions: it needs one part for "
                f"each leaf of {self.structure}, and is {jax.tree.structure(data)}."
            ) from None


def _on_device(data: Batch) -> Batch:
    def convert(leaf: Any) -> Array:
        if isinstance(leaf, Array):
            return leaf
        array = np.asarray(frames.as_array(leaf, "data"))
        if array.dtype.kind in "mM":
            raise TypeError("data holds dates or times. Convert them to numbers since some origin.")
        frames.require_in_range(array, "data")
        return jnp.asarray(array)

    return jax.tree.map(convert, data)
