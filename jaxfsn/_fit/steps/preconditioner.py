"""What stands in for a Hessian that is too large to hold, and the diagonal kind."""

import dataclasses
from typing import Protocol, Self

import jax
import numpy as np
from jax import Array

from jaxfsn._core import pytrees
from jaxfsn._core.backend import loop_for, namespace, select
from jaxfsn._core.pytrees import Shape
from jaxfsn._core.types import Count, Flag, Mask, Vector, Vectors
from jaxfsn._fit.records import Iterate, Task
from jaxfsn._linalg.products import positive_scale

_SIGNAL_TO_NOISE = 3  # so few estimates tend to agree by chance, and understate their noise
_REACH = 1000  # times its size, the furthest that a parameter without curvature is sent

_Probing = tuple[Count, Vector, Mask]  # passes, the estimate, and where it is not exactly zero


class FitPreconditioner(Protocol):
    """A positive definite M near H. It is a pytree."""

    @classmethod
    def blank(cls, shapes: tuple[Shape, ...], like: Vector) -> Self: ...
    def refreshed(
        self, task: Task, iterate: Iterate, step_number: Count, slow: Flag
    ) -> tuple[Self, Vector, Count]:
        """M at the iterate, about the diagonal of H, and the passes that this took.

        Unlike M, that diagonal can have zeros. A `slow` fit can afford more care.
        """

    def solve(self, b: Vector) -> Vector: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ProbedDiagonal:
    """Hutchinson's estimate, on all rows."""

    entries: Vector
    shapes: tuple[Shape, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def blank(cls, shapes: tuple[Shape, ...], like: Vector) -> Self:
        return cls(namespace(like).ones_like(like), shapes)

    def refreshed(
        self, task: Task, iterate: Iterate, step_number: Count, slow: Flag
    ) -> tuple[Self, Vector, Count]:
        xp, entries = namespace(self.entries), self.entries

        def improve(carry: _Probing) -> _Probing:
            number, known, _ = carry
            seed = 4 * step_number + number
            each = task.source.total(task.problem.hessian_diagonals, iterate.point, known, seed)
            # An estimate can be near zero by chance, so let none be far below its own error.
            new = positive_scale(xp.hypot(each.mean(0), each.std(0) / 2))
            new = new if task.problem.has_rows else _uniform_if_noise(new, each)
            return number + 1, new, each.any(0)

        # Probes that are scaled by a better diagonal give a better one again.
        passes = 1 + 2 * (step_number == 1)
        first = xp.int32(0), entries, entries > 0
        _, new, is_curved = loop_for(entries)(lambda carry: carry[0] < passes, improve, first)
        mean = (new + select(step_number > 1, xp.minimum(entries, 2 * new), new)) / 2
        mean = xp.maximum(mean, abs(iterate.gradient) / (_REACH * (1 + abs(iterate.point))))
        entries = xp.concatenate([_levelled(a).ravel() for a in pytrees.split(mean, self.shapes)])
        return type(self)(entries, self.shapes), entries * is_curved, passes.astype(np.int32)

    def solve(self, b: Vector) -> Vector:
        return b / self.entries


def _uniform_if_noise(entries: Vector, estimates: Vectors) -> Vector:
    """The entries, unless the differences between their estimates explain their spread.

    Noise in a preconditioner scatters the eigenvalues of a Hessian that needed none.
    """
    xp = namespace(entries)
    logs, noise = xp.log(entries), xp.minimum(estimates.var(0) / entries**2, 1).mean()
    uniform = xp.full_like(entries, xp.exp(logs.mean()))
    return select(logs.var() > _SIGNAL_TO_NOISE * noise, entries, uniform)


def _levelled(curvatures: Array) -> Array:
    """A matrix of curvatures averaged along its most even axis, changing none over tenfold.

    A softmax has almost no curvature along a shift of all classes. Scaling the classes alike keeps
    the search out of those directions, and saves most of its steps.
    """
    axes = [axis for axis, length in enumerate(curvatures.shape) if length > 1]
    if len(axes) < 2 or not curvatures.size:
        return curvatures
    xp = namespace(curvatures)
    means = [xp.broadcast_to(curvatures.mean(a, keepdims=True), curvatures.shape) for a in axes]
    unevenness = xp.stack([xp.log(mean / curvatures).mean() for mean in means])
    return xp.clip(xp.stack(means)[unevenness.argmin()], curvatures / 10, curvatures * 10)
