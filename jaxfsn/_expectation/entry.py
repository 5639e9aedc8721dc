"""`minimize_expectation`: its arguments and its result."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._core import checks, pytrees
from jaxfsn._core.backend import is_traced
from jaxfsn._core.bounds import Box, confined
from jaxfsn._core.compiling import Static, after_reading, compile_once, precise
from jaxfsn._core.display import Report, progress_bar
from jaxfsn._core.types import Bounds, Count, Params, Scalar, Vector
from jaxfsn._expectation.check import DENSE, HESSIAN_FREE, Method
from jaxfsn._expectation.draws import Draws
from jaxfsn._expectation.solution import ExpectationSolution
from jaxfsn._expectation.stages import search
from jaxfsn._tracing.program import Program

_DEFAULT_DRAWS = 10_000_000
_MOST_DRAWS = 2**31 - 1  # draws are numbered in int32


def minimize_expectation(
    loss_fn: Callable[[Params, Array], Scalar],
    params: Params,
    key: Array,
    tolerance: float,
    max_draws: int | None = None,
    *,
    bounds: Bounds | None = None,
    hessian_free: bool = False,
    progress: bool = False,
) -> ExpectationSolution:
    """Minimize E loss_fn(params, key) over the parameters, and stop when that is done.

    `CONVERGED` means that the expected loss is within `tolerance` of a local minimum, with
    probability 0.9 or more. It runs `adaptive_newton`, and then Newton steps on as many draws as
    the tolerance needs. It works under jit and vmap.

    Examples:
        >>> import jax, jaxfsn
        >>> loss_fn = lambda p, key: (p - 3 - jax.random.normal(key)) ** 2
        >>> solution = jaxfsn.minimize_expectation(loss_fn, 0.0, jax.random.key(0), 1e-4)
        >>> print(solution.status, f"{solution.params:.1f}")
        CONVERGED 3.0

    Args:
        loss_fn: `loss_fn(params, key)`, one draw's estimate of the loss. It must be smooth in the
            parameters, and its gradient must be an unbiased estimate of the true one.
        params: the start, any pytree of floating-point arrays.
        key: a PRNG key of either kind; `loss_fn` gets keys of the same kind.
        tolerance: in the loss's own units, such as nats for an ELBO. The draws needed grow as
            1 / tolerance.
        max_draws: the most keys to use; 10 million by default.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree prefix of `params`. The loss is
            never called outside them, and a start outside is moved inside.
        hessian_free: use only Hessian-vector products, with memory linear in d.
        progress: show a progress bar with the estimated excess (needs tqdm).

    Returns:
        A `Solution` with two more fields: `excess`, the estimated distance of the expected loss
        above the minimum, and `draws`, the number of keys used. If `converged` is false, `status`
        and `message` say why, and `params` is the best point that was checked.

    Raises:
        ValueError: if `tolerance`, `max_draws` or `bounds` is invalid, the loss is not a scalar, or
            there are over 4,096 parameters without `hessian_free`.
        TypeError: if a parameter is not floating-point, or `key` is not one PRNG key.
    """
    max_draws = _DEFAULT_DRAWS if max_draws is None else max_draws
    checks.check_range("tolerance", tolerance, lambda t: 0 < t < np.inf, "positive and finite")
    checks.check_range("max_draws", max_draws, lambda n: 1 <= n <= _MOST_DRAWS, "from 1 to 2³¹ − 1")
    _check_key(key)
    (size, dtype), unravel = pytrees.layout(params), pytrees.Unravel.like(params)
    if not hessian_free and size > checks.MAX_DENSE:
        raise ValueError(
            f"{size:,} parameters are too many for a dense Hessian; the limit is "
            f"{checks.MAX_DENSE:,}. Pass hessian_free=True."
        )
    box = Box.of(bounds, params)

    def flat_loss(point: Vector, key: Array) -> Scalar:
        loss = loss_fn(confined(box, unravel(point)), key)
        checks.check_scalar_loss(loss)
        return jnp.asarray(loss)

    with precise():
        draws = Draws(Program.of(flat_loss, jax.ShapeDtypeStruct((size,), dtype), key), key, box)
    method = HESSIAN_FREE if hessian_free else DENSE
    inputs = draws, params, _as(tolerance, dtype), _as(max_draws, np.dtype(np.int32))
    with progress_bar(progress, "draw", shown="excess") as report:
        return after_reading(inputs, _solve(Static(method), Static(report), *inputs))


def _check_key(key: Array) -> None:
    try:
        jax.eval_shape(lambda key: jax.random.fold_in(key, 0), key)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "key must be one PRNG key, such as jax.random.key(0). Use vmap for several."
        ) from error


def _as(number: float | Array, dtype: np.dtype) -> Array | np.ndarray:
    """A setting with one type however it was given, so that a new value compiles nothing."""
    return (jnp if is_traced(number) else np).asarray(number, dtype)


@compile_once
def _solve(
    method: Method,
    report: Report | None,
    draws: Draws,
    params: Params,
    tolerance: Scalar,
    max_draws: Count,
) -> ExpectationSolution:
    start = pytrees.ravel(params, tolerance.dtype)
    start = draws.box.project(start) if draws.box else start
    end, status = search(method, report, draws, start, tolerance, max_draws)
    return ExpectationSolution(
        code=status,
        passes=end.checks,
        state=None,
        params=pytrees.Unravel.like(params)(end.best.point),
        value=end.best.check.value,
        covariance=None,
        excess=jnp.maximum(end.best.check.excess, 0),
        draws=end.draws,
    )
