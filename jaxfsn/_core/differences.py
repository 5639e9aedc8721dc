"""A derivative by differences, whose width suits the parameters."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfsn._core.types import Vector

_STRAIGHT = 0.1  # the most that slopes around a point may differ, relatively


def central_difference(fn: Callable[[Vector], Vector], point: Vector, direction: Vector) -> Vector:
    """The slope along a direction of `fn`, which gives a loss and then its derivatives.

    A parameter near zero shows no scale. It is moved as if its scale were 1, unless the function
    then bends, and otherwise in proportion to itself.
    """
    share = float(jnp.finfo(point.dtype).eps) ** (1 / 3)  # which balances rounding and bending
    scales = abs(point) + np.array([[1], [share**2]], point.dtype)
    speeds = lax.stop_gradient(jnp.max(abs(direction) / scales, axis=1))
    widths = share / jnp.where(speeds > 0, speeds, 1)
    # An odd function has equal slopes on both sides however it bends, so also look half way.
    lengths = jnp.concatenate([widths, -widths, widths[:1] / 2])
    values = lax.map(lambda length: fn(point + length * direction), jnp.append(lengths, 0))
    slopes = (values[:-1] - values[-1]) / lengths[:, None]
    ahead, narrowly_ahead, back, narrowly_back, half_way = slopes
    wide, narrow = (ahead + back) / 2, (narrowly_ahead + narrowly_back) / 2
    bend = jnp.maximum(abs(ahead - back), abs(ahead - half_way))
    # The loss's own slope changes sign at a minimum, however straight.
    straight = bend[1:].max() <= _STRAIGHT * abs(wide[1:]).max()
    return jnp.where(straight, wide, narrow).astype(values.dtype)
