"""Whether a loss's autodiff Hessian may miss how its gradient changes.

That is so if the parameters reach a `stop_gradient`, as in a surrogate, or a comparison, as at a
kink. This needs only the public attributes of a jaxpr, and doubts what it does not know.
"""

import enum
from collections.abc import Sequence
from typing import Any

_KINKS = frozenset(
    """abs argmax argmin ceil clamp cummax cummin floor ge gt le lt max min reduce_max reduce_min
    round sign sort top_k""".split()  # noqa: SIM905
)
# JAX's softmax and logsumexp subtract a maximum, behind a stop_gradient, that changes nothing.
_PASSES_A_MAXIMUM = frozenset(
    {"broadcast_in_dim", "convert_element_type", "is_finite", "max", "reshape", "select_n"}
)
_RULES_WITH_KINKS = frozenset({"relu", "relu6"})  # JAX's other rules are for smooth functions


class Roughness(enum.IntEnum):
    SMOOTH = 0
    APPROXIMATED = 1  # not found here: it is for a loss whose Hessian has a stand-in
    KINKED = 2
    SURROGATE = 3  # its value may mean nothing either


class _Origin(enum.IntEnum):
    """What a value depends on."""

    CONSTANT = 0
    MAXIMUM = 1  # of values that depend on the parameters
    POSITIVE = 2  # a sum of their exponentials, whose absolute value has no kink
    PARAMETERS = 3


def roughness(closed: Any) -> Roughness:
    """Of a traced function, in its first argument."""
    inputs = [_Origin.PARAMETERS] + [_Origin.CONSTANT] * (len(closed.in_avals) - 1)
    found = [Roughness.SMOOTH]
    if _Origin.MAXIMUM in _follow(closed, inputs[: len(closed.in_avals)], found):
        found.append(Roughness.KINKED)
    return max(found)


def _follow(traced: Any, inputs: Sequence[_Origin], found: list[Roughness]) -> list[_Origin]:
    """The origins of the results. What is met on the way is added to `found`."""
    jaxpr = getattr(traced, "jaxpr", traced)
    origins = dict(zip(map(id, jaxpr.invars), inputs, strict=True))

    def of(atoms: Sequence[Any]) -> list[_Origin]:
        return [origins.get(id(atom), _Origin.CONSTANT) for atom in atoms]

    for equation in jaxpr.eqns:
        if max(given := of(equation.invars), default=_Origin.CONSTANT):
            results = _through(equation, given, found)
            origins.update(zip(map(id, equation.outvars), results, strict=True))
    return of(jaxpr.outvars)


def _through(equation: Any, given: list[_Origin], found: list[Roughness]) -> list[_Origin]:
    kind, origin = equation.primitive.name, _Origin.PARAMETERS
    if kind == "jit":
        return _follow(equation.params["jaxpr"], given, found)
    if kind == "reduce_max" or (kind in _PASSES_A_MAXIMUM and max(given) == _Origin.MAXIMUM):
        origin = _Origin.MAXIMUM
    elif kind == "stop_gradient":
        if given != [_Origin.MAXIMUM]:
            found.append(Roughness.SURROGATE)
    elif given == [_Origin.POSITIVE] and kind in ("abs", "reduce_sum", "sign"):
        origin = _Origin.POSITIVE
    elif kind in _KINKS or _Origin.MAXIMUM in given:
        found.append(Roughness.KINKED)
    elif kind == "exp":
        origin = _Origin.POSITIVE
    elif kind == "custom_jvp_call":
        if _names_in(equation.params["call_jaxpr"]) & _RULES_WITH_KINKS:
            found.append(Roughness.KINKED)
    else:
        for body in _bodies(equation):
            _follow_body(kind, body, given, found)
    return [origin] * len(equation.outvars)


def _names_in(traced: Any) -> set[str]:
    return {equation.params.get("name") for equation in traced.eqns}


def _bodies(equation: Any) -> list[Any]:
    if "custom_vjp" in equation.primitive.name:  # its rule, and not its body, gives the gradient
        return []
    values = [*equation.params.values(), *equation.params.get("branches", ())]
    return [value for value in values if hasattr(value, "eqns")]


def _follow_body(kind: str, body: Any, given: list[_Origin], found: list[Roughness]) -> None:
    count = len(getattr(body, "jaxpr", body).invars)
    if kind != "scan":
        _follow(
            body,
            given[-count:] if kind == "cond" and count else [_Origin.PARAMETERS] * count,
            found,
        )
        return
    # What a scan carries may come to depend on the parameters. Its other inputs do not.
    results = {(aval.shape, aval.dtype) for aval in body.out_avals if "float" in str(aval.dtype)}
    carried = [(aval.shape, aval.dtype) in results for aval in body.in_avals]
    inputs = [_Origin.PARAMETERS if c else origin for c, origin in zip(carried, given, strict=True)]
    _follow(body, inputs, found)
