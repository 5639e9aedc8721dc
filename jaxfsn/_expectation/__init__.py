"""Minimizing an expectation to a tolerance. Start reading at `stages.py`."""
