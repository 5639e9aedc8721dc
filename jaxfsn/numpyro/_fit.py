"""`fit`: `minimize_expectation` in place of `SVI(...).run(...)`."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfsn._core.backend import must_compile
from jaxfsn._core.types import Callback, Params, Scalar
from jaxfsn._expectation.entry import check_key, minimize_expectation
from jaxfsn._fit.result import Status, code_of
from jaxfsn.numpyro._elbo import Elbo
from jaxfsn.numpyro._result import Result

_REFITS = 5  # for a loss that depends on its mutable state; batch normalization needs none


def fit(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    key: Array,
    *args: Any,
    tolerance: float,
    loss: Any = None,
    init_params: Params = None,
    max_draws: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    **kwargs: Any,
) -> Result:
    """Fit a guide to a NumPyro model, until its ELBO is within `tolerance` nats of a maximum.

    Args:
        model: a NumPyro model.
        guide: an automatic or a hand-written guide, which takes the same arguments.
        key: a PRNG key.
        *args: for the model and the guide.
        tolerance: in nats. At 0.1, no mean of a Gaussian posterior is over half a standard
            deviation from its best value.
        loss: one of NumPyro's ELBOs; `Trace_ELBO()` by default. A guide with discrete sites needs
            `TraceGraph_ELBO()`.
        init_params: where to start, for any of the parameters: constrained, as those of an earlier
            result are.
        max_draws: the most draws to use; 10 million by default.
        callback: `callback(params, value)`, with constrained parameters and the negative ELBO. A
            true result ends the fit as `STOPPED`.
        progress: show a progress bar (needs tqdm).
        **kwargs: for the model and the guide.

    Returns:
        A result whose `params` are constrained, as those of `SVI.run` are. Check `converged`.

    Warns:
        RuntimeWarning: if the loss depends on mutable state that does not settle.

    Raises:
        ImportError: without NumPyro.
        ValueError: if there is nothing to fit, if `loss` has a biased gradient for this guide, if
            the data depend on a discrete site that the guide lacks, or under jit or vmap.
        TypeError: if `key`, `loss`, the model or the guide is of the wrong kind.
    """
    check_key(key)
    if must_compile(key, args, kwargs, tolerance):
        raise ValueError(
            "jaxfsn.numpyro.fit cannot run under jit, vmap or grad, as NumPyro's guides keep what "
            "they are set up with. It compiles by itself. To sweep, use minimize_expectation."
        )
    for_setup, for_search, for_state, for_response = jax.random.split(key, 4)
    elbo, params = Elbo.set_up(model, guide, loss, for_setup, args, kwargs, init_params)

    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of (params, value); got {callback!r}.")
    losses: list[Scalar] = []

    def watch(params: Params, value: Scalar) -> bool | None:
        losses.append(value)
        return callback and callback(elbo.constrained(params), value)  # type: ignore[return-value]

    for _ in range(_REFITS):
        solution = minimize_expectation(
            elbo.loss,
            params,
            for_search,
            tolerance,
            max_draws,
            callback=watch,
            progress=progress,
        )
        params = solution.params
        if elbo.mutable_state is None:
            break
        elbo, change = elbo.settled(params, for_state)
        if change <= tolerance or not solution.converged:
            break
    else:
        warnings.warn(
            f"The loss depends on mutable state that has not settled: it still changes by "
            f"{change:.2g} nats, so the parameters suit an earlier state.",
            RuntimeWarning,
            stacklevel=2,
        )
        solution = dataclasses.replace(solution, code=jax.device_put(code_of(Status.STALLED)))
    return Result._of(solution, elbo, for_response, np.array(losses))
