"""A search can follow a slope down to where some parameters no longer matter at all.

A variance that has fallen to nothing takes its length scale with it. No straight line then leads
down, though a far lower minimum may exist. So those parameters get one more try from their start.
"""

import numpy as np

from jaxfsn._core.backend import epsilon_of, namespace, select
from jaxfsn._core.bounds import masked
from jaxfsn._core.types import Vector
from jaxfsn._fit.damping import NO_CURVATURE
from jaxfsn._fit.result import Status
from jaxfsn._fit.search import RUNNING, Direction, Search, Task


def leave_plateau(task: Task, search: Search) -> Search:
    """Start again from a plateau's edge, and go back to it if that ends no lower."""
    xp, (point, sums), escapes = namespace(task.start), search.iterate[:2], search.escapes
    curvature, sizes = search.curvature, xp.maximum(abs(task.start), 1)
    idle = abs(curvature.diagonal) * sizes**2 <= NO_CURVATURE * sums.magnitude
    stranded = masked(search.iterate.free, xp.where(idle, task.start - point, 0))
    at_rest = search.ended_as(Status.CONVERGED) | search.ended_as(Status.STALLED)
    is_first = escapes.plateau_value == np.inf
    has_faded = curvature.nonconvex & (curvature.factor.repaired | curvature.fading)
    tries = at_rest & is_first & has_faded & (abs(stranded) > sizes).any()
    noted = escapes._replace(plateau=point, plateau_value=sums.value)
    retried = _sent(search, stranded)._replace(escapes=noted)

    visible = epsilon_of(point) ** 0.5 * sums.magnitude
    is_worse = ~(sums.value <= escapes.plateau_value + visible)
    returns = ~search.is_running & xp.isfinite(escapes.plateau_value) & is_worse
    spent = escapes._replace(plateau_value=point.dtype.type(-np.inf))
    returned = _sent(search, escapes.plateau - point)._replace(escapes=spent)
    return select(tries, retried, select(returns, returned, search))


def _sent(search: Search, step: Vector) -> Search:
    xp = namespace(step)
    direction = Direction.along(step, search.iterate.sums.magnitude)._replace(
        is_restart=xp.bool_(True)
    )
    progress = search.progress._replace(status=xp.int32(RUNNING), idle_steps=xp.int32(0))
    return search._replace(direction=direction, progress=progress)
