"""The filter whose latent state is the minimizer, in a dense and a large form."""
