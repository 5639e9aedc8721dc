import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxfsn import SourceError, Status, glm, minimize
from tests.support import split, synthetic

pytestmark = pytest.mark.quick
PROBLEM = synthetic("poisson", 20_011)
X, Y = PROBLEM.x[:, 1:] + 100, PROBLEM.y


class Loader:
    """Batches of irregular sizes out of one reused buffer; it can fail on its k-th batch."""

    def __init__(self, *arrays, seed=0, fail_at=None):
        self.arrays, self.fail_at, self.served = arrays, fail_at, 0
        self.cuts = np.sort(np.random.default_rng(seed).integers(0, len(arrays[0]), 29))

    def __iter__(self):
        buffers = [np.empty_like(array) for array in self.arrays]
        for rows in np.split(np.arange(len(self.arrays[0])), self.cuts):
            self.served += 1
            if self.served == self.fail_at:
                raise OSError("disk gone")
            yield [
                np.take(a, rows, 0, b[: len(rows)])
                for a, b in zip(self.arrays, buffers, strict=True)
            ]


def mapped(folder, *arrays):
    for number, array in enumerate(arrays):
        np.save(folder / f"{number}.npy", array)
    return [np.load(folder / f"{number}.npy", mmap_mode="r") for number in range(len(arrays))]


def test_minimize_on_streams_equals_arrays(tmp_path):
    expected = minimize(PROBLEM.loss, np.zeros(3), PROBLEM.data, covariance="sandwich")
    order = np.argsort(Y)
    listed = [(PROBLEM.x[rows], Y[rows]) for rows in np.array_split(order, 7)]
    for source in (Loader(*PROBLEM.data), mapped(tmp_path, *PROBLEM.data), listed):
        solution = minimize(PROBLEM.loss, np.zeros(3), source, covariance="sandwich")
        assert solution.converged
        assert_allclose(solution.params, expected.params, atol=1e-8)
        assert_allclose(solution.value, expected.value)
        assert_allclose(solution.covariance, expected.covariance, rtol=1e-6)
    free = minimize(PROBLEM.loss, np.zeros(3), listed, hessian_free=True)
    assert free.converged
    assert_allclose(free.params, expected.params, atol=1e-7)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_glm_on_streams_equals_arrays(tmp_path, float32, family):
    weights = np.arange(len(Y)) % 3
    expected = glm.fit(X, Y, family, weights=weights)
    frames = [
        {"x": pd.DataFrame(X[rows], columns=["a", "b"]), "y": Y[rows], "weights": weights[rows]}
        for rows in np.array_split(np.arange(len(Y)), 3)
    ]
    for fit in (
        glm.fit(*mapped(tmp_path, X, Y), family, weights=weights),
        glm.fit(Loader(X, Y, weights), family=family),
        glm.fit(frames, family=family),
    ):
        assert fit.converged
        assert_allclose(fit.coef, expected.coef, atol=1e-7)
        assert_allclose(fit.stderr, expected.stderr, rtol=1e-6)
    assert fit.names == ("a", "b")


def test_a_long_memory_map_counts_each_row_once(tmp_path):
    values = np.random.default_rng(0).exponential(size=70_001)  # two long blocks and a part
    solution = minimize(lambda p, v: jnp.mean((p - v) ** 2), 0.0, *mapped(tmp_path, values))
    assert_allclose([solution.params, solution.value], [values.mean(), values.var()], rtol=1e-9)


def test_other_batch_sizes_compile_nothing(compilations):
    minimize(PROBLEM.loss, np.zeros(3), Loader(*PROBLEM.data))
    compilations.clear()
    assert minimize(PROBLEM.loss, np.zeros(3), Loader(PROBLEM.x[7:], Y[7:], seed=1)).converged
    assert not compilations


def test_wide_rows_are_read_in_small_blocks():
    source = [(np.full((256, 8000), float(k)),) for k in range(4)]
    tracemalloc.start()
    solution = minimize(lambda p, b: jnp.mean((p - b[0]) ** 2), 0.0, source)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(solution.params, 1.5)
    assert peak < 200e6  # a block of as many rows as narrow data gets would take 524 MB


def test_an_iterator_gets_one_filtered_pass():
    solution = minimize(PROBLEM.loss, np.zeros(3), iter(Loader(*PROBLEM.data)))
    assert solution.status is Status.ONE_PASS and not solution.converged
    assert solution.state.rows == len(Y)
    assert PROBLEM.excess(solution.params) < 0.1
    fit, exact = glm.fit(iter(Loader(X, Y)), family="poisson"), glm.fit(X, Y, "poisson")
    assert "one-shot" in fit.summary()
    assert_allclose(fit.coef, exact.coef, atol=0.3 * exact.stderr.min())
    assert_allclose(fit.stderr, exact.stderr, rtol=0.03)


