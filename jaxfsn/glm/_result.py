"""A fitted GLM."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfsn._core import checks
from jaxfsn._core.backend import is_traced, must_compile, namespace, special
from jaxfsn._core.compiling import lenient, precise
from jaxfsn._core.display import aligned, brief
from jaxfsn._core.saving import saveable
from jaxfsn._fit.result import Outcome
from jaxfsn._tables.columns import is_frame
from jaxfsn._tables.frames import require_aligned
from jaxfsn.glm import _inputs
from jaxfsn.glm._families import Family
from jaxfsn.glm._schema import Column, Schema

_NAMES_SHOWN = 8


class Details(NamedTuple):
    separated: Any  # for each of `names`
    log_likelihood: Any = None
    deviance: Any = None
    aic: Any = None


@saveable
@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Outcome):
    """The result of `glm.fit`: float64 NumPy arrays, or JAX arrays under a transformation."""

    coef: Any
    """One for each of `names`; of shape (names, classes − 1) for the multinomial."""
    intercept: Any
    """Zero if none was fitted."""
    stderr: Any
    """The standard errors of `coef`, NaN where unidentified; None if `covariance=None`."""
    intercept_stderr: Any
    """Likewise for the intercept; None if none was fitted."""
    covariance: Any
    """Of the intercept, if fitted, and then `coef` flattened.

    None if `covariance=None`, or if factors make for over 1,024 terms.
    """
    dispersion: Any
    """Pearson's estimate where the family has one, the negative binomial's α, or else 1."""
    identified: Any
    """For the intercept, if fitted, and each term: whether the data determines it."""
    family: Family = dataclasses.field(metadata={"static": True})
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    """Of `coef`: a frame's columns, or x0, x1, …; a factor's levels read `column[level]`."""
    details: Details | None = None
    """What `log_likelihood`, `deviance`, `aic` and `separated` read."""
    classes: tuple | None = dataclasses.field(default=None, metadata={"static": True})
    """The labels, sorted unless y is ordered. Of two, `predict` gives the chance of the last."""
    schema: Schema | None = dataclasses.field(default=None, metadata={"static": True})
    has_offset: bool = dataclasses.field(default=False, metadata={"static": True})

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

    @property
    def separated(self) -> tuple[str, ...]:
        """The names of the terms that have no finite estimate."""
        self._require_single()
        return (
            tuple(self.names[k] for k in np.flatnonzero(self.details.separated))
            if self.details
            else ()
        )

    @property
    def message(self) -> str:
        """What happened and what to do about it, with the names of any separated terms."""
        if np.ndim(self.code) or is_traced(self.code) or not self.separated:
            return super().message
        shown = ", ".join(self.separated[:_NAMES_SHOWN])
        if more := len(self.separated[_NAMES_SHOWN:]):
            shown += f" and {more:,} more, which are in `separated`"
        return (
            f"{super().message} No finite estimate: {shown}. "
            "Other terms are fitted on the rows that these do not separate."
        )

    @property
    def log_likelihood(self) -> Any:
        """Without any penalty. None for a custom family, and after one pass."""
        return self.details and self.details.log_likelihood

    @property
    def deviance(self) -> Any:
        """Twice the loss above that of a perfect fit; None likewise."""
        return self.details and self.details.deviance

    @property
    def aic(self) -> Any:
        """It counts the identified terms, and a negative binomial's α; None likewise."""
        return self.details and self.details.aic

    @property
    def pvalues(self) -> Any:
        """Of the two-sided normal test that each of `coef` is zero; None without `stderr`."""
        return None if self.stderr is None else _pvalues(self.coef, self.stderr)

    def conf_int(self, level: float = 0.95) -> Any:
        """The lower and upper ends of a normal interval for each of `coef`, on a last axis.

        Raises:
            ValueError: if the level is not between 0 and 1, or there are no standard errors.
        """
        checks.check_range("level", level, lambda share: 0 < share < 1, "between 0 and 1")
        if self.stderr is None:
            raise ValueError("This fit has no standard errors.")
        return _intervals(self.coef, self.stderr, level)

    @precise()
    def predict(self, x: Any, offset: Any = None) -> Any:
        """The mean response of each row; for the multinomial, the probability of each class.

        If the fit had named columns, those of a frame, of a mapping, or of one row given as a
        series, are matched by name. A fit with an offset needs the new rows' `offset` too.

        Raises:
            ValueError: if a column or the offset is absent, or a level is new to the fit.
        """
        self._require_single()
        schema = self.schema or Schema(tuple(map(Column, self.names)), named=True)
        features = schema.match(x)
        if features.rows > 1 or is_frame(x):
            require_aligned((dict(x) if isinstance(x, Mapping) else x, offset))
        if offset is None and self.has_offset:
            raise ValueError(
                "The fit had an offset, so predict needs one. For rates, pass offset=0."
            )
        if offset is not None and np.ndim(offset) == 0:
            offset = namespace(offset).full((features.rows, *self.family._shape), offset)
        offset = _inputs.per_row(offset, "offset", features.rows, self.family._shape)
        if must_compile(self, features.numeric, offset):
            eta = schema.times(features, jnp.asarray(self.coef)) + self.intercept
            return self.family._mean(eta if offset is None else eta + offset)
        if isinstance(features.numeric, jax.Array):
            features = features._replace(numeric=np.asarray(features.numeric))
        with jax.enable_x64(), np.errstate(invalid="ignore"):
            eta = schema.times(features, np.asarray(self.coef)) + np.asarray(self.intercept)
            return self.family._mean(eta if offset is None else eta + np.asarray(offset))

    def summary(self) -> str:
        """A table of the estimates, with normal-theory tests and 95% intervals."""
        self._require_single()
        terms, estimates, errors = self._terms(), np.ravel(self.coef), np.ravel(self.stderr)
        if len(terms) > len(self.names):
            estimates = np.append(self.intercept, estimates)
            errors = np.append(self.intercept_stderr, errors)
        if shape := self.family._shape:
            classes = (self.classes or range(shape[0] + 1))[1:]
            terms = [f"{term}[{label}]" for term in terms for label in classes]
        table = [["", "coef"], *([t, f"{e:.6g}"] for t, e in zip(terms, estimates, strict=True))]
        if self.stderr is not None:
            table[0] += ["stderr", "z", "P>|z|", "[0.025", "0.975]"]
            with np.errstate(all="ignore"):
                tests = errors, estimates / errors, _pvalues(estimates, errors)
            columns = zip(*tests, *_intervals(estimates, errors, 0.95).T, strict=True)
            for row, values in zip(table[1:], columns, strict=True):
                row += map(format, values, (".4g", ".2f", ".3f", ".4g", ".4g"))
        lines = [f"{self.family.name} GLM. {self.message}", *aligned(table)]
        if self.classes and not shape:
            lines.append(f"The event is y = {self.classes[-1]!r}, against {self.classes[0]!r}.")
        if self.unidentified:
            lines.append(f"Not identified (constant or collinear): {', '.join(self.unidentified)}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        numbers = f"intercept={brief(self.intercept)}, coef={brief(self.coef)}"
        return f"Fit({self.family.name}, {numbers})\n{self.message}"


@lenient()
def _pvalues(estimates: Any, errors: Any) -> Any:
    with np.errstate(all="ignore"):
        return 2 * special(estimates).ndtr(-abs(estimates / errors))


@lenient()
def _intervals(estimates: Any, errors: Any, level: float) -> Any:
    half = special(level).ndtri((1 + level) / 2) * errors
    return namespace(estimates).stack([estimates - half, estimates + half], -1)
