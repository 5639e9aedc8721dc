"""The modules that pickles from release 1 name, as aliases of where their classes live now."""

import sys

from jaxfsn._data import batches, stream
from jaxfsn._fit import filtering, result
from jaxfsn._optim import linesearch, robust, run, stochastic, tracker

_MOVED = {
    "_batches": batches,
    "_filtered": robust,  # which has both of its states
    "_linesearch": linesearch,
    "_minimize": result,
    "_row_filter": filtering,
    "_run": run,
    "_status": result,
    "_stochastic": stochastic,
    "_stream": stream,
    "_tracking": tracker,
}
sys.modules.update({f"jaxfsn.{old}": module for old, module in _MOVED.items()})
