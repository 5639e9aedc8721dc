"""The first batch of a dense filter that has no check.

A poor start can have a million times the optimum's curvature. The damping floor would keep that
for good, as no alarm ever lowers it.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxfsn._core.backend import select, when
from jaxfsn._core.types import Count, Flag
from jaxfsn._optim.tracking.posterior import Posterior, Round

_FALLEN = 0.35  # of its curvature at the start, in every coordinate
_MAX_RELEASES = 60  # each lowers the floor threefold or, mostly, far more


class _Descent(NamedTuple):
    releases: Count
    again: Flag
    held: Round  # the minimum under the first floor
    last: Round


def minimize_from_afar(posterior: Posterior) -> Round:
    """Minimize. On a large first batch, lower the floor for as long as all curvature falls.

    That ends at the batch's own optimum, unless the batch is separated. Then the floor stays.
    """
    position, objective = posterior.position, posterior.objective
    needed = (position.count == 0) & (position.rows > 2 * len(objective.point))

    def release(descent: _Descent) -> _Descent:
        first = descent.last._replace(number=jnp.int32(0), again=jnp.array(True))
        last = posterior.minimize(first)
        floor, curvature = last.history.floor, abs(last.history.operator.diagonal())
        left = jnp.max(posterior.floor_share * curvature / jnp.where(floor > 0, floor, jnp.inf))
        again = needed & (left > 0) & (left < _FALLEN) & (descent.releases < _MAX_RELEASES)
        history = dataclasses.replace(last.history, floor=jnp.where(again, left, 1) * floor)
        return _Descent(
            releases=descent.releases + 1,
            again=again,
            held=select(descent.releases == 0, last, descent.held),
            last=last._replace(history=history, anchor=jnp.where(again, last.offset, last.anchor)),
        )

    first = posterior.first_round()
    start = _Descent(releases=jnp.int32(0), again=jnp.array(True), held=first, last=first)
    end = lax.while_loop(lambda descent: descent.again, release, start)

    def released_unless_separated(held: Round) -> Round:
        beyond, _ = objective.loss.value_and_gradient(objective.point + 2 * end.last.offset)
        rounding = objective.epsilon**0.5 * (abs(end.last.value) + jnp.minimum(abs(held.value), 1))
        return select(beyond <= end.last.value + rounding, held, end.last)

    return when(end.releases > 1, released_unless_separated, end.held)
