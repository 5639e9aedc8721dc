"""`minimize`: an exact fit of any smooth convex per-row loss."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn import _covariance, _params
from jaxfsn._control import is_traced, is_tracing
from jaxfsn._display import brief, progress_bar
from jaxfsn._newton import Settings
from jaxfsn._rows import Arrays, HostedArrays
from jaxfsn._solve import solve
from jaxfsn._status import Outcome, Status
from jaxfsn._stream import open_stream, refuse_if_traced
from jaxfsn._user_loss import UserLoss

# About where the two forms break even; see the crossover benchmark.
_HESSIAN_FREE_ABOVE = 1000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution(Outcome):
    """The result of `minimize`. Check `converged`; `status` and `message` say why if not."""

    params: Any
    """The minimizer, or the last parameters reached."""
    value: Array
    """The mean loss there. After a single pass, the mean of the losses met on the way."""
    covariance: Array | None
    """Of the parameters in `ravel_pytree` order, if asked for; NaN where they are unidentified."""

    def __repr__(self) -> str:
        fields = ", ".join(f"{n}={brief(getattr(self, n))}" for n in ("params", "value", "passes"))
        return f"Solution({fields})\n{self.message}"


def _fit(
    model: UserLoss, rows: Any, params: Any, tolerance: Any, settings: Settings, kind: Any
) -> Solution:
    xp = jnp if isinstance(rows, Arrays) else np
    start = _params.ravel(params, _params.layout(params)[1], xp)
    result = solve(model, rows, start, tolerance, settings)
    information = _covariance.Information(result.factor, result.diagonal)
    if kind and not getattr(rows, "one_shot", False):
        information = _covariance.measure(model, rows, result.point, kind)
    solution = Solution(
        code=result.status,
        passes=result.passes,
        state=getattr(rows, "state", None),
        params=_params.unraveler(params)(result.point),
        value=result.value,
        covariance=_covariance.covariance(information)[0] if kind else None,
    )
    return jax.device_put(solution)


_compiled_fit = jax.jit(_fit, static_argnums=(4, 5))


def minimize(
    loss_fn: Callable[[Any, Any], Array],
    params: Any,
    data: Any,
    *,
    covariance: str | None = None,
    tolerance: float = 1e-6,
    max_steps: int = 200,
    hessian_free: bool | None = None,
    max_dense: int = _params.MAX_DENSE,
    state: Any = None,
    progress: bool = False,
) -> Solution:
    """Minimize the mean of a smooth convex loss over all rows of the data.

    It filters a sample with `tracking_newton`, then takes Newton steps on all rows until the
    remaining error is negligible beside the data's own sampling error. On arrays it works under
    jit, vmap and grad; derivatives are implicit.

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
    """
    size, dtype = _params.layout(params)
    _params.check_range("tolerance", tolerance, lambda t: t > 0, "positive")
    _params.check_range("max_steps", max_steps, lambda k: k >= 0, "at least 0")
    stream = open_stream(data, state, parameters=size)
    _covariance.check_kind(covariance, stream is not None and stream.one_shot)
    if hessian_free is None:
        hessian_free = size > min(_HESSIAN_FREE_ABOVE, max_dense) and covariance is None
    if covariance and hessian_free and stream and stream.one_shot:
        raise ValueError("One Hessian-free pass keeps too little curvature for a covariance.")
    if covariance or not hessian_free:
        _params.check_dense(size, dtype, max_dense)

    rows: Any = stream or Arrays.of(data, size)
    model = UserLoss.of(loss_fn, params, stream.head(1) if stream else rows.data)
    traced = is_tracing() or is_traced(model, params, tolerance, None if stream else rows)
    refuse_if_traced(stream, traced)
    if not traced and not stream:
        rows = HostedArrays(rows)
    unit = "row" if stream and stream.one_shot else "pass"
    with progress_bar(progress, unit) as report, np.errstate(all="ignore"):
        settings = Settings(hessian_free, max_steps, report)
        fit = _compiled_fit if traced else _fit
        solution = fit(model, rows, params, tolerance, settings, covariance)
    if not is_traced(solution.code) and solution.status == Status.NOT_A_MEAN:
        raise ValueError(solution.message)
    return solution
