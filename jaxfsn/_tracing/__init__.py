"""All that reads jaxprs. Each fast path here has plain JAX to fall back on; see `fallback`."""
