"""`minimize_expectation`: its promise, its statuses, and the code that it fits into."""

import pickle

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfsn
from benchmarks import expectations, noisy
from jaxfsn import Status, minimize_expectation
from tests.support import memory_of, slow, stubborn_bowl

KEY = jax.random.key(0)


def bowl(params, key):
    return jnp.sum((params - 3 - jax.random.normal(key, jnp.shape(params))) ** 2) / 2


@pytest.mark.parametrize("name", ["one_mean", slow("valley"), slow("vi_poisson")])
def test_the_promise_holds_with_few_draws(name):
    problem = getattr(expectations, name)()
    tolerance = problem.loose / 30
    solutions = problem.solve(tolerance, seeds=40)
    excess = problem.excess(solutions.params) / tolerance
    assert solutions.converged.all() and (excess <= 1).mean() >= 0.9 and excess.max() < 3
    assert np.median(solutions.draws) < 12 * problem.least_draws(tolerance)
    assert_allclose(np.mean(solutions.value), problem.exact(problem.optimum), atol=0.05)
    assert 0.3 < np.mean(solutions.excess) / tolerance / excess.mean() < 3


def test_under_vmap_in_float32_on_a_pytree(float32):
    loss, start, excess, _ = noisy.chain_of_gaussians(3, 0.4)
    solve = jax.jit(jax.vmap(lambda key: minimize_expectation(loss, start, key, 0.01)))
    solutions = solve(jax.random.split(KEY, 10))
    found = [excess([part[k] for part in solutions.params]) for k in range(10)]
    assert solutions.converged.all() and np.median(found) < 0.01 and max(found) < 0.03
    assert "10 of 10: Converged: fresh draws" in solutions.message


def test_hessian_free():
    loss, start, excess, _ = noisy.chain_of_gaussians(200, 0.4)
    solution = minimize_expectation(loss, start, KEY, 0.05, hessian_free=True)
    assert solution.converged and excess(solution.params) < 0.05


def test_memory_does_not_grow_with_the_draws_in_a_block():
    def loss(params, key):
        return jnp.mean((params - jax.random.normal(key, (10**6, 1))) ** 2)

    solve = jax.jit(lambda key: minimize_expectation(loss, jnp.zeros(1), key, 0.1))
    assert memory_of(solve.lower(KEY)).temp_size_in_bytes < 40 * 8e6


def test_memory_is_linear_in_the_parameters():
    solve = jax.jit(lambda key: minimize_expectation(bowl, jnp.zeros(100_000), key, 1.0))
    assert memory_of(solve.lower(KEY)).temp_size_in_bytes < 1500 * 8e5


def test_one_function_is_compiled(compilations):
    minimize_expectation(bowl, 0.0, KEY, 0.1)
    compilations.clear()
    minimize_expectation(lambda p, k: bowl(p, k) + jnp.tanh(p).sum(), np.zeros(43), KEY, 0.1)
    assert len(compilations) == 1


def test_no_key_is_used_twice_and_the_count_is_right():
    seen = set()

    def loss(params, key):
        jax.debug.callback(lambda key: seen.add(tuple(key.tolist())), key)
        return bowl(params, key)

    solution = minimize_expectation(loss, 0.0, jax.random.PRNGKey(0), 0.1, max_draws=700)
    assert len(seen) == solution.draws <= 700


def test_another_key_tolerance_or_budget_compiles_nothing(compilations):
    keys = list(jax.random.split(KEY))
    first = minimize_expectation(lambda p, k: stubborn_bowl(p, k), 0.0, keys[0], 0.1)
    compilations.clear()
    second = minimize_expectation(lambda p, k: stubborn_bowl(p, k), 0.0, keys[1], 1e-5, 2 * 10**6)
    assert not compilations and second.draws > 50 * first.draws


def with_shape(which):
    """A noisy bowl in one parameter, and one of many shapes in the other, for one compilation."""
    shapes = {
        "linear": lambda x, key: x * (0.1 + jax.random.normal(key)),
        "asymptote": lambda x, key: jnp.exp(-x),
        "separated": lambda x, key: jax.nn.softplus(-x * jnp.exp(jax.random.normal(key) / 4)),
        "inflection": lambda x, key: x**3,
        "saddle": lambda x, key: -(x**2),
        "two wells": lambda x, key: (x**2 - 1) ** 2,
        "quartic saddle": lambda x, key: -(x**4),
        "NaN": lambda x, key: x**2 + jnp.log(2.5 + jax.random.normal(key)),
        "Cauchy": lambda x, key: x**2 + x * jax.random.cauchy(key),
        "unused": lambda x, key: 0 * x,
        "flat minimum": lambda x, key: (x - 1) ** 4,
    }
    index = jnp.array([list(shapes).index(which)])

    def loss(params, key):
        first, second = jax.random.split(key)
        return bowl(params[0], first) + jax.lax.switch(
            index[0], list(shapes.values()), params[1], second
        )

    return minimize_expectation(loss, jnp.zeros(2), KEY, 0.01, 400_000)


