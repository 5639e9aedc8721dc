"""`minimize`: from a user's loss and data to the kinds of problem, source and stepper."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxfsn._core import checks, pytrees
from jaxfsn._core.backend import is_traced, must_compile
from jaxfsn._core.bounds import Box, confined, names_at_bounds
from jaxfsn._core.compiling import Static, compile_once, precise
from jaxfsn._core.display import observer, progress_bar
from jaxfsn._core.meshes import varying_as_loss
from jaxfsn._core.types import Batch, Bounds, Callback, Params, PyTree
from jaxfsn._curvature.announced import without_jit
from jaxfsn._data.masks import has_masked
from jaxfsn._data.stream import open_stream, refuse_if_traced
from jaxfsn._fit import method
from jaxfsn._fit.as_written import fit
from jaxfsn._fit.inference.covariance import BY_ROWS, check_kind
from jaxfsn._fit.inference.error_bars import ErrorBars
from jaxfsn._fit.loss.admission import about_missing, admitted, is_for_terms
from jaxfsn._fit.loss.forms import Forms, in_memory, masked, streamed
from jaxfsn._fit.loss.real_view import real_view
from jaxfsn._fit.records import Settings
from jaxfsn._fit.result import Solution, Status
from jaxfsn._sweeps.queue import in_queue_lengths


@compile_once
def _compiled_fit(
    forms: Forms, inputs: PyTree, settings: Settings, error_bars: ErrorBars | None
) -> Solution:
    one_fit = functools.partial(fit, settings=settings, error_bars=error_bars)
    return in_queue_lengths(one_fit, forms, *inputs)


@precise()
def minimize(
    loss_fn: Callable[..., PyTree],
    params: Params,
    data: PyTree = None,
    *,
    where: PyTree = None,
    bounds: Bounds | None = None,
    has_aux: bool = False,
    covariance: str | None = None,
    tolerance: float = 1e-6,
    max_steps: int | None = None,
    hessian_free: bool | None = None,
    max_dense: int = checks.MAX_DENSE,
    state: PyTree = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Solution:
    """Find a local minimizer of `loss_fn(params, data)`, as it is written.

    It takes Newton steps, damped where the loss is not convex, until the remaining error is
    negligible beside the data's own sampling error. A mean over many rows is computed in chunks,
    and the end is confirmed by the real call. On data in memory it works under jit, vmap and grad;
    derivatives are implicit.

    Examples:
        >>> import jax.numpy as jnp, jaxfsn
        >>> loss_fn = lambda log_rate, counts: jnp.mean(jnp.exp(log_rate) - counts * log_rate)
        >>> solution = jaxfsn.minimize(loss_fn, 0.0, jnp.array([2.0, 3.0, 7.0]))
        >>> print(solution.converged, f"{jnp.exp(solution.params):.4f}")
        True 4.0000

    Args:
        loss_fn: `loss_fn(params, data)`, or `loss_fn(params)` if there is no data: any smooth
            scalar, or one from `squares`. A stream, and a "model" or "sandwich" covariance, need a
            mean over the rows, plus any penalty.
        params: where to start, any pytree. Its dtype sets the precision. Leaves may be complex.
            Those that are functions, as in an Equinox module, stay as they are.
        data: a pytree of arrays, data frames or sparse matrices, which may be sharded or memory
            mapped; or an iterable of batches. A one-shot iterator gets one filtered pass.
        where: a boolean for each row, False for those to leave out; for the terms of `squares`, a
            matching pytree. Such a row may hold NaN. It may be traced. A masked array in the data
            leaves out its rows likewise. Either needs a mean over the rows, plus any penalty.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree prefix of `params`. The loss is
            never called outside them, and a start outside is moved inside. Equal bounds fix a
            parameter. They may be traced.
        has_aux: the loss returns `(loss, aux)`. For data in memory, `aux` is kept in the result.
        covariance: "model" for H⁻¹/n, right if the loss is a negative log-likelihood, and for
            `squares` times the residuals' variance; "absolute" for H⁻¹/n, right if each residual
            is over its known standard deviation;
            "sandwich" for H⁻¹VH⁻¹/n, right for any mean over rows; "laplace" for the inverse
            Hessian of the loss as written, as of a negative log-posterior; or None. A parameter
            at a bound has no variance.
        tolerance: a bound on the loss above its minimum, in units of the sampling error
            tr(H⁻¹V)/2n. In float32 it is at least 1.2e-5, or 0.001 where rounding allows no better.
        max_steps: the most steps on all rows: by default 200, or 2,000 where they are cheap.
        hessian_free: use only Hessian-vector products. By default, above 1,000 parameters unless
            a covariance is asked for. `squares` is dense wherever `max_dense` allows.
        max_dense: the most parameters for which a d × d matrix is allowed.
        state: for a stream, the `state` of a `SourceError` or an earlier solution, to go on from.
        callback: `callback(params, value)`, called after each step. A true result ends the fit
            there as `STOPPED`. Not under jit, vmap or grad.
        progress: show a progress bar (needs tqdm).

    Returns:
        The parameters and the loss there. Check `converged`; `message` says why if not.

    Raises:
        ValueError: if the data, bounds or a setting is invalid, or if a stream or a covariance is
            given a loss that is not a mean over rows.
        SourceError: if a source of batches fails.
    """
    loss_fn = without_jit(loss_fn, always=covariance == "model")
    real_params, restore = real_view(params)
    size, dtype = pytrees.layout(real_params)
    box = Box.of(bounds, params)
    checks.check_range("tolerance", tolerance, lambda t: t > 0, "positive")
    if max_steps is not None:
        checks.check_range("max_steps", max_steps, lambda k: k >= 0, "at least 0")
    stream = None if is_for_terms(loss_fn, params, data) else open_stream(data, state, None, size)
    rereadable = stream is None or stream.rereadable
    check_kind(covariance, rereadable, (*BY_ROWS, "laplace"))
    if stream and where is not None:
        raise ValueError("where= needs data in memory. Let the source yield masked arrays instead.")
    if has_aux and not stream and (where is not None or has_masked(data)):
        raise ValueError("has_aux would count the rows that where= or a masked array leaves out.")
    kept = None
    if not stream:
        loss_fn, data, kept = admitted(loss_fn, params, data, where, dtype)

    def call(real_params: Params, batch: Batch) -> PyTree:
        params = restore(confined(box, real_params))
        return loss_fn(params) if data is None else loss_fn(params, batch)

    def loss(real_params: Params, batch: Batch) -> jax.Array:
        return checks.split_aux(call(real_params, batch), has_aux)[0]

    if stream is None:
        real_params = varying_as_loss(real_params, lambda p: loss(p, data), box, tolerance, kept)
    splits = functools.partial(method.is_worth_splitting, size, hessian_free, max_dense)
    if stream:
        forms, batch = streamed(loss, real_params, stream), None
    elif kept and kept.mask is not None:
        forms, batch = masked(loss, real_params, data, kept.mask), None
    else:
        forms, batch = in_memory(loss, real_params, data, covariance, splits)
    forms = dataclasses.replace(forms, kept=kept)
    problems = [form.problem for form in (forms.rows, forms.whole) if form]
    traced = must_compile(problems, real_params, tolerance, box, kept and data)
    refuse_if_traced(stream, traced)
    if traced and any(isinstance(leaf, jax.Ref) for leaf in jax.tree.leaves(problems)):
        raise TypeError(checks.REF_UNDER_JIT)
    forms, stepper, default_steps, error_bars = method.choose(
        forms, real_params, hessian_free, covariance, max_dense, traced
    )
    unravel = pytrees.Unravel.like(real_params)
    observe = observer(callback, lambda point: restore(jax.device_put(unravel(point))), traced)
    with (
        progress_bar(progress, "pass" if rereadable else "row") as report,
        np.errstate(all="ignore"),
    ):
        max_steps = default_steps if max_steps is None else max_steps
        settings = Settings(stepper, max_steps, report, observe)
        inputs, statics = (real_params, tolerance, box), (settings, error_bars)
        if traced:
            solution = _compiled_fit(forms, inputs, *map(Static, statics))
        else:
            solution = fit(forms.hosted(), *inputs, *statics)

    if not is_traced(solution.code) and solution.status == Status.NOT_A_MEAN:
        raise ValueError(solution.message)
    aux = call(solution.params, batch)[1] if has_aux and not stream else None
    held = names_at_bounds(box, params, solution.params)
    has_failed = not traced and not stream and solution.status == Status.NON_FINITE
    missing = about_missing(loss_fn, data, kept) if has_failed else ""
    solution = dataclasses.replace(solution, params=restore(solution.params), aux=aux)
    return solution._noting(held, missing)
