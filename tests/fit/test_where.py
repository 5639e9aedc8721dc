"""Rows that do not count, and known errors. SciPy, on the kept rows alone, is the reference."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxfsn
from jaxfsn import Status, minimize, squares
from tests.support import synthetic

TIMES = np.linspace(0, 5, 40)


def curve(t, height, rate):
    return height * np.exp(-rate * t)


def decay(params, row):
    return params[0] * jnp.exp(-params[1] * row[0]) - row[1]


def standardized(params, row):
    return decay(params, row) / row[2]


def with_gaps(seed=0):
    """Rows of (t, y, its deviation) with NaN in those that are not kept, and the mask."""
    rng = np.random.default_rng(seed)
    deviations, kept = rng.uniform(0.05, 0.2, 40), (rng.random(40) < 0.6) & (TIMES > 0)
    rows = TIMES, rng.normal(curve(TIMES, 3, 0.7), deviations), deviations
    return tuple(np.where(kept, column, np.nan) for column in rows), kept


def by_scipy(rows, kept, **options):
    t, y, deviations = (column[kept] for column in rows)
    return scipy.optimize.curve_fit(curve, t, y, [3, 1], deviations, ftol=1e-14, **options)


@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("kind", ["model", "absolute"])
@pytest.mark.parametrize("is_wrapped", [False, True])
def test_a_curve_with_gaps(is_wrapped, kind, transform):
    (rows, kept), loss = with_gaps(), squares(standardized)
    loss_fn = (lambda params, rows: 3 * loss(params, rows)) if is_wrapped else loss
    found = transform(lambda r, k: minimize(loss_fn, jnp.ones(2), r, where=k, covariance=kind))(
        rows, kept
    )
    params, covariance = by_scipy(rows, kept, absolute_sigma=kind == "absolute")
    assert found.converged
    assert_allclose(found.params, params, rtol=1e-4)
    assert_allclose(found.covariance, covariance, rtol=1e-3)
    assert_allclose(found.value, loss_fn(params, tuple(column[kept] for column in rows)))


@pytest.mark.parametrize(("kind", "theirs"), [("model", "nonrobust"), ("sandwich", "HC0")])
@pytest.mark.parametrize("rows", [300, 3000])
def test_a_likelihood_with_gaps(rows, kind, theirs):
    problem = synthetic("poisson", rows)
    kept = (np.arange(rows) > rows // 2) & (np.arange(rows) % 3 > 0)  # whole chunks are left out
    data = np.where(kept[:, None], problem.x, np.nan), np.where(kept, problem.y, np.inf)
    found = minimize(problem.loss, np.zeros(3), data, where=kept, covariance=kind)
    exact = sm.Poisson(problem.y[kept], problem.x[kept]).fit(disp=0, cov_type=theirs)
    assert_allclose(found.params, exact.params, atol=1e-6)
    assert_allclose(found.covariance, exact.cov_params(), rtol=1e-4)


def half_square(mean, y):
    return jnp.mean((mean - y) ** 2) / 2


@pytest.mark.parametrize("loss_fn", [half_square, squares(lambda mean, y: mean - y)])
def test_each_fit_of_a_sweep_has_its_own_rows_and_derivatives(loss_fn):
    rng = np.random.default_rng(1)
    kept = rng.random((40, 6)) < 0.7
    kept[0], kept[1:, 5] = False, True
    y = np.where(kept, rng.normal(size=kept.shape), np.nan)

    def total(y):
        fits = jax.vmap(lambda y: minimize(loss_fn, 0.0, y, where=~jnp.isnan(y)))(y)
        return jnp.sum(fits.params, where=fits.converged), fits

    slopes, fits = jax.jit(jax.grad(total, has_aux=True))(y)
    assert fits.status.tolist() == [Status.TOO_FEW_ROWS] + [Status.CONVERGED] * 39
    assert_allclose(fits.params[1:], np.nanmean(y[1:], 1), atol=1e-6)
    assert_allclose(slopes, kept / np.maximum(kept.sum(1, keepdims=True), 1))


def test_terms_have_masks_of_their_own():
    (first, kept), (second, _) = with_gaps(), with_gaps(1)
    second = tuple(column[~np.isnan(column)] for column in second)
    fit = functools.partial(minimize, squares((standardized,) * 2), jnp.ones(2))
    for kind in "model", "absolute":
        found = fit((first, second), where=(kept, None), covariance=kind)
        subset = fit((tuple(column[kept] for column in first), second), covariance=kind)
        assert_allclose(found.params, subset.params, rtol=1e-6)
        assert_allclose(found.covariance, subset.covariance, rtol=1e-5)


@pytest.mark.parametrize("by_hand", [False, True])
def test_one_row_is_too_few_for_two_parameters_unless_a_penalty_helps(by_hand):
    loss = (lambda p, r: jnp.mean(decay(p, r) ** 2)) if by_hand else squares(decay)
    rows, kept = (TIMES, curve(TIMES, 3, 0.7)), np.arange(40) == 5
    assert minimize(loss, jnp.ones(2), rows, where=kept).status == Status.TOO_FEW_ROWS
    assert minimize(lambda p, r: loss(p, r) + p @ p, jnp.ones(2), rows, where=kept).converged
    assert minimize(loss, jnp.ones(2), rows, where=kept, bounds=([0, 1], [9, 1])).converged


@pytest.mark.quick
def test_a_masked_array_leaves_out_its_rows_or_is_refused():
    y = np.ma.masked_equal([1.0, -99, 3, 8], -99)
    for data in y, [(y[:2],), (y[2:],)]:
        found = minimize(lambda p, b: half_square(p, jax.tree.leaves(b)[0]), 0.0, data)
        assert_allclose(found.params, 4)
    assert_allclose(minimize(half_square, 0.0, y, where=y.data < 5).params, 2)
    batches = jaxfsn.draw_batches(jax.random.key(0), y, 3, replace=False)
    assert_allclose(jaxfsn.run(optax.sgd(1.0), half_square, 0.0, batches).params, [4])
    for call in (
        lambda: jaxfsn.index_batches(y, np.zeros((1, 1), int)),
        lambda: jaxfsn.run(optax.sgd(1.0), half_square, 0.0, y[None]),
        lambda: squares(lambda p, row: p - row)(0.0, y),
        lambda: jaxfsn.glm.fit(np.arange(4.0), y),
        lambda: jaxfsn.glm.fit(y, np.arange(4.0)),
        lambda: jaxfsn.glm.fit(np.ma.masked_equal(list("abab"), "b"), np.arange(4.0)),
        lambda: minimize(lambda p, y: (half_square(p, y), y.mean()), 0.0, y, has_aux=True),
    ):
        with pytest.raises(ValueError, match="masked array"):
            call()


@pytest.mark.quick
def test_a_nan_that_counts_is_named():
    rows, kept = with_gaps()
    data, loss = (
        dict(zip("tyd", rows, strict=True)),
        squares(lambda p, r: decay(p, (r["t"], r["y"]))),
    )
    assert f"data['y'] has {(~kept).sum()} NaN" in minimize(loss, jnp.ones(2), data).message
    for loss_fn in loss, lambda params, rows: 2 * loss(params, rows):
        message = minimize(loss_fn, jnp.ones(2), data, where=kept | (TIMES == 0)).message
        assert "data['y'] has 1 NaN" in message and "where=" in message


@pytest.mark.quick
@pytest.mark.parametrize(
    ("loss_fn", "data", "where", "message"),
    [
        (half_square, TIMES, np.ones(40), "a boolean for each"),
        (half_square, TIMES, np.ones(4, bool), "each of the 40 rows"),
        (lambda p: p**2, None, np.ones(4, bool), "no data"),
        (half_square, iter([TIMES]), TIMES > 1, "in memory"),
        (lambda p, y: jnp.sum((p - y) ** 2), TIMES, TIMES > 1, "mean over rows"),
        (half_square, pd.Series(TIMES), pd.Series(TIMES > 1)[::-1], "indexes"),
    ],
)
def test_a_mask_that_cannot_be_meant_is_refused(loss_fn, data, where, message):
    with pytest.raises(ValueError, match=message):
        minimize(loss_fn, 0.0, data, where=where)


def test_padding_of_weight_zero_is_no_observation():
    rows, kept = with_gaps()
    padded = *np.nan_to_num(rows[:2]), np.nan_to_num(1 / rows[2])
    loss_fn = squares(lambda params, row: row[2] * decay(params, row))
    for kind in "model", "absolute":
        found = minimize(loss_fn, jnp.ones(2), padded, covariance=kind)
        expected = by_scipy(rows, kept, absolute_sigma=kind == "absolute")[1]
        assert_allclose(found.covariance, expected, rtol=1e-3)


def test_a_single_reading_has_no_error_bar_of_its_own_and_spoils_no_other():
    rows, kept = with_gaps()
    fit = functools.partial(
        minimize,
        squares((standardized, lambda params, reading: (params[2] - reading) / 0.5)),
        jnp.ones(3),
        (tuple(column[kept] for column in rows), np.array([2.0])),
    )
    estimated, known = (fit(covariance=kind).covariance for kind in ("model", "absolute"))
    assert_allclose(estimated[:2, :2], by_scipy(rows, kept)[1], rtol=1e-3)
    assert np.isnan(estimated[2]).all()
    assert_allclose(known[:2, :2], by_scipy(rows, kept, absolute_sigma=True)[1], rtol=1e-3)
    assert_allclose(known[2, 2], 0.25)
