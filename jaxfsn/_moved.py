"""The modules that pickles from earlier releases name, as aliases of their classes' homes."""

import sys

from jaxfsn._data import batches, stream
from jaxfsn._fit import one_pass, result
from jaxfsn._linalg import axis_bases
from jaxfsn._optim import linesearch, printed, robust, run, stochastic
from jaxfsn._optim.tracking import states

_MOVED = {
    "_batches": batches,
    "_filtered": robust,  # which has both of its states
    "_linesearch": linesearch,
    "_minimize": result,
    "_row_filter": one_pass,
    "_run": run,
    "_status": result,
    "_stochastic": stochastic,
    "_stream": stream,
    "_tracking": states,
    "_fit.filtering": one_pass,
    "_linalg.kronecker": axis_bases,
    "_optim.safeguards": printed,
    "_optim.tracker": states,
}
sys.modules.update({f"jaxfsn.{old}": module for old, module in _MOVED.items()})
