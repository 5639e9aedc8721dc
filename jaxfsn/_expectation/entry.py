"""`minimize_expectation`: checking its arguments, and packing its result."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._core import checks, pytrees
from jaxfsn._core.backend import is_traced, must_compile
from jaxfsn._core.bounds import Box, confined
from jaxfsn._core.compiling import precise
from jaxfsn._core.display import observer, progress_bar
from jaxfsn._core.threads import serial_blas
from jaxfsn._core.types import Bounds, Callback, Params, Scalar, Vector
from jaxfsn._expectation.curvature import DensePreconditioner, DiagonalPreconditioner
from jaxfsn._expectation.draws import Draws
from jaxfsn._expectation.solution import ExpectationSolution
from jaxfsn._expectation.stages import Request, Standing, run_search

_DEFAULT_DRAWS = 10_000_000
_MOST_DRAWS = 2**31 - 1  # draws are numbered in int32
_MOST_DENSE = 32  # parameters; a dense matrix costs two gradients for each, in every round
# More groups estimate the noise better, and fewer leave more to gain from stratifying.
_DENSE_GROUPS, _HESSIAN_FREE_GROUPS = 16, 8


def minimize_expectation(
    loss_fn: Callable[[Params, Array], Scalar],
    params: Params,
    key: Array,
    tolerance: float,
    max_draws: int | None = None,
    *,
    bounds: Bounds | None = None,
    hessian_free: bool | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> ExpectationSolution:
    """Minimize E loss_fn(params, key) over the parameters, and stop when that is done.

    `CONVERGED` means that the expected loss is within `tolerance` of a local minimum, with
    probability 0.9 or more. It needs only an unbiased gradient, and compiles nothing but that. It
    also works under jit and vmap, where the whole search is compiled.

    Examples:
        >>> import jax, jaxfsn
        >>> loss_fn = lambda p, key: (p - 3 - jax.random.normal(key)) ** 2
        >>> solution = jaxfsn.minimize_expectation(loss_fn, 0.0, jax.random.key(0), 1e-4)
        >>> print(solution.status, f"{solution.params:.1f}")
        CONVERGED 3.0

    Args:
        loss_fn: `loss_fn(params, key)`, one draw's estimate of the loss. Its gradient must be an
            unbiased estimate of the true one. It may have kinks, and its value may mean nothing,
            as in a surrogate.
        params: the start, any pytree of floating-point arrays.
        key: a PRNG key of any kind. `loss_fn` gets stratified keys if it only draws from them, and
            otherwise keys of this kind.
        tolerance: in the loss's own units, such as nats for an ELBO.
        max_draws: the most keys to use; 10 million by default. A verdict takes about 3,500.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree prefix of `params`. The loss is
            never called outside them, and a start outside is moved inside.
        hessian_free: whether to keep memory linear in d. None does so above 32 parameters.
        callback: `callback(params, value)`, called after each round of iterations with the best
            point so far and an estimate of its loss. A true result ends the search as `STOPPED`.
            Not under jit or vmap.
        progress: show a progress bar with the estimated excess (needs tqdm).

    Returns:
        A `Solution` with two more fields: `excess`, the estimated distance of the expected loss
        above the minimum, and `draws`, the number of keys used. If `converged` is false, `status`
        and `message` say why, and `params` is the best point that was found.

    Raises:
        ValueError: if `tolerance`, `max_draws` or `bounds` is invalid, the loss is not a scalar,
            there are over 4,096 parameters with `hessian_free=False`, or a `callback` is traced.
        TypeError: if a parameter is not floating-point, or `key` is not one PRNG key.
    """
    max_draws = _DEFAULT_DRAWS if max_draws is None else max_draws
    checks.check_range("tolerance", tolerance, lambda t: 0 < t < np.inf, "positive and finite")
    checks.check_range("max_draws", max_draws, lambda n: 1 <= n <= _MOST_DRAWS, "from 1 to 2³¹ − 1")
    check_key(key)
    (size, dtype), unravel = pytrees.layout(params), pytrees.Unravel.like(params)
    is_dense = _is_dense(size, hessian_free)
    box = Box.of(bounds, params)

    def flat_loss(point: Vector, key: Array) -> Scalar:
        loss = loss_fn(confined(box, unravel(point)), key)
        checks.check_scalar_loss(loss)
        return jnp.asarray(loss)

    draws = Draws.of(flat_loss, size, dtype, key, must_compile(params, box, tolerance, max_draws))
    observe = observer(callback, lambda at: jax.device_put(unravel(at)), not draws.is_hosted)
    xp = np if draws.is_hosted else jnp
    with progress_bar(progress, "draw", shown="excess") as report:
        start = pytrees.ravel(params, dtype, xp)
        request = Request(
            draws=draws,
            kind=DensePreconditioner if is_dense else DiagonalPreconditioner,
            groups=_DENSE_GROUPS if is_dense else _HESSIAN_FREE_GROUPS,
            least_model=min(2 * size, _MOST_DENSE * 2) if is_dense else 1,
            box=box,
            start=box.project(start) if box else start,
            tolerance=xp.asarray(tolerance, dtype)[()],
            max_draws=xp.asarray(max_draws, np.int32)[()],
            callback=observe,
            report=report,
        )
        return _solution(_run(request), unravel)


def check_key(key: Array) -> None:
    try:
        jax.eval_shape(lambda key: jax.random.fold_in(key, 0), key)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "key must be one PRNG key, such as jax.random.key(0). Use vmap for several."
        ) from error


def _is_dense(size: int, hessian_free: bool | None) -> bool:
    if hessian_free is None:
        return size <= _MOST_DENSE
    if not hessian_free and size > checks.MAX_DENSE:
        raise ValueError(
            f"{size:,} parameters are too many for a dense Hessian; the limit is "
            f"{checks.MAX_DENSE:,}. Pass hessian_free=True, or leave it out."
        )
    return not hessian_free


def _run(request: Request) -> Standing:
    if request.draws.is_hosted:
        with np.errstate(all="ignore"), serial_blas():
            return run_search(request)
    with precise():
        return run_search(request)


def _solution(end: Standing, unravel: pytrees.Unravel) -> ExpectationSolution:
    solution = ExpectationSolution(
        code=end.status,
        passes=end.stages,
        state=None,
        params=unravel(end.point),
        value=end.value,
        covariance=None,
        excess=end.known_excess,
        draws=end.drawn,
    )
    if is_traced(solution):
        return solution
    return jax.device_put(solution).with_attainable(float(end.attainable))
