"""Benchmarks. `python -m benchmarks` runs them and rewrites the tables in docs/benchmarks/."""

import pathlib

DOCS = pathlib.Path(__file__).parent.parent / "docs"
IMAGES = DOCS / "images"
