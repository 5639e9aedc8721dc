"""Newton steps by conjugate gradients, from Hessian-vector products alone."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfsn._core.backend import namespace, select
from jaxfsn._core.types import Flag, LinearMap, Scalar, Vector, Vectors
from jaxfsn._data.source import Pass, Source
from jaxfsn._fit.problem import Problem
from jaxfsn._fit.stepper import Search, Task
from jaxfsn._linalg.cg import conjugate_gradient
from jaxfsn._linalg.diagonal import DiagonalFactor
from jaxfsn._linalg.products import inner, positive_scale
from jaxfsn._optim.history import SketchedHistory

_MAX_CG_STEPS = 2000  # each is a pass
_DOUBT_STEPS = 16  # passes spent looking for negative curvature at the end
_FAR, _NEAR = 0.1, 0.01  # residuals: enough for a step, and for the stopping rule's decrement


@dataclasses.dataclass(frozen=True)
class NewtonCG:
    history = SketchedHistory
    uses_guess = sees_saddles = False

    def start(self, search: Search) -> Search:
        return search._replace(
            factor=DiagonalFactor(search.diagonal, search.sums.gradient, search.exact)
        )

    def measure(self, problem: Problem) -> Pass:
        return problem.sums

    def plan(
        self, task: Task, before: Search, search: Search, noise: Scalar
    ) -> tuple[Search, Flag]:
        (problem, source, *_), point, xp = task, search.point, namespace(search.point)
        rounding = jnp.finfo(point.dtype).eps ** 0.5 * search.sums.magnitude
        near = ((before.decrement <= xp.maximum(noise, rounding)) & (before.steps > 0)) | (
            before.idle > 0
        )
        estimate = positive_scale(
            source.total(problem.hessian_diagonal, point, search.diagonal, search.steps)
        )
        # One estimate can be near zero by chance, and the one before can be far out of date.
        earlier = select(search.steps > 1, xp.minimum(search.diagonal, 10 * estimate), estimate)
        diagonal = problem.preconditioner((estimate + earlier) / 2)
        times = functools.partial(source.total, problem.hessian_times, point)
        end = conjugate_gradient(
            times,
            -search.sums.gradient,
            lambda v: v / diagonal,
            _MAX_CG_STEPS,
            select(near, _NEAR, _FAR),
        )
        search = search._replace(
            step=end.x,
            decrement=-inner(end.x, search.sums.gradient),
            diagonal=diagonal,
            anchor=point,
            exact=end.solved & near & ~end.flat,
            passes=search.passes + 1 + end.steps,
        )
        return search, search.exact

    def doubts(self, task: Task, search: Search) -> tuple[Vectors, Vector]:
        """Conjugate gradients from a random start soon meet any negative curvature."""
        xp, point = namespace(search.point), search.point
        times = functools.partial(task.source.total, task.problem.hessian_times, point)
        noise = np.random.default_rng(0).normal(size=len(point)).astype(point.dtype)
        end = conjugate_gradient(
            times,
            noise * xp.sqrt(search.diagonal),
            lambda v: v / search.diagonal,
            _DOUBT_STEPS,
            _NEAR,
        )
        return (end.flat * end.direction)[None], end.flat * point

    def solve(
        self, problem: Problem, source: Source, point: Vector, diagonal: Vector, b: Vector
    ) -> Vector:
        times = functools.partial(source.total, problem.hessian_times, point)

        def iterate(_: LinearMap, b: Vector) -> Vector:
            accuracy = float(jnp.finfo(b.dtype).eps) ** 0.6
            return conjugate_gradient(times, b, lambda v: v / diagonal, _MAX_CG_STEPS, accuracy).x

        return lax.custom_linear_solve(times, b, iterate, symmetric=True)