@pytest.mark.parametrize("fail_at", [1, 5, 75])
def test_a_failed_source_can_be_resumed(fail_at):
    source = Loader(X, Y, fail_at=fail_at)
    with pytest.raises(SourceError, match="disk gone") as caught:
        glm.fit(source, family="poisson")
    assert isinstance(caught.value.__cause__, OSError)
    resumed, fresh = (
        glm.fit(source, family="poisson", state=caught.value.state),
        glm.fit(source, family="poisson"),
    )
    assert resumed.converged
    assert_allclose(resumed.coef, fresh.coef, atol=1e-7)
    assert (resumed.passes < fresh.passes) == (fail_at == 75)


@pytest.mark.parametrize("fail_at", [3, 22])
def test_a_failed_iterator_loses_no_row(fail_at):
    source = Loader(X, Y, fail_at=fail_at)
    with pytest.raises(SourceError) as caught:
        glm.fit(iter(source), family="poisson")
    read = source.cuts[fail_at - 2]
    assert caught.value.state.rows == read
    fit = glm.fit(iter([(X[read:], Y[read:])]), family="poisson", state=caught.value.state)
    assert fit.state.rows == len(Y)
    assert_allclose(fit.predict(X), np.exp(PROBLEM.x @ PROBLEM.optimum), rtol=0.01)


def test_refusals():
    class Exhaustible:
        batches = iter([PROBLEM.data])

        def __iter__(self):
            return self.batches

    def solve(source, **settings):
        return minimize(PROBLEM.loss, np.zeros(3), source, **settings)

    for message, call in {
        "same rows each time": lambda: solve(Exhaustible()),
        "empty": lambda: solve(iter([])),
        "second pass": lambda: solve(iter([PROBLEM.data]), covariance="sandwich"),
        "resumes a stream": lambda: solve(PROBLEM.data, state=1),
        "under jit": jax.jit(lambda: solve([PROBLEM.data])),
        "never negative": lambda: glm.fit([(X, Y), (X, -Y)], family="poisson"),
        "Rows differ": lambda: glm.fit([(X, Y), (X[:, :1], Y)]),
        "Each batch must be": lambda: glm.fit(iter([X])),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_frames_are_matched_by_name():
    x, y = synthetic("gaussian", 200).data
    frame = pd.DataFrame(x, columns=list("abc"))
    batches = [(frame[:90], y[:90]), (frame[90:][list("bca")], y[90:])]
    assert_allclose(glm.fit(batches, fit_intercept=False).coef, np.linalg.lstsq(x, y)[0])
    with pytest.raises((ValueError, TypeError), match=r"[Cc]olumns"):
        glm.fit([batches[0], (frame.rename(columns={"a": "z"}), y)])


def test_a_batch_of_none_is_not_the_end():
    batch = synthetic("gaussian", 50).data
    with pytest.raises(SourceError, match="None"):
        glm.fit(iter([batch, None, batch]), fit_intercept=False)


def test_a_source_runs_in_its_own_precision(float32):
    dtypes = []

    def source():
        dtypes.append(jnp.ones(1).dtype)
        yield synthetic("gaussian", 50).data

    glm.fit(source(), fit_intercept=False)
    assert dtypes == [np.float32]


def test_a_loader_that_drops_shuffled_rows_is_told_so():
    problem, rng = synthetic("poisson", 1001), np.random.default_rng(0)

    class Loader:
        passes = 0

        def __iter__(self):
            self.passes += 1
            for rows in rng.permutation(1001)[:1000].reshape(4, -1):
                yield problem.x[rows], problem.y[rows]

    with pytest.raises(ValueError, match="drop_last"):
        minimize(problem.loss, np.zeros(3), loader := Loader())
    assert loader.passes <= 3


@pytest.mark.parametrize(("family", "size"), [("gaussian", 3), ("poisson", 100)])
def test_a_short_hessian_free_pass_ends_near_the_exact_fit(family, size):
    problem = synthetic(family, 2500, size, seed=3)
    batches = zip(*split(problem.data, 100), strict=True)
    solution = minimize(problem.loss, np.zeros(size), batches, hessian_free=True)
    assert problem.excess(solution.params) < 5 < problem.excess(np.zeros(size)) / 3
