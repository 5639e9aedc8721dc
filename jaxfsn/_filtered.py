"""Algorithm 2: the stochastic Newton method with a filtered gradient (paper §4)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxfsn import _curvature, _params, dkf
from jaxfsn import _linalg as linalg
from jaxfsn._control import all_finite, select, when
from jaxfsn._display import show_fields
from jaxfsn._linesearch import restrain, scale_by_armijo
from jaxfsn._objective import Objective
from jaxfsn._stochastic import ridge

_FULL_LENGTH_STEPS = 20


class FilteredNewtonState(NamedTuple):
    """State of `scale_by_filtered_newton`. Vectors are in `ravel_pytree` order."""

    count: Array  # type: ignore[assignment]
    """Batches used so far."""
    mean: Array
    """μ, the filtered gradient; in whitened coordinates if robust."""
    covariance: Array
    """Σ, likewise; its diagonal if Hessian-free."""
    direction: Array
    """Σ⁻¹μ of the last batch used, in the parameters' coordinates."""
    mean_hessian: Array | None
    """The running mean of Q; None unless robust."""
    nonconvex: Array
    """Whether any Q so far was indefinite. From then on, no step may raise its batch's loss."""
    fallback: Array
    """Whether Q⁻¹ − S⁻¹ failed to be positive definite, so that Q was replaced."""
    repaired: Array
    """Whether the last Q was singular or indefinite, and was shifted."""
    skipped: Array
    """Whether the last batch was not finite, and was passed over."""

    def __repr__(self) -> str:
        return show_fields(self)


def _filter(
    state: Any, f: Array, q: _curvature.Curvature, model: dkf.Model, singular_ridge: float
) -> tuple[FilteredNewtonState, Array]:
    """One round of Algorithm 2 up to its line search. Also returns the unfiltered Q⁻¹f."""
    newton, factor = _curvature.solve(q, f, singular_ridge)
    observed = dkf.State(f, linalg.add(q.matrix, factor.shift))
    prior = dkf.State(state.mean, state.covariance)
    posterior, direction, fallback = dkf._fuse(prior, *observed, factor.whitener, newton, model)
    # Step 1 has no filter update. Rounding that breaks eq. 17 starts the filter anew likewise.
    broken = ~all_finite(posterior.mean)
    fresh = (state.count == 0) | broken
    posterior, direction = when(fresh, lambda _: (observed, newton), (posterior, direction))
    repaired = factor.repaired | factor.indefinite | broken
    state = state._replace(
        **posterior._asdict(),
        direction=direction,
        fallback=fallback & ~fresh,
        repaired=repaired,
        nonconvex=state.nonconvex | factor.indefinite,
    )
    return state, newton


def _filter_whitened(
    state: Any, f: Array, q: _curvature.Curvature, model: dkf.Model, singular_ridge: float
) -> tuple[FilteredNewtonState, Array]:
    """The same round in coordinates where the running mean Hessian is the identity."""
    step = state.count.astype(f.dtype) + 1
    # Equal weights: a mean that favoured recent batches would follow a separated level to zero.
    mean_hessian = state.mean_hessian + (q.matrix - state.mean_hessian) / step
    floor = linalg.positive_scale(linalg.diagonal(mean_hessian)) / step**2
    # A level far more common in this batch than usual would otherwise get a step far too long.
    floor += jnp.maximum(linalg.diagonal(q.matrix) - 8 * linalg.diagonal(mean_hessian), 0) / 8
    metric = linalg.factor(linalg.add(mean_hessian, floor))
    w = metric.whitener

    # Averaging with the identity keeps a batch that misses a rare direction well conditioned.
    whitened = _curvature.Curvature(
        linalg.add(linalg.congruence(w, q.matrix), 1) / 2,
        lambda v: (linalg.product(w, q.times(linalg.product(w.T, v))) + v) / 2,
    )
    # The coordinates have moved, so rebuild μ from the last direction p: Σ W⁻ᵀp, W⁻ᵀ = W(WᵀW)⁻¹.
    carried = linalg.product(linalg.add(mean_hessian, floor + metric.shift), state.direction)
    state = state._replace(mean=linalg.product(state.covariance, linalg.product(w, carried)))
    state, newton = _filter(state, linalg.product(w, f), whitened, model, singular_ridge)
    state = state._replace(
        direction=linalg.product(w.T, state.direction),
        mean_hessian=linalg.add(mean_hessian, jnp.where(metric.indefinite, metric.shift, 0)),
        nonconvex=state.nonconvex | metric.indefinite,
        repaired=state.repaired | metric.repaired,
    )
    return state, linalg.product(w.T, newton)


