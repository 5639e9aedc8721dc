"""Train a Flax NNX model with the tracking filter. Needs flax."""

import jax
import jax.numpy as jnp
from flax import nnx

import jaxfsn

x = jax.random.normal(jax.random.key(0), (20, 64, 3)) * jnp.array([1.0, 100.0, 0.01])
y = x @ jnp.array([[1.0], [0.02], [300.0]]) + 4.0

model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
optimizer = nnx.Optimizer(model, jaxfsn.tracking_newton(), wrt=nnx.Param)


@nnx.jit
def train_step(model, optimizer, x, y):
    graph, params, rest = nnx.split(model, nnx.Param, ...)

    def value_fn(params):
        return jnp.mean((nnx.merge(graph, params, rest)(x) - y) ** 2)

    optimizer.update(model, jax.grad(value_fn)(params), value_fn=value_fn)


for batch in zip(x, y, strict=True):
    train_step(model, optimizer, *batch)
print("kernel", model.kernel[...].ravel(), "bias", model.bias[...])
