"""A sharded sweep stays sharded."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import jaxfsn
from tests.sweeps.test_queue import TIMES, by_scipy, decay, decays, fit_decay


def on_four_devices(fn, y, how):
    """The results of the sweep, which must exchange nothing."""
    kind = AxisType.Explicit if how == "explicit" else AxisType.Auto
    mesh, split, sweep = jax.make_mesh((4,), ("fits",), (kind,)), jax.P("fits"), jax.vmap(fn)
    if how in ("shard_map", "unchecked"):
        checks = how == "shard_map"
        sweep = jax.shard_map(sweep, mesh=mesh, in_specs=split, out_specs=split, check_vma=checks)
    y = jax.device_put(y, jax.NamedSharding(mesh, split))
    compiled = jax.jit(sweep).lower(y).compile()
    assert not re.search("all-gather|all-reduce|all-to-all|collective-permute", compiled.as_text())
    return compiled(y)


@pytest.mark.parametrize("how", ["shard_map", "unchecked", "automatic", "explicit"])
def test_each_device_fits_its_own_curves(how):
    y = decays(160)
    found = on_four_devices(lambda y: fit_decay(y, bounds=(0, 9), covariance="model"), y, how)
    params, covariances = zip(*map(by_scipy, y), strict=True)
    assert_allclose(found.params, params, rtol=1e-4)
    assert_allclose(found.covariance, covariances, rtol=2e-3)


def loss(params, rows):
    return jnp.mean(decay(params, rows) ** 2)


def rate(y, **options):
    return jaxfsn.minimize(loss, jnp.ones(2), (TIMES, y), **options).params[1]


def last_iterate(optimizer):
    def trial(y):
        batches = jaxfsn.index_batches((TIMES, y), np.tile(np.arange(12), (5, 1)))
        return jaxfsn.run(optimizer, loss, jnp.ones(2), batches, keep="last").params

    return trial


@pytest.mark.parametrize(
    "fn",
    [
        pytest.param(jax.grad(rate), id="derivative"),
        pytest.param(lambda y: rate(y, hessian_free=True), id="hessian_free"),
        pytest.param(lambda y: jaxfsn.glm.fit(TIMES[:, None], y**2, "gamma").coef, id="glm"),
        pytest.param(last_iterate(jaxfsn.filtered_newton()), id="filtered"),
        pytest.param(last_iterate(jaxfsn.adaptive_newton()), id="adaptive"),
    ],
)
def test_a_shared_start_is_not_summed_over_devices(fn):
    y = decays(8)
    assert_allclose(on_four_devices(fn, y, "shard_map"), jax.vmap(fn)(y), rtol=1e-5, atol=1e-8)
