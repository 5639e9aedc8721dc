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
            any shape. It may be a pytree of such functions. The data is then a matching pytree,
            whose parts may differ in length.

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
        if not isinstance(r, Array | np.ndarray | np.generic | float):
            raise TypeError(
                f"{name} must return one array of residuals; got a {type(r).__name__}. Join "
                "several with jnp.stack or jnp.concatenate."
            )
        r = jnp.ravel(r)
        if not jnp.issubdtype(r.dtype, jnp.inexact):
            raise TypeError(f"{name} must return floating-point residuals; got {r.dtype}.")
        if not r.size:
            raise ValueError(f"{name} returned an empty array of residuals.")
        return jnp.concatenate([r.real, r.imag]) if jnp.iscomplexobj(r) else r

    def of_all_rows(self, params: Params, *data: Batch) -> Array:
        of_row = functools.partial(self, params)
        return jax.vmap(of_row)(*_on_device(data)) if data else of_row()

    def rows_in(self, *data: Batch) -> int:
        return count_rows(data[0], name=f"data{self.path}") if data else 1


@dataclasses.dataclass(frozen=True, eq=False)
class Squares(LossWithCurvature):
    terms: tuple[_Residuals, ...]
    structure: Structure

    def value(self, params: Params, *data: Batch) -> Scalar:
        halves = []
        for term, part in zip(self.terms, self._parts(*data), strict=True):
            halves.append(jnp.sum(term.of_all_rows(params, *part) ** 2) / (2 * term.rows_in(*part)))
        return checkpoint_name(functools.reduce(jnp.add, halves), SQUARES_LABEL)

    def curvature(self, trace: TraceCall, size: int, *data: Batch) -> GaussNewton:
        terms, index = [], jax.ShapeDtypeStruct((), np.int32)
        for number, part in enumerate(self._parts(*data)):
            rows = self.terms[number].rows_in(*part)
            if is_small(rows, size):  # as one wide row, it needs no gathering
                program = trace(functools.partial(self._scaled_rows, number), index)
                if (term := Term(program, 1, *program.shape)).is_one_block(size):
                    terms.append(term)
                    continue
            program = trace(functools.partial(self._scaled_row, number), index)
            terms.append(Term(program, rows, *program.shape))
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
        if not data:
            return [()] * len(self.terms)
        try:
            return [(part,) for part in self.structure.flatten_up_to(*data)]
        except (TypeError, ValueError):
            raise ValueError(
                "The data does not match the pytree of residual functions: it needs one part for "
                f"each leaf of {self.structure}, and is {jax.tree.structure(*data)}."
            ) from None


def _on_device(data: Batch) -> Batch:
    def convert(leaf: Any) -> Array:
        return leaf if isinstance(leaf, Array) else jnp.asarray(np.asarray(leaf))

    return jax.tree.map(convert, data)
