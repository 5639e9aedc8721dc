"""How a CPU runs many small trials under `jax.vmap`."""
