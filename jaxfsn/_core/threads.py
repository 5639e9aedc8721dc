"""Threads that share a pass over the rows."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def pool() -> ThreadPoolExecutor:
    return _pool(os.getpid())


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, as a fork does not inherit threads."""
    return ThreadPoolExecutor(cores(), "jaxfsn")
