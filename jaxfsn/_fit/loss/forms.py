"""From a user's loss and data to the ways of computing it: by rows, and whole."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxfsn._core import pytrees
from jaxfsn._core.backend import is_coarse
from jaxfsn._core.types import Batch, LossFn, Params, PerRow
from jaxfsn._data import leaves
from jaxfsn._data.arrays import Arrays, to_device
from jaxfsn._data.hosted import HostedArrays
from jaxfsn._data.masks import KeptRows
from jaxfsn._data.source import Source
from jaxfsn._data.stream import Stream
from jaxfsn._fit.inference.covariance import BY_ROWS, holds_squares
from jaxfsn._fit.loss.admission import Kept
from jaxfsn._fit.loss.user_loss import RowLoss, UserLoss, WholeLoss
from jaxfsn._fit.result import Status


class Form(NamedTuple):
    """One way to compute the loss."""

    problem: UserLoss
    source: Source


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Forms:
    """A stream or masked data has only `rows`. A loss that is no mean may have only `whole`."""

    rows: Form | None
    whole: Form | None
    must_be_a_mean: bool = dataclasses.field(metadata={"static": True})
    """As for a stream, or a covariance from the rows."""
    skips_rows: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether they are only for the covariance."""
    for_refining: Form | None = None
    """The rows, where a whole fit sums too many of them at once."""
    may_underflow: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether it is a curve in float32, whose residuals are first to be amplified."""
    kept: Kept | None = None
    """If some rows are left out."""

    @property
    def first(self) -> Form:
        """The rows, if there are any."""
        return next(form for form in (self.rows, self.whole) if form)

    def only_one(self) -> "Forms":
        """To be fitted whole, unless the data is a stream or is spread over devices."""
        if self.whole is None or (self.rows and getattr(self.rows.source, "sharding", None)):
            return self
        rows = self.rows if self.must_be_a_mean else None
        return dataclasses.replace(self, rows=rows, skips_rows=True)

    @property
    def entries(self) -> float:
        """How many numbers a pass reads or, if that is more, computes in one array."""
        if self.whole is None:
            return math.inf
        arrays = self.whole.problem.exact()  # a source of curvature holds the same ones again
        read = sum(array.size for array in jax.tree.leaves(arrays))
        return max(read, self.whole.problem.program.contents.largest_array)

    def map(self, fn: Callable[[Form], Form]) -> "Forms":
        rows, whole, for_refining = (
            f and fn(f) for f in (self.rows, self.whole, self.for_refining)
        )
        return dataclasses.replace(self, rows=rows, whole=whole, for_refining=for_refining)

    def hasty(self) -> "Forms":
        return self.map(lambda form: form._replace(problem=form.problem.hasty()))

    def hosted(self) -> "Forms":
        """For a fit that Python drives."""

        def host(form: Form) -> Form:
            if isinstance(form.source, Arrays):
                return form._replace(source=HostedArrays(form.source))
            return form

        return self.map(host)


def _trace_whole(
    loss_fn: LossFn, params: Params, arrays: Batch, given: Batch
) -> tuple[Batch, WholeLoss]:
    """The real call, and the data that it takes: JAX arrays, or if those fail it, as given."""
    try:
        data = leaves.for_loss(arrays)
        return data, WholeLoss.of(lambda p: loss_fn(p, data), params)
    except Exception:  # it may index by a mask, call NumPy, or name a frame's columns
        pass
    try:
        return given, WholeLoss.of(lambda p: loss_fn(p, given), params)
    except Exception as error:
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(arrays)} - {()}
        if len(lengths) > 1 and not leaves.has_rows(arrays):
            try:
                pytrees.count_rows(arrays)
            except ValueError as mismatch:
                raise ValueError(
                    f"loss_fn failed: {error}\nIf the data is rows: {mismatch}"
                ) from error
        raise


def _checked_rows(loss_fn: LossFn, params: Params, data: Batch) -> RowLoss:
    try:
        return RowLoss.of(loss_fn, params, data, checked=True)
    except Exception as error:
        raise ValueError(f"{Status.NOT_A_MEAN.message} On a few rows it raised: {error}") from error


def _by_rows(loss_fn: LossFn, params: Params, source: Arrays, whole: WholeLoss) -> RowLoss | None:
    """The loss of single rows, if there is hope that it adds up to the whole."""
    if whole.program.contents.prints:  # which is meant to show each step
        return None
    try:
        problem = RowLoss.of(
            loss_fn, params, source.data, checked=is_coarse(whole.program.contents.epsilon)
        )
        if problem.program.contents.calls_back:  # which may have no rule for vmap
            jax.eval_shape(
                problem.losses, pytrees.ravel(params, pytrees.layout(params)[1]), source.data
            )
    except Exception:  # the real call works, so only the split is at fault
        return None
    # With a weight or a parameter for each row, one row would only be broadcast against them all.
    return None if problem.program.contents.has_axis(source.size) else problem


def streamed(loss_fn: LossFn, params: Params, stream: Stream) -> Forms:
    return Forms(Form(_checked_rows(loss_fn, params, stream.head(1)), stream), None, True)


def masked(loss_fn: LossFn, params: Params, rows: Batch, mask: PerRow) -> Forms:
    leaves.require_faithful(rows)
    source = KeptRows.of((rows, mask), pytrees.layout(params)[0])
    return Forms(Form(_checked_rows(loss_fn, params, source.data[0]), source), None, True)


def in_memory(
    loss_fn: LossFn,
    params: Params,
    given: Batch,
    covariance: str | None,
    is_worth_splitting: Callable[[Forms, Arrays], bool],
) -> tuple[Forms, Batch]:
    """Also returns the data as the loss takes it. Rows are traced only if they may be used."""
    needs_rows = covariance in BY_ROWS and given is not None
    try:
        arrays = leaves.as_arrays(given, pad_all=needs_rows)
    except TypeError:  # a frame with text or dates in it, which only the loss can make sense of
        arrays = given
    leaves.require_faithful(arrays)
    numeric = all(leaves.is_array(leaf) for leaf in jax.tree.leaves(arrays))
    if (numeric or needs_rows) and leaves.has_rows(arrays):
        source = Arrays.of(arrays, pytrees.layout(params)[0])
        arrays = source.data
    else:
        source = None
        arrays = jax.tree.map(
            lambda a: to_device(a) if leaves.is_array(a) and a.ndim else a, arrays
        )
    if source and source.sharding and source.sharding.mesh.explicit_axes:
        data, whole = arrays, WholeLoss.of_sharded(loss_fn, params, arrays)
    else:
        data, whole = _trace_whole(loss_fn, params, arrays, given)
    # The variance of residuals needs no rows, and their terms may differ in length.
    needs_rows &= covariance == "sandwich" or not holds_squares(whole.curvature)
    if needs_rows and source is None:
        pytrees.count_rows(arrays)  # which raises, and names the lengths
    forms = Forms(None, Form(whole, Arrays(np.zeros(1, bool), 1, None)), needs_rows)
    if source and (needs_rows or is_worth_splitting(forms, source)):
        problem = (
            _checked_rows(loss_fn, params, arrays)
            if needs_rows
            else _by_rows(loss_fn, params, source, whole)
        )
        forms = dataclasses.replace(forms, rows=Form(problem, source) if problem else None)
    return forms, data
