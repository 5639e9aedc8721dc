"""`adaptive_newton` within bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfsn
from benchmarks.problems import gaussian_loss
from tests.support import boxed_regression, split, step


@pytest.mark.parametrize(("hessian_free", "allowed"), [(False, 0.3), (True, 30)])
def test_one_pass_ends_near_the_bounded_fit_to_all_rows(hessian_free, allowed):
    problems = [boxed_regression(seed, 5, rows=8000) for seed in range(6)]
    data, bounds, exact = jax.tree.map(lambda *arrays: np.stack(arrays), *problems)

    @jax.vmap
    def trial(data, bounds):
        optimizer = jaxfsn.adaptive_newton(hessian_free, bounds=bounds)
        path = jaxfsn.run(optimizer, gaussian_loss, jnp.full(5, 4.0), split(data, 20))
        # The first update is too long to land on equal bounds to the last digit.
        return path.params[1:], gaussian_loss(path.params[-1], data)

    paths, losses = jax.jit(trial)(data, bounds)
    assert (paths >= bounds[0][:, None]).all() and (paths <= bounds[1][:, None]).all()
    sampling_error = 5 / (2 * 8000)
    assert np.median(losses - jax.vmap(gaussian_loss)(exact, data)) < allowed * sampling_error


def test_it_leaves_a_bound_when_the_optimum_does_and_has_no_variance_on_one():
    noise = np.random.default_rng(0).normal(size=(1200, 8, 2))
    stream = noise + np.repeat([[-1.0, -1], [2, -1]], 600, 0)[:, None]
    optimizer = jaxfsn.adaptive_newton(bounds=(0, None))
    path = jaxfsn.run(optimizer, lambda p, b: jnp.mean((p - b) ** 2), np.ones(2), stream)
    assert not path.params[599].any()
    assert_allclose(path.params[np.array([700, -1])], [[2, 0], [2, 0]], atol=0.15)
    variances = np.diag(jaxfsn.tracked_covariance(path.state))
    assert_allclose(variances, [1 / path.state[0].rows, 0], rtol=0.3)


def test_rounding_never_takes_an_update_outside(float32):
    seen = []

    def loss(p):
        jax.debug.callback(lambda p: seen.append(p.min()), p)
        return jnp.sum((p + 1e3) ** 2)

    starts = jnp.asarray(10 ** np.random.default_rng(0).uniform(-3, 4, 40))
    optimizer = jaxfsn.adaptive_newton(bounds=(0.1, None))
    updates, _ = optimizer.update(
        2 * (starts + 1e3), optimizer.init(starts), starts, value_fn=loss, batch_size=10**5
    )
    ends = optax.apply_updates(starts, updates)
    assert ends.min() >= np.float32(0.1) and min(seen) >= np.float32(0.1)
    assert_allclose(ends, 0.1, atol=1e-2)


def test_bad_bounds_are_refused_or_if_traced_skip_the_batch():
    with pytest.raises(ValueError, match="crossed"):
        jaxfsn.adaptive_newton(bounds=(1, 0)).init(np.zeros(2))
    update = jax.jit(lambda low: step(jaxfsn.adaptive_newton(bounds=(low, 0)), jnp.cosh, 1.0))
    updates, state = update(1.0)
    assert_array_equal([updates, state[0].skipped], [0, True])


def test_a_small_rate_beside_its_bound_has_honest_errors(float32):
    optimizer = jaxfsn.adaptive_newton(bounds=(1e-8, None))

    @jax.jit
    def fitted(stream):
        loss = lambda p, y: jnp.mean(p - y * jnp.log(p))  # noqa: E731
        path = jaxfsn.run(optimizer, loss, 1.0, stream, keep="last")
        return path.params, jaxfsn.tracked_covariance(path.state)[0, 0]

    streams = np.float32(np.random.default_rng(0).poisson(0.02, (9, 1000, 32)))
    rates, variances = np.array([fitted(stream) for stream in streams]).T
    errors = abs(rates - streams.mean((1, 2)))
    assert np.median(errors) < 0.001 and np.nanmax(errors / variances**0.5) < 3
    assert 0.5 < np.nanmedian(variances) / (0.02 / 32_000) < 2
