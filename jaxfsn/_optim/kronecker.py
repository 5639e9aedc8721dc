"""The gradient filter with Σ diagonal in a Kronecker eigenbasis. Not in the paper."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfsn._core import checks, pytrees
from jaxfsn._core.backend import is_due, is_traced, select, when
from jaxfsn._core.compiling import after_reading, lenient, precise
from jaxfsn._core.display import show_fields
from jaxfsn._core.stacks import map_by_shape
from jaxfsn._core.types import Count, Params, PyTree
from jaxfsn._linalg import axis_bases

# These were chosen on the problems of `benchmarks/networks.py`.
_MEAN_KEPT, _VARIANCE_KEPT, _MOMENT_KEPT = 0.95, 0.96, 0.9
_OBSERVE_EVERY, _REFRESH_EVERY = 4, 32  # steps, once the bases have settled
_WARM_UP = 20  # steps
_FLOOR = 1e-10  # of an array's mean squared gradient; rounding alone should not move a parameter
_NARROW = 32  # a wider layer gets shorter steps, as its weights are smaller


class KroneckerNewtonState(NamedTuple):
    """State of `scale_by_kronecker_newton`. μ and Σ are shaped after the parameters."""

    count: Array  # type: ignore[assignment]
    """Batches used so far."""
    mean: Params
    """μ, the filtered gradient, in the eigenbasis."""
    variance: Params
    """The gradient's second moment in the eigenbasis. Σ is its square root."""
    bases: tuple[axis_bases.Bases, ...]
    """For each array in order, a basis for each axis. Flax NNX cannot hold them in a pytree."""
    skipped: Array
    """Whether the last batch was not finite, and was passed over."""

    def __repr__(self) -> str:
        return show_fields(self)


