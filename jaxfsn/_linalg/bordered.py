"""A symmetric matrix [[A, Bᵀ], [B, D]] whose large block D is diagonal. It is NumPy's alone."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxfsn._core import threads
from jaxfsn._core.types import Numbers, Sparse
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import DenseFactor, inflation
from jaxfsn._linalg.products import positive_scale

# A column that D's columns span leaves only rounding of its diagonal: about this share, at most.
_SPANNED = 1e-10
_STRIP = 192  # rows of S that a thread takes at once: enough to outweigh slicing them out


class BorderedFactor(NamedTuple):
    """The inverse is diag(0, D⁻¹) + U S⁻¹ Uᵀ, for S = A − BᵀD⁻¹B and U = [I; −D⁻¹B]."""

    schur: DenseFactor
    quotient: Sparse  # D⁻¹B, sparse
    reciprocals: Any  # D⁻¹
    shift: Numbers

    @property
    def indefinite(self) -> Any:
        return self.schur.indefinite

    @property
    def repaired(self) -> Any:
        return self.shift.any()

    def variances(self) -> Numbers:
        """Zeros, as they would cost more than the factor, which is sound in any case."""
        return np.zeros(len(self.shift))

    def solve(self, b: Numbers) -> Numbers:
        head, tail = np.split(b, [self.quotient.shape[1]])
        solved = self.schur.solve(head - tail @ self.quotient)
        return np.concatenate([solved, self.reciprocals * tail - self.quotient @ solved])


class Bordered(NamedTuple):
    corner: Any  # A, dense or sparse
    border: Sparse  # B, sparse
    entries: Any  # D

    def times(self, v: Numbers) -> Numbers:
        """For a vector, or the columns of a matrix."""
        head, tail = v[: self.border.shape[1]], v[self.border.shape[1] :]
        lower = self.border @ head + (self.entries * tail.T).T
        return np.concatenate([self.corner @ head + self.border.T @ tail, lower])

    def diagonal(self) -> Numbers:
        return np.concatenate([self.corner.diagonal(), self.entries])

    def shifted(self, entries: Numbers) -> "Bordered":
        head, tail = np.split(entries, [self.border.shape[1]])
        corner = self.corner + scipy.sparse.diags_array(head) if head.any() else self.corner
        return Bordered(corner, self.border, self.entries + tail)

    def restricted(self, free: None) -> "Bordered":
        return self

    def cholesky(self) -> BorderedFactor:
        """It is mended if need be, as only the elimination shows which columns are spanned."""
        return self.factor()

    def factor(self) -> BorderedFactor:
        mended = positive_scale(self.entries)
        quotient = self.border.multiply(1 / mended[:, None]).tocsr()
        across = self.border.T.tocsr()
        schur: Any = np.empty(self.corner.shape)

        def eliminate(start: int) -> None:
            rows = slice(start, start + _STRIP)
            schur[rows] = self.corner[rows] - (across[rows] @ quotient).toarray()

        list(threads.spread(eliminate, range(0, len(schur), _STRIP)))
        spanned = schur.diagonal() < _SPANNED * self.corner.diagonal()
        schur[spanned], schur[:, spanned] = 0, 0
        extra = spanned * _SPANNED * self.corner.diagonal()
        schur[np.diag_indices_from(schur)] += extra
        found = Dense(schur).factor()
        # S has the rounding of A, which hides a combination that is spanned, as with an intercept.
        inflated = inflation(self.corner.diagonal(), found.whitener)
        if found.repaired or (inflated[~spanned] * _SPANNED > 1).any():
            more = ~spanned * _SPANNED * self.corner.diagonal()
            found, extra = Dense(schur).shifted(more).factor(), extra + more
        shift = np.concatenate([found.shift + extra, mended - self.entries])
        return BorderedFactor(found, quotient, 1 / mended, shift)
