"""Where the fit of a GLM starts."""

import math
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxfsn._core.backend import namespace
from jaxfsn._core.types import Numbers, Vector
from jaxfsn._data.source import Source
from jaxfsn.glm._families import Family
from jaxfsn.glm._problem import Table


def at_the_mean(
    family: Family, terms: int, intercept: bool, mean_y: Any, mean_offset: ArrayLike
) -> Vector:
    """Zeros, but for an intercept that fits the mean response."""
    xp = namespace(mean_y)
    start = xp.zeros(terms * math.prod(family._shape))
    if not intercept or family._shape:
        return start
    level = family._link(mean_y) - mean_offset
    return xp.where(xp.isfinite(level) & (xp.arange(terms) == 0), level, start)


def at_the_level_means(family: Family, source: Source, start: Vector, corner: int) -> Vector:
    """With each level of the last factor fitted by itself, which spares half the steps.

    Those levels are the terms from `corner` on.
    """

    def sums(chunk: Table, live: None) -> Numbers:
        offset = 0 if chunk.offset is None else chunk.offset
        terms = chunk.weights, chunk.weights * chunk.y, chunk.weights * offset
        return np.stack([chunk.x.transposed_times(term)[corner:] for term in terms])

    weights, responses, offsets = source.total(sums)
    etas = family._link(responses / weights) - offsets / weights
    levels = np.nan_to_num(etas, posinf=0, neginf=0) - start[0]
    return namespace(start).concatenate([start[:corner], levels])
