"""A new source of curvature needs no change to the library."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfsn
from benchmarks.problems import binomial_loss
from jaxfsn._curvature.announced import LossWithCurvature
from jaxfsn._curvature.source import CurvatureSource
from jaxfsn._tracing.program import Program
from tests.support import split, step, synthetic

pytestmark = pytest.mark.quick


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bound(CurvatureSource):
    times: Program

    def hessian_map(self, loss, point):
        return lambda v: loss.each(lambda *row: self.times(point, v, *row)).sum(0)


class Logistic(LossWithCurvature):
    """With Böhning's upper bound on its Hessian, XᵀX / 4n."""

    def value(self, params, batch):
        return binomial_loss(params, batch)

    def curvature(self, trace, size, batch):
        like = jax.ShapeDtypeStruct(batch[0].shape[1:], batch[0].dtype)
        return Bound(
            trace(lambda v, _, batch: (batch[0] @ v) @ batch[0] / (4 * len(batch[0])), like)
        )


@pytest.mark.parametrize("hessian_free", [False, True])
def test_minimize_uses_it(hessian_free):
    problem = synthetic("binomial")
    end = jaxfsn.minimize(
        Logistic(), np.zeros(3), problem.data, hessian_free=hessian_free, covariance="model"
    )
    assert end.converged
    assert_allclose(end.params, problem.optimum, atol=1e-4)
    assert_allclose(end.covariance, 4 * np.linalg.inv(problem.x.T @ problem.x))


def test_adaptive_newton_uses_it():
    problem = synthetic("binomial", 20_000)
    path = jaxfsn.run(jaxfsn.adaptive_newton(), Logistic(), np.zeros(3), split(problem.data, 50))
    assert_allclose(path.params[-1], problem.optimum, atol=0.03)
    state = path.state[0]
    assert_allclose(state.precision / (state.rows - state.cheap_rows), np.eye(3) / 4, atol=0.02)


def test_it_is_weighted_and_added_to_the_rest_of_a_users_function():
    (x, _), start = (data := synthetic("binomial").data), np.array([1.0, 2, 3])

    def value_fn(p):
        return 3 * Logistic()(p, data) + jnp.sum(p**4)

    matrix = 3 * x.T @ x / (4 * len(x)) + np.diag(12 * start**2)
    direction, _ = step(jaxfsn.scale_by_stochastic_newton(), value_fn, start)
    assert_allclose(direction, np.linalg.solve(matrix, jax.grad(value_fn)(start)))
