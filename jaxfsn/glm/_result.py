"""A fitted GLM."""

import contextlib
import dataclasses
import math
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfsn._core.backend import must_compile
from jaxfsn._core.compiling import precise
from jaxfsn._core.display import brief
from jaxfsn._core.saving import serializable
from jaxfsn._fit.result import Outcome
from jaxfsn.glm import _inputs
from jaxfsn.glm._families import Family


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Outcome):
    """The result of `glm.fit`: float64 NumPy arrays, or JAX arrays under a transformation."""

    coef: Any
    """One for each column; of shape (columns, classes − 1) for the multinomial."""
    intercept: Any
    """Zero if none was fitted."""
    stderr: Any
    """The standard errors of `coef`, NaN where unidentified; None if `covariance=None`."""
    intercept_stderr: Any
    """Likewise for the intercept; None if none was fitted."""
    covariance: Any
    """Of the intercept, if fitted, and then `coef` flattened; None if `covariance=None`."""
    dispersion: Any
    """Pearson's estimate for the gaussian and gamma families, otherwise 1; None likewise."""
    identified: Any
    """For the intercept, if fitted, and each column: whether the data determines it."""
    family: Family = dataclasses.field(metadata={"static": True})
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    """Of the columns: a data frame's own, or x0, x1, …."""

    def _terms(self) -> list[str]:
        return ["intercept"] * (self.identified.shape[-1] - len(self.names)) + list(self.names)

    def _require_single(self) -> None:
        if np.ndim(self.code):
            raise ValueError("This holds many fits. Use vmap, or pick one with jax.tree.map.")

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The names of the terms that are constant, or are combinations of other columns."""
        self._require_single()
        return tuple(
            t for t, known in zip(self._terms(), self.identified, strict=True) if not known
        )

    @precise()
    def predict(self, x: Any, offset: Any = None) -> Any:
        """The mean response of each row; for the multinomial, the probability of each class.

        A data frame's columns are matched by name if the fit had names. A fit with an offset
        needs the new rows' `offset` too.
        """
        self._require_single()
        given = _inputs.column_names(x)
        named = self.names != default_names(len(self.names))
        if named and hasattr(x, "columns") and given and given != self.names:
            if missing := [name for name in self.names if name not in given]:
                raise ValueError(f"x lacks the columns {', '.join(missing)}.")
            x = x.iloc[:, [given.index(name) for name in self.names]]
        x = _inputs.as_matrix(x)
        if x.shape[1] != len(self.names):
            raise ValueError(f"x must have {len(self.names)} columns; got shape {x.shape}.")
        offset = _inputs.as_column(offset, "offset", len(x), self.family._shape)
        traced = must_compile(self, x, offset)
        with contextlib.nullcontext() if traced else jax.enable_x64():
            eta = x @ self.coef + self.intercept + (0 if offset is None else offset)
            mean = self.family.mean(jnp.asarray(eta))
        return mean if traced else np.asarray(mean)

    def summary(self) -> str:
        """A table of the estimates, with normal-theory tests and 95% intervals."""
        self._require_single()
        terms, estimates, errors = self._terms(), np.ravel(self.coef), np.ravel(self.stderr)
        if len(terms) > len(self.names):
            estimates = np.append(self.intercept, estimates)
            errors = np.append(self.intercept_stderr, errors)
        if shape := self.family._shape:
            terms = [f"{term}[{k + 1}]" for term in terms for k in range(shape[0])]
        table = [["", "coef"], *([t, f"{e:.6g}"] for t, e in zip(terms, estimates, strict=True))]
        if self.stderr is not None:
            table[0] += ["stderr", "z", "P>|z|", "[0.025", "0.975]"]
            for row, estimate, error in zip(table[1:], estimates, errors, strict=True):
                z = estimate / error if error > 0 else math.nan
                half = statistics.NormalDist().inv_cdf(0.975) * error
                row += [f"{error:.4g}", f"{z:.2f}", f"{math.erfc(abs(z) / math.sqrt(2)):.3f}"]
                row += [f"{estimate - half:.4g}", f"{estimate + half:.4g}"]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [f"{self.family.name} GLM. {self.message}"]
        for term, *cells in table:
            lines.append("  ".join([term.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
        if self.unidentified:
            lines.append(f"Not identified (constant or collinear): {', '.join(self.unidentified)}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        numbers = f"intercept={brief(self.intercept)}, coef={brief(self.coef)}"
        return f"Fit({self.family.name}, {numbers})\n{self.message}"


def default_names(columns: int) -> tuple[str, ...]:
    return tuple(f"x{index}" for index in range(columns))
