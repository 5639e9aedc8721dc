"""Tune a ridge penalty by gradient descent on a validation loss, through `minimize`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfsn

rng = np.random.default_rng(0)
x = rng.normal(size=(1100, 40))
y = 1.0 * (x @ rng.normal(size=40) * 0.3 + rng.logistic(size=1100) > 0)
train, validation = (x[:100], y[:100]), (x[100:], y[100:])
loss = jaxfsn.glm.binomial.loss


@jax.jit
@jax.value_and_grad
def validation_loss(log_penalty):
    def penalized(params, batch):
        return loss(params, batch) + jnp.exp(log_penalty) * params @ params / 2

    return loss(jaxfsn.minimize(penalized, jnp.zeros(40), train).params, validation)


log_penalty, losses = -6.0, []
for _ in range(12):
    value, slope = validation_loss(log_penalty)
    print(f"penalty {np.exp(log_penalty):.4f}: validation loss {value:.4f}")
    log_penalty -= 6 * float(slope)
    losses.append(value)
