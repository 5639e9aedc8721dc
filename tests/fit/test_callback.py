"""`minimize(..., callback=)`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfsn import Status, minimize


def poisson(params, batch):
    x, y = batch
    return jnp.mean(jnp.exp(x @ params["b"]) - y * (x @ params["b"]))


def counts(rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 2))
    return x, rng.poisson(np.exp(x @ [1.0, -0.5])).astype(float)


@pytest.mark.parametrize("hessian_free", [False, True])
def test_it_sees_each_step_and_changes_nothing(hessian_free):
    seen, inputs = [], (poisson, {"b": np.zeros(2)}, counts(300))
    watched = minimize(*inputs, hessian_free=hessian_free, callback=lambda *both: seen.append(both))
    assert watched.converged and len(seen) > 1
    assert (watched.params["b"] == minimize(*inputs, hessian_free=hessian_free).params["b"]).all()
    assert_allclose([value for _, value in seen], [poisson(p, inputs[2]) for p, _ in seen])


@pytest.mark.parametrize("source", ["memory", "no data", "stream"])
def test_a_true_result_ends_the_fit_at_the_point_shown(source):
    seen, data = [], counts(300)
    inputs = {
        "memory": (poisson, {"b": np.zeros(2)}, data),
        "no data": (lambda params: poisson(params, data), {"b": np.zeros(2)}),
        "stream": (poisson, {"b": np.zeros(2)}, [(data[0][k::2], data[1][k::2]) for k in (0, 1)]),
    }
    end = minimize(
        *inputs[source], callback=lambda params, _: seen.append(params) or len(seen) == 2
    )
    assert end.status is Status.STOPPED and len(seen) == 2
    assert (end.params["b"] == seen[-1]["b"]).all()
    assert_allclose(end.value, poisson(end.params, data))


def test_it_can_end_an_endless_stream():
    def endless():
        while True:
            yield counts(5000)

    end = minimize(poisson, {"b": np.zeros(2)}, endless(), callback=lambda *_: True)
    assert end.status is Status.STOPPED
    assert_allclose(end.params["b"], [1, -0.5], atol=0.1)


def test_it_is_refused_under_jit():
    with pytest.raises(ValueError, match="cannot be used under jit"):
        jax.jit(lambda start: minimize(jnp.cosh, start, callback=print))(1.0)
