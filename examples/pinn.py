"""Solve u″ = f on [0, 1] with a physics-informed network, beside Adam. Needs flax.

Usage: python examples/pinn.py [steps]
"""

import sys
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from flax import nnx

import jaxfsn

REPORTS = 20
GRID = jnp.linspace(0, 1, 201)


def exact(x):
    return jnp.sin(jnp.pi * x) + jnp.sin(5 * jnp.pi * x) / 4


def second_derivative(u):
    return jax.vmap(jax.jacfwd(jax.jacfwd(u)))


class Network(nnx.Module):
    def __init__(self, rngs):
        self.first = nnx.Linear(1, 32, rngs=rngs)
        self.second = nnx.Linear(32, 32, rngs=rngs)
        self.last = nnx.Linear(32, 1, rngs=rngs)

    def __call__(self, x):
        hidden = jnp.tanh(self.second(jnp.tanh(self.first(2 * x[None] - 1))))
        return 4 * x * (1 - x) * self.last(hidden)[0]  # zero at both ends


def residual(model, x):
    return jnp.mean((second_derivative(model)(x) - second_derivative(exact)(x)) ** 2)


@nnx.jit
def train(model, optimizer, batches):
    @nnx.scan(in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)
    def step(carry, x):
        model, optimizer = carry
        optimizer.update(model, nnx.grad(residual)(model, x))
        return carry

    step((model, optimizer), batches)
    return jnp.linalg.norm(jax.vmap(model)(GRID) - exact(GRID)) / jnp.linalg.norm(exact(GRID))


def history(transformation, steps):
    """Seconds so far and the relative error, at each report. Compiling is not counted."""
    model = Network(nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, transformation, wrt=nnx.Param)
    parts = jax.random.uniform(jax.random.key(0), (REPORTS, steps // REPORTS, 128))
    train(*nnx.clone((model, optimizer)), parts[0]).block_until_ready()
    start = time.perf_counter()
    errors = (float(train(model, optimizer, part)) for part in parts)
    return [(time.perf_counter() - start, error) for error in errors]


def main(steps=4000):
    longer = 3 * steps // 2  # Adam's steps are cheaper
    adam = optax.adam(optax.warmup_cosine_decay_schedule(0, 0.01, longer // 20, longer))
    curves = {
        "kronecker_newton": history(jaxfsn.kronecker_newton(steps), steps),
        "Adam": history(adam, longer),
    }
    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for name, curve in curves.items():
        ax.semilogy(*zip(*curve, strict=True), label=name)
        print(f"{name}: error {curve[-1][1]:.1e} after {curve[-1][0]:.1f} s")
    ax.set(xlabel="seconds", ylabel="relative error")
    ax.legend()
    return figure, curves


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))[0].savefig("pinn.png", dpi=100)
