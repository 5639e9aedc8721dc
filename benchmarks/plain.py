"""The paper's two methods, transcribed directly for least squares.

`xp` is `numpy` or `jax.numpy`, and leading axes are trials. These are the tests' reference and
the benchmarks' baseline, so nothing here uses jaxfsn.
"""

import jax
import jax.numpy as jnp
import numpy as np


def times(matrix, vector):
    return (matrix @ vector[..., None])[..., 0]


def step(xp, first, theta, mean, cov, x, y, filtered, alpha=0.9, beta=0.2):
    def loss(theta):
        return ((times(x, theta) - y) ** 2).mean(-1) / 2

    xt = xp.swapaxes(x, -1, -2)
    f, q = times(xt, times(x, theta) - y) / y.shape[-1], xt @ x / y.shape[-1]
    if filtered:
        eye = xp.eye(theta.shape[-1])
        s_inv = (1 - alpha**2) / beta * eye
        q_inv = xp.linalg.inv(q)
        fails = xp.linalg.eigvalsh(q_inv - s_inv)[..., :1, None] <= 0
        q_inv = xp.where(fails, q_inv + s_inv, q_inv)
        # Adding a zero that depends on the last factorization makes the calls run one after
        # another. Side by side, batched LAPACK calls can deadlock XLA's CPU thread pool.
        r_inv = xp.linalg.inv(alpha**2 * cov + beta * eye + 0 * q_inv)
        cov = xp.where(first, q, xp.linalg.inv(q_inv + r_inv - s_inv))
        mean = xp.where(first, f, times(cov, times(q_inv, f) + alpha * times(r_inv, mean)))
    else:
        mean, cov = f, q
    v = -xp.linalg.solve(cov, mean[..., None])[..., 0]

    length, value, slope = xp.full(f.shape[:-1], 1 / 16), loss(theta), (v * f).sum(-1)
    for trial in (1 / 8, 1 / 4, 1 / 2, 1.0):
        length = xp.where(loss(theta + trial * v) - value <= 0.95 * trial * slope, trial, length)
    return theta + length[..., None] * v, mean, cov


def numpy_sweep(x, y, start, indices, filtered=True, **settings):
    """Iterates of shape (trials, steps, d), all trials at once."""
    theta = np.broadcast_to(start, (len(indices), len(start)))
    state, path = (theta, 0 * theta, np.eye(len(start))), []
    for t, rows in enumerate(np.swapaxes(indices, 0, 1)):
        state = step(np, t == 0, *state, x[rows], y[rows], filtered, **settings)
        path.append(state[0])
    return np.stack(path, 1)


def jax_sweep(x, y, start, indices):
    """The same with `jnp.linalg`, as a scan under vmap."""

    def advance(state, inputs):
        t, rows = inputs
        state = step(jnp, t == 0, *state, x[rows], y[rows], True)
        return state, state[0]

    def trial(rows):
        state = start, 0 * start, jnp.eye(len(start))
        return jax.lax.scan(advance, state, (jnp.arange(len(rows)), rows))[1]

    return jax.vmap(trial)(indices)
