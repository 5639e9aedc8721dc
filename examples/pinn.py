"""Solve u″ = f on [0, 1] with a physics-informed network, beside Adam. Needs flax.

Usage: python examples/pinn.py [seconds for each]
"""

import sys
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx

import jaxfsn

POINTS, GRID = np.linspace(0, 1, 100), np.linspace(0, 1, 201)


def exact(x):
    return jnp.sin(jnp.pi * x) + jnp.sin(5 * jnp.pi * x) / 4


def second_derivative(u):
    return jax.jacfwd(jax.jacfwd(u))


class Network(nnx.Module):
    def __init__(self, rngs):
        sizes = (1, 24), (24, 24), (24, 1)
        layers = (nnx.Linear(*size, param_dtype=float, rngs=rngs) for size in sizes)
        self.first, self.second, self.last = layers

    def __call__(self, x):
        hidden = jnp.tanh(self.second(jnp.tanh(self.first(2 * x[None] - 1))))
        return 4 * x * (1 - x) * self.last(hidden)[0]  # zero at both ends


def by_minimize(loss_fn, params, seconds, steps):
    """(seconds, params) after each step."""
    began, history = time.perf_counter(), []

    def record(params, value):
        history.append((time.perf_counter() - began, params))
        return history[-1][0] > seconds

    jaxfsn.minimize(loss_fn, params, POINTS, max_steps=steps, callback=record)
    return history


def by_adam(loss_fn, params, seconds, steps):
    """The same after every 200 steps, at a rate that falls with the time that is left."""
    began, history, optimizer = time.perf_counter(), [], optax.scale_by_adam()

    @jax.jit
    def advance(carry, rate):
        def step(carry, _):
            updates, state = optimizer.update(jax.grad(loss_fn)(carry[0], POINTS), carry[1])
            return (optax.tree.add_scale(carry[0], -rate, updates), state), None

        return jax.lax.scan(step, carry, length=200)[0]

    carry = params, optimizer.init(params)
    while (left := 1 - (time.perf_counter() - began) / seconds) > 0 and len(history) < steps / 10:
        carry = jax.block_until_ready(advance(carry, 0.01 * left**2))
        history.append((time.perf_counter() - began, carry[0]))
    return history


def main(seconds=8, steps=10**6):
    graph, start = nnx.split(Network(nnx.Rngs(0)))

    def residual(params, x):
        return second_derivative(nnx.merge(graph, params))(x) - second_derivative(exact)(x)

    @jax.jit
    def error(params):
        gap = jax.vmap(nnx.merge(graph, params))(GRID) - exact(GRID)
        return jnp.linalg.norm(gap) / jnp.linalg.norm(exact(GRID))

    curves, loss_fn = {}, jaxfsn.squares(residual)
    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for name, method in {"minimize on squares": by_minimize, "Adam": by_adam}.items():
        curves[name] = [
            (t, float(error(params))) for t, params in method(loss_fn, start, seconds, steps)
        ]
        ax.semilogy(*zip(*curves[name], strict=True), label=name)
        print(f"{name}: error {curves[name][-1][1]:.1e} after {curves[name][-1][0]:.1f} s")
    ax.set(xlabel="seconds, with compiling", ylabel="relative error", xlim=(0, None))
    ax.legend()
    return figure, curves


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*map(float, sys.argv[1:]))[0].savefig("pinn.png", dpi=100)
