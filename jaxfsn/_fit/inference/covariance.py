"""The covariance of a fit, and which of its parameters the data cannot identify."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxfsn._core import threads
from jaxfsn._core.backend import epsilon_of, is_coarse, namespace
from jaxfsn._core.types import Matrix, Scalar, Vector
from jaxfsn._curvature.announced import Combined
from jaxfsn._curvature.gauss_newton import GaussNewton
from jaxfsn._curvature.source import CurvatureSource
from jaxfsn._linalg.bordered import BorderedFactor
from jaxfsn._linalg.factor import resolution
from jaxfsn._linalg.products import congruence, product

BY_ROWS = "model", "absolute", "sandwich"  # the kinds that need a loss that is a mean over rows
_HELD = 0.1  # of a direction's curvature; the shift gives a redundant one nearly all
_STRIP = 64  # columns: few enough that a product with thousands of rows stays in cache


def check_kind(kind: str | None, rereadable: bool, known: tuple[str, ...]) -> None:
    """Refuse a `covariance=` that cannot be computed."""
    if kind is not None and kind not in known:
        names = ", ".join(f'"{name}"' for name in known)
        raise ValueError(f"covariance must be {names} or None; got {kind!r}.")
    if kind == "sandwich" and not rereadable:
        raise ValueError("A sandwich covariance needs a second pass, and an iterator gives one.")


def holds_squares(source: CurvatureSource) -> bool:
    """Whether a loss is one of `squares`, or is made of such losses and a rest."""
    parts = source.parts if isinstance(source, Combined) else (source,)
    return all(isinstance(part, GaussNewton) for part in parts)


class Information(NamedTuple):
    """H, and V if the covariance is to be the sandwich H⁻¹VH⁻¹ rather than H⁻¹."""

    factor: Any
    diagonal: Vector
    score_products: Any = None


def covariance(
    information: Information, change: Matrix | None = None
) -> tuple[Matrix, Array, Scalar]:
    """The covariance of `change @ point`, which entries of that are unidentified, and H's rank.

    An entry is unidentified if its variance comes mostly from the shift that made H invertible.
    Its row and column of the covariance are NaN.
    """
    xp = namespace(information.diagonal)
    factor, untouched = information.factor, ~(information.diagonal > 0)
    whitener = xp.where(untouched, 0, factor.whitener)
    root = whitener if change is None else product(whitener, change.T)
    # Short of that, float32 can lose so many digits that a variance is off by a tenth.
    doubt = 2 * resolution(information.diagonal) * is_coarse(epsilon_of(information.diagonal))
    from_shift = (factor.shift + doubt * abs(information.diagonal)) @ product(whitener.T, root) ** 2
    unidentified = untouched | (from_shift > 0.5 * xp.sum(root**2, 0))
    rank = xp.round(xp.sum(~untouched) - xp.sum(whitener**2 * factor.shift))
    scores = information.score_products
    matrix = product(
        root.T, root if scores is None else product(congruence(whitener, scores.array), root)
    )
    return xp.where(unidentified | unidentified[:, None], jnp.nan, matrix), unidentified, rank


def _row_squares(sparse: Any, lower: Any) -> Any:
    """Of `sparse @ lower.T`, by strips that stay in cache and skip the triangle of zeros."""

    def strip(start: int) -> Any:
        end = start + _STRIP
        block = sparse[:, :end] @ np.ascontiguousarray(lower[start:end, :end].T)
        return np.vecdot(block, block)

    return sum(threads.spread(strip, range(0, len(lower), _STRIP)))


def variances(information: Information, change: Any) -> tuple[Any, Any, Any]:
    """As `covariance`, but the diagonal alone, for a bordered H. `change` acts on its corner."""
    factor: BorderedFactor = information.factor
    whitener, size, scores = factor.schur.whitener, change.shape[0], information.score_products
    lift = scipy.sparse.vstack([change, -factor.quotient], "csr")  # U
    own = np.concatenate([np.zeros(size), factor.reciprocals])
    result, untouched = own + _row_squares(lift, whitener), ~(information.diagonal > 0)
    unidentified = untouched
    rank: Any = len(own) - untouched[size:].sum()
    if factor.repaired:
        shifted = whitener * np.sqrt(factor.shift[:size])
        rank = np.round(rank - (shifted**2).sum())
        # Only the few directions that the shift holds up matter.
        held = whitener.T[:, (shifted**2).sum(1) > _HELD]
        unidentified = untouched | (((lift @ held) ** 2).sum(1) > 0.5 * result)
    if scores is not None:
        result = own**2 * scores.diagonal() + _coupled_sandwich(factor, lift, own, scores)
    return np.where(unidentified, np.nan, result), unidentified, rank


def _coupled_sandwich(factor: BorderedFactor, lift: Any, own: Any, scores: Any) -> Any:
    """The terms of the sandwich's diagonal that pass through S, a strip of columns at a time."""
    whitener, size = factor.schur.whitener, len(factor.schur.whitener)
    total = np.zeros(len(own))
    for start in range(0, size, _STRIP):
        columns = np.ascontiguousarray(whitener[start : start + _STRIP].T)
        root = lift @ columns
        image = scores.times(np.concatenate([columns, root[size:]]))
        reduced = image[:size] - factor.quotient.T @ image[size:]
        mixed = 2 * own[:, None] * image + lift @ (whitener.T @ (whitener @ reduced))
        total += np.vecdot(root, mixed)
    return total
