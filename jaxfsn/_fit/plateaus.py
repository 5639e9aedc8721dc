"""A search can follow a slope down to where some parameters no longer matter at all.

A variance that has fallen to nothing takes its length scale with it. No straight line then leads
down, though a far lower minimum may exist. So those parameters get one more try from their start.
"""

import numpy as np

from jaxfsn._core.backend import namespace, select
from jaxfsn._core.bounds import masked
from jaxfsn._core.types import Flag, Scalar, Vector
from jaxfsn._fit.damping import NO_CURVATURE
from jaxfsn._fit.result import Status
from jaxfsn._fit.search import Search, Task


def leave_plateau(task: Task, search: Search) -> Search:
    """Start again from a plateau's edge, and go back to it if that ends no lower."""
    xp, (point, sums), escapes = namespace(task.start), search.iterate[:2], search.escapes
    curvature, sizes = search.curvature, xp.maximum(abs(task.start), 1)
    idle = abs(curvature.diagonal) * sizes**2 <= NO_CURVATURE * sums.magnitude
    stranded = masked(search.iterate.free, xp.where(idle, task.start - point, 0))
    has_faded = curvature.nonconvex & (curvature.factor.repaired | curvature.fading)
    tries = may_try_again(search) & has_faded & (abs(stranded) > sizes).any()

    is_lower = sums.value < escapes.plateau_value - search.visible
    has_failed = ~search.is_running & ~search.ended_as(Status.UNBOUNDED) & ~is_lower
    returns = has_failed & xp.isfinite(escapes.plateau_value)
    spent = escapes._replace(plateau_value=point.dtype.type(-np.inf))
    returned = search.sent(escapes.plateau - point)._replace(escapes=spent)
    return select(tries, trying_again(search, stranded), select(returns, returned, search))


def may_try_again(search: Search) -> Flag:
    at_rest = search.ended_as(Status.CONVERGED) | search.ended_as(Status.STALLED)
    return at_rest & (search.escapes.plateau_value == np.inf)


def trying_again(search: Search, step: Vector) -> Search:
    """The search goes on from the end of `step`, and remembers the plateau."""
    point, sums = search.iterate[:2]
    noted = search.escapes._replace(
        plateau=point, plateau_value=sums.value, is_held=namespace(point).bool_(False)
    )
    return search.sent(step)._replace(escapes=noted)


def best_so_far(end: Search, point: Vector, value: Scalar) -> tuple[Vector, Scalar]:
    """Those given, unless a callback has stopped a second try that was still above its plateau."""
    escapes = end.escapes
    is_above = namespace(point).isfinite(escapes.plateau_value) & (escapes.plateau_value < value)
    plateau = escapes.plateau, escapes.plateau_value
    return select(end.ended_as(Status.STOPPED) & is_above, plateau, (point, value))
