"""The states of the two optimizers. Saved states must load, so their fields are fixed."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfsn._core.backend import namespace, select
from jaxfsn._core.display import show_fields
from jaxfsn._core.types import OptState, Scalar, Vector
from jaxfsn._optim.tracking.belief import Belief
from jaxfsn._optim.tracking.history import History
from jaxfsn._optim.tracking.innovations import Innovations


class TrackingNewtonState(NamedTuple):
    """State of `scale_by_tracking_newton`. Vectors are in `ravel_pytree` order."""

    count: Array  # type: ignore[assignment]
    """Batches used so far."""
    mean: Array
    """μ, the estimate of the minimizer."""
    precision: Array
    """Λ = Σ⁻¹, the discounted sum of the rows' Hessians. If Hessian-free, its diagonal part."""
    low_rank: Array | None
    """U, if Hessian-free: Λ = diag(precision) + UᵀU."""
    spread: Array
    """The root sum of squares of the batches' contributions to Λ's diagonal."""
    floor: Array
    """A lower bound on the damping, set when each coordinate is first seen."""
    residual: Array
    """The history's gradient at μ: what damping held back in the last step."""
    curvature_change: Array
    """In [0, 1]: how much the curvature still varies over the range in which μ may lie."""
    rows: Array
    """The number of rows behind Λ, after discounting."""
    rows_known: Array
    """Whether every update was told its `batch_size`, so that Λ has its true scale."""
    step_length: Array
    """λ of the last line search."""
    repaired: Array
    """Whether the last matrix was singular or indefinite, and was shifted."""
    skipped: Array
    """Whether the last batch was not finite, and was passed over."""

    def __repr__(self) -> str:
        return show_fields(self)


class AdaptiveNewtonState(NamedTuple):
    """State of `scale_by_adaptive_newton`. Vectors are in `ravel_pytree` order.

    A batch whose `batch_size` was not given counts as one row.
    """

    count: Array  # type: ignore[assignment]
    """Batches used so far."""
    rows: Array
    """The rows that the filter remembers. It grows with each batch, and falls on an alarm."""
    alarms: Array
    """How many times the gradients have contradicted the history."""
    full_steps: Array
    """How many steps have taken new curvature."""
    mean: Array
    """μ, the estimate of the minimizer."""
    precision: Array
    """Λ as of the last full step. If Hessian-free, its diagonal part."""
    low_rank: Array | None
    """U, if Hessian-free: Λ = diag(precision) + UᵀU."""
    spread: Array
    """The root sum of squares of the batches' contributions to Λ's diagonal."""
    floor: Array
    """A lower bound on the damping, set when each coordinate is first seen."""
    residual: Array
    """The history's gradient at μ: what damping held back in the last full step."""
    curvature_change: Array
    """In [0, 1]: how much the curvature still varies over the range in which μ may lie."""
    nonconvex: Array
    """Whether any step's matrix has had to be mended, or has missed the gradient's change."""
    cheap_rows: Array
    """Those of `rows` that came after the last full step, and so are not in Λ."""
    start: Array
    """The parameters at the first batch."""
    last_gradient: Array
    """The gradient of the last batch."""
    whitener: Array | None
    """W, with WᵀW the inverse of one row's damped curvature. None if Hessian-free. A parameter at
    a bound has a column of zeros."""
    innovations: Innovations
    """The running sums behind the check."""
    gradient_noise: Array | None
    """Σ m² f fᵀ, the middle of the sandwich; if `nonconvex`, recent batches stand for all. None
    if Hessian-free."""
    step_length: Array
    """λ of the last line search, or 1 after a cheap step."""
    repaired: Array
    """Whether the last matrix was singular or indefinite, and was shifted."""
    skipped: Array
    """Whether the last batch was not finite, and was passed over."""

    @property
    def _measured_rows(self) -> Array:
        """Those of `rows` that are in Λ."""
        return self.rows - self.cheap_rows

    def __repr__(self) -> str:
        return show_fields(self)


State = TypeVar("State", TrackingNewtonState, AdaptiveNewtonState)


def initial_tracking_state(kind: type[History], like: Vector) -> TrackingNewtonState:
    xp = namespace(like)
    return TrackingNewtonState(
        **Belief.flat(kind, like).fields(),
        rows_known=xp.array(True),
        step_length=xp.zeros((), like.dtype),
        repaired=xp.array(False),
        skipped=xp.array(False),
    )


def initial_adaptive_state(kind: type[History], like: Vector) -> AdaptiveNewtonState:
    """Without the matrices that only the dense form has."""
    return AdaptiveNewtonState(
        **Belief.flat(kind, like).fields(),
        alarms=jnp.zeros((), jnp.int32),
        full_steps=jnp.zeros((), jnp.int32),
        nonconvex=jnp.array(False),
        cheap_rows=jnp.zeros((), like.dtype),
        start=jnp.zeros_like(like),
        last_gradient=jnp.zeros_like(like),
        whitener=None,
        innovations=Innovations.none(like),
        gradient_noise=None,
        step_length=jnp.zeros((), like.dtype),
        repaired=jnp.array(False),
        skipped=jnp.array(False),
    )


def unless_skipped(step: Vector, new: State, old: State, rows: Scalar) -> tuple[Vector, State]:
    """The step and the new state or, for a batch that is empty or not finite, neither."""
    xp, skipped = namespace(step), new.skipped | ~(rows > 0)
    unchanged = old._replace(
        step_length=xp.zeros_like(rows), repaired=xp.array(False), skipped=xp.array(True)
    )
    return xp.where(skipped, 0, step), select(skipped, unchanged, new)


def filters_in(state: OptState) -> list[TrackingNewtonState | AdaptiveNewtonState]:
    """The states of the two filters within an optax state."""

    def is_filter(node: object) -> bool:
        return isinstance(node, TrackingNewtonState | AdaptiveNewtonState)

    return [_unwrapped(node) for node in jax.tree.leaves(state, is_filter) if is_filter(node)]


def filter_in(state: OptState) -> TrackingNewtonState | AdaptiveNewtonState:
    found = filters_in(state)
    if len(found) != 1:
        raise ValueError(
            f"This state holds {len(found) or 'no'} tracking_newton or adaptive_newton; "
            "it needs one."
        )
    return found[0]


def _unwrapped(node: Any) -> Any:
    """Without the variable in which Flax NNX wraps each array."""
    if isinstance(node, tuple):
        return type(node)(*map(_unwrapped, node))
    return next(iter(jax.tree.leaves(node)), None)
