"""Tables that `glm.fit` could misread, and standard errors that could claim too much."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from jaxfsn import Status, glm

ROWS = 400


def noise(seed=0, rows=ROWS):
    return np.random.default_rng(seed).normal(size=rows)


def column(values):
    return np.resize(np.array(values, object), ROWS)


NUMBERS = range(20, 70)
NOT_FACTORS = {
    "'?'": [*map(str, NUMBERS), "?"],
    "'unknown'": [*map(str, NUMBERS), "unknown"],
    "'n/a'": ["1", "2", "3", "n/a"],
    "'10,000'": [f"{500 * n:,}" for n in NUMBERS],
    "'2,0'": [f"{n // 10},{n % 10}" for n in NUMBERS],
    "'20 kg'": [f"{n} kg" for n in NUMBERS],
    "'$20.50'": [f"${n}.50" for n in NUMBERS],
    "'20%'": [f"{n}%" for n in NUMBERS],
    "dates such as": [str(np.datetime64("2024-01-01") + np.timedelta64(n, "D")) for n in NUMBERS],
    "dates": [f"{n % 28 + 1}/{n % 12 + 1}/2023" for n in NUMBERS],
    "'west '": ["east", "west", "west "],
    "'West'": ["east", "west", "West"],
    "'cafe\\u0301'": ["bar", "caf\u00e9", "cafe\u0301"],
    "'\\ufeffeast'": ["\ufeffeast", "east", "west"],
    "'0'": ["0", "5", "10"],
    "'2020-01-01'": ["2020-01-01", "2020-02-01"],
}


@pytest.mark.parametrize("shown", NOT_FACTORS)
def test_text_that_may_not_be_a_factor_is_refused_unless_it_is_declared(shown):
    values = column(NOT_FACTORS[shown])
    with pytest.raises(ValueError, match="Column amount") as caught:
        glm.fit(pd.DataFrame({"amount": values}), noise())
    assert shown in str(caught.value)
    with pytest.raises(ValueError, match="Column amount"):
        glm.fit(pl.DataFrame({"amount": values.tolist()}), noise())
    for table in (
        pd.DataFrame({"amount": pd.Categorical(values)}),
        pl.DataFrame({"amount": pl.Series(values.tolist(), dtype=pl.Categorical)}),
    ):
        assert glm.fit(table, noise()).names == tuple(
            f"amount[{v}]" for v in sorted(set(values))[1:]
        )


@pytest.mark.parametrize(
    "levels",
    [
        ["1", "2", "3"],
        ["1", "2", "3", "4+"],
        [f"{n}-{n + 9}" for n in range(0, 200, 10)],
        [f"S{n}" for n in NUMBERS],
        [f"{n:05}" for n in NUMBERS],
        [f"{n}{seat}" for n in range(1, 9) for seat in "ABC"],
        ["AA", "Aa", "aa"],
    ],
    ids=["waves", "grades", "ranges", "prefixed", "padded", "seats", "genotypes"],
)
def test_codes_are_factors_without_a_warning(levels):
    assert len(glm.fit(column(levels), noise()).names) == len(levels) - 1


def test_an_ordered_response_follows_its_order():
    codes = 1 * (noise(1) > 0)
    y = pd.Categorical.from_codes(codes, ["control", "case"], ordered=True)
    fit = glm.fit(noise(), y, "binomial")
    assert "The event is y = 'case'" in fit.summary()
    assert_allclose(fit.coef, sm.Logit(codes, sm.add_constant(noise())).fit(disp=0).params[1:])
    assert_allclose(glm.fit(noise(), y.as_unordered(), "binomial").coef, -fit.coef)


def test_twins_are_refused_in_the_response_and_the_clusters():
    labels = column(["yes", "no", "No "])
    with pytest.raises(ValueError, match="y has the labels 'no' and 'No '"):
        glm.fit(noise(), labels, "multinomial")
    with pytest.raises(ValueError, match="clusters has the labels"):
        glm.fit(noise(), noise(1), clusters=labels)
    assert glm.fit(noise(), labels, "binomial", weights=labels != "No ").converged


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_weights_that_add_up_to_one_give_no_standard_errors(family):
    x, y, shares = noise(rows=6)[:, None], np.arange(6.0), np.full(6, 1 / 6)
    with pytest.warns(UserWarning, match="no standard errors"):
        fit = glm.fit(x, y, family, weights=shares, weight_type="frequency")
    traced = jax.jit(lambda w: glm.fit(x, y, family, weights=w))(shares)
    assert_allclose([fit.coef, traced.coef], [glm.fit(x, y, family).coef] * 2)
    assert np.isnan([fit.stderr, traced.stderr]).all()


@pytest.mark.parametrize("family", ["poisson", "gamma", "binomial", glm.multinomial(2)])
def test_under_jit_a_response_out_of_range_is_not_finite(family):
    x, y = noise()[:, None], np.maximum(np.arange(ROWS) % 2, 0.5 * (family == "gamma"))
    y[0] = -1
    fit = jax.jit(lambda y, weights=None: glm.fit(x, y, family, weights=weights))
    assert fit(y).status == fit(y, np.ones(ROWS)).status == Status.NON_FINITE
    assert fit(y, 1.0 * (y >= 0)).converged


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
@pytest.mark.parametrize("units", [50, 1500, 12_000])
def test_a_trait_of_each_unit_is_unidentified_beside_the_units(family, units):
    unit = np.repeat(np.arange(units), 4)
    for seed in range(3):
        x = pd.DataFrame({"x": noise(seed, 4 * units), "trait": noise(seed + 9, units)[unit]})
        fit = glm.fit(x.assign(unit=pd.Categorical(unit)), np.exp(noise(99, 4 * units) / 3), family)
        assert "trait" in fit.unidentified and "x" not in fit.unidentified


def test_a_separated_dummy_has_no_sandwich_test():
    dummy, counts = np.arange(ROWS) < 15, np.random.default_rng(1).poisson(3, ROWS)
    with pytest.warns(UserWarning, match="No finite estimate: x1"):
        fit = glm.fit(np.c_[noise(), dummy], counts * ~dummy, "poisson", covariance="sandwich")
    assert np.isfinite(fit.stderr[0]) and np.isnan(fit.pvalues[1])


def test_a_nested_factor_costs_no_degrees_of_freedom_and_has_no_tests():
    unit, x, y = np.arange(ROWS) // 2, noise(), noise(1)
    fit = glm.fit(pd.DataFrame({"x": x, "unit": pd.Categorical(unit)}), y, clusters=unit)
    within = [a - np.repeat(a.reshape(-1, 2).mean(1), 2) for a in (y, x)]
    model = sm.OLS(within[0], sm.add_constant(within[1]))
    assert_allclose(fit.stderr[0], model.fit(cov_type="cluster", cov_kwds={"groups": unit}).bse[1])
    assert np.isnan(fit.stderr[1:]).all() and np.isnan(fit.intercept_stderr)


@pytest.mark.parametrize("kind", [pl.Series, np.array, list, lambda a: pd.Series(a, dtype="Int64")])
def test_long_cluster_ids_stay_distinct(kind):
    groups = np.arange(ROWS) // 4
    short, long = (glm.fit(noise(), noise(1), clusters=c) for c in (groups, kind(10**18 + groups)))
    assert_allclose(long.stderr, short.stderr)


def test_two_columns_of_clusters_are_refused():
    with pytest.raises(ValueError, match="one-way"):
        glm.fit(noise(), noise(1), clusters=pd.DataFrame({"a": range(ROWS), "b": "x"}))


def test_tweedie_of_power_one_estimates_its_dispersion():
    amounts = 100.5 * np.random.default_rng(1).poisson(4, ROWS)
    exact = sm.GLM(amounts, sm.add_constant(noise()), sm.families.Poisson()).fit(scale="X2")
    assert_allclose(glm.fit(noise(), amounts, glm.tweedie(1)).stderr, exact.bse[1:], rtol=1e-5)


@pytest.mark.parametrize("places", [3, 4, 6])
def test_rounded_shares_are_still_trials(places):
    trials = np.full(ROWS, 3001)
    shares = np.random.default_rng(1).binomial(trials, 0.3) / trials
    exact, rounded = (
        glm.fit(noise(), y, "binomial", weights=trials, covariance="sandwich")
        for y in (shares, shares.round(places))
    )
    assert_allclose([rounded.aic, *rounded.stderr], [exact.aic, *exact.stderr], rtol=0.01)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "gamma"])
@pytest.mark.parametrize("errors", ["model", "sandwich", "clusters", "nested"])
def test_on_noise_one_test_in_twenty_is_significant(family, errors):
    pvalues, unit = [], np.arange(3000) // 30
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = pd.DataFrame(rng.normal(size=(3000, 12)) * np.logspace(-3, 3, 12)).add_prefix("x")
        x["level"] = pd.Categorical(unit if errors == "nested" else rng.integers(0, 3, 3000))
        y = {
            "gaussian": rng.normal(size=3000),
            "poisson": rng.poisson(2, 3000),
            "binomial": rng.integers(0, 2, 3000),
            "gamma": rng.exponential(size=3000),
        }[family]
        settings = {"covariance": errors} if errors in ("model", "sandwich") else {"clusters": unit}
        pvalues.extend(glm.fit(x, y, family, **settings).pvalues)
    tested = np.array(pvalues)[np.isfinite(pvalues)]
    assert len(tested) >= 360 and 0.02 < np.mean(tested < 0.05) < 0.095


def test_other_containers():
    table = pd.DataFrame({"age": noise(), "site": column(["east", "north", "west"])})
    fit, new = glm.fit(table, noise(1)), {"age": [30, 60], "site": ["east", "west"]}
    assert_allclose(fit.predict(new), fit.predict(pd.DataFrame(new)), strict=True)
    assert glm.fit(pd.Categorical(np.arange(ROWS) % 3), noise()).names == ("x0[1]", "x0[2]")
    with pytest.raises(ValueError, match="missing"):
        glm.fit(noise(), [np.nan, *table.site[1:]], "multinomial")
    with pytest.raises(ValueError, match="column notes"):
        glm.fit(pl.DataFrame({"dose": [1, 2, 4], "notes": [None] * 3}), [1, 2, 2])


def test_two_large_factors_are_named():
    codes = np.random.default_rng(0).integers(0, 6000, (40_000, 2))
    table = pd.DataFrame(codes, columns=["worker", "firm"]).astype("category")
    with pytest.raises(ValueError, match=r"(worker|firm) \(5,\d+ levels\).*max_dense"):
        glm.fit(table, np.arange(40_000.0))


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore:Out of budget")
def test_many_classes_hold_curvature_for_few_rows_at_once():
    x, y = noise(rows=3000), np.arange(3000) % 150
    assert peak_bytes(lambda: glm.fit(x, y, "multinomial", max_steps=0)) < 3000 * 150**2 * 8 / 3


def test_a_sandwich_beside_a_large_factor_needs_little_more_memory():
    codes = {
        "unit": np.arange(60_000) // 3,
        "day": np.random.default_rng(0).integers(0, 500, 60_000),
    }
    table, y = pd.DataFrame(codes).astype("category"), noise(rows=60_000)
    model = peak_bytes(lambda: glm.fit(table, y))
    assert peak_bytes(lambda: glm.fit(table, y, covariance="sandwich")) < 4 * model
