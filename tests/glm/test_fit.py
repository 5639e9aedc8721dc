import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxfsn
from benchmarks import problems
from jaxfsn import Status, glm
from jaxfsn.glm import _builtin
from tests.support import synthetic

REFERENCE = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
FAMILIES = [*REFERENCE, "multinomial"]


@pytest.fixture(autouse=True)
def _default_precision(float32):
    """Users leave JAX at float32, and must get float64 answers."""


def table(family, rows=600):
    """Raw columns: a year, an income, a timestamp and a flag."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(rows, 3))
    x = np.column_stack([z * [8, 3e4, 1e5] + [2005, 6e4, 1.7e9], rng.random(rows) < 0.3])
    mean = np.exp(z @ [0.4, -0.3, 0.2])
    return x, {
        "gaussian": 1e6 + mean + rng.normal(size=rows),
        "binomial": rng.random(rows) < mean / (1 + mean),
        "poisson": rng.poisson(mean),
        "gamma": rng.gamma(2, mean),
        "multinomial": np.argmax(z + rng.gumbel(size=z.shape), 1),
    }[family]


def estimates(fit):
    return np.append(fit.intercept, fit.coef), np.append(fit.intercept_stderr, fit.stderr)


def assert_agrees(fit, coef, stderr, within=0.01):
    assert fit.converged
    ours, errors = estimates(fit)
    assert_allclose((ours - np.ravel(coef)) / errors, 0, atol=within)
    assert_allclose(errors, np.ravel(stderr), rtol=within)


def statsmodels_on_standardized(model, x, **settings):
    """Its own arithmetic suffers on a raw timestamp, so fit well-scaled columns and map back."""
    result = model(sm.add_constant((x - x.mean(0)) / x.std(0))).fit(**settings)
    back = np.diag(np.append(1, 1 / x.std(0)))
    back[0, 1:] = -x.mean(0) / x.std(0)
    each = np.kron(np.eye(result.params.size // len(back)), back)  # it orders by class
    stderr = np.sqrt(np.diag(each @ result.cov_params() @ each.T)).reshape(-1, len(back)).T
    return back @ result.params, stderr


@pytest.mark.parametrize("family", REFERENCE)
@pytest.mark.parametrize(("kind", "cov_type"), [("model", "nonrobust"), ("sandwich", "HC0")])
def test_agrees_with_statsmodels(family, kind, cov_type):
    x, y = table(family)
    offset = np.linspace(0, 1, len(y))
    expected = statsmodels_on_standardized(
        lambda z: sm.GLM(1.0 * y, z, REFERENCE[family], offset=offset),
        x,
        cov_type=cov_type,
        tol=1e-12,
    )
    assert_agrees(glm.fit(x, y, family, offset=offset, covariance=kind), *expected, within=1e-4)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(("kind", "cov_type"), [("model", "nonrobust"), ("sandwich", "HC0")])
def test_multinomial_agrees_with_statsmodels(kind, cov_type):
    x, y = table("multinomial")
    fit = glm.fit(x, y, "multinomial", covariance=kind)
    assert_agrees(
        fit, *statsmodels_on_standardized(lambda z: sm.MNLogit(y, z), x, disp=0, cov_type=cov_type)
    )
    assert_allclose(fit.predict(x).mean(0), np.bincount(y) / len(y), rtol=1e-6)
    assert "x3[2]" in fit.summary()


@pytest.mark.parametrize("name", ["fertility", "diamonds", "randhie", "default", "movies"])
def test_real_problems_agree_with_statsmodels(name):
    problem = problems.load(name)
    expected = sm.GLM(problem.y, problem.x, REFERENCE[problem.family]).fit(problem.optimum)
    assert_agrees(
        glm.fit(problem.x[:, 1:], problem.y, problem.family), expected.params, expected.bse
    )


def test_flights():
    problem = problems.load("flights")
    stderr = np.sqrt(np.diag(np.linalg.inv(problem.hessian(problem.optimum))) / len(problem.y))
    assert_agrees(glm.fit(problem.x[:, 1:], problem.y, "binomial"), problem.optimum, stderr)


def test_nist_certified_longley_values():
    data = sm.datasets.longley.load_pandas()
    certified = [
        (-3482258.63459582, 890420.383607373),
        (15.0618722713733, 84.9149257747669),
        (-0.0358191792925910, 0.0334910077722432),
        (-2.02022980381683, 0.488399681651699),
        (-1.03322686717359, 0.214274163161675),
        (-0.0511041056535807, 0.226073200069370),
        (1829.15146461355, 455.478499142212),
    ]
    fit = glm.fit(data.exog, data.endog)
    assert fit.converged
    assert_allclose(estimates(fit), np.transpose(certified), rtol=1e-10)
    assert_allclose(np.sqrt(fit.dispersion), 304.854073561965, rtol=1e-10)


def test_columns_too_collinear_for_a_single_precision_hessian():
    x, y = synthetic("binomial", 3000, 40).data
    x[:, 2] = x[:, 1] + 1e-5 * x[:, 2]
    expected = sm.GLM(y, x, REFERENCE["binomial"]).fit()
    assert_agrees(glm.fit(x[:, 1:], y, "binomial"), expected.params, expected.bse)


def test_a_single_precision_hessian_does_not_hide_a_redundant_column():
    for seed in range(6):
        x, y = synthetic("binomial", 3000, 40, seed).data
        x[:, 3] = x[:, 1] + x[:, 2]
        assert glm.fit(x[:, 1:], y, "binomial", covariance=None).unidentified == ("x0", "x1", "x2")


def test_a_small_table_gets_all_digits():
    for seed in range(4):
        problem = synthetic("poisson", 200, seed=seed)
        fit = glm.fit(problem.x[:, 1:], problem.y, "poisson")
        assert_allclose(fit.coef, problem.optimum[1:], rtol=1e-11)


@pytest.mark.parametrize("family", FAMILIES)
def test_weights(family):
    x, y = table(family)
    counts = np.random.default_rng(1).integers(0, 4, len(y))
    wild = np.where(counts[:, None] == 0, 1e15, x)  # rows of weight zero must not matter at all
    for kind in ("model", "sandwich"):
        repeated = glm.fit(x.repeat(counts, 0), y.repeat(counts), family, covariance=kind)
        weighted = glm.fit(wild, y, family, weights=counts, covariance=kind)
        assert_agrees(weighted, *estimates(repeated), within=1e-5)
    for factor in (1e-9, 1e9):
        scaled = glm.fit(x, y, family, weights=factor * counts, covariance=None)
        assert scaled.converged
        assert_allclose((scaled.coef - weighted.coef) / weighted.stderr, 0, atol=1e-5)


def test_proportions_with_weights_equal_their_trials():
    x, successes, trials = np.arange(4), np.array([1, 4, 5, 9]), np.array([8, 10, 7, 10])
    expected = sm.GLM(
        np.c_[successes, trials - successes], sm.add_constant(x), REFERENCE["binomial"]
    ).fit()
    assert_agrees(
        glm.fit(x, successes / trials, "binomial", weights=trials), expected.params, expected.bse
    )


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("shape", [(50, 3), (10, 30)])
def test_the_penalty_spares_the_intercept(fit_intercept, shape):
    rng = np.random.default_rng(0)
    x, y = 3 + rng.normal(size=shape), 100 + rng.normal(size=shape[0])
    fit = glm.fit(x, y, l2=0.3, fit_intercept=fit_intercept)
    centred = x - x.mean(0) * fit_intercept
    coef = np.linalg.solve(
        centred.T @ centred / len(y) + 0.3 * np.eye(shape[1]), centred.T @ y / len(y)
    )
    assert fit.converged
    assert_allclose(fit.coef, coef, atol=1e-9)
    assert_allclose(fit.intercept, np.mean(y - x @ coef) * fit_intercept, atol=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "multinomial"])
def test_redundant_columns_are_named_and_do_not_harm_the_rest(family):
    x, y = table(family)
    frame = pd.DataFrame(x, columns=["year", "income", "time", "flag"])
    clean = glm.fit(frame, y, family)
    for extra, names in [
        ({"again": frame.income}, ("income", "again")),
        ({"constant": 0.1}, ("constant",)),
        ({"other": 1 - frame.flag}, ("intercept", "flag", "other")),
    ]:
        fit = glm.fit(frame.assign(**extra), y, family)
        assert fit.converged and fit.unidentified == names
        assert_allclose(fit.predict(frame.assign(**extra)), clean.predict(frame), rtol=1e-6)
        assert_allclose(fit.stderr[0], clean.stderr[0], rtol=1e-6)
        assert np.isnan(fit.stderr[-1]).all()
        assert ", ".join(names) in fit.summary()
        assert glm.fit(frame.assign(**extra), y, family, covariance=None).unidentified == names


@pytest.mark.filterwarnings("ignore:Unbounded")
def test_classes_that_one_column_separates_wholly():
    x = np.random.default_rng(0).normal(size=(60, 3))
    assert glm.fit(x, np.digitize(x[:, 0], [-0.5, 0.5]), "multinomial").status is Status.UNBOUNDED


@pytest.mark.parametrize("family", ["binomial", "poisson", "multinomial"])
def test_separation_is_reported(family):
    x, y = table(family)
    for response in (y * (x[:, 3] == 0), y * (x[:, 3] == 1), y * 0):
        if family == "multinomial" and not response.any():
            continue
        with pytest.warns(UserWarning, match="x3" if response.any() else "Unbounded"):
            fit = glm.fit(x, response, family)
        assert fit.status is Status.UNBOUNDED and "separated" in fit.summary()
    assert glm.fit(x, y * (x[:, 3] == 0), family, l2=1e-4).converged


def test_separation_by_a_column_of_uneven_sizes_is_reported():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        x, y = rng.normal(size=(300, 2)), rng.random(300) < 0.5
        assert glm.fit(x, y, "binomial", covariance=None).converged
        x[:, 1] = (np.arange(300) < rng.choice([6, 30, 150])) * rng.exponential(size=300)
        with pytest.warns(UserWarning, match="x1"):
            fit = glm.fit(x, y * (x[:, 1] == 0), "binomial", covariance=None)
        assert fit.status is Status.UNBOUNDED and fit.separated == ("x1",), seed


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("weight", [1e-8, 1e-11])
def test_one_row_of_tiny_weight_prevents_separation(family, weight):
    group, y = np.arange(300) < 6, np.arange(300) % 2
    y[group], weights = [1, 0, 0, 0, 0, 0], np.append(weight, np.ones(299))
    fit = glm.fit(group, y, family, weights=weights)
    assert fit.converged
    assert_allclose(fit.predict([1.0]), weight / 5, rtol=0.1)


@pytest.mark.filterwarnings("ignore:Unbounded")
def test_complete_separation_is_reported():
    assert glm.fit([1, 2, 3, 4], [0, 0, 1, 1], "binomial").status is Status.UNBOUNDED
    x = synthetic("binomial", 70_000, 20).x[:, 1:]
    assert glm.fit(x, x[:, 0] > 0, "binomial").status is Status.UNBOUNDED


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_counts_in_the_millions(fit_intercept):
    x = synthetic("poisson", 500).x
    y = np.random.default_rng(0).poisson(np.exp(x @ [17, 1, -0.5]))
    expected = sm.GLM(y, x, REFERENCE["poisson"]).fit()
    fit = glm.fit(x[:, int(fit_intercept) :], y, "poisson", fit_intercept=fit_intercept)
    assert fit.converged
    assert_allclose((fit.coef - expected.params[int(fit_intercept) :]) / fit.stderr, 0, atol=0.01)


def test_kinds_of_input():
    frame = pd.DataFrame({"a": [1, 2, 3, 4, 5, 6], "b": [True, False, False, True, True, False]})
    y = np.array([0, 1, 0, 1, 0, 1])
    expected = glm.fit(frame.to_numpy(float), 1.0 * y, "binomial")
    for x, response in [
        (frame, pd.Series(y == 1)),
        (frame.convert_dtypes(), pd.DataFrame(y)),
        (jnp.array(frame.to_numpy(int)), jnp.array(y)),
        (frame.to_numpy(np.uint8).tolist(), y[:, None]),
    ]:
        assert_allclose(glm.fit(x, response, "binomial").coef, expected.coef)
    fit = glm.fit(frame, y, "binomial")
    assert fit.names == ("a", "b") and fit.coef.dtype == np.float64
    assert_allclose(fit.predict(frame[["b", "a"]]), expected.predict(frame))
    with pytest.raises(ValueError, match="lacks the columns b"):
        fit.predict(frame[["a"]])
    assert_allclose(glm.fit(np.empty((6, 0)), y + 1, "poisson").intercept, np.log(1.5))


def test_summary_equals_statsmodels():
    data = sm.datasets.spector.load_pandas()
    expected = sm.Logit(data.endog, sm.add_constant(data.exog)).fit(disp=0)
    name, *numbers = glm.fit(data.exog, data.endog, "binomial").summary().splitlines()[3].split()
    row = [getattr(expected, field)["GPA"] for field in ("params", "bse", "tvalues", "pvalues")]
    assert name == "GPA"
    assert_allclose(np.array(numbers, float), [*row, *expected.conf_int().loc["GPA"]], atol=0.005)


X, Y = np.array([[1.0], [2], [3], [4]]), np.array([0.0, 1, 0, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": X * [[1], [1], [np.nan], [1]]}, "x must be finite.*row 2, column 0"),
        ({"x": pd.DataFrame({"age": [1, np.inf, 2, 3]})}, "row 1, column age"),
        ({"x": X * np.nan, "weights": [0, 1, 1, 1]}, "x must be finite"),
        ({"y": Y * np.nan}, "y must be finite.*NaN"),
        ({"offset": Y + np.inf}, "offset must be finite"),
        ({"y": -Y, "family": "poisson"}, "never negative; got -1.0 in row 1"),
        ({"y": X[:, 0], "family": "binomial"}, "0 or 1"),
        ({"family": "gamma"}, "positive"),
        ({"y": Y / 2, "family": "multinomial"}, "integer label"),
        ({"y": list("abca"), "family": "binomial"}, "needs 2 classes"),
        ({"y": list("abab")}, "y must hold real numbers"),
        ({"y": 3 * Y, "family": glm.multinomial(3)}, "from 0 to 2"),
        ({"y": Y[1:]}, "x has 4 rows, and y has 3"),
        ({"y": np.ones((4, 2))}, r"y must have shape \(4,\)"),
        ({"y": None}, "y is missing"),
        ({"x": X[:0], "y": Y[:0]}, "empty"),
        ({"weights": -Y}, "weights must not be negative"),
        ({"weights": 0 * Y}, "All weights are zero"),
        ({"l2": -1}, "l2 must be"),
        ({"family": "logit"}, "Unknown family"),
        ({"x": pd.DataFrame({"city": ["a", "b", 3, "a"]})}, "city must hold either"),
        ({"x": pd.DataFrame({"city": ["a", None, None, "b"]})}, r"column city \(2 of 4 rows"),
        ({"weight_type": "analytic"}, "weight_type must be"),
        ({"clusters": [1, 1, 1, 1]}, "at least two"),
        ({"x": pd.DataFrame(X), "y": pd.Series(Y)[::-1]}, "different indexes"),
        ({"x": X * 1j}, "real numbers"),
        ({"max_dense": 1}, "max_dense=1"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        glm.fit(**{"x": X, "y": Y, **arguments})


def test_a_family_loss_does_not_broadcast():
    with pytest.raises(ValueError, match=r"y must have shape \(4,\)"):
        glm.gaussian.loss(np.ones(1), (X, Y[:, None]))


def test_a_fit_in_memory_compiles_nothing(compilations):
    x, y = synthetic("binomial", 70_000, 18).data
    assert glm.fit(x[:, 1:], y, "binomial").predict(x[:, 1:]).mean() == pytest.approx(y.mean())
    assert not compilations


@pytest.mark.parametrize("size", [4, 20])
def test_vmapped_bootstrap_equals_single_fits(size):
    x, y = synthetic("binomial", 700, size).data
    x = x[:, 1:] + 2000
    weights = np.random.default_rng(0).poisson(1, (3, 700))
    fits = jax.vmap(lambda w: glm.fit(x, y, "binomial", weights=w))(weights)
    for i, w in enumerate(weights):
        single = glm.fit(x, y, "binomial", weights=w)
        assert_agrees(jax.tree.map(lambda leaf, i=i: leaf[i], fits), *estimates(single))


def test_gradient_through_a_fit():
    x, y = synthetic("poisson", 300).data

    def first_prediction(l2):
        return glm.fit(x[:, 1:], y, "poisson", l2=l2, covariance=None).predict(x[:1, 1:])[0]

    expected = (first_prediction(0.1001) - first_prediction(0.0999)) / 2e-4
    assert_allclose(jax.grad(first_prediction)(0.1), expected, rtol=1e-3)


@pytest.mark.parametrize(
    "family",
    [
        *(getattr(glm, name) for name in REFERENCE),
        _builtin.probit,
        _builtin.negative_binomial(0.4),
        glm.tweedie(1.3),
        glm.tweedie(3),
        glm.multinomial(3),
    ],
    ids=repr,
)
def test_closed_forms_equal_autodiff_of_the_definition(family):
    rng, shape = np.random.default_rng(0), family._shape
    plain = glm.Family(
        family.log_normalizer,
        family.sufficient_statistic,
        natural_parameter=family.natural_parameter,
    )
    eta, y = 2 * rng.normal(size=(50, *shape)), rng.uniform(0.1, 0.9, 50)
    eta[0], y = 0, np.floor(3 * y) if shape else y
    with jax.enable_x64():
        theirs, mean = plain._derivatives(eta, y), plain._mean(eta)
        for ours in family._derivatives(eta, y), jax.jit(family._derivatives)(eta, y):
            assert_allclose(
                ours[0] - theirs[0], 0 if family is not glm.gaussian else y**2 / 2, atol=1e-11
            )
            for pair in zip(ours[1:], theirs[1:], strict=True):
                assert_allclose(*pair, rtol=1e-9, atol=1e-12)
        assert_allclose(family._information(eta), plain._information(eta), rtol=1e-8)
    assert_allclose(family._mean(eta)[:, 1:] if shape else family._mean(eta), mean, rtol=1e-10)


def test_a_custom_family_serves_likelihood_and_regression():
    geometric = glm.Family(
        lambda t: -jnp.log1p(-jnp.exp(t)), natural_parameter=lambda e: -jax.nn.softplus(-e)
    )
    x = synthetic("poisson", 500).x
    y = np.random.default_rng(0).geometric(1 / (1 + np.exp(x @ [1, 0.3, 0]))) - 1
    expected = sm.GLM(y, x, sm.families.NegativeBinomial(alpha=1)).fit()
    assert_agrees(glm.fit(x[:, 1:], y, geometric), expected.params, expected.bse)
    theta = jaxfsn.minimize(geometric.mle_loss, -1.0, y).params
    assert_allclose(theta, np.log(y.mean() / (1 + y.mean())), rtol=1e-5)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_optimizer_accepts_every_family(name, factory):
    x, y = table(name)
    x, y = sm.add_constant((x - x.mean(0)) / x.std(0)), y - 1e6 * (name == "gaussian")
    expected = glm.fit(x, y, name, fit_intercept=False)
    batches = jaxfsn.draw_batches(jax.random.key(0), (x, y), 500, 200)
    path = jaxfsn.run(factory(), expected.family.loss, 0 * expected.coef, batches)
    assert_allclose(path.params[100:].mean(0), expected.coef, atol=0.05)
