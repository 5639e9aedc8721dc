"""Linear algebra on JAX or NumPy arrays, with one file for each kind of operator."""
