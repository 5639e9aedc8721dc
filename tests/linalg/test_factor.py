import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from jaxfsn._core.backend import when
from jaxfsn._linalg import factor as linalg
from tests.support import python, random_covariance


@pytest.mark.parametrize("size", [1, 2, 3, 4, 9, 23, 65])
def test_every_path_of_the_factorization_equals_numpy(size):
    rng = np.random.default_rng(size)
    stack = np.array([[random_covariance(rng, size) for _ in range(3)] for _ in range(2)])
    expected = np.linalg.inv(np.linalg.cholesky(stack))
    assert_allclose(linalg.whiten(jnp.array(stack[0, 0]))[0], expected[0, 0], atol=1e-10)
    assert_allclose(linalg.factor(stack[0, 0]).whitener, expected[0, 0], atol=1e-10)
    stack[1, 2, -1, -1] = -1
    whiteners, positive = jax.jit(jax.vmap(jax.vmap(linalg.whiten)))(stack)
    assert positive.tolist() == [[True] * 3, [True, True, False]]
    assert_allclose(whiteners[positive], expected[positive], atol=1e-10)


@pytest.mark.parametrize("size", [2, 5])
def test_derivatives_of_the_factor(size):
    matrix = jnp.array(random_covariance(np.random.default_rng(0), size))
    check_grads(jax.jit(lambda a: linalg.factor(a + a.T).whitener), (matrix,), order=1, eps=1e-6)


@pytest.mark.parametrize(
    ("matrix", "repaired", "indefinite"),
    [
        ([[1e-12, 0], [0, 1e12]], False, False),
        ([[1, 1], [1, 1]], True, False),
        ([[0, 0], [0, 0]], True, False),
        ([[0, 1], [1, 0]], True, True),
        ([[-5, 0], [0, 1]], True, True),
    ],
)
@pytest.mark.parametrize("xp", [np, jnp])
def test_only_a_deficient_matrix_is_shifted(matrix, repaired, indefinite, xp):
    factor = linalg.factor(xp.array(matrix, float))
    assert (factor.repaired, factor.indefinite) == (repaired, indefinite)
    shifted = matrix + np.diag(factor.shift)
    assert_allclose(factor.whitener @ shifted @ factor.whitener.T, np.eye(2), atol=0.05)


def test_the_shortcuts_of_the_fallback_test_agree_with_eigenvalues():
    rng = np.random.default_rng(0)
    reaches = jax.jit(linalg.reaches)
    for _ in range(300):
        matrix = random_covariance(rng, 6)
        top, ratio = np.linalg.eigvalsh(matrix)[-1], np.exp(rng.normal() / 2)
        assert reaches(matrix, jnp.array(ratio * top)) == (ratio < 1)


def test_work_that_no_trial_needs_is_not_done():
    calls = []

    def work(value):
        jax.debug.callback(lambda: calls.append(1))
        return value + 1

    apply = jax.jit(jax.vmap(lambda needed: when(needed, work, jnp.zeros(()))))
    assert apply(np.array([False, False])).tolist() == [0, 0] and not calls
    assert apply(np.array([False, True])).tolist() == [0, 1]
    jax.effects_barrier()
    assert calls


SWEEPS = """
import jax, numpy as np, jaxfsn
jax.config.update("jax_enable_x64", True)
d = {size}
x = np.random.default_rng(0).normal(size=(500, d))
loss = jaxfsn.glm.gaussian.loss

@jax.jit
@jax.vmap
def paired(key):  # two methods side by side make independent factorizations
    batches = jaxfsn.draw_batches(key, (x, x.sum(1)), 3 * d, 4)
    optimizers = jaxfsn.filtered_newton(), jaxfsn.stochastic_newton()
    return [jaxfsn.run(o, loss, np.zeros(d), batches).params for o in optimizers]

for seed in range(6):
    print(np.isfinite(paired(jax.random.split(jax.random.key(seed), 1000))).all())
"""


@pytest.mark.parametrize("size", [8, 24])
def test_repeated_sweeps_do_not_deadlock(size, monkeypatch):
    for setting in "XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS":  # compile as for users
        monkeypatch.delenv(setting)
    assert python("-c", SWEEPS.format(size=size)).split() == ["True"] * 6
