"""Tracing and caching never change an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxfsn
from jaxfsn._tracing import lifting
from tests.support import python, step

pytestmark = pytest.mark.quick


def test_an_array_that_is_only_stored_in_bfloat16_widens_no_check(float32):
    y = np.random.default_rng(0).normal(size=500)
    stored, weights = jnp.asarray(y, jnp.bfloat16), np.exp(y / 20)

    def loss(p, rows):
        return jnp.average((p - rows[0][:].astype(jnp.float32)) ** 2, weights=rows[1])

    expected = np.average(np.asarray(stored, float), weights=weights)
    assert_allclose(jaxfsn.minimize(loss, 1.0, (stored, weights)).params, expected, atol=1e-4)


def test_the_stop_gradient_of_logsumexp_is_not_the_users():
    def bisect(a):  # for the cube root
        def halve(_, ends):
            middle = ends.mean()
            return ends.at[(middle**3 > a).astype(int)].set(middle)

        return lax.fori_loop(0, 60, halve, jnp.array([0.0, 9]))[0]

    root = jax.custom_vjp(bisect)
    root.defvjp(lambda a: (bisect(a),) * 2, lambda r, g: (g / (3 * r**2),))

    def loss(p):
        return (root(p[0]) - 2) ** 2 + jax.nn.logsumexp(p[1] * np.array([1, -1]))

    end = jaxfsn.minimize(loss, np.array([5.0, 1]), covariance="laplace")
    assert_allclose(np.diag(end.covariance), [12**2 / 2, 1], rtol=1e-4)


def test_new_shapes_are_traced_with_the_current_backward_rule():
    def loss_with(strength):
        square = jax.custom_vjp(lambda p: strength[0] * p**2)
        square.defvjp(lambda p: (square(p), p), lambda p, g: (2 * strength[0] * p * g,))
        return lambda p, y: square(p) + jnp.mean((p - y) ** 2)

    jaxfsn.minimize(loss_with(earlier := [3.0]), 0.0, np.ones(5))
    earlier[0] = 50.0
    assert_allclose(jaxfsn.minimize(loss_with([3.0]), 0.0, np.ones(6)).params, 1 / 4)


def test_run_keeps_no_hoisted_constant():
    script = """if True:
        import os
        os.environ["JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS"] = "1"
        import jax.numpy as jnp, optax, jaxfsn
        for goal in jnp.full(99, 3.0), jnp.full(99, 5.0):
            loss = lambda p, _: jnp.sum((p - goal) ** 2) / 2
            print(jaxfsn.run(optax.sgd(1.0), loss, jnp.zeros(99), jnp.ones((1, 1))).params[0, 0])
    """
    assert python("-c", script).split() == ["3.0", "5.0"]


def test_a_python_float_stays_weak_within_a_rule():
    scaled = jax.custom_vjp(lambda factor, x: factor * x)
    scaled.defvjp(lambda factor, x: (factor * x, factor), lambda factor, g: (None, factor * g))
    end = jaxfsn.minimize(lambda p: jnp.cosh(scaled(2.0, p * p) - 8), np.float32(1.5))
    assert_allclose(end.params, 2, rtol=1e-4)


def test_a_loss_may_widen_its_own_arithmetic(float32):
    def loss(p):
        with jax.enable_x64():
            goal = (jnp.float64(0.3) + 1e10 - 1e10).astype(jnp.float32)
        return (p - goal) ** 2

    assert_allclose(step(jaxfsn.scale_by_stochastic_newton(), loss, 1.0)[0], 0.7, rtol=1e-4)


def test_a_sweep_keeps_the_settings_of_a_product():
    def loss(p, batch):
        product = lax.mul(p.astype(jnp.float16), jnp.ones(2, jnp.float16), out_dtype=p.dtype)
        return jnp.sum((product - batch) ** 2) / 2

    trial = jax.vmap(lambda p: jaxfsn.run(optax.sgd(1.0), loss, p, np.full((1, 2), 3.0)).params)
    assert_allclose(trial(np.zeros((64, 2))), 3)


def test_a_loop_whose_trips_differ_under_vmap():
    def counts(rates):
        return jax.vmap(jax.random.poisson)(jax.random.split(jax.random.key(0), 3), rates)

    rates = np.array([0.5, 4, 30])
    end = jaxfsn.minimize(lambda p: jnp.sum((p - counts(rates)) ** 2), np.zeros(3))
    assert_allclose(end.params, counts(rates), atol=1e-9)


def test_a_fast_path_that_fails_only_when_it_is_run_falls_back(monkeypatch):
    def broken(*_):
        raise KeyError("late")

    monkeypatch.setattr(lifting, "run", broken)
    assert_allclose(jaxfsn.minimize(lambda p: jnp.cosh(jnp.arctan(p) - 1), 0.0).params, np.tan(1))
