"""The test of separation: go to where the separated rows count for nothing, and see what acts.

A tiny penalty, or one far value, changes the loss too little for a ladder to see.
"""

from jaxfsn._core.backend import namespace, select
from jaxfsn._core.types import Flag
from jaxfsn._fit.result import Status, code_of
from jaxfsn._fit.search import RUNNING, Search
from jaxfsn._fit.stepper import Stepper
from jaxfsn._linalg.products import inner

_LEAP = 128  # Newton steps, each of which leaves 1/e of a separated row's loss
LEFT_IN_A_TAIL = 1e-6  # of the loss: the most that the leap itself can be expected to gain


def leaping(search: Search) -> Search:
    """About to go far along its step, whatever the loss is there."""
    xp, direction = namespace(search.iterate.point), search.direction
    return search._replace(
        direction=direction._replace(
            stretch=xp.full_like(direction.stretch, _LEAP)[()], is_restart=xp.bool_(True)
        ),
        progress=search.progress._replace(status=xp.int32(RUNNING)),
        escapes=search.escapes._replace(is_leaping=xp.bool_(True)),
    )


def judge_leap(stepper: Stepper, last: Search, search: Search) -> Search:
    """If the step to here was a leap, the next step says what lies this far out.

    Separated rows leave it next to nothing. A penalty sends it all the way back, and the rows that
    a far value was hiding send it far on or far back. Only if it goes on does the search stay here.
    """
    xp, here = namespace(search.iterate.point), search.iterate
    judge = _by_newtons_step if stepper.solves_exactly else _by_a_rough_step
    is_held, goes_on = judge(last, search)

    before = here._replace(
        point=last.iterate.point, sums=here.sums._replace(value=last.iterate.sums.value)
    )
    ended = search._replace(
        iterate=before, progress=search.progress._replace(status=code_of(Status.UNBOUNDED))
    )
    sent_back = search.sent(last.iterate.point - here.point)
    sent_back = sent_back._replace(escapes=search.escapes._replace(is_held=xp.bool_(True)))
    search = select(last.escapes.is_leaping & ~goes_on, select(is_held, sent_back, ended), search)
    return search._replace(escapes=search.escapes._replace(is_leaping=xp.bool_(False)))


def _by_newtons_step(last: Search, search: Search) -> tuple[Flag, Flag]:
    """Whether it leads back, and whether it leads on, in the metric of the Hessian."""
    gradient, leap = last.iterate.gradient, search.iterate.point - last.iterate.point
    share = inner(gradient, search.direction.step) / inner(gradient, leap)
    return share < -0.5, share > 0.5


def _by_a_rough_step(last: Search, search: Search) -> tuple[Flag, Flag]:
    """The same for a step that can stop short or wander, so that the loss must count too."""
    before, leap = last.iterate.sums, search.iterate.point - last.iterate.point
    rise = search.iterate.sums.value - search.direction.gain - before.value
    leads_back = inner(leap, search.direction.step) < -inner(leap, leap) / 2
    goes_on = -rise > last.visible + LEFT_IN_A_TAIL * before.magnitude
    return leads_back | ~(rise <= 8 * before.rounding), goes_on
