"""Save a run with Orbax and go on from it in a later process. Needs orbax-checkpoint.

Usage: python examples/checkpoint.py FOLDER    (twice: the first call saves, the second resumes)
"""

import functools
import pathlib
import sys

import jax
import jax.numpy as jnp
import orbax.checkpoint as ocp

import jaxfsn

OPTIMIZERS = {
    "stochastic": jaxfsn.stochastic_newton(),
    "filtered": jaxfsn.filtered_newton(),
    "tracking": jaxfsn.tracking_newton(),
}


@functools.partial(jax.jit, static_argnums=0)
def train(name, epoch, params, state):
    x_key, y_key = jax.random.split(jax.random.key(epoch))
    x = jax.random.normal(x_key, (10, 32, 2), jnp.float32)
    y = jax.random.bernoulli(y_key, jax.nn.sigmoid(x.sum(-1)))
    loss = jaxfsn.glm.binomial.loss
    path = jaxfsn.run(OPTIMIZERS[name], loss, params, (x, y), state=state, keep="last")
    return {"params": path.params, "state": path.state}


def main(folder):
    for name, optimizer in OPTIMIZERS.items():
        place, params = pathlib.Path(folder).resolve() / name, jnp.zeros(2, jnp.float32)
        fresh = {"params": params, "state": optimizer.init(params)}
        with ocp.StandardCheckpointer() as checkpointer:
            if place.exists():
                final = train(name, 1, **checkpointer.restore(place, fresh))
                print(name, "resumed and ended at", final["params"].tolist())
            else:
                half_way = train(name, 0, **fresh)
                checkpointer.save(place, half_way)
                uninterrupted = train(name, 1, **half_way)
                print(name, "saved half way; will end at", uninterrupted["params"].tolist())


if __name__ == "__main__":
    main(sys.argv[1])
