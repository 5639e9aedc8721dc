"""The optax optimizers, their shared parts, and `run`."""