class _Filter(NamedTuple):
    """The state of one array."""

    bases: axis_bases.Bases
    mean: Array
    variance: Array

    def absorb(self, rotated: Array, count: Count) -> "_Filter":
        def average(old: Array, new: Array, kept: float) -> Array:
            gain = (1 - kept) / (1 - kept ** jnp.maximum(count, 1).astype(old.dtype))
            return old + gain * (new - old)

        mean = average(self.mean, rotated, _MEAN_KEPT)
        return _Filter(self.bases, mean, average(self.variance, rotated**2, _VARIANCE_KEPT))

    def direction(self, rotated: Array, mean_square: Array) -> Array:
        variance = self.variance + _FLOOR * mean_square + jnp.finfo(rotated.dtype).tiny
        # Where no gradient has been, the root's derivative would overflow.
        seen = variance > jnp.finfo(rotated.dtype).tiny ** 0.6
        variance = jnp.where(seen, variance, lax.stop_gradient(variance))
        ahead = _MEAN_KEPT * self.mean + (1 - _MEAN_KEPT) * rotated  # Nesterov's form
        longest = max(rotated.shape, default=1)
        width = min(longest, rotated.size // max(longest, 1))
        scaled = ahead * lax.rsqrt(variance * max(width / _NARROW, 1))
        return axis_bases.rotate(self.bases, scaled, back=True)


class _Advanced(NamedTuple):
    """What one gradient makes of one array's filter."""

    mean: Array
    variance: Array
    step: Array
    rotated: Array | None  # the gradient in the eigenbasis, if the bases are to learn from it


def _is_matrix(array: Array) -> bool:
    """Only then do its bases turn. A vector's steady gradient would be one eigenvector, and the
    vector would move along it by just one rate."""
    return sum(length > 1 for length in array.shape) > 1


@jax.jit  # so that arrays of one shape are traced once
def _advance(own: _Filter, gradient: Array, count: Count, rate: ArrayLike) -> _Advanced:
    wide = gradient.astype(own.mean.dtype)
    rotated = axis_bases.rotate(own.bases, wide)
    own = own.absorb(rotated, count)
    direction = own.direction(rotated, jnp.sum(wide * wide) / max(wide.size, 1))
    step = (direction * rate).astype(gradient.dtype)
    return _Advanced(own.mean, own.variance, step, rotated if _is_matrix(gradient) else None)


def _learn_bases(filters: list[_Filter], rotated: list[Array], count: Count) -> list[_Filter]:
    """The filters after their bases have observed the gradients, and turned if that is due."""

    @jax.jit
    def observe(own: _Filter, gradient: Array) -> _Filter:
        seen = lax.stop_gradient(gradient)
        return own._replace(bases=axis_bases.observe(own.bases, seen, _MOMENT_KEPT))

    def refresh(own: _Filter) -> _Filter:
        return _Filter(*axis_bases.refresh(own.bases, own.mean, own.variance))

    observed = list(map(observe, filters, rotated))
    return when(is_due(count, _REFRESH_EVERY), functools.partial(map_by_shape, refresh), observed)


def _filter_all(
    filters: list[_Filter], gradients: list[Array], count: Count, rate: ArrayLike
) -> tuple[list[_Filter], list[Array]]:
    """Every array's next filter, and its step."""
    matrices = [place for place, gradient in enumerate(gradients) if _is_matrix(gradient)]
    vectors = [place for place in range(len(gradients)) if place not in matrices]
    advance = functools.partial(_advance, count=count, rate=rate)
    # Stacking saves compiling. It also copies, which each step can afford only for vectors.
    stacked = map_by_shape(advance, [filters[k] for k in vectors], [gradients[k] for k in vectors])
    by_place = dict(zip(vectors, stacked, strict=True))
    by_place |= {place: advance(filters[place], gradients[place]) for place in matrices}
    advanced = [by_place[place] for place in range(len(gradients))]
    pairs = zip(filters, advanced, strict=True)
    filters = [_Filter(old.bases, new.mean, new.variance) for old, new in pairs]

    rotated = [each.rotated for each in advanced if each.rotated is not None]
    learn = functools.partial(_learn_bases, rotated=rotated, count=count)
    learned = when(is_due(count, _OBSERVE_EVERY), learn, [filters[place] for place in matrices])
    for place, own in zip(matrices, learned, strict=True):
        filters[place] = own
    return filters, [each.step for each in advanced]


@precise()  # an accelerator's rounded products would spoil the bases' orthogonality
def _step(
    grads: Params, state: KroneckerNewtonState, rate: ArrayLike
) -> tuple[Params, KroneckerNewtonState]:
    gradients, structure = jax.tree.flatten(grads)
    like_grads = functools.partial(jax.tree.unflatten, structure)
    means, variances = jax.tree.leaves(state.mean), jax.tree.leaves(state.variance)
    chex.assert_trees_all_equal_structs(grads, state.mean)
    filters = list(map(_Filter, state.bases, means, variances))
    wide = (gradient.astype(mean.dtype) for gradient, mean in zip(gradients, means, strict=True))
    usable = jnp.isfinite(sum((jnp.sum(gradient**2) for gradient in wide), 0.0))
    count = jnp.where(usable, optax.safe_increment(state.count), state.count)
    # With `where` in place of this branch, XLA would compile that long sum into every kernel.
    filters, steps = lax.cond(
        usable,
        lambda: _filter_all(filters, gradients, count, rate),
        lambda: (filters, list(map(jnp.zeros_like, gradients))),
    )
    return like_grads(steps), KroneckerNewtonState(
        count=count,
        mean=like_grads(own.mean for own in filters),
        variance=like_grads(own.variance for own in filters),
        bases=tuple(own.bases for own in filters),
        skipped=~usable,
    )


@jax.jit
def _compiled_step(
    grads: Params, state: KroneckerNewtonState, rate: ArrayLike
) -> tuple[Params, KroneckerNewtonState]:
    """`_step`, on automatic mesh axes: on explicit ones, each product would have to be placed."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(grads))
    if (mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None)) is None:
        return _step(grads, state, rate)
    like = jax.tree.map(
        lambda a: jax.NamedSharding(mesh, jax.typeof(a).sharding.spec), (grads, state)
    )
    return jax.sharding.auto_axes(_step, out_sharding=like)(grads, state, rate)


def scale_by_kronecker_newton() -> optax.GradientTransformation:
    """Turn the gradient into Σ⁻¹μ, whose entries are about 1 or less. Negate it to descend.

    This is `kronecker_newton` without its rate, to be used as `optax.scale_by_adam` is.

    Returns:
        An optax transformation.

    Raises:
        TypeError: in `init`, if a parameter is not real floating-point.
    """

    def zeros(param: Array) -> Array:
        return jnp.zeros_like(param, jnp.promote_types(jnp.result_type(param), jnp.float32))

    @lenient()
    def init(params: Params) -> KroneckerNewtonState:
        pytrees.check_floating(params)
        mean, variance = (jax.tree.map(zeros, params) for _ in range(2))
        bases: Any = tuple(axis_bases.first_bases(a.shape, a.dtype) for a in jax.tree.leaves(mean))
        if pytrees.is_placeholder(params):  # one leaf stands for all bases, which are no parameters
            bases = jnp.zeros(())
        count = jnp.zeros((), jnp.int32)
        return KroneckerNewtonState(count, mean, variance, bases, jnp.array(False))

    def update(updates: Params, state: Any, params: Params = None) -> tuple[Params, Any]:
        return after_reading(updates, _compiled_step(updates, state, 1))

    return optax.GradientTransformation(init, update)


def kronecker_newton(
    steps: int | None,
    learning_rate: optax.ScalarOrSchedule = 0.02,
    *,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: PyTree | Callable[[Params], PyTree] = None,
) -> optax.GradientTransformationExtraArgs:
    """For networks: θ_t = θ_{t−1} − η_t Σ_t⁻¹ μ_t, with Σ diagonal in a Kronecker eigenbasis.

    μ is the filtered gradient, and Σ the root of its second moment in a basis for each axis of each
    array. It needs only gradients, and goes wherever `optax.adam` does. It is not in Burkhart's
    paper. Its relatives are SOAP (Vyas et al., arXiv:2409.11321) and EKFAC (George et al.,
    arXiv:1806.03884).

    Examples:
        >>> import jax.numpy as jnp, jaxfsn
        >>> loss_fn = lambda p, batch: jnp.mean((p - batch) ** 2) / 2
        >>> optimizer = jaxfsn.kronecker_newton(steps=500)
        >>> path = jaxfsn.run(optimizer, loss_fn, 0.0, jnp.ones((500, 5)), keep="last")
        >>> print(f"{path.params:.2f}")
        1.00

    Args:
        steps: how long training lasts. The rate rises over 20 steps, and falls linearly to zero at
            this one. With None it is used as given.
        learning_rate: the peak rate or, if `steps` is None, a constant or a schedule.
        weight_decay: as in `optax.adamw`, each step also takes the rate times this share off the
            parameters. It may be a schedule. `update` then needs `params`.
        mask: which parameters decay: booleans in a prefix of their pytree, or a function of the
            parameters that gives those. By default all do.

    Returns:
        An optax optimizer. A batch that is not finite gives a zero update, and is not counted.

    Raises:
        ValueError: if a setting is out of range, or both `steps` and a schedule are given.
    """
    if steps is not None:
        if callable(learning_rate):
            raise ValueError("A schedule sets its own length, so pass steps=None with it.")
        checks.check_range("steps", steps, lambda n: n >= 1, "at least 1, or None")
    if not callable(learning_rate):
        checks.check_range("learning_rate", learning_rate, lambda r: r >= 0, "at least 0")
    if not callable(weight_decay):
        expected = "finite and at least 0, or a schedule"
        checks.check_range("weight_decay", weight_decay, lambda d: 0 <= d < jnp.inf, expected)
    direction = scale_by_kronecker_newton()
    is_injected = is_traced(weight_decay)
    decays = callable(weight_decay) or is_injected or weight_decay > 0

    def rate(count: Count) -> Any:
        peak = learning_rate(count) if callable(learning_rate) else learning_rate
        if steps is None:
            return peak
        warmed = jnp.minimum((count + 1) / jnp.minimum(_WARM_UP, steps / 4), 1)
        return peak * warmed * jnp.maximum(1 - count / steps, 0)

    # In a chain, the schedule would keep a count of its own, and spend it on skipped batches.
    @lenient()
    def update(updates: Params, state: Any, params: Params = None, **_: Any) -> tuple[Params, Any]:
        factor = jnp.asarray(-rate(state.count))
        share = weight_decay(state.count) if callable(weight_decay) else weight_decay
        updates, state = after_reading(updates, _compiled_step(updates, state, factor))
        if is_injected and params is None:
            # `inject_hyperparams` traces the default of 0 too. Any other needs the parameters.
            updates = jax.tree.map(lambda a: jnp.where(share == 0, a, jnp.nan), updates)
        elif decays:  # it has no state to keep, so saved states are the same with it and without
            decay = optax.add_decayed_weights(share, _checked_mask(mask, params))
            shrinkage, _ = decay.update(optax.tree.zeros_like(updates), decay.init(params), params)
            decayed = optax.tree.add_scale(updates, factor, shrinkage)
            updates = select(state.skipped, updates, optax.tree.cast_like(decayed, updates))
        return updates, state

    return optax.GradientTransformationExtraArgs(direction.init, update)


def _checked_mask(mask: PyTree | Callable[[Params], PyTree], params: Params) -> PyTree:
    if mask is None or params is None:
        return None
    is_function = callable(mask) and all(map(callable, jax.tree.leaves(mask)))
    flags = mask(params) if is_function else mask
    for path, flag in jax.tree.leaves_with_path(flags):
        if isinstance(flag, str) or jnp.ndim(flag):
            raise TypeError(
                f"mask{jax.tree_util.keystr(path)} must be True or False, for a whole array or "
                f"subtree; got {flag!r}."
            )
    try:
        jax.tree.broadcast(flags, params)
    except (TypeError, ValueError) as error:
        raise ValueError(f"mask is no prefix of the parameters' pytree: {error}") from None
    return lambda _: flags
