import math
import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import jaxfsn
from examples import distributed
from tests.support import python, synthetic


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit])
def shard(request):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(request.param,))
    return lambda tree: jax.device_put(tree, jax.NamedSharding(mesh, jax.P("rows")))


def assert_rows_stay_put(compiled, size):
    text = compiled.as_text()
    assert not re.search("all-gather|all-to-all|collective-permute", text)
    reduced = re.findall(r"= (.*) all-reduce(?:-start)?\(", text)
    sizes = [
        math.prod(map(int, re.findall(r"\d+", s)))
        for s in re.findall(r"\[(.*?)\]", "".join(reduced))
    ]
    assert max(sizes) == size**2


def test_minimize_on_four_devices(shard):
    problem = synthetic("binomial", 60_000, 20)  # enough rows to be filtered first

    def solve(data):
        return jaxfsn.minimize(problem.loss, np.zeros(20), data, covariance="sandwich")

    data, expected = shard(problem.data), solve(problem.data)
    compiled = jax.jit(solve).lower(data).compile()
    assert_rows_stay_put(compiled, 20)
    for solution in (solve(data), compiled(data)):
        assert solution.converged
        assert_allclose(solution.params, expected.params, atol=1e-7)
        assert_allclose(solution.covariance, expected.covariance, atol=1e-10)


def test_glm_on_four_devices(shard):
    x, y = synthetic("poisson", 4000, 6).data

    def solve(x, y):
        return jaxfsn.glm.fit(x, y, "poisson")

    data, expected = shard((x[:, 1:], y)), solve(x[:, 1:], y)
    compiled = jax.jit(solve).lower(*data).compile()
    assert_rows_stay_put(compiled, 6)
    for fit in (solve(*data), compiled(*data), solve(data[0], y)):
        assert_allclose(fit.coef, expected.coef, atol=1e-9)
        assert_allclose(fit.stderr, expected.stderr)


def test_a_step_on_a_sharded_batch(factory):
    problem, mesh = synthetic("binomial", 400, 5), jax.make_mesh((4,), ("rows",), (AxisType.Auto,))
    batches = problem.x.reshape(2, 200, 5), problem.y.reshape(2, 200)
    go = jax.jit(lambda b: jaxfsn.run(factory(), problem.loss, np.zeros(5), b).params)
    sharded = jax.device_put(batches, jax.NamedSharding(mesh, jax.P(None, "rows")))
    compiled = go.lower(sharded).compile()
    assert_rows_stay_put(compiled, 5)
    assert_allclose(compiled(sharded), go(batches), atol=1e-12)


def test_trials_shard(shard):
    problem = synthetic("gaussian", 400, 5)

    @jax.vmap
    def trials(key):
        batches = jaxfsn.draw_batches(key, problem.data, 20, 5)
        return jaxfsn.run(jaxfsn.filtered_newton(), problem.loss, np.zeros(5), batches).params

    keys = jax.random.split(jax.random.key(0), 8)
    sharded, split = shard(keys), jax.P("rows")
    sweep = jax.shard_map(
        trials, mesh=sharded.sharding.mesh, in_specs=split, out_specs=split, check_vma=False
    )
    compiled = jax.jit(sweep).lower(sharded).compile()
    assert not re.search("all-gather|all-reduce", compiled.as_text())
    assert_allclose(compiled(sharded), trials(keys), atol=1e-12)


def test_two_processes_equal_one():
    status, *numbers = python(distributed.__file__).splitlines()[-1].split()
    x, y = map(np.concatenate, zip(*map(distributed.rows_of, range(2)), strict=True))
    fit = jaxfsn.glm.fit(x, y, "poisson")
    assert status == "CONVERGED"
    assert_allclose(np.array(numbers, float), [fit.intercept, *fit.coef, *fit.stderr], atol=1e-8)


def test_a_mesh_set_around_fits_and_runs(shard):
    problem = synthetic("poisson", 400)
    data = shard(problem.data)
    with jax.set_mesh(data[0].sharding.mesh):
        solution = jaxfsn.minimize(problem.loss, np.zeros(3), data)
        summed = jaxfsn.minimize(lambda p, b: problem.loss(p, b) * len(b[1]), np.zeros(3), data)
        fit = jaxfsn.glm.fit(*data, "poisson", fit_intercept=False)
        batches = jaxfsn.draw_batches(jax.random.key(0), data, 40, replace=False)
        path = jaxfsn.run(jaxfsn.tracking_newton(), problem.loss, np.zeros(3), batches)
    assert_allclose([solution.params, summed.params, fit.coef], [problem.optimum] * 3, atol=1e-6)
    assert problem.excess(path.params[-1]) < 0.3
