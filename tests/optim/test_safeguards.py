"""Small cases, each of which goes wrong without one of the optimizers' constants."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfsn
from benchmarks import objectives
from benchmarks.problems import Problem, binomial_loss, gaussian_loss, poisson_loss
from jaxfsn._optim.tracking.check import Innovations
from tests.optim.test_adaptive import inefficiencies
from tests.support import VARIANTS, split, step, synthetic

ADAPTIVE, TRACKING = jaxfsn.adaptive_newton(), jaxfsn.tracking_newton()


@jax.jit
def one_row_at_a_time(x, y):
    return jaxfsn.run(ADAPTIVE, poisson_loss, np.zeros(3), (x[:, None], y[:, None]), keep="last")


def counts(seed, change):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(1000, 3)) * [0, 0.5, 0.5] + [1, 0, 0]
    change(x)
    return Problem("poisson", x, 1.0 * rng.poisson(np.exp(x @ [0.5, 1, -1])))


def test_a_surprising_row_does_not_get_a_cheap_step():
    def far_out(x):
        x[900, 1] = 12

    for seed in range(5):
        problem = counts(seed, far_out)
        assert problem.excess(one_row_at_a_time(*problem.data).params) < 100


def test_cheap_steps_do_not_miss_a_change_of_curvature():
    def narrower(x):
        x[200:, 2] /= 10

    ratios = []
    for seed in range(9):
        problem = counts(seed, narrower)
        tracked = jaxfsn.tracked_covariance(one_row_at_a_time(*problem.data).state)
        ratios.append(1000 * tracked[2, 2] / np.linalg.inv(problem.hessian(problem.optimum))[2, 2])
    assert 0.5 < np.median(ratios) < 2


def test_steps_are_full_at_first_and_then_mostly_cheap_even_with_heavy_tails():
    stream = np.random.default_rng(0).laplace(size=(10_000, 1))
    full_steps = jaxfsn.run(
        ADAPTIVE,
        lambda p, b: jnp.mean((p - b) ** 2),
        0.0,
        stream,
        record=lambda _, s: s[0].full_steps,
    ).recorded
    assert full_steps[99] == 100 and full_steps[-1] < 500


def test_a_filter_that_remembers_little_can_still_raise_an_alarm():
    innovations = Innovations.none(np.zeros(1))._replace(steps=1000.0)
    for _ in range(8):
        innovations = innovations.including(np.ones(1), batches=2.0)
    assert innovations.point_one_way(is_nonconvex=False)


def test_a_curved_valley_is_forgotten_fast_enough():
    assert np.median(inefficiencies(objectives.power_law(), seeds=20)) < 2.4


def test_a_separated_reference_level_is_held_back():
    others = np.arange(1024) >= 30
    data = np.column_stack([np.ones(1024), others]), 1.0 * others * (np.arange(1024) % 2)
    updates, _ = step(TRACKING, lambda p: binomial_loss(p, data), np.zeros(2), batch_size=1024)
    assert -5 < updates[0] < -1


def test_a_row_far_up_an_exponential_is_brought_down_in_one_step():
    x = np.random.default_rng(0).random((220, 1))
    y = 1.0 * np.random.default_rng(1).poisson(np.exp(x[:, 0]))
    x[200] = 40
    end = jaxfsn.run(TRACKING, poisson_loss, np.zeros(1), split((x, y), 20), keep="last").params
    assert abs(end - Problem("poisson", x, y).optimum) < 0.05


def test_kinks_are_measured_in_any_units():
    x, y = synthetic("gaussian", 10_000).data
    units = np.array([1, 1e6, 1e-6])

    def loss(p, batch):
        return abs(batch[0] @ p - batch[1]).mean()

    end = jaxfsn.run(TRACKING, loss, np.zeros(3), split((x * units, y + 9), 200), keep="last")
    assert abs(end.params * units - np.linalg.lstsq(x, y + 9)[0]).max() < 0.05


def test_one_extreme_row_does_not_throw_the_robust_method():
    clean = synthetic("gaussian", 8000)
    x, y = clean.x.copy(), clean.y.copy()
    x[7000, 1], y[7000] = 300, 0
    path = jaxfsn.run(VARIANTS["robust"](), gaussian_loss, np.zeros(3), split((x, y), 50))
    assert clean.optimum[1] < path.params[-1, 1] < 0  # that row pulls towards zero, and no farther


@jax.jit
def by_the_large_form(batches):
    optimizer = VARIANTS["tracking_free"]()
    return jaxfsn.run(optimizer, poisson_loss, np.zeros(60), batches, keep="last").params


@pytest.mark.parametrize(("columns", "most"), [("plain", 0.5), ("walk", 2), ("factors", 0.85)])
def test_the_large_form_gets_near_the_sampling_error_in_eight_passes(columns, most):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8000, 60)) / 8
    if columns == "walk":
        x = np.cumsum(x, 1) / 5
    if columns == "factors":
        x = x / 3 + rng.normal(size=(8000, 5)) @ rng.normal(size=(5, 60)) / 20
    problem = Problem("poisson", x, 1.0 * rng.poisson(np.exp(x @ rng.normal(size=60))))
    batches = jaxfsn.draw_batches(jax.random.key(0), problem.data, 32, 2000, replace=False)
    assert problem.excess(by_the_large_form(batches)) < most


def test_a_gradient_of_mere_rounding_does_not_move_a_network():
    optimizer, gradient = jaxfsn.scale_by_kronecker_newton(), np.array([1, 1e-9])
    updates, _ = optimizer.update(gradient, optimizer.init(np.zeros(2)))
    assert updates[1] < 1e-3 * updates[0]
