"""The paper's sweep as fast as JAX can run it: for d = 2 alone, with no autodiff and no guards.

The trials are on the last axis, each entry of a matrix is an array of its own, and the line search
is unrolled. A symmetric matrix is (a, b, c) for [[a, b], [b, c]].
"""

import functools

import jax
import jax.numpy as jnp


def _inverse(a, b, c):
    scale = 1 / (a * c - b * b)
    return c * scale, -b * scale, a * scale


def _times(m, v):
    return m[0] * v[0] + m[1] * v[1], m[1] * v[0] + m[2] * v[1]


def _shifted(m, amount):
    return m[0] + amount, m[1], m[2] + amount


def _where(condition, first, second):
    return tuple(jnp.where(condition, a, b) for a, b in zip(first, second, strict=True))


@functools.partial(jax.jit, static_argnames="filtered")
def sweep(x, y, start, indices, filtered=True, alpha=0.9, beta=0.2):
    s_inv, columns = (1 - alpha**2) / beta, (x[:, 0], x[:, 1], y)

    def advance(carry, inputs):
        (theta, mu, sigma), (t, rows) = carry, inputs
        # A loop of nothing but arithmetic becomes one kernel, which XLA vectorizes less well.
        t = jax.lax.sort(jnp.stack([t, t + 1]))[0]
        batch = [
            tuple(column.at[row].get(mode="promise_in_bounds") for column in columns)
            for row in rows
        ]

        def mean(fn, p=theta):
            return sum(fn(u, v, u * p[0] + v * p[1] - w) for u, v, w in batch) / len(batch)

        f = mean(lambda u, v, r: u * r), mean(lambda u, v, r: v * r)
        q = mean(lambda u, v, r: u * u), mean(lambda u, v, r: u * v), mean(lambda u, v, r: v * v)
        q_inv = _inverse(*q)
        a, b, c = _shifted(q_inv, -s_inv)
        q_inv = _shifted(q_inv, jnp.where((a > 0) & (a * c > b * b), 0, s_inv))
        r_inv = _inverse(*_shifted([alpha**2 * entry for entry in sigma], beta))
        sigma = _inverse(*_shifted([a + b for a, b in zip(q_inv, r_inv, strict=True)], -s_inv))
        pulls = zip(_times(q_inv, f), _times(r_inv, mu), strict=True)
        newton = _times(_inverse(*q), f)
        way = _where(t == 0, newton, [a + alpha * b for a, b in pulls]) if filtered else newton
        mu, sigma = _where(t == 0, f, _times(sigma, way)), _where(t == 0, q, sigma)

        def loss(length):
            return mean(
                lambda u, v, r: r * r / 2, [p - length * w for p, w in zip(theta, way, strict=True)]
            )

        length, slope = 1 / 16, -way[0] * f[0] - way[1] * f[1]
        for trial in 1 / 8, 1 / 4, 1 / 2, 1:
            length = jnp.where(loss(trial) - loss(0) <= 0.95 * trial * slope, trial, length)
        theta = theta[0] - length * way[0], theta[1] - length * way[1]
        return (theta, mu, sigma), theta

    one = jnp.ones(len(indices))
    first = (start[0] * one, start[1] * one), (0 * one, 0 * one), (one, 0 * one, one)
    steps = jnp.arange(indices.shape[1]), indices.transpose(1, 2, 0)
    return jnp.stack(jax.lax.scan(advance, first, steps)[1], -1).swapaxes(0, 1)
