"""The stochastic Newton method with a filtered gradient (paper §4), as an optax optimizer."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxfsn import dkf
from jaxfsn._core import checks
from jaxfsn._core.backend import all_finite, select
from jaxfsn._core.compiling import Static
from jaxfsn._core.types import FALSE, TRUE, Count, Scalar, Vector
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.diagonal import Diagonal
from jaxfsn._linalg.operator import Stored
from jaxfsn._optim.linesearch import scale_by_armijo
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.printed import FilteredNewtonState, Printed
from jaxfsn._optim.robust import Whitened, scale_by_decay
from jaxfsn._optim.transformation import transformation

_ALPHA, _BETA = 0.9, 0.2  # the paper's


def _step(
    objective: Objective,
    f: Vector,
    state: FilteredNewtonState,
    form: type[Printed],
    kind: type[Stored],
    guard: bool,
    model: tuple[Scalar, Scalar] | dkf.Model,
) -> tuple[Vector, FilteredNewtonState]:
    model = jax.tree.map(lambda setting: jnp.asarray(setting, f.dtype), model)
    recursion = form(kind, model, objective, guard)
    q = recursion.observe(state)
    new, newton = recursion.filter(state, f, q)
    usable = all_finite(objective.value, new.mean, new.direction)
    direction, mean = recursion.guard(new, f, q, newton, usable)
    count = optax.safe_increment(state.count)
    new = new._replace(count=count, mean=mean, direction=direction, skipped=FALSE)
    state = select(usable, new, state._replace(fallback=FALSE, repaired=FALSE, skipped=TRUE))
    return jnp.where(usable, direction, 0), state


def scale_by_filtered_newton(
    alpha: optax.ScalarOrSchedule = _ALPHA,
    beta: optax.ScalarOrSchedule = _BETA,
    robust: bool = False,
    *,
    model: dkf.Model | None = None,
    guard: bool = False,
    hessian_free: bool = False,
    max_dense: int = checks.MAX_DENSE,
) -> optax.GradientTransformationExtraArgs:
    """Turn the batch gradient f into the filtered direction Σ⁻¹μ of eq. 17. Negate it to descend.

    The arguments are those of `filtered_newton`. The direction does not shrink over time, even if
    `robust`. The `guard` is for a step of a sixteenth of it, so here it is off by default.
    """

    def model_at(count: Count) -> tuple[Scalar, Scalar] | dkf.Model:
        now: Any = [setting(count) if callable(setting) else setting for setting in (alpha, beta)]
        checks.check_range("alpha", now[0], lambda a: 0 <= a < 1, "at least 0 and below 1")
        checks.check_range("beta", now[1], lambda b: 0 < b < jnp.inf, "positive and finite")
        return model or (now[0], now[1])

    model_at(np.int32(0))  # type: ignore[arg-type]
    if model is not None and not isinstance(model, dkf.Model):
        raise TypeError(f"model must come from jaxfsn.dkf.model; got {model!r}.")
    if model and (alpha is not _ALPHA or beta is not _BETA or hessian_free):
        raise ValueError("A model takes the place of alpha and beta, and cannot be Hessian-free.")
    kind: type[Stored] = Dense
    if hessian_free:
        kind = Diagonal

    def init(size: int, dtype: np.dtype) -> FilteredNewtonState:
        if model and len(model.noise) != size:
            raise ValueError(f"The model is for {len(model.noise)} parameters; there are {size}.")
        if not hessian_free:
            checks.check_dense(size, dtype, max_dense)
        eye = kind.identity(jnp.zeros(size, dtype)).array
        vectors = (jnp.zeros(size, dtype) for _ in range(2))
        flags = (jnp.array(False) for _ in range(4))
        count, mean_hessian = jnp.zeros((), jnp.int32), jnp.zeros_like(eye) if robust else None
        return FilteredNewtonState(count, next(vectors), eye, next(vectors), mean_hessian, *flags)

    # The robust form has a guard of its own.
    form = tuple(map(Static, (Whitened if robust else Printed, kind, bool(guard) and not robust)))
    return transformation(init, _step, lambda _, state: (*form, model_at(state.count)))


def filtered_newton(
    alpha: optax.ScalarOrSchedule = _ALPHA,
    beta: optax.ScalarOrSchedule = _BETA,
    robust: bool = False,
    *,
    model: dkf.Model | None = None,
    guard: bool = True,
    hessian_free: bool = False,
    max_dense: int = checks.MAX_DENSE,
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 2: θ_t = θ_{t−1} − λ_t Σ_t⁻¹ μ_t, with (μ, Σ) filtered from each batch's (f, Q).

    Burkhart, "Discriminative Bayesian filtering lends momentum to the stochastic Newton method
    for minimizing log-convex functions", arXiv:2104.12949.

    Examples:
        >>> import jax.numpy as jnp, jaxfsn
        >>> loss_fn = lambda p, batch: jnp.mean((p - batch) ** 2) / 2
        >>> path = jaxfsn.run(jaxfsn.filtered_newton(), loss_fn, 0.0, jnp.full((200, 5), 3.0))
        >>> print(f"{path.params[-1]:.2f}")
        3.00

    Args:
        alpha: the correlation of successive gradients, in [0, 1); at 0 there is no memory. It may
            be a schedule: a function of the number of batches so far.
        beta: the variance of the gradient's drift, or a schedule of it. As printed it is in the
            Hessian's units, so the filter gains little unless the data is standardized.
        robust: run the recursion in whitened coordinates with a decaying step. The path then
            depends on the units of neither the loss nor the parameters, and it settles.
        model: a `dkf.model(A, Γ)` for the gradient, in `ravel_pytree` order, in place of A = αI and
            Γ = βI.
        guard: if a step would run away, start the filter anew from this batch, and flag the step
            as `repaired`. False gives Algorithm 2 as printed.
        hessian_free: keep only Σ's diagonal, and use Hessian-vector products for Q⁻¹f.
        max_dense: the most parameters for which a d × d matrix is allowed.

    Returns:
        An optax optimizer whose `update` takes `value_fn`.

    Raises:
        ValueError: if a setting is out of range or, in `init`, the parameters exceed `max_dense`.
    """
    return optax.chain(
        scale_by_filtered_newton(
            alpha,
            beta,
            robust,
            model=model,
            guard=guard,
            hessian_free=hessian_free,
            max_dense=max_dense,
        ),
        optax.scale(-1.0),
        scale_by_armijo(),
        *([scale_by_decay()] if robust else []),
    )
