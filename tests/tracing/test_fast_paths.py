"""Each fast path is taken, agrees with plain JAX, and can be done without."""

import ast
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxfsn
from jaxfsn._sweeps.tiny import tiny_sweepable
from jaxfsn._tracing import fallback
from jaxfsn._tracing.hessian import dense_hessian
from jaxfsn._tracing.program import Program
from tests.support import ROOT, python, split, synthetic


def _with_rule(x, c):
    wrapped = jax.custom_jvp(jnp.tanh)
    wrapped.defjvps(lambda t, y, x: c * t * (1 - y**2))  # not the true slope
    return wrapped(x)


def _with_reverse_rule(x, c):
    wrapped = jax.custom_vjp(jnp.sin)
    wrapped.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (c * g * jnp.cos(x),))
    return wrapped(x)


# Each takes a vector of three numbers to another, and has a constant in it.
LAYERS = [
    lambda x, c: jnp.tanh(c * x),
    lambda x, c: (1 + x**2) ** c,
    lambda x, c: np.eye(3) @ x + c,
    lambda x, c: np.eye(3, k=1) @ x * c + x,
    lambda x, c: jnp.outer(x, x + c) @ np.arange(3.0) / 9,
    lambda x, c: jnp.concatenate([x[1:], c * x[:1]]),
    lambda x, c: jnp.pad(x, 1, constant_values=c)[::2] + x[::-1],
    lambda x, c: x.at[1].multiply(c)[np.array([2, 0, 1])],
    lambda x, c: jnp.where(x > c, x, jnp.expm1(-abs(x))),
    lambda x, c: jax.nn.softmax(c * x) + jax.nn.softplus(x) + jax.nn.relu(x - c),
    lambda x, c: jnp.sort(x) * jnp.cumsum(x) / (c + x.max() ** 2),
    lambda x, c: x * lax.stop_gradient(jnp.cos(x + c)),
    lambda x, c: x + (c * x).astype(int) + jnp.sign(x),
    lambda x, c: jnp.linalg.solve(jnp.outer(x, x) + (1 + c) * jnp.eye(3), x),
    lambda x, c: lax.scan(lambda total, term: (c * total + term, total * term), 1.0, x)[1],
    lambda x, c: lax.cond(x.sum() > c, jnp.sin, lambda x: c * x**3, x),
    lambda x, c: jax.checkpoint(lambda x: jnp.log1p(c * x**2))(x) + x,
    lambda x, c: x + c * jax.random.normal(jax.random.key(1), (3,)),
    lambda x, c: jnp.fft.fft(x * (1 + 1j * c)).real / 3,
    _with_rule,
    _with_reverse_rule,
]


def random_loss(seed, scale=1.0):
    """Three layers in a row. Seeds 0 to 6 use each layer once between them, and so on."""
    order = np.random.default_rng(seed // 7).permutation(len(LAYERS)).reshape(7, 3)[seed % 7]
    constants = (scale * np.random.default_rng(seed).uniform(0.2, 0.9, 3)).tolist()

    def loss(x):
        for layer, constant in zip(order, constants, strict=True):
            x = LAYERS[layer](x, constant)
        return jnp.sum(x**2)

    return loss


@pytest.mark.parametrize("seed", range(21))
def test_fast_paths_agree_with_plain_jax_on_random_losses(seed):
    points = jnp.asarray(np.random.default_rng(seed).normal(size=(64, 3)))
    compiled_program = jax.jit(lambda program, x: (program(x), jax.grad(program)(x)))
    for scale in (1.0, 0.7):  # the second time, compiled code may be reused
        loss = random_loss(seed, scale)
        plain = jax.jit(jax.vmap(jax.value_and_grad(loss)))(points)
        value, gradient = compiled_program(Program.of(loss, points[0]), points[0])
        assert_allclose([value, *gradient], [plain[0][0], *plain[1][0]], rtol=1e-9, atol=1e-12)

    swept = jax.jit(jax.vmap(functools.partial(tiny_sweepable, jax.value_and_grad(loss), 3)))(
        points
    )
    assert_allclose(np.column_stack(swept), np.column_stack(plain), rtol=1e-9, atol=1e-12)
    hessian = jax.jit(dense_hessian)(Program.of(loss, points[0]), points[0])
    assert_allclose(hessian, jax.jit(jax.jacrev(jax.grad(loss)))(points[0]), rtol=1e-6, atol=1e-8)


def test_a_loss_that_differs_in_a_float_compiles_nothing(compilations):
    def fit(target):
        return np.asarray(jaxfsn.minimize(lambda p: jnp.sum((p - target) ** 2), np.zeros(2)).params)

    fit(1.5)
    compilations.clear()
    assert_allclose(fit(2.5), 2.5)
    assert not compilations


def _sweep_jaxpr(size, trials):
    def square(matrix):
        return tiny_sweepable(lambda m: m @ m, size, matrix)

    return str(jax.make_jaxpr(jax.vmap(square))(np.ones((trials, size, size))))


def test_many_tiny_trials_run_entry_by_entry():
    assert "dot_general" in _sweep_jaxpr(2, 63)
    assert "dot_general" not in _sweep_jaxpr(2, 64)


def test_the_main_entries_run_with_the_fast_paths_off(monkeypatch):
    monkeypatch.setattr(fallback, "can_read_jaxprs", lambda: False)
    problem, start = synthetic("poisson", 600), np.zeros(3)
    assert_allclose(
        jaxfsn.minimize(problem.loss, start, problem.data).params, problem.optimum, 1e-4
    )
    path = jaxfsn.run(jaxfsn.adaptive_newton(), problem.loss, start, split(problem.data, 60))
    assert_allclose(path.params[-1], problem.optimum, atol=0.05)

    def noisy(p, key):
        return jnp.sum((p - 1 - jax.random.normal(key, (3,))) ** 2)

    solution = jaxfsn.minimize_expectation(noisy, start, jax.random.key(0), 1e-2)
    assert solution.converged and jnp.sum((solution.params - 1) ** 2) < 2e-2
    assert "dot_general" in _sweep_jaxpr(2, 64)


def test_a_jax_that_has_moved_what_the_fast_paths_import():
    script = """if True:
        import sys, jax, optax
        sys.modules["jax.extend.core"] = None
        import jaxfsn
        from jaxfsn._tracing.fallback import can_read_jaxprs
        print(can_read_jaxprs(), f"{jaxfsn.minimize(lambda p: (p - 2) ** 2, 0.0).params:.2f}")
    """
    assert python("-c", script) == "False 2.00\n"


def test_one_module_imports_jax_extend():
    def imports_it(path):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        imports = (node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom))
        return any("extend" in ast.unparse(node) for node in imports)

    assert [path.name for path in (ROOT / "jaxfsn").rglob("*.py") if imports_it(path)] == [
        "blocks.py"
    ]
