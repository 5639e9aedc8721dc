"""Threads that share a pass over the rows."""

import contextlib
import functools
import operator
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
from threadpoolctl import ThreadpoolController

from jaxfsn._core.types import PyTree

_libraries = functools.cache(ThreadpoolController)
_limiting = threading.Lock()
_limit_before: list[int] = []  # while `serial_blas` hides it


def cores() -> int:
    """As many as BLAS may use, so that one limit of threadpoolctl or joblib holds for both."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = (blas.num_threads for blas in _libraries().lib_controllers if blas.user_api == "blas")
    return min([own, *(_limit_before[:] or limits)])


def spread(fn: Callable[..., PyTree], *inputs: Iterable[PyTree]) -> Iterator[PyTree]:
    """`map` on the pool's threads, or on the caller's once Python has shut those down."""
    if (count := cores()) == 1:
        return iter(list(map(fn, *inputs)))
    try:
        return _pool(os.getpid(), count).map(fn, *inputs)
    except RuntimeError:  # the main thread has ended
        return map(fn, *inputs)


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One for each process, as a fork does not inherit threads."""
    return ThreadPoolExecutor(threads, "jaxfsn")


def add_up(parts: Iterable[PyTree]) -> PyTree:
    return functools.reduce(functools.partial(jax.tree.map, operator.add), parts)


def add_shares(share: Callable[[int], PyTree], count: int) -> PyTree:
    """share(0) + … + share(count − 1), each on a thread: the first on the caller's."""
    others = spread(share, range(1, count))
    return add_up([share(0), *others])


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to its caller's thread for a while. Its own would only compete with the pool's."""
    if not _limiting.acquire(blocking=False):  # whoever holds it will undo it
        yield
        return
    try:
        _limit_before.append(cores())
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limit_before.clear()
        _limiting.release()
