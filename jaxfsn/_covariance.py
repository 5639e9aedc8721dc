"""The covariance of a fit, and which of its parameters the data cannot identify."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfsn import _linalg as linalg
from jaxfsn._control import namespace
from jaxfsn._model import Call, Model
from jaxfsn._rows import Rows


def check_kind(kind: Any, one_shot: bool) -> None:
    """Refuse a `covariance=` that cannot be computed."""
    if kind not in ("model", "sandwich", None):
        raise ValueError(f'covariance must be "model", "sandwich" or None; got {kind!r}.')
    if kind == "sandwich" and one_shot:
        raise ValueError("A sandwich covariance needs a second pass, and an iterator gives one.")


class Information(NamedTuple):
    """H, and V if the covariance is to be the sandwich H⁻¹VH⁻¹ rather than H⁻¹."""

    factor: linalg.Factor
    diagonal: Array
    score_products: Array | None = None


def measure(
    model: Model, rows: Rows, point: Array, kind: str, method: str = "hessian"
) -> Information:
    """Sum H, given by the model's `method`, and V over all rows."""
    hessian = rows.total(Call(method), model, point)
    spread = rows.total(Call("score_products"), model, point) if kind == "sandwich" else None
    return Information(linalg.factor(hessian), linalg.diagonal(hessian), spread)


def covariance(information: Information, change: Array | None = None) -> tuple[Array, Array, Array]:
    """The covariance of `change @ point`, which entries of that are unidentified, and H's rank.

    An entry is unidentified if its variance comes mostly from the shift that made H invertible.
    Its row and column of the covariance are NaN.
    """
    xp = namespace(information.diagonal)
    factor, untouched = information.factor, ~(information.diagonal > 0)
    whitener = xp.where(untouched, 0, factor.whitener)
    root = whitener if change is None else linalg.product(whitener, change.T)
    from_shift = factor.shift @ linalg.product(whitener.T, root) ** 2
    unidentified = untouched | (from_shift > 0.5 * xp.sum(root**2, 0))
    rank = xp.round(xp.sum(~untouched) - xp.sum(whitener**2 * factor.shift))
    middle = xp.ones((), root.dtype)
    if information.score_products is not None:
        middle = linalg.congruence(whitener, information.score_products)
    matrix = linalg.product(root.T, linalg.product(middle, root))
    return xp.where(unidentified | unidentified[:, None], jnp.nan, matrix), unidentified, rank
