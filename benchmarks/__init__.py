"""Benchmarks. `python -m benchmarks` runs them and rewrites the tables of docs/benchmarks.md."""

import pathlib

DOCS = pathlib.Path(__file__).parent.parent / "docs"
IMAGES = DOCS / "images"
