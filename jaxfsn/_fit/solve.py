"""The driver behind `minimize` and `glm.fit`: filter, then descend, on any source."""

from jaxfsn._core.backend import constant, epsilon_of, is_coarse, namespace, to_host
from jaxfsn._core.types import Vector
from jaxfsn._fit.descent import Ending, descend
from jaxfsn._fit.one_pass import StreamState, filter_once
from jaxfsn._fit.search import Task
from jaxfsn._fit.stepper import Settings
from jaxfsn._fit.warm_start import guess


def solve(task: Task, settings: Settings) -> Ending:
    """Minimize the problem's loss over the rows. The result has no derivatives.

    `task.source.state` is where the fit starts, if set, and is kept up to date.
    """
    task = constant(task) if task.source.compiled else task
    xp, source, start = namespace(task.start), task.source, task.start
    if resumed := source.state is not None:
        if not isinstance(source.state, StreamState) or source.state.point.shape != start.shape:
            raise ValueError(f"state= does not come from a fit of these {len(start)} parameters.")
        start = to_host(source.state.point)
    task = task._replace(start=task.box.project(start) if task.box else start)
    if is_coarse(epsilon := epsilon_of(start)):  # float32 cannot tell a smaller one from rounding
        task = task._replace(tolerance=xp.maximum(task.tolerance, 100 * epsilon))

    def keep(point: Vector) -> None:
        zero, centre = point.dtype.type(0), task.problem.origin()
        source.remember(StreamState(point, tracker=None, rows=zero, loss=zero, centre=centre))

    if not resumed:
        keep(task.start)
    if not source.rereadable:
        return filter_once(task, settings)
    if settings.stepper.uses_guess and not resumed and task.box is None:
        task = task._replace(guess=guess(task))
    result = descend(task, settings, keep)
    keep(result.point)
    return result
