"""Batches for `run`, and sources of rows for the exact fits."""
