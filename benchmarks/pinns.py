"""Physics-informed networks on the unit square, beside Gauss-Newton as a user would write it."""

import dataclasses
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxfsn
from benchmarks.harness import table


def layers(width, seed=0):
    rng, sizes = np.random.default_rng(seed), [(2, width), (width, width), (width, 1)]
    return [(rng.normal(size=s) / np.sqrt(s[0]), rng.normal(size=s[1]) / 10) for s in sizes]


def field(params, point):
    *hidden, (weights, bias) = params
    signal = 2 * point - 1
    for w, b in hidden:
        signal = jnp.tanh(signal @ w + b)
    return jnp.sum(signal @ weights + bias)


def partial(u, axis):
    return lambda point: jax.jvp(u, (point,), (np.eye(2)[axis],))[1]


def _laplacian(u, point):
    return sum(partial(partial(u, axis), axis)(point) for axis in (0, 1))


@dataclasses.dataclass
class Equation:
    """Its forcing is whatever makes `solution` solve it. A second coordinate may be time."""

    operator: Callable
    solution: Callable
    is_timed: bool

    def inside(self, params, point):
        forcing = self.operator(self.solution, point)
        return self.operator(lambda at: field(params, at), point) - forcing

    def edge(self, params, point):
        return field(params, point) - self.solution(point)

    def points(self, seed):
        """400 inside, and 120 on the edges, of which the last time is none."""
        rng, sides = np.random.default_rng(seed), np.arange(120) % (3 if self.is_timed else 4)
        edge = rng.random((120, 2))
        edge[np.arange(120), sides // 2] = sides % 2
        return rng.random((400, 2)), edge

    def error(self, params):
        grid = np.mgrid[0:1:61j, 0:1:61j].reshape(2, -1).T
        gap, exact = jax.vmap(lambda at: (self.edge(params, at), self.solution(at)))(grid)
        return float(jnp.linalg.norm(gap) / jnp.linalg.norm(exact))


def _viscous_wave(point):
    fading, angle = 5 * jnp.exp(-0.1 * np.pi**2 * point[1]), np.pi * point[0]
    return 0.2 * np.pi * fading * jnp.sin(angle) / (6 + fading * jnp.cos(angle))


EQUATIONS = {
    "Poisson": Equation(_laplacian, lambda x: jnp.sin(np.pi * x).prod(), False),
    "Burgers": Equation(
        lambda u, x: (
            partial(u, 1)(x) + u(x) * partial(u, 0)(x) - 0.1 * partial(partial(u, 0), 0)(x)
        ),
        _viscous_wave,
        True,
    ),
    "Helmholtz": Equation(
        lambda u, x: _laplacian(u, x) + 9 * u(x), lambda x: jnp.cos(5 * x[0] - 3 * x[1] ** 2), False
    ),
    "Allen-Cahn": Equation(
        lambda u, x: partial(u, 1)(x) - 0.02 * partial(partial(u, 0), 0)(x) + u(x) ** 3 - u(x),
        lambda x: jnp.tanh(5 * (x[0] - 0.3 - 0.4 * x[1])),
        True,
    ),
}


def by_hand(equation, params, seconds, fresh):
    """Damped Gauss-Newton in one jitted step, which keeps the best of five lengths."""
    deadline, (flat, unravel) = time.perf_counter() + seconds, ravel_pytree(params)

    def stacked(transform, flat, points):
        parts = zip((equation.inside, equation.edge), points, strict=True)
        return jnp.concatenate(
            [
                jax.vmap(transform(lambda p, x, fn=fn: fn(unravel(p), x)), (None, 0))(flat, where)
                / np.sqrt(len(where))
                for fn, where in parts
            ]
        )

    @jax.jit
    def step(flat, damping, points):
        def squares(at):
            return jnp.sum(stacked(lambda fn: fn, at, points) ** 2)

        jacobian = stacked(jax.grad, flat, points)
        factor = jax.scipy.linalg.cho_factor(jacobian.T @ jacobian + damping * jnp.eye(len(flat)))
        move = jax.scipy.linalg.cho_solve(factor, stacked(lambda fn: fn, flat, points) @ jacobian)
        trials = flat - np.array([[0], [1 / 16], [1 / 4], [1 / 2], [1]]) * jnp.nan_to_num(move)
        best = jnp.nanargmin(jax.lax.map(squares, trials))
        return trials[best], jnp.maximum(damping * jnp.array([3, 3, 3, 1, 1 / 3])[best], 1e-14)

    damping, seed = np.float64(1), 0
    while time.perf_counter() < deadline:
        flat, damping = jax.block_until_ready(step(flat, damping, equation.points(seed)))
        seed += fresh
    return unravel(flat)


def by_minimize(equation, params, seconds):
    deadline, loss = time.perf_counter() + seconds, jaxfsn.squares((equation.inside, equation.edge))
    return jaxfsn.minimize(
        loss, params, equation.points(0), callback=lambda *_: time.perf_counter() > deadline
    ).params


def by_filter(equation, params, seconds):
    deadline, loss = time.perf_counter() + seconds, jaxfsn.squares((equation.inside, equation.edge))
    optimizer = jaxfsn.adaptive_newton(hessian_free=False)

    @jax.jit
    def step(params, state, points):
        value, grads = jax.value_and_grad(loss)(params, points)
        updates, state = optimizer.update(
            grads, state, params, value_fn=lambda p: loss(p, points), value=value, grad=grads
        )
        return jax.tree.map(jnp.add, params, updates), state

    state, seed = optimizer.init(params), 0
    while time.perf_counter() < deadline:
        params, state = jax.block_until_ready(step(params, state, equation.points(seed)))
        seed += 1
    return params


def _row(name, width, seconds, ours, fresh):
    equation, start = EQUATIONS[name], layers(width)
    own = equation.error(ours(equation, start, seconds))
    other = equation.error(by_hand(equation, start, seconds, fresh))
    size = sum(leaf.size for leaf in jax.tree.leaves(start))
    return [name, f"{size:,}", f"{seconds} s", f"{own:.1e}", f"{other:.1e}", f"{own / other:.2g}"]


_HEADER = "equation", "parameters", "time", "ours", "by hand", "ratio"


def pinns_fixed():
    return table(_HEADER, [_row(name, 16, 15, by_minimize, fresh=False) for name in EQUATIONS])


def pinns_fresh():
    return table(_HEADER, [_row(name, 16, 15, by_filter, fresh=True) for name in EQUATIONS])
