"""Looking far along a way, where derivatives cannot tell how a fit should end.

A search that creeps may have no minimizer ahead, or a distant one. A zero gradient may be a saddle
or a plateau. The loss itself settles both, on a ladder of distances.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._core.backend import all_finite, loop_for, namespace, select, when
from jaxfsn._core.types import Count, Scalar, Vector, Vectors
from jaxfsn._fit.damping import UNSEEN
from jaxfsn._fit.result import Status
from jaxfsn._fit.stepper import RUNNING, Search, Stepper, Task
from jaxfsn._linalg.products import inner

_RUNGS = 16
_FLIGHT = 4  # rungs in a pass; the first flight must span the test of separation
_KICK = 0.03  # of the loss, at most
_NEARBY = 4.0 ** np.arange(-10, _RUNGS - 10)  # times the parameters' own size; 1 is among them


def _values(task: Task, point: Vector, ways: Vectors, lengths: Array | np.ndarray) -> Array:
    """The loss at each length along each way, by one pass."""
    arrays = (a.astype(point.dtype) for a in (ways, lengths))
    return task.source.total(task.problem.ladders, point, *arrays)


def _climb(
    task: Task, search: Search, ways: Vectors, lengths: np.ndarray, slack: Scalar
) -> tuple[Array, Array, Count]:
    """The loss along each way, which ways never rise, and the passes taken.

    Flights after a rise are skipped, and count as infinite: far out, a user's loss can take for
    ever or raise, as an ODE does when it turns stiff.
    """
    xp, width = namespace(ways), _RUNGS if task.problem.convex else _FLIGHT
    flights, flight_of = xp.asarray(lengths.reshape(-1, width)), np.arange(_RUNGS) // width

    def fly(carry: Any) -> Any:
        number, going, last, values = carry
        found = _values(task, search.point, xp.where(going[:, None], ways, 0), flights[number])
        wanted = going[:, None] & (flight_of == number)[None]
        values = xp.where(wanted, xp.tile(found, len(flights)), values)
        falls = found <= xp.concatenate([last[:, None], found[:, :-1]], 1) + slack
        return number + 1, going & falls.all(1) & ways.any(1), found[:, -1], values

    unknown = xp.full((len(ways), _RUNGS), np.inf, ways.dtype)
    here = xp.full(len(ways), search.sums.value, ways.dtype)
    passes, never_rises, _, values = loop_for(ways)(
        lambda carry: (carry[0] < len(flights)) & carry[1].any(),
        fly,
        (np.int32(0), xp.ones(len(ways), bool), here, unknown),
    )
    return values, never_rises, passes


def check_bounded(task: Task, search: Search, start: Vector) -> Search:
    """If the search seems to be running off, look whether the loss ever rises that way."""
    xp, sums, epsilon = namespace(start), search.sums, float(jnp.finfo(start.dtype).eps)
    tiny = max(1e-8, 100 * epsilon)
    flat = search.decrement <= tiny * sums.magnitude
    creeping = search.creep >= select(flat, 3, 6)
    suspect = creeping | (search.stretch > 2) | (search.status == Status.STALLED.value)
    suspect &= all_finite(sums.value) & (search.status != Status.CONVERGED.value)

    def look(search: Search) -> Search:
        lengths = np.geomspace(1, 1 / epsilon, _RUNGS)
        ways = xp.stack([creeping * search.step, search.point - start])
        slack = 8 * epsilon * sums.magnitude
        values, never_rises, passes = _climb(task, search, ways, lengths, slack)
        # A rise can hide in the rounding of a huge loss, but it goes on in step with the length.
        regrows = (
            (values[:, -1] > 0)
            & (values[:, -1] > 2 * abs(values[:, -2]))
            & (values[:, -2] > 2 * abs(values[:, -3]))
        )
        endless = never_rises & ~regrows
        # While a few separated rows creep off, the rest of the step is an error about as small as
        # their loss, and going too far would magnify it. So then a shorter way must do.
        earlier = xp.concatenate([xp.full(1, sums.value), values[0, :-1]])
        allowed = values[0] <= earlier + slack + search.decrement / 4
        separated = creeping & flat & (allowed | (lengths > 0.1 / tiny**0.5)).all()
        separated &= sums.bent_rows > 0  # a search that has come to rest is not running off
        if task.problem.knows_limits:
            search = search._replace(passes=search.passes + separated)
            count = task.problem.resisting_rows, search.point, search.step
            separated = when(separated, lambda _: task.source.total(*count) == 0, separated)
        # Without convexity, a loss that levels off one way may still have a minimum elsewhere.
        bottomless = values[:, -1] < values[:, -2] - abs(sums.magnitude) * epsilon**0.5
        unbounded = select(
            search.nonconvex,
            (endless & (bottomless | (values[:, -1] == -np.inf))).any(),
            endless.any(),
        )

        # Go on to the last rung that leaves some of the gain, so that curvature does not vanish.
        rounding = (epsilon * lengths).astype(start.dtype) * sums.magnitude  # of so long a step
        ahead = xp.nan_to_num(values[0], nan=np.inf) + rounding
        gain = sums.value - ahead.min()
        rung = xp.argmax(ahead <= ahead.min() + gain / 100) - 1
        distant = creeping & (rung > 0) & (gain > slack + 10 * search.decrement)
        unbounded |= separated & ~distant & ~search.nonconvex
        stretch = select(distant, xp.asarray(lengths, start.dtype)[rung], search.stretch)
        # Far up an exponential, each Newton step comes down by a factor of only e.
        steep = creeping & (search.decrement > sums.magnitude / 100) & (ahead[1] < ahead[0])
        stretch = select(steep & ~distant, start.dtype.type(lengths[1] / 2), stretch)
        status = select(unbounded, np.int32(Status.UNBOUNDED), search.status)
        creep = select(search.nonconvex | distant, 0 * search.creep, search.creep)
        return search._replace(
            status=status, stretch=stretch, creep=creep, passes=search.passes + passes
        )

    return when(suspect, look, search)


def leave_saddle(task: Task, stepper: Stepper, search: Search, max_steps: int) -> Search:
    """If the search has come to rest where curvature is negative or absent, try those ways."""
    xp, sums, point = namespace(search.point), search.sums, search.point
    visible = float(jnp.finfo(point.dtype).eps) ** 0.5 * sums.magnitude
    ended = (search.status == Status.CONVERGED.value) | (search.status == Status.STALLED.value)
    # The shift that mends a zero on the diagonal can be so large as to hide any slope.
    promised = xp.fmax(search.decrement, -inner(sums.gradient, search.step))
    stuck = (search.status == RUNNING) & search.factor.indefinite & (promised <= visible)
    suspect = (ended | stuck) & (search.factor.repaired | (not stepper.sees_saddles))

    def look(search: Search) -> Search:
        ways, inward = stepper.doubts(task, search)
        if task.problem.stops_gradients:  # a frozen parameter is flat too, and must stay
            free = task.source.total(task.problem.dependence, point) > 0
            ways, inward = xp.where(free, ways, 0), xp.where(free, inward, 0)
        # At a saddle, a parameter that has only rounding or the last step's error in it is zero.
        zero = search.factor.indefinite & (abs(search.diagonal) * point**2 <= visible)
        sizes = xp.where((point == 0) | zero, xp.maximum(abs(point), 1), abs(point))
        ways /= sizes
        # Parameters with no curvature swamp a way, so try some without those, or the largest part.
        blank = abs(search.diagonal) * sizes**2 <= UNSEEN * sums.magnitude
        largest = abs(ways[:2]) == abs(ways[:2]).max(1, keepdims=True)
        trimmed = xp.where(blank | (largest & ~blank.any()), 0, ways[:2])
        ways = xp.concatenate([trimmed, ways])
        reach = abs(ways).max(1, keepdims=True)
        ways *= sizes / xp.where(reach > 0, reach, 1)
        ways = xp.concatenate([ways, -ways, -inward[None]])

        def leave(search: Search) -> Search:
            values = xp.nan_to_num(_values(task, point, ways, _NEARBY), nan=np.inf)
            lower = values.min() < sums.value - visible - 2 * xp.nan_to_num(search.decrement)
            lower &= sums.value < search.departure - visible / 2  # or the last one led nowhere
            # A way down can be curved, as from a mixture whose parts coincide. If the loss rises
            # only slowly, start again from a little way up: a true minimum is found again.
            rises = values - sums.value
            rises = xp.where((rises > visible) & (rises < _KICK * sums.magnitude), rises, 0)[:-1]
            kick = ~lower & ~search.kicked & search.nonconvex & rises.any()
            nearest = xp.argmax(rises[xp.argmax(rises.any(1))]) + _RUNGS * xp.argmax(rises.any(1))
            # The nearest rung with half of the gain: the lowest may be one that saturates.
            best = xp.argmin(values.min(1))
            near = _RUNGS * best + xp.argmax(values[best] <= values.min() / 2 + sums.value / 2)
            way, rung = xp.divmod(select(kick, nearest, near), _RUNGS)
            step = xp.asarray(_NEARBY, point.dtype)[rung] * ways[way]
            status = select(
                search.steps > max_steps, np.int32(Status.OUT_OF_BUDGET), np.int32(RUNNING)
            )
            onward = search._replace(
                step=step,
                stretch=xp.ones_like(search.stretch),
                idle=0 * search.idle,
                status=status,
                decrement=abs(sums.value - values[way, rung]),
                kicked=search.kicked | kick,
                departure=select(kick, search.departure, sums.value),
                sums=sums._replace(value=sums.value + 2 * kick * rises.max()),  # so that it passes
            )
            return select(lower | kick, onward, search)._replace(passes=search.passes + 1)

        return when(ways.any(), leave, search)

    return when(suspect, look, search)
