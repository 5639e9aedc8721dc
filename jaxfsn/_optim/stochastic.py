"""The stochastic Newton method (paper §1): each batch on its own."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxfsn._core import checks
from jaxfsn._core.backend import all_finite
from jaxfsn._core.compiling import Static
from jaxfsn._core.display import show_fields
from jaxfsn._core.types import Vector
from jaxfsn._linalg.dense import Dense
from jaxfsn._optim.linesearch import least_gain, restrain, runs_away, scale_by_armijo
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.transformation import transformation


class StochasticNewtonState(NamedTuple):
    """State of `scale_by_stochastic_newton`."""

    count: Array  # type: ignore[assignment]
    """Batches used so far."""
    repaired: Array
    """Whether the last Q was not positive definite and was shifted, or the step would run away."""
    skipped: Array
    """Whether the last batch was not finite, and was passed over."""

    def __repr__(self) -> str:
        return show_fields(self)


def _step(
    objective: Objective, f: Vector, state: StochasticNewtonState, guard: bool
) -> tuple[Vector, StochasticNewtonState]:
    direction, factor = Dense(objective.loss.hessian(objective.point)).solve(f, objective.ridge)
    usable = all_finite(objective.value, direction)
    repaired = usable & (factor.repaired | (guard and runs_away(objective, direction)))
    length = restrain(objective, direction, 0, repaired, least_gain(direction, f) if guard else 0)
    direction = jnp.where(usable, length * direction, 0)
    count = jnp.where(usable, optax.safe_increment(state.count), state.count)
    return direction, StochasticNewtonState(count, repaired, ~usable)


def scale_by_stochastic_newton(
    *, guard: bool = False, max_dense: int = checks.MAX_DENSE
) -> optax.GradientTransformationExtraArgs:
    """Turn the batch gradient f into Q⁻¹f. Negate it to descend.

    A singular or indefinite Q has its diagonal shifted, and the direction is then shortened until
    a full step does not raise the batch's loss. A batch that is not finite gives zero.

    Args:
        guard: shorten it likewise if even a sixteenth of it is far too long for that loss.
        max_dense: the most parameters for which a d × d matrix is allowed.
    """

    def init(size: int, dtype: np.dtype) -> StochasticNewtonState:
        checks.check_dense(size, dtype, max_dense)
        return StochasticNewtonState(jnp.zeros((), jnp.int32), jnp.array(False), jnp.array(False))

    return transformation(init, _step, lambda *_: (Static(bool(guard)),))


def stochastic_newton(
    *, guard: bool = True, max_dense: int = checks.MAX_DENSE
) -> optax.GradientTransformationExtraArgs:
    """The paper's baseline, θ_t = θ_{t−1} − λ_t Q_t⁻¹ f_t (eq. 3), with λ_t from Algorithm 1.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxfsn
        >>> value_fn = lambda p: jnp.sum((p - 16.0) ** 2)
        >>> opt, params = jaxfsn.stochastic_newton(), jnp.zeros(1)
        >>> grads = jax.grad(value_fn)(params)
        >>> updates, state = opt.update(grads, opt.init(params), params, value_fn=value_fn)
        >>> print(updates.round(3))
        [1.]

    Args:
        guard: shorten a step that is far too long for its own batch, and flag it as `repaired`.
        max_dense: the most parameters for which a d × d matrix is allowed.

    Returns:
        An optax optimizer whose `update` takes `value_fn`.

    Raises:
        ValueError: if a setting is out of range or, in `init`, the parameters exceed `max_dense`.
    """
    return optax.chain(
        scale_by_stochastic_newton(guard=guard, max_dense=max_dense),
        optax.scale(-1.0),
        scale_by_armijo(),
    )
