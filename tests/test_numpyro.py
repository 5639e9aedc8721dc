"""`jaxfsn.numpyro`, against posteriors that are known in closed form."""

import functools
import pickle

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from numpyro import infer
from numpyro.contrib.module import flax_module, nnx_module
from numpyro.infer.autoguide import AutoNormal

import jaxfsn
from benchmarks import response
from jaxfsn.numpyro import _response, fit
from jaxfsn.numpyro._elbo import Elbo
from tests.support import python

KEY = jax.random.key(0)


def regression(x, y=None):
    b = numpyro.sample("b", dist.Normal(0, 10).expand([2]).to_event())
    numpyro.deterministic("at_twenty", b[0] + 20 * b[1])
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Normal(x @ b, 1), obs=y)


def rows(seed):
    """With a column that is not centred, and the exact posterior."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(40), rng.uniform(10, 14, 40)])
    y, covariance = x @ [2, 0.5] + rng.normal(size=40), np.linalg.inv(x.T @ x + np.eye(2) / 100)
    return x, y, covariance @ x.T @ y, covariance


@pytest.mark.parametrize("loss", ["Trace_ELBO", "TraceMeanField_ELBO", "TraceGraph_ELBO"])
def test_linear_response_is_exact_for_a_gaussian_posterior(loss, float32):
    (x, y, mean, covariance), guide = rows(0), AutoNormal(regression)
    result = fit(regression, guide, KEY, x, y=y, tolerance=1e-3, loss=getattr(infer, loss)())
    assert result.converged and result.params["b_auto_scale"][0] ** 2 < covariance[0, 0] / 50
    assert_allclose(guide.median(result.params)["b"], mean, atol=0.1)
    assert_allclose(result.linear_response("b"), covariance, rtol=0.03)
    assert_allclose(result.linear_response("at_twenty"), [[[1, 20] @ covariance @ [1, 20]]], 0.03)


def test_the_result_goes_where_svis_goes_and_a_refit_compiles_nothing(compilations, monkeypatch):
    (x, y, *_), guide, seen = rows(0), AutoNormal(regression), []

    def refit(x, y, callback=lambda *pair: seen.append(pair)):
        return fit(regression, guide, KEY, x, y, tolerance=0.01, callback=callback)

    result = refit(x, y)
    draws = infer.Predictive(regression, guide=guide, params=result.params, num_samples=3)(KEY, x)
    assert draws["y"].shape == (3, 40) and (seen[-1][0]["b_auto_scale"] > 0).all()
    line = jaxfsn.plot.history(seen, ax=plt.Figure().subplots()).lines[0]
    assert_allclose(line.get_ydata(), [value - seen[-1][1] for _, value in seen])
    compilations.clear()
    assert refit(*rows(1)[:2]).converged and not compilations

    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.converged and loaded.draws == result.draws
    with pytest.raises(ValueError, match="no model"):
        loaded.linear_response("b")
    with pytest.raises(ValueError, match="Choose from"):
        result.linear_response("y")
    with pytest.warns(RuntimeWarning, match="STOPPED"):
        refit(x, y, callback=lambda *_: True).linear_response("b")
    monkeypatch.setattr(_response, "_CG_STEPS", 1)
    with pytest.warns(RuntimeWarning, match="not accurate"):
        assert np.isnan(result.linear_response("b")).all()


def test_a_hand_written_guide_for_a_constrained_site_with_subsampling():
    counts = np.random.default_rng(0).poisson(3, 200)

    def model(counts):
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        with numpyro.plate("rows", len(counts), subsample_size=50):
            numpyro.sample("y", dist.Poisson(rate), obs=numpyro.subsample(counts, 0))

    def guide(counts):
        width = numpyro.param("width", 0.1, constraint=dist.constraints.positive)
        numpyro.sample("rate", dist.LogNormal(numpyro.param("centre", 0.0), width))

    result, shape = fit(model, guide, KEY, jnp.asarray(counts), tolerance=0.01), 2 + counts.sum()
    assert result.converged
    assert_allclose(np.exp(result.params["centre"]), shape / 201, rtol=0.01)
    assert_allclose(result.linear_response("rate"), [[shape / 201**2]], rtol=0.1)


def coin():
    numpyro.sample("y", dist.Normal(numpyro.sample("heads", dist.Bernoulli(0.5)), 1), obs=1.5)


def coin_guide():
    numpyro.sample("heads", dist.Bernoulli(logits=numpyro.param("odds", 0.0)))


def test_a_discrete_site_needs_score_functions():
    with pytest.warns(UserWarning, match="discrete"), pytest.raises(ValueError, match="TraceGraph"):
        fit(coin, coin_guide, KEY, tolerance=1e-3)
    result = fit(coin, coin_guide, KEY, tolerance=1e-3, loss=infer.TraceGraph_ELBO())
    assert result.converged and abs(result.params["odds"] - 1) < 0.1
    with pytest.raises(ValueError, match="differentiated"):
        result.linear_response("heads")


@pytest.mark.parametrize(
    "loss",
    [infer.Trace_ELBO(), infer.Trace_ELBO(3), infer.TraceGraph_ELBO(), infer.RenyiELBO()],
    ids=["plain", "three particles", "score functions", "Renyi"],
)
def test_the_loss_and_its_gradient_are_numpyros_own(loss):
    x, y, *_ = rows(0)
    model, guide, args = regression, AutoNormal(regression), (x, y)
    if loss.can_infer_discrete:
        model, guide, args = coin, coin_guide, ()
    elbo, start = Elbo.set_up(model, guide, loss, KEY, args, {})

    def as_in_svi(params, key):
        return loss.loss(key, elbo.constrained(params), model, guide, *args)

    ours, theirs = (jax.jit(jax.value_and_grad(fn))(start, KEY) for fn in (elbo.loss, as_in_svi))
    chex.assert_trees_all_close(ours, theirs, rtol=1e-10)


def test_batch_statistics_are_those_of_the_data(float32):
    x = np.random.default_rng(0).normal(50, 9, (30, 1)).astype("f")

    def model():
        layer = nn.BatchNorm(use_running_average=False)
        net = flax_module("n", layer, input_shape=(30, 1), mutable=["batch_stats"])
        numpyro.sample("y", dist.Normal(net(x), 1).to_event(), obs=x / 3)

    result = fit(model, lambda: None, KEY, tolerance=1e-3)
    assert result.converged
    assert_allclose(result.params["n$params"]["scale"], x.std() / 3, rtol=1e-2)
    assert_allclose(result.mutable_state["n$state"]["batch_stats"]["mean"], x.mean(), rtol=1e-3)


def test_state_that_never_settles_is_not_converged():
    def model():
        clock = numpyro.primitives.mutable("clock", {"time": 0.0})
        clock["time"] += 0.01
        numpyro.sample("y", dist.Normal(numpyro.param("mean", 0.0), 1), obs=clock["time"])

    with pytest.warns(RuntimeWarning, match="not settled"):
        assert not fit(model, lambda: None, KEY, tolerance=0.01).converged


def test_what_it_cannot_do_is_named():
    x, y, *_ = rows(0)
    guide = AutoNormal(regression)
    for message, call in {
        "nothing|Neither": lambda: fit(lambda: None, lambda: None, KEY, tolerance=1),
        "instance of an ELBO": lambda: fit(
            coin, coin_guide, KEY, tolerance=1, loss=infer.Trace_ELBO
        ),
        "instance of a guide": lambda: fit(regression, AutoNormal, KEY, x, y, tolerance=1),
        "PRNG key": lambda: fit(regression, guide, x, y, tolerance=1),
        "under jit": lambda: jax.jit(lambda y: fit(regression, guide, KEY, x, y, tolerance=1))(y),
        "jaxfsn.numpyro.fit instead": lambda: infer.SVI(
            regression, guide, jaxfsn.adaptive_newton(), infer.Trace_ELBO()
        ).run(KEY, 2, x, y, progress_bar=False),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_importing_jaxfsn_does_not_import_numpyro():
    script = "import sys; from jaxfsn import *; print('numpyro' in sys.modules, 'numpyro' in dir())"
    assert python("-c", script) == "False False\n"


def test_sites_that_are_no_linear_function_of_a_gaussian_posterior():
    x, y, mean, covariance = rows(1)

    def model():
        b = numpyro.sample("b", dist.Normal(0, 10).expand([2]).to_event())
        numpyro.sample("y", dist.Normal(x @ b, 1).to_event(), obs=y)
        numpyro.deterministic("product", (b[0] - mean[0]) * (b[1] - mean[1]))
        numpyro.deterministic("is_high", 1.0 * (b[0] > mean[0] + covariance[0, 0] ** 0.5))
        numpyro.deterministic("wild", jnp.exp(3 * b[0]))
        numpyro.sample("new", dist.Normal(b[0], 2))

    result = fit(model, AutoNormal(functools.partial(regression, x, y)), KEY, tolerance=1e-3)
    variances = {
        "product": covariance[0, 0] * covariance[1, 1] + covariance[0, 1] ** 2,
        "is_high": 0.1587 * 0.8413,
        "new": covariance[0, 0] + 4,
    }
    for site, variance in variances.items():
        assert_allclose(result.linear_response(site), [[variance]], rtol=0.15)
    with pytest.raises(ValueError, match="'wild' comes from far out in the tails"):
        result.linear_response("wild")

    lines = {line.split()[0]: line.split()[1:] for line in result.summary().splitlines()}
    assert_allclose(np.array(lines["b[0]"], float), [mean[0], covariance[0, 0] ** 0.5], atol=0.1)
    assert lines["wild"][1].endswith("*") and "'wild'" in lines["*"]


def test_a_funnel_is_refused_and_the_same_model_without_one_is_not(float32):
    centred, decentred = response.centred_schools()
    with pytest.raises(ValueError, match="'spread' lies in a funnel"):
        response.fitted(centred)[1].linear_response("spread")
    spread = response.fitted(decentred)[1].linear_response("spread")
    assert_allclose(spread**0.5, [[1.63]], rtol=0.2)  # by quadrature


@pytest.mark.optimized
def test_a_funnel_is_found_among_too_many_parameters_for_a_matrix(float32):
    def model():
        response.centred_schools()[0]()
        others = numpyro.sample("others", dist.Normal().expand([600]).to_event())
        numpyro.sample("c", dist.Normal(others.mean()))

    result = fit(model, AutoNormal(model), KEY, tolerance=0.5)
    with pytest.raises(ValueError, match="'spread' lies in a funnel"):
        result.linear_response("spread")
    assert_allclose(result.linear_response("c"), [[1]], rtol=0.15)


def test_a_deterministic_site_of_subsampled_rows_is_refused():
    def model():
        a = numpyro.sample("a", dist.Normal(0, 1))
        with numpyro.plate("rows", 20, subsample_size=4) as chosen:
            numpyro.sample("y", dist.Normal(a * chosen, 10), obs=1.0 * chosen)
        numpyro.deterministic("means", a * chosen)
        numpyro.deterministic("twice", 2 * a)

    result = fit(model, AutoNormal(model), KEY, tolerance=0.05)
    with pytest.raises(ValueError, match="'means' is subsampled"):
        result.linear_response("means")
    assert_allclose(result.linear_response("twice"), [[4 / (1 + 24.7)]], rtol=0.2)


def normal_guide(samples=()):
    scale = numpyro.param("scale", 1.0, constraint=dist.constraints.positive)
    numpyro.sample("a", dist.Normal(numpyro.param("loc", 0.0), scale), sample_shape=samples)


def three_readings():
    a = numpyro.sample("a", dist.Normal(0, 1))
    with numpyro.plate("readings", 3):
        numpyro.sample("y", dist.Normal(a, 1), obs=jnp.ones(3))
    return a


def assert_is_their_posterior(result):
    assert result.converged
    assert_allclose([result.params["loc"], result.params["scale"]], [0.75, 0.5], atol=0.03)
    assert_allclose(result.linear_response("a"), [[0.25]], rtol=0.05)


@pytest.mark.filterwarnings("ignore:.*does not support models with discrete")
def test_sites_that_only_the_model_has():
    def with_predictions():
        rate = jnp.exp(three_readings())
        numpyro.sample("new", dist.Normal(0, rate))  # NumPyro's own ELBO would shrink this
        numpyro.sample("count", dist.Poisson(rate))

    def with_a_class():
        z = numpyro.sample("z", dist.Bernoulli(logits=numpyro.sample("a", dist.Normal(0, 1))))
        numpyro.sample("y", dist.Normal(5.0 * z, 1), obs=5.0)

    assert_is_their_posterior(fit(with_predictions, normal_guide, KEY, tolerance=1e-3))
    for loss in infer.Trace_ELBO(), infer.TraceGraph_ELBO():
        with pytest.raises(ValueError, match=r"lacks the discrete sites \['z'\]"):
            fit(with_a_class, normal_guide, KEY, tolerance=0.01, loss=loss)


def test_a_guide_with_several_samples():
    guide, loss = functools.partial(normal_guide, (5,)), infer.Trace_ELBO(multi_sample_guide=True)
    assert_is_their_posterior(fit(three_readings, guide, KEY, tolerance=1e-3, loss=loss))


def test_a_fit_starts_from_an_earlier_one_and_keeps_its_losses():
    again = functools.partial(fit, three_readings, normal_guide, KEY, tolerance=1e-3)
    cold = again(init_params={"loc": 300.0})
    warm = again(init_params=cold.params)
    assert_is_their_posterior(warm)
    evidence = scipy.stats.multivariate_normal(cov=1 + np.eye(3)).logpdf(np.ones(3))
    assert cold.losses[0] > 1 - evidence
    assert_allclose(warm.losses, -evidence, atol=0.2)
    assert_allclose(pickle.loads(pickle.dumps(warm)).losses, warm.losses)
    with pytest.raises(ValueError, match=r"init_params has \['mean'\]"):
        again(init_params={"mean": 0.0})


def test_dropout_gets_a_new_mask_in_each_draw(nnx, float32):
    class Net(nnx.Module):
        def __init__(self):
            self.weights = nnx.Param(jnp.zeros(2))
            self.dropout = nnx.Dropout(0.5, rngs=nnx.Rngs(dropout=0))

        def __call__(self):
            return self.dropout(self.weights[...]).sum()

    net = Net()

    def model():
        numpyro.sample("y", dist.Normal(nnx_module("net", net)(), 1), obs=3.0)

    result = fit(model, lambda: None, KEY, tolerance=1e-3)
    assert result.converged
    assert_allclose(result.params["net$params"]["weights"], 1, atol=0.05)  # of (2w − 3)² + 2w²