def scale_by_filtered_newton(
    alpha: float = 0.9,
    beta: float = 0.2,
    robust: bool = False,
    *,
    hessian_free: bool = False,
    max_dense: int = _params.MAX_DENSE,
) -> optax.GradientTransformationExtraArgs:
    """Turn the batch gradient f into the filtered direction Σ⁻¹μ of eq. 17. Negate it to descend.

    The arguments are those of `filtered_newton`. The direction does not shrink over time, even if
    `robust`.
    """
    _params.check_range("alpha", alpha, lambda a: 0 < a < 1, "strictly between 0 and 1")
    _params.check_range("beta", beta, lambda b: 0 < b < jnp.inf, "positive and finite")

    def init(params: Any) -> FilteredNewtonState:
        size, dtype = _params.layout(params)
        if not hessian_free:
            _params.check_dense(size, dtype, max_dense)
        eye = linalg.identity(jnp.zeros(size, dtype), dense=not hessian_free)
        vectors = (jnp.zeros(size, dtype) for _ in range(2))
        flags = (jnp.array(False) for _ in range(4))
        count, mean_hessian = jnp.zeros((), jnp.int32), 0 * eye if robust else None
        return FilteredNewtonState(count, next(vectors), eye, next(vectors), mean_hessian, *flags)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        objective = Objective(params, **extra)
        a, b = jnp.asarray(alpha, objective.dtype), jnp.asarray(beta, objective.dtype)
        model = dkf.Model(a, b, b / (1 - a**2))  # eq. 16
        f = objective.ravel(updates)
        known = state.mean_hessian if robust else state.covariance
        q = objective.curvature(objective.point, known, state.count)
        new, newton = (_filter_whitened if robust else _filter)(
            state, f, q, model, ridge(objective)
        )
        usable = all_finite(objective.value, new.mean, new.direction)
        guarded = new.repaired | new.nonconvex
        needed = usable & (guarded | robust)

        def safeguard(_: Any) -> tuple[Array, Array]:
            # Outside the paper's assumptions a step must not climb, so uphill momentum is dropped.
            slope = linalg.inner(f, new.direction)
            direction = jnp.where(guarded & (slope < 0), newton, new.direction)
            allowance: Any = 0
            if robust:  # elsewhere, the loss may rise, but not far above its quadratic model
                modelled = 2 * jnp.abs(linalg.inner(direction, q.times(direction))) + jnp.abs(slope)
                allowance = jnp.where(guarded, 0, modelled)
            direction *= restrain(objective, direction, allowance, needed)
            # μ follows the direction taken. The robust filter rebuilds it at each step anyway.
            return direction, new.mean if robust else linalg.product(new.covariance, direction)

        direction, mean = when(needed, safeguard, (new.direction, new.mean))
        no = jnp.array(False)
        count = optax.safe_increment(state.count)
        new = new._replace(count=count, mean=mean, direction=direction, skipped=no)
        state = select(usable, new, state._replace(fallback=no, repaired=no, skipped=~no))
        return objective.unravel(jnp.where(usable, direction, 0)), state

    return optax.GradientTransformationExtraArgs(init, update)


class DecayState(NamedTuple):
    """State of the robust method's step decay."""

    decay_count: Array
    """Steps so far. Its own name keeps `optax.tree.get(state, "count")` unambiguous."""


def _scale_by_decay() -> optax.GradientTransformation:
    """Scale step t by min(1, 20/t), so that the iterates settle."""
    decay = optax.scale_by_schedule(lambda count: jnp.minimum(1, _FULL_LENGTH_STEPS / (count + 1)))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        updates, counted = decay.update(updates, optax.ScaleByScheduleState(*state))
        return updates, DecayState(*counted)

    return optax.GradientTransformation(lambda params: DecayState(*decay.init(params)), update)


def filtered_newton(
    alpha: float = 0.9,
    beta: float = 0.2,
    robust: bool = False,
    *,
    hessian_free: bool = False,
    max_dense: int = _params.MAX_DENSE,
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 2: θ_t = θ_{t−1} − λ_t Σ_t⁻¹ μ_t, with (μ, Σ) filtered from each batch's (f, Q).

    Burkhart, "Discriminative Bayesian filtering lends momentum to the stochastic Newton method
    for minimizing log-convex functions", arXiv:2104.12949.

    >>> import jax.numpy as jnp, jaxfsn
    >>> loss_fn = lambda p, batch: jnp.mean((p - batch) ** 2) / 2
    >>> path = jaxfsn.run(jaxfsn.filtered_newton(), loss_fn, 0.0, jnp.full((200, 5), 3.0))
    >>> print(f"{path.params[-1]:.2f}")
    3.00

    Args:
        alpha: the correlation of successive gradients, in (0, 1).
        beta: the variance of the gradient's drift. As printed it is in the Hessian's units, so
            the data should be standardized.
        robust: run the recursion in whitened coordinates with a decaying step. The path then
            depends on the units of neither the loss nor the parameters, and it settles.
        hessian_free: keep only Σ's diagonal, and use Hessian-vector products for Q⁻¹f.
        max_dense: the most parameters for which a d × d matrix is allowed.
    """
    return optax.chain(
        scale_by_filtered_newton(
            alpha, beta, robust, hessian_free=hessian_free, max_dense=max_dense
        ),
        optax.scale(-1.0),
        scale_by_armijo(),
        *([_scale_by_decay()] if robust else []),
    )