@pytest.mark.parametrize(
    ("which", "status"),
    [
        ("linear", Status.UNBOUNDED),
        ("asymptote", Status.UNBOUNDED),
        ("separated", Status.UNBOUNDED),
        ("inflection", Status.UNBOUNDED),
        ("saddle", Status.SADDLE),
        ("two wells", Status.SADDLE),
        ("quartic saddle", Status.SADDLE),
        ("NaN", Status.NON_FINITE),
        ("Cauchy", Status.HEAVY_TAILS),
        ("unused", Status.CONVERGED),
        ("flat minimum", Status.CONVERGED),
    ],
)
def test_the_status_says_what_happened(which, status):
    solution = with_shape(which)
    assert solution.status is status and solution.draws <= 400_000
    assert np.isfinite(solution.params).all()
    if which != "linear":
        assert abs(solution.params[0] - 3) < 0.2


def test_a_start_that_is_far_from_any_parabola():
    def loss(params, key):  # from afar, plain Newton steps go to and fro for ever
        return jnp.sum((0.01 + (params - 300 - jax.random.normal(key) / 10) ** 2) ** 0.75)

    solution = minimize_expectation(loss, np.zeros(1), KEY, 0.01, 100_000)
    assert solution.converged and abs(solution.params - 300) < 0.1


def test_redundant_parameters_converge():
    solution = minimize_expectation(lambda p, k: bowl(p[0] + 0.3 * p[1], k), np.zeros(2), KEY, 0.01)
    assert solution.converged and abs(solution.params @ np.array([1, 0.3]) - 3) < 0.15


@pytest.mark.parametrize("hessian_free", [False, True])
def test_a_loss_that_ignores_its_key(hessian_free):
    problem = expectations.valley()
    solution = minimize_expectation(
        lambda p, _: problem.exact(p), problem.start, KEY, 1e-8, hessian_free=hessian_free
    )
    assert solution.converged and problem.exact(solution.params) < 1e-8


def test_hessian_free_does_not_converge_at_a_saddle():
    def loss(params, key):
        return bowl(params[1:], key) - params[0] ** 2

    solution = minimize_expectation(loss, jnp.zeros(6), KEY, 0.05, 20_000, hessian_free=True)
    assert not solution.converged


@pytest.mark.parametrize("max_draws", [1, 100, 700, 30_000])
def test_out_of_draws_it_returns_its_best_point(max_draws):
    solution = minimize_expectation(bowl, 0.0, KEY, 1e-11, max_draws)
    assert solution.status is Status.OUT_OF_BUDGET and solution.draws <= max_draws
    assert abs(solution.params - 3) < 6 / np.sqrt(max_draws)


@pytest.mark.parametrize("tolerance", [0, -1.0, np.nan, np.inf, [0.1, 0.2]])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(ValueError, match="tolerance must be"):
        minimize_expectation(bowl, 0.0, KEY, tolerance)


def test_other_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="must be a scalar"):
        minimize_expectation(lambda p, key: p, jnp.zeros(2), KEY, 0.1)
    with pytest.raises(ValueError, match="max_draws"):
        minimize_expectation(bowl, 0.0, KEY, 0.1, 0)
    with pytest.raises(ValueError, match="hessian_free=True"):
        minimize_expectation(bowl, np.zeros(5000), KEY, 0.1, hessian_free=False)
    for key in (0, jax.random.split(KEY)):
        with pytest.raises(TypeError, match="one PRNG key"):
            minimize_expectation(bowl, 0.0, key, 0.1)


def test_the_progress_bar_shows_the_excess(capsys):
    solution = minimize_expectation(bowl, 0.0, KEY, 1e-3, progress=True)
    shown = capsys.readouterr().err
    assert "excess=" in shown and f"{solution.draws}draw" in shown


def test_the_result_is_a_solution_that_can_be_saved():
    solution = minimize_expectation(bowl, 0.0, KEY, 0.1)
    assert isinstance(solution, jaxfsn.Solution) and "draws=" in repr(solution)
    blank = jax.tree.map(np.zeros_like, solution)
    flaxed = flax.serialization.from_bytes(blank, flax.serialization.to_bytes(solution))
    chex.assert_trees_all_equal(solution, flaxed, pickle.loads(pickle.dumps(solution)))
