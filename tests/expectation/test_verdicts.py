"""`minimize_expectation` ends early when it cannot win, and is not fooled by what is rare."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random

from jaxfsn import Status, minimize_expectation
from tests.support import stubborn_bowl

KEY = random.key(0)


@pytest.mark.parametrize("size", [1, 100])
def test_a_tolerance_beyond_the_budget_ends_early_and_names_one_that_can_be_had(size):
    hopeless = minimize_expectation(stubborn_bowl, np.zeros(size), KEY, 1e-9, 200_000)
    assert hopeless.status is Status.OUT_OF_BUDGET and hopeless.draws < 10_000
    assert np.mean((hopeless.params - 3) ** 2) < 0.01
    offered = float(re.search(r"tolerance of (\S+) should", hopeless.message)[1])
    assert minimize_expectation(stubborn_bowl, np.zeros(size), KEY, offered, 200_000).converged
    assert offered < 100 * size / 2 / 200_000  # the limit for independent draws


def test_a_result_that_was_rebuilt_still_says_what_its_draws_can_confirm():
    solution = jax.tree.map(np.asarray, minimize_expectation(stubborn_bowl, 0.0, KEY, 1e-9))
    offer = re.search(r"tolerance of (\S+) should be within (\S+) draws", solution.message)
    tolerance, draws = float(offer[1]), int(offer[2].replace(",", ""))
    assert minimize_expectation(stubborn_bowl, 0.0, KEY, tolerance, draws).converged


@pytest.mark.parametrize("max_draws", [100, 2000, 10**6])
def test_the_excess_of_a_run_that_is_cut_short_is_near_the_truth_or_unknown(max_draws):
    solution = minimize_expectation(stubborn_bowl, np.zeros(100), KEY, 1e-9, max_draws)
    ratio = solution.excess / (np.sum((solution.params - 3) ** 2) / 2)
    assert np.isnan(ratio) if max_draws == 100 else 1 / 3 < ratio < 3


@pytest.mark.optimized
def test_heavy_tails_end_early():
    def loss(p, key):
        return p**2 + p * random.cauchy(key)

    ends = [minimize_expectation(loss, 1.0, random.key(k), 0.01) for k in range(8)]
    assert all(end.status is Status.HEAVY_TAILS and end.draws < 10**6 for end in ends)
    assert "tolerance of" in ends[0].message


def test_a_tolerance_below_the_parameters_rounding_stalls_early(float32):
    def loss(p, key):
        return (p - 1e4 - 4e-4 * random.uniform(key, minval=0.9, maxval=1.1)) ** 2

    solution = minimize_expectation(loss, 0.0, KEY, 1e-10)
    assert solution.status is Status.STALLED and solution.draws < 10_000
    assert abs(solution.params - 1e4) < 2e-3 and "rounding" in solution.message


def rare(params, key, rate=1e-3):
    """Its expectation is (p − 1)² + 1, and without the event its minimum is at 0."""
    return params**2 / 2 + random.bernoulli(key, rate) / rate * (params - 2) ** 2 / 2


@pytest.mark.optimized
def test_an_event_of_one_in_a_thousand_that_holds_half_of_the_curvature():
    ends = [minimize_expectation(rare, 0.0, random.key(k), 0.01) for k in range(40)]
    assert all(end.converged for end in ends)
    assert np.mean([(end.params - 1) ** 2 < 0.01 for end in ends]) >= 0.9


@pytest.mark.optimized
def test_an_event_that_was_met_once_is_never_forgotten():
    event = random.key_data(random.fold_in(KEY, 3))  # one of the very first draws, and no other

    def loss(p, key):
        return (p - random.normal(key) / 10) ** 2 + 1e4 * p * (random.key_data(key) == event).all()

    solution = minimize_expectation(loss, 0.0, KEY, 0.01)
    # At one in n draws it would move the minimum by 5,000 / n, so n must be large to ignore it.
    assert solution.converged and (5000 / solution.draws) ** 2 < 0.01


@pytest.mark.optimized
def test_strata_do_not_hide_the_error_in_an_events_rate():
    rate = 0.2501  # nearly every group of 256 or fewer draws has a quarter exactly

    def loss(p, key):
        return (p - random.bernoulli(key, rate)) ** 2

    ends = [minimize_expectation(loss, 0.0, random.key(k), 1e-9) for k in range(4)]
    assert all(end.converged and (end.params - rate) ** 2 < 1e-9 for end in ends)


@pytest.mark.optimized
def test_a_loss_that_only_a_rare_event_bounds_is_not_unbounded():
    def loss(p, key):  # the expectation is p²/2 − p
        return random.bernoulli(key, 0.005) * 100 * p**2 - p

    ends = [minimize_expectation(loss, 0.0, random.key(k), 0.05) for k in range(4)]
    assert all(end.converged and (end.params - 1) ** 2 / 2 < 0.05 for end in ends)


def test_a_flat_floor_is_a_minimum(float32):
    """With unbounded inputs the floor would be one ray, with asymptotes all round it."""

    def hinge(p, key):
        x = random.uniform(key, (3,), minval=-1)
        return jax.nn.relu(1 - jnp.sign(x[0]) * x @ p - p[0])

    assert all(
        minimize_expectation(hinge, np.zeros(3), random.key(k), 0.01).converged for k in range(6)
    )


@pytest.mark.parametrize(
    "constant", [0.0, 3e4, 1e9, np.full(2, 5, jnp.bfloat16)], ids=["none", "3e4", "1e9", "bfloat16"]
)
def test_a_constant_changes_no_verdict(constant, float32):
    def loss(p, key):
        product = (p[0] * p[1] - 1 - 0.3 * random.normal(key)) ** 2 / 2 + 0.05 * p @ p
        return product + jnp.asarray(constant).astype("float32").sum()

    assert minimize_expectation(loss, np.zeros(2), KEY, 0.01).status is Status.SADDLE
    solution = minimize_expectation(loss, np.array([2.0, 0.1]), KEY, 0.001)
    assert solution.converged and np.allclose(solution.params, 0.9**0.5, atol=0.1)


def test_a_saddle_among_many_parameters_that_lies_along_no_axis(float32):
    def loss(p, key):
        residuals = jnp.outer(p[:20], p[20:]) - 1 - random.normal(key, (20, 20))
        return jnp.sum(residuals**2) / 20 + 0.01 * p @ p

    ends = [minimize_expectation(loss, np.zeros(40), random.key(k), 0.01) for k in range(6)]
    assert all(end.status is Status.SADDLE for end in ends)


def test_an_asymptote_is_seen_whichever_way_the_noise_leans(float32):
    def loss(p, key):
        noise = random.normal(key, (2,))
        return (p[0] - noise[0]) ** 2 + jax.nn.softplus(-p[1] * jnp.exp(noise[1] / 4))

    ends = [minimize_expectation(loss, np.zeros(2), random.key(k), 0.01) for k in range(20)]
    assert all(end.status is Status.UNBOUNDED for end in ends)


def test_a_dip_at_the_edge_of_a_plateau_is_found(float32):
    def loss(p, key):
        ground = jax.nn.relu(-6 - p[0]) ** 2 - 0.3 * jnp.exp(-2 * (p[0] + 3) ** 2)
        return ground + (p[1] - random.normal(key)) ** 2

    solution = minimize_expectation(loss, np.array([12.0, 0]), KEY, 0.01)
    assert solution.converged and abs(solution.params[0] + 3) < 0.15


def test_it_leaves_a_maximum_on_a_bound():
    def loss(p, key):
        return (p**2 - 1 - 0.3 * random.normal(key)) ** 2

    solution = minimize_expectation(loss, 0.0, KEY, 1e-3, bounds=(0, None))
    assert solution.converged and abs(solution.params - 1) < 0.02


def test_a_callback_sees_the_search_and_changes_nothing():
    seen, start = [], {"a": np.zeros(2)}

    def loss(p, key):
        return stubborn_bowl(p["a"], key)

    watched = minimize_expectation(loss, start, KEY, 1e-3, callback=lambda *both: seen.append(both))
    assert (watched.params["a"] == minimize_expectation(loss, start, KEY, 1e-3).params["a"]).all()
    assert len(seen) >= watched.passes and isinstance(seen[-1][0]["a"], jax.Array)
    assert abs(seen[-1][1] - 1) < 0.2 and np.allclose(seen[-1][0]["a"], 3, atol=0.1)


@pytest.mark.parametrize("calls", [1, 4])
def test_a_true_result_of_the_callback_ends_it_at_the_point_shown(calls):
    seen = []

    def enough(params, value):
        seen.append((params, value))
        return len(seen) == calls

    solution = minimize_expectation(stubborn_bowl, 0.0, KEY, 1e-5, callback=enough)
    assert solution.status is Status.STOPPED and not solution.converged and len(seen) == calls
    assert (solution.params, solution.value) == seen[-1] and "callback" in solution.message


def test_a_callback_is_refused_where_python_cannot_call_it():
    def solve(key, callback=print):
        return minimize_expectation(stubborn_bowl, 0.0, key, 0.1, callback=callback)

    with pytest.raises(ValueError, match="cannot be used under jit"):
        jax.jit(solve)(KEY)
    with pytest.raises(TypeError, match="callback must be a function"):
        solve(KEY, 3)


@pytest.mark.parametrize("hessian_free", [False, True])
def test_compiled_with_bounds_it_agrees_with_python(hessian_free, float32):
    def solve(key):
        settings = {"bounds": (None, np.array([1, 5, 5.0])), "hessian_free": hessian_free}
        return minimize_expectation(stubborn_bowl, np.zeros(3), key, 0.01, **settings)

    with jax.debug_key_reuse(True), jax.numpy_dtype_promotion("strict"):
        jax.eval_shape(solve, KEY)
    compiled, hosted = jax.jit(solve)(KEY), solve(KEY)
    assert compiled.converged and compiled.params[0] == 1 and compiled.draws == hosted.draws
    np.testing.assert_allclose(compiled.params, hosted.params, atol=0.01)


@pytest.mark.optimized
def test_an_exponential_utility_is_seldom_wrongly_converged():
    """Beyond its minimum, most of the expected loss is in draws that no sample meets."""

    def loss_fn(stake, key):
        return jnp.exp(-stake * (1 + jax.random.normal(key) / 3))

    keys = jax.random.split(jax.random.key(1), 30)
    ends = [minimize_expectation(loss_fn, 0.0, key, 0.01, 50_000) for key in keys]
    stakes = np.array([end.params for end in ends if end.converged])
    assert np.sum(stakes**2 / 18 - stakes > np.log(0.01 + np.exp(-4.5))) <= 3


def test_a_loss_may_read_a_ref():
    centre = jax.new_ref(jnp.array(2.0))

    def solve():
        def loss_fn(params, key):
            return (params - centre[...] - jax.random.normal(key)) ** 2

        return minimize_expectation(loss_fn, 0.0, jax.random.key(0), 1e-3).params

    assert abs(solve() - 2) < 0.05
    centre[...] = 5.0
    assert abs(solve() - 5) < 0.05
    with pytest.raises(TypeError, match="Read it first"):
        jax.jit(solve)()
