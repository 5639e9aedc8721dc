"""End to end in a new process: float32, one device, and XLA's own settings."""

import os

import pytest

from tests.support import python

PRELUDE = """
import jax, jax.numpy as jnp, numpy as np, jaxfsn
rng = np.random.default_rng(0)
x = np.column_stack([np.ones(8000), rng.normal(40, 10, 8000), rng.normal(0, 0.01, 8000)])
y = x @ [1, 0.1, 50] + rng.normal(size=8000)
exact, errors = np.linalg.lstsq(x, y)[0], np.sqrt(np.diag(np.linalg.inv(x.T @ x)))
loss_fn = lambda p, rows: jnp.mean((rows[0] @ p - rows[1]) ** 2) / 2
"""

PROGRAMS = {
    "adaptive_newton": """
batches = x.reshape(500, 16, 3), y.reshape(500, 16)
path = jaxfsn.run(jaxfsn.adaptive_newton(), loss_fn, np.zeros(3), batches, keep="last")
params, is_sound = path.params, jaxfsn.tracked_health(path.state).settled
covariance = jaxfsn.tracked_covariance(path.state)
""",
    "minimize": """
end = jax.jit(lambda rows: jaxfsn.minimize(loss_fn, np.zeros(3), rows, covariance="model"))((x, y))
params, is_sound, covariance = end.params, end.converged, end.covariance
""",
    "squares": """
loss_fn = jaxfsn.squares(lambda p, row: row[0] @ p - row[1])
end = jaxfsn.minimize(loss_fn, np.zeros(3), (x, y), covariance="model")
params, is_sound, covariance = end.params, end.converged, end.covariance
""",
    "numpyro": """
import numpyro, numpyro.distributions as dist
def model():
    b = numpyro.sample("b", dist.Normal(0, 1000).expand([3]).to_event())
    numpyro.sample("y", dist.Normal(x @ b).to_event(), obs=y)
guide = numpyro.infer.autoguide.AutoNormal(model)
end = jaxfsn.numpyro.fit(model, guide, jax.random.key(0), tolerance=0.01)
params, is_sound, covariance = end.params["b_auto_loc"], end.converged, end.linear_response("b")
""",
}

REPORT = """
print(bool(is_sound), max(abs(params - exact) / errors), *np.sqrt(np.diag(covariance)) / errors)
"""


@pytest.fixture
def default_settings(monkeypatch):
    for name in [name for name in os.environ if name.startswith(("JAX_", "XLA_", "OPENBLAS_"))]:
        monkeypatch.delenv(name)


@pytest.mark.as_users_do
@pytest.mark.parametrize("entry", PROGRAMS)
def test_a_regression_on_raw_columns(entry, default_settings):
    is_sound, distance, *ratios = python("-c", PRELUDE + PROGRAMS[entry] + REPORT).split()
    assert is_sound == "True" and float(distance) < 1
    assert all(0.8 < float(ratio) < 1.25 for ratio in ratios)


MANY_SITES = """
import numpyro, numpyro.distributions as dist
def model():
    terms = [numpyro.sample(name, dist.Normal(0, 1000)) for name in "abc"]
    numpyro.sample("y", dist.Normal(x @ jnp.stack(terms)).to_event(), obs=y)
guide = numpyro.infer.autoguide.AutoNormal(model)
end = jaxfsn.numpyro.fit(model, guide, jax.random.key(0), tolerance=0.01)
print("".join(set("abcy")), end.params["b_auto_loc"], end.linear_response("b")[0, 0])
"""


@pytest.mark.as_users_do
def test_a_second_process_finds_everything_in_the_persistent_cache(
    default_settings, monkeypatch, tmp_path
):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    listener = """
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
"""
    count = 'print(sum("cache_misses" in event for event in events))'
    script = PRELUDE + listener + PROGRAMS["squares"] + MANY_SITES + count

    def run(hash_seed):
        monkeypatch.setenv("PYTHONHASHSEED", hash_seed)
        order_of_sites, *answer, misses = python("-c", script).split()
        return order_of_sites, answer, int(misses)

    (order, answer, misses), (other_order, second_answer, second_misses) = run("1"), run("2")
    assert order != other_order and misses > 0
    assert second_misses == 0 and second_answer == answer
