"""`minimize_expectation`: checking its arguments, and packing its result."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._core import checks, pytrees
from jaxfsn._core.backend import epsilon_of, is_traced, must_compile, to_host
from jaxfsn._core.bounds import Box, confined
from jaxfsn._core.compiling import precise
from jaxfsn._core.display import Observer, Report, observer, progress_bar
from jaxfsn._core.threads import serial_blas
from jaxfsn._core.types import Bounds, Callback, Count, Params, Scalar, Vector
from jaxfsn._expectation.curvature import DensePreconditioner, DiagonalPreconditioner
from jaxfsn._expectation.derivatives import End, Search, differentiable
from jaxfsn._expectation.draws import Draws, Sampler
from jaxfsn._expectation.solution import ExpectationSolution
from jaxfsn._expectation.stages import Request, run_search
from jaxfsn._sweeps.trials import in_turn, sweepable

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
    also works under jit and vmap, where the whole search is compiled. Derivatives with respect to
    the bounds, and to what the loss closes over, are implicit.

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

    is_transformed = must_compile(params, box, tolerance, max_draws)
    start = pytrees.ravel(params, dtype, jnp if is_transformed else np)
    sampler = Sampler.of(flat_loss, start, key)
    is_transformed |= is_traced(sampler)
    if is_transformed and any(isinstance(leaf, jax.Ref) for leaf in jax.tree.leaves(sampler)):
        raise TypeError(checks.REF_UNDER_JIT)
    observe = observer(callback, lambda at: jax.device_put(unravel(at)), is_transformed)
    with progress_bar(progress, "draw", shown="excess") as report:
        search: Search = functools.partial(_search, is_dense, observe, report)
        search = differentiable(_swept(search)) if is_transformed else search
        return _solution(search(sampler, box, start, tolerance, max_draws), unravel)  # type: ignore[arg-type]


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


def _swept(search: Search) -> Search:
    """Trials differ in the sizes of their samples, and under plain vmap each pays the largest."""
    return lambda *inputs: (
        sweepable(search, in_turn, *inputs) if must_compile(inputs) else search(*inputs)
    )


def _search(
    is_dense: bool,
    observe: Observer | None,
    report: Report | None,
    sampler: Sampler,
    box: Box | None,
    start: Vector,
    tolerance: Scalar,
    max_draws: Count,
) -> End:
    """Under `jax.grad` alone its arguments are numbers, so that Python can still drive it."""
    is_hosted = not must_compile(sampler, box, start, tolerance, max_draws)
    xp, (box, start) = (np, to_host((box, start))) if is_hosted else (jnp, (box, start))
    request = Request(
        draws=Draws(sampler.compiled(), epsilon_of(start), is_hosted),
        kind=DensePreconditioner if is_dense else DiagonalPreconditioner,
        groups=_DENSE_GROUPS if is_dense else _HESSIAN_FREE_GROUPS,
        least_model=min(2 * len(start), _MOST_DENSE * 2) if is_dense else 1,
        box=box,
        start=box.project(start) if box else start,
        tolerance=xp.asarray(tolerance, start.dtype)[()],
        max_draws=xp.asarray(max_draws, np.int32)[()],
        callback=observe,
        report=report,
    )
    with np.errstate(all="ignore"), serial_blas() if is_hosted else precise():
        end = run_search(request)
    preconditioner = end.memory.preconditioner
    return jax.device_put(
        End(
            point=end.point,
            value=end.value,
            excess=end.known_excess,
            attainable=end.attainable,
            draws=end.drawn,
            stages=end.stages,
            status=end.status,
            diagonal=preconditioner.diagonal(),
            axes=preconditioner.whitener
            if isinstance(preconditioner, DensePreconditioner)
            else None,
            noise=end.claim.noise * end.claim.survey.size.astype(start.dtype),
        )
    )


def _solution(end: End, unravel: pytrees.Unravel) -> ExpectationSolution:
    solution = ExpectationSolution(
        code=end.status,
        passes=end.stages,
        state=None,
        params=unravel(end.point)
        if is_traced(end)
        else jax.device_put(unravel(to_host(end.point))),
        value=end.value,
        covariance=None,
        excess=end.excess,
        draws=end.draws,
    )
    return solution if is_traced(solution) else solution.with_attainable(float(end.attainable))
