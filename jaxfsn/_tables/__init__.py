"""Data frames and their columns, from pandas, polars and Arrow."""
