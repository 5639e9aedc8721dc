"""Save a run with Orbax and go on from it in a later process. Needs orbax-checkpoint.

Usage: python examples/checkpoint.py FOLDER    (twice: the first call saves, the second resumes)
"""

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


def train(name, first, last, params, state):
    x = jax.random.normal(jax.random.key(0), (20, 32, 2), jnp.float32)
    y = jax.random.bernoulli(jax.random.key(1), jax.nn.sigmoid(x.sum(-1)))
    batches = x[first:last], y[first:last]
    loss = jaxfsn.glm.binomial.loss
    path = jaxfsn.run(OPTIMIZERS[name], loss, params, batches, state=state, keep="last")
    return {"params": path.params, "state": path.state}


def main(folder):
    for name, optimizer in OPTIMIZERS.items():
        place, params = pathlib.Path(folder).resolve() / name, jnp.zeros(2, jnp.float32)
        fresh = {"params": params, "state": optimizer.init(params)}
        with ocp.StandardCheckpointer() as checkpointer:
            if place.exists():
                final = train(name, 10, 20, **checkpointer.restore(place, fresh))
                print(name, "resumed and ended at", final["params"].tolist())
            else:
                checkpointer.save(place, train(name, 0, 10, **fresh))
                uninterrupted = train(name, 0, 20, **fresh)
                print(name, "saved half way; will end at", uninterrupted["params"].tolist())


if __name__ == "__main__":
    main(sys.argv[1])
