"""Data as people hold it."""

import datetime
import pickle
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import threadpoolctl
from numpy.testing import assert_allclose

import jaxfsn
from jaxfsn import glm, minimize, squares
from jaxfsn._core import threads
from tests.support import step, synthetic

pytestmark = pytest.mark.quick
FRAMES = [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch]
X = np.arange(8.0)
UNUSED = {
    "note": ["a", None] * 4,
    "id": 2**60 + np.arange(8),
    "day": [datetime.date(2020, 1, 1)] * 8,
    "gap": [1.0, None] * 4,
}


def distance(a, b):
    return jnp.mean((a - b) ** 2)


@pytest.mark.parametrize("frame", FRAMES)
def test_a_loss_names_the_columns_that_it_needs(frame, float32):
    group = np.arange(8) % 2
    table = frame({**UNUSED, "x": X, "group": group, "y": 2 * X + 5 * group})

    def residuals(params, rows):
        return params[2] * rows["x"] + params[rows.group] - rows["y"]

    for loss_fn in squares(residuals), lambda p, rows: distance(residuals(p, rows), 0):
        assert_allclose(minimize(loss_fn, jnp.ones(3), table).params, [0, 5, 2], atol=1e-4)
    assert squares(residuals)(jnp.array([0.0, 5, 2]), table) == 0
    for name, cause in {"note": "text", "id": "int32", "day": "dates", "z": "no column"}.items():
        with pytest.raises((TypeError, ValueError, KeyError), match=cause):
            minimize(squares(lambda p, row, name=name: p - row[name]), 0.0, table)


@pytest.mark.parametrize("frame", FRAMES)
def test_a_frame_of_numbers_is_also_a_matrix(frame):
    loss_fn = squares(lambda slope, row: slope * row[0] - row[1])
    assert_allclose(minimize(loss_fn, 0.0, frame({"x": X, "y": 3 * X})).params, 3)


def test_a_loss_may_use_the_methods_of_a_frame(float32):
    table = pd.DataFrame(UNUSED | {"people": 10**9 * np.arange(8)})
    found = minimize(
        lambda p, f: distance(p, jnp.asarray(f["people"].to_numpy()) / 1e9), 0.0, table
    )
    assert_allclose(found.params, 3.5, rtol=1e-5)


def in_every_entry(data):
    def loss_fn(params, rows):
        return distance(params * rows[0], rows[1])

    yield lambda: minimize(loss_fn, 0.0, data)
    yield lambda: minimize(loss_fn, 0.0, data, where=X > 0)
    yield lambda: minimize(squares(lambda p, row: p * row[0] - row[1]), 0.0, data)
    yield lambda: jaxfsn.draw_batches(jax.random.key(0), data, 2)
    yield lambda: jaxfsn.index_batches(data, np.zeros((1, 2), int))
    yield lambda: jaxfsn.run(optax.sgd(0.1), loss_fn, 0.0, data)
    yield lambda: squares(lambda p, row: p * row[0] - row[1])(0.0, data)
    yield lambda: minimize(loss_fn, 0.0, [data, data])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ((10**9 * np.arange(8), X), "int32 cannot hold"),
        ((np.full(8, 2**63, np.uint64), X), "uint32 cannot hold"),
        ((pd.Series(X), pd.Series(X)[::-1]), "different indexes"),
    ],
)
def test_what_would_be_wrapped_or_mismatched_is_refused(data, cause, float32):
    for call in in_every_entry(data):
        with pytest.raises(ValueError, match=cause):
            call()


def test_timestamps_that_float32_would_merge_are_refused(float32):
    with pytest.raises(ValueError, match=r"data\[0\] has values near 1700000000"):
        next(in_every_entry((1.7e9 + X, X)))()
    assert next(in_every_entry((1.7e9 + 1e6 * X, X)))().converged


def test_terms_in_a_list_with_residuals_in_a_pytree():
    loss = squares([lambda p, row: {"a": p[0] - row[0], "b": (p[1] - row[1],)}] * 2)
    for data in [(X, 2 * X), (X[:4], X[:4])], [[X, 2 * X], [X[:4], X[:4]]]:
        for loss_fn in loss, lambda params, data: 2 * loss(params, data):
            assert_allclose(minimize(loss_fn, jnp.ones(2), data).params, [2.5, 4.25], rtol=1e-5)
    batches = [[(X, X), (X, X)], [(X + 2, X), (X + 2, X)]]
    assert_allclose(minimize(loss, jnp.ones(2), batches).params, [4.5, 3.5], rtol=1e-5)


def test_squares_takes_a_batch_from_update():
    loss_fn, optimizer = squares(lambda p, row: p - row), jaxfsn.stochastic_newton()
    gradient = jax.grad(loss_fn)(1.0, X)
    found, _ = optimizer.update(gradient, optimizer.init(1.0), 1.0, value_fn=loss_fn, batch=X)
    assert_allclose(found, step(optimizer, lambda p: loss_fn(p, X), 1.0)[0])


