"""`minimize`: an exact fit of any smooth convex per-row loss."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfsn._core import checks, pytrees
from jaxfsn._core.backend import is_traced, must_compile
from jaxfsn._core.display import progress_bar
from jaxfsn._core.types import LossFn, Params
from jaxfsn._data.arrays import Arrays
from jaxfsn._data.hosted import HostedArrays
from jaxfsn._data.source import Source
from jaxfsn._data.stream import open_stream, refuse_if_traced
from jaxfsn._fit import covariance as _covariance
from jaxfsn._fit.dense_newton import dense_stepper
from jaxfsn._fit.newton_cg import NewtonCG
from jaxfsn._fit.result import Solution, Status
from jaxfsn._fit.solve import solve
from jaxfsn._fit.stepper import Settings
from jaxfsn._fit.user_loss import UserLoss

# About where the two forms break even; see the crossover benchmark.
_HESSIAN_FREE_ABOVE = 1000


def _fit(
    problem: UserLoss,
    source: Source,
    params: Params,
    tolerance: float,
    settings: Settings,
    kind: str | None,
) -> Solution:
    xp = jnp if source.compiled else np
    start = pytrees.ravel(params, pytrees.layout(params)[1], xp)
    result = solve(problem, source, start, tolerance, settings)
    information = _covariance.Information(result.factor, result.diagonal)
    if kind and source.rereadable:
        scores = problem.score_products if kind == "sandwich" else None
        information = _covariance.measure(source, result.point, problem.hessian, scores)
    solution = Solution(
        code=result.status,
        passes=result.passes,
        state=source.state,
        params=pytrees.Unravel.like(params)(result.point),
        value=result.value,
        covariance=_covariance.covariance(information)[0] if kind else None,
    )
    return jax.device_put(solution)


_compiled_fit = jax.jit(_fit, static_argnums=(4, 5))


def minimize(
    loss_fn: LossFn,
    params: Params,
    data: Any,
    *,
    covariance: str | None = None,
    tolerance: float = 1e-6,
    max_steps: int = 200,
    hessian_free: bool | None = None,
    max_dense: int = checks.MAX_DENSE,
    state: Any = None,
    progress: bool = False,
) -> Solution:
    """Minimize the mean of a smooth convex loss over all rows of the data.

    It filters a sample with `tracking_newton`, then takes Newton steps on all rows until the
    remaining error is negligible beside the data's own sampling error. On arrays it works under
    jit, vmap and grad; derivatives are implicit.

    Examples:
        >>> import jax.numpy as jnp, jaxfsn
        >>> loss_fn = lambda log_rate, counts: jnp.mean(jnp.exp(log_rate) - counts * log_rate)
        >>> solution = jaxfsn.minimize(loss_fn, 0.0, jnp.array([2.0, 3.0, 7.0]))
        >>> print(solution.converged, f"{jnp.exp(solution.params):.4f}")
        True 4.0000

    Args:
        loss_fn: `loss_fn(params, batch)`, the mean of the losses of the batch's rows, plus any
            penalty.
        params: where to start, any pytree. Its dtype sets the precision.
        data: a pytree of arrays with rows on the leading axis, which may be sharded or memory
            mapped; or an iterable of such batches. A one-shot iterator gets one filtered pass.
        covariance: "model" for H⁻¹/n, right if the loss is a negative log-likelihood;
            "sandwich" for H⁻¹VH⁻¹/n, right for any loss; or None.
        tolerance: a bound on the excess loss, in units of the sampling error tr(H⁻¹V)/2n. In
            float32 it is at least 1.2e-5.
        max_steps: the most Newton steps on all rows.
        hessian_free: use only Hessian-vector products. By default, above 1,000 parameters unless
            a covariance is asked for.
        max_dense: the most parameters for which a d × d matrix is allowed.
        state: for a stream, the `state` of a `SourceError` or an earlier solution, to go on from.
        progress: show a progress bar (needs tqdm).

    Returns:
        The parameters and the loss there. Check `converged`; `message` says why if not.

    Raises:
        ValueError: if the data or a setting is invalid, or the loss is not a mean over rows.
        SourceError: if a source of batches fails.
    """
    size, dtype = pytrees.layout(params)
    checks.check_range("tolerance", tolerance, lambda t: t > 0, "positive")
    checks.check_range("max_steps", max_steps, lambda k: k >= 0, "at least 0")
    stream = open_stream(data, state, parameters=size)
    rereadable = stream is None or stream.rereadable
    _covariance.check_kind(covariance, rereadable)
    if hessian_free is None:
        hessian_free = size > min(_HESSIAN_FREE_ABOVE, max_dense) and covariance is None
    if covariance and hessian_free and not rereadable:
        raise ValueError("One Hessian-free pass keeps too little curvature for a covariance.")
    if covariance or not hessian_free:
        checks.check_dense(size, dtype, max_dense)

    source: Any = stream or Arrays.of(data, size)
    problem = UserLoss.of(loss_fn, params, stream.head(1) if stream else source.data)
    traced = must_compile(problem, params, tolerance, None if stream else source)
    refuse_if_traced(stream, traced)
    if not traced and not stream:
        source = HostedArrays(source)
    with (
        progress_bar(progress, "pass" if rereadable else "row") as report,
        np.errstate(all="ignore"),
    ):
        settings = Settings(NewtonCG() if hessian_free else dense_stepper(size), max_steps, report)
        fit = _compiled_fit if traced else _fit
        solution = fit(problem, source, params, tolerance, settings, covariance)
    if not is_traced(solution.code) and solution.status == Status.NOT_A_MEAN:
        raise ValueError(solution.message)
    return solution
