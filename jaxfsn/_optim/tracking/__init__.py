"""The filter whose latent state is the minimizer itself. Start reading at `adaptive.py`."""