def test_a_solution_prints_its_parameters_by_name():
    loss_fn = squares(lambda p, y: (p["mean"] - y, p["z"][0] - 1j * y))
    start = {"mean": 0.0, "z": jnp.zeros(1, complex)}
    head, *table, _ = str(minimize(loss_fn, start, X, covariance="absolute")).splitlines()
    cells = [line.split() for line in table]
    assert head.startswith("CONVERGED") and cells[0] == ["estimate", "stderr"]
    assert [row[0] for row in cells[1:]] == ["mean", "z[0].real", "z[0].imag"]
    numbers = np.array([row[1:] for row in cells[1:]], float)
    assert_allclose(numbers.T, [[3.5, 0, 3.5], [8**-0.5] * 3], atol=1e-4)
    assert len(str(minimize(lambda p: p @ p, jnp.ones(100))).splitlines()) < 40


def every_kind_of_column():
    rng, days = np.random.default_rng(0), pd.date_range("2020", periods=60, freq="7D")
    columns = {
        "grade": pd.Categorical(rng.choice(["lo", "hi"], 60), ["lo", "hi"], ordered=True),
        "size": pd.Categorical(rng.choice([2, 10], 60)),
        "site": rng.choice(["east", "west"], 60),
        "day": rng.permutation(days.date),
        "time": pd.DatetimeIndex(rng.permutation(days)).tz_localize("Asia/Tokyo"),
        "wait": pd.to_timedelta(rng.integers(0, 99, 60), "h"),
        "long": 2**60 * rng.integers(0, 4, 60),
        "flag": rng.random(60) < 0.5,
    }
    return pd.DataFrame(columns, index=rng.permutation(60) ** 2), rng.normal(size=60)


@pytest.mark.parametrize(
    "convert",
    [
        pa.table,
        pa.RecordBatch.from_pandas,
        lambda frame: pa.concat_tables([pa.table(frame[:20]), pa.table(frame[20:])]),
        lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    ],
    ids=["table", "batch", "chunks", "backed"],
)
def test_arrow_gives_the_fit_that_pandas_gives(convert):
    frame, y = every_kind_of_column()
    expected, found = glm.fit(frame, y), glm.fit(convert(frame), y)
    assert found.names == expected.names
    assert_allclose(found.coef, expected.coef)
    assert_allclose(expected.predict(convert(frame)), expected.predict(frame))


def test_dates_in_any_unit_count_days():
    months = np.datetime64("9990-01") + np.arange(8).astype("timedelta64[M]")
    days = months.astype("M8[D]")
    fit = glm.fit(pl.DataFrame({"t": days}), X)
    for dates in months, pa.array(days.tolist(), pa.date64()), np.ma.array(days.astype("M8[s]")):
        assert_allclose(fit.predict({"t": dates}), fit.predict({"t": days}), atol=1e-6)


def test_a_null_in_an_arrow_dictionary_is_missing():
    with pytest.raises(ValueError, match="missing"):
        glm.fit(pa.table({"g": pa.array(UNUSED["note"]).dictionary_encode("encode")}), X)


def through_orbax(tree, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "saved", tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "saved", tree)


def test_orbax_saves_a_fit_without_columns(tmp_path):
    restored = through_orbax(glm.fit(np.empty((8, 0)), X), tmp_path)
    assert restored.intercept == pytest.approx(3.5) and restored.coef.shape == (0,)


@pytest.mark.parametrize("saver", ["pickle", "orbax"])
@pytest.mark.parametrize("entry", ["glm", "minimize"])
def test_a_failed_stream_goes_on_from_a_saved_state(entry, saver, tmp_path, float32):
    problem = synthetic("poisson", 2800)
    batches = list(zip(np.split(problem.x, 4), np.split(problem.y, 4), strict=True))

    def fit(source, state=None):
        if entry == "glm":
            return glm.fit(source, family="poisson", fit_intercept=False, state=state).coef
        return minimize(problem.loss, jnp.zeros(3), source, state=state).params

    def unreliable():
        yield from batches[:2]
        raise OSError("connection lost")

    with pytest.raises(jaxfsn.SourceError) as caught:
        fit(unreliable())
    state = caught.value.state
    saved = (
        pickle.loads(pickle.dumps(state)) if saver == "pickle" else through_orbax(state, tmp_path)
    )
    assert_allclose(fit(iter(batches[2:]), saved), fit(iter(batches[2:]), state), rtol=1e-12)


def test_the_pool_keeps_to_the_limit_of_threadpoolctl():
    with threadpoolctl.threadpool_limits(1):
        used = set(threads.spread(lambda _: threading.get_ident(), range(8)))
        assert used == {threading.get_ident()} and threads.cores() == 1
    with threadpoolctl.threadpool_limits(2):
        allowed = threads.cores()
        with threads.serial_blas():
            assert threads.cores() == allowed
