"""A check of the slopes that hold a fit at its bounds, where strong zeros may have made them.

At p = 0 the slope of cos √p is 0 × ∞, and truly −½. Inside the bounds, the ladder would show that.
"""

import numpy as np

from jaxfsn._core.backend import namespace, select, when
from jaxfsn._core.bounds import moved
from jaxfsn._fit.records import Descent, Task
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.steps.damping import sizes_of
from jaxfsn._fit.verdicts.examination import Finding
from jaxfsn._fit.verdicts.ladder import CLEAR, visible_change
from jaxfsn._fit.verdicts.rays import Line

_GROUPS = 2 * len(Line)  # of coordinates; as many as the ladder's rays, to share its code
_LONGEST = 0.01  # of a parameter's size


def off_the_bounds(task: Task, at: Descent, finding: Finding) -> Finding:
    """With a point to try, if the loss falls a short way in where its slope says that it rises."""
    box, (point, sums, free) = task.box, at.here
    if box is None or free is None:
        return finding
    xp, visible = namespace(point), visible_change(at)

    def look(finding: Finding) -> Finding:
        lengths = xp.minimum(CLEAR * visible / abs(sums.gradient), _LONGEST * sizes_of(point))
        groups = (np.arange(len(point)) % _GROUPS == np.arange(_GROUPS)[:, None]) & ~free
        points = moved(box, point, groups * xp.where(point > box.lower, -lengths, lengths))
        values = task.source.total(task.problem.values, points, groups.any(1))
        falls = groups.any(1) & (values < sums.value - visible)
        lower = finding._replace(
            status=code_of(Status.STALLED), moves=xp.bool_(True), point=points[falls.argmax()]
        )
        return select(falls.any(), lower, finding)

    return when((finding.status == Status.CONVERGED.value) & ~free.all(), look, finding)
