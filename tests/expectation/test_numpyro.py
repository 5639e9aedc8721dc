"""NumPyro's guides through `minimize_expectation`."""

import functools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.autoguide import AutoMultivariateNormal, AutoNormal
from scipy.stats import multivariate_normal

from benchmarks import models
from examples import numpyro_guides as example
from jaxfsn import minimize_expectation


def test_a_full_guide_finds_an_exact_gaussian_posterior():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(30), rng.uniform(10, 20, 30)])
    y = x @ [2.0, 0.5] + rng.normal(size=30)

    def model(x, y):
        slopes = numpyro.sample("slopes", dist.Normal(0, 10).expand([2]).to_event())
        numpyro.sample("y", dist.Normal(x @ slopes, 1).to_event(), obs=y)

    solution, draws = example.fit(model, AutoMultivariateNormal(model), (x, y), tolerance=1e-3)
    covariance = np.linalg.inv(x.T @ x + np.eye(2) / 100)
    evidence = multivariate_normal(cov=100 * x @ x.T + np.eye(30)).logpdf(y)
    assert solution.converged and abs(solution.value + evidence) < 0.01
    error = draws["slopes"].mean(0) - covariance @ x.T @ y
    assert error @ np.linalg.solve(covariance, error) < 0.03
    assert_allclose(np.cov(draws["slopes"].T), covariance, rtol=0.2)


def test_the_hierarchical_example(float32):
    model = example.seizures
    solution, draws = example.fit(model, AutoNormal(model), example.seizure_data())
    # Breslow and Clayton (1993) report a spread of about 0.5, and a slope near 1 on the baseline.
    assert solution.converged and 0.45 < draws["spread"].mean() < 0.6
    assert 0.85 < draws["slopes"][:, 1].mean() < 1.15


@pytest.mark.optimized
def test_the_example_races_adam_on_crossed_effects(float32, tmp_path):
    x, student, lecturer, scores = (column[:1500] for column in example.rating_data())
    data = x, student, np.unique(lecturer, return_inverse=True)[1], scores
    solution, curves = example.race(example.ratings, data, steps=2000, rates=[0.1])
    assert solution.converged
    assert curves["jaxfsn.numpyro.fit"][-1, 1] > curves["Adam at 0.1"][-1, 1] - 0.5
    example.plot(curves, tmp_path)
    assert (tmp_path / "numpyro_guides.png").stat().st_size > 0


@pytest.mark.optimized
def test_no_scale_collapses_while_the_loss_is_still_huge(float32):
    x, student, lecturer, scores = (column[:1500] for column in example.rating_data())
    data = x, student, np.unique(lecturer, return_inverse=True)[1], 30 * scores
    model = functools.partial(example.ratings, *data)
    loss_fn, start = models.negative_elbo(model, AutoNormal(model))
    lowest = []

    def watch(params, value):
        lowest.append(min(leaf.min() for name, leaf in params.items() if name.endswith("scale")))
        return len(lowest) == 6

    minimize_expectation(loss_fn, start, jax.random.key(0), 0.5, callback=watch)
    assert min(lowest) > -15  # the logarithm of a scale; the gradient is lost near −44


@pytest.mark.optimized
@pytest.mark.parametrize("seed", [0, 3])
def test_a_full_guide_on_raw_columns_stays_where_float32_has_digits(seed, float32):
    """With an ill-conditioned factor, NumPyro's ELBO is rounding error, as low as −10³⁰."""
    loss_fn, start = models.negative_elbo(*models.full_rank())
    values = []
    solution = minimize_expectation(
        loss_fn, start, jax.random.key(seed), 2.0, callback=lambda _, value: values.append(value)
    )
    assert min(values) > 550
    assert solution.converged and 608 < solution.value < 614  # Adam's best is 612
