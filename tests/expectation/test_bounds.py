"""`minimize_expectation` within bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.problems import gaussian_loss
from jaxfsn import minimize_expectation
from tests.support import boxed_regression


@pytest.mark.parametrize("hessian_free", [False, True])
def test_the_promise_holds_on_random_boxes(hessian_free):
    tolerance, excesses = 2e-3, []
    for seed in range(10):
        (x, y), bounds, exact = boxed_regression(seed, 4)

        def loss(p, key, x=x, y=y):
            row = jax.random.randint(key, (), 0, len(y))
            return (jnp.asarray(x)[row] @ p - jnp.asarray(y)[row]) ** 2 / 2

        settings = {"bounds": bounds, "hessian_free": hessian_free}
        end = minimize_expectation(
            loss, np.full(4, 4.0), jax.random.key(seed), tolerance, **settings
        )
        assert end.converged and (end.params >= bounds[0]).all() and (end.params <= bounds[1]).all()
        excesses.append(gaussian_loss(end.params, (x, y)) - gaussian_loss(exact, (x, y)))
    assert np.sort(excesses)[-2] < tolerance and max(excesses) < 3 * tolerance


def test_a_slope_ends_at_its_bound_and_the_loss_is_never_called_beyond():
    def loss(p, key):
        inside = (p >= 0).all() & (p <= 1).all()
        noise = jax.random.normal(key, (3,))
        value = p[0] * (1 + noise[0]) + (p[1] - noise[1]) ** 2 - p[2] ** 2
        return jnp.where(inside, value, -1e9)

    end = minimize_expectation(
        loss, np.array([0.5, 3, 0.2]), jax.random.key(0), 1e-2, bounds=(0, 1)
    )
    assert end.converged and end.params[0] == 0 and end.params[1] < 0.1 and end.params[2] == 1
