"""When the trials of a sweep are computed entry by entry. Only `run` asks for it."""

from collections.abc import Callable

from jax import Array

from jaxfsn._core.types import PyTree
from jaxfsn._sweeps.trials import Trials, sweepable
from jaxfsn._tracing.fallback import fast_or_plain

_MIN_TRIALS = 64  # fewer gain too little to pay for the compiling
_MAX_BY_ENTRIES = 3  # parameters; with more, compiling takes longer than many sweeps


def tiny_sweepable(fn: Callable[..., PyTree], size: int, *args: PyTree) -> PyTree:
    """`fn(*args)`, which has `size` parameters."""
    return fn(*args) if size > _MAX_BY_ENTRIES else sweepable(fn, _by_entries, *args)


def _by_entries(trials: Trials) -> list[Array]:
    def of_one(*inputs: Array) -> list[Array]:
        from jaxfsn._sweeps.entries import by_entries

        return by_entries(trials.traced.jaxpr, inputs[: trials.fixed], *inputs[trials.fixed :])

    if trials.count < _MIN_TRIALS:
        return trials.batched()
    return fast_or_plain(lambda: trials.batched(of_one), trials.batched)
