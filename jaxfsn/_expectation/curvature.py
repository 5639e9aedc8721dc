"""Curvature from differences of the gradient on shared draws: dense, or only a diagonal.

A difference is about as wide as the error that is left. It then shows the curvature of the
expected loss also where one draw has none, as at a kink, or has another, as in a surrogate.
"""

from typing import NamedTuple, Protocol, Self

from jaxfsn._core.backend import all_finite, loop_for, map_rows, namespace, select
from jaxfsn._core.bounds import masked, moved
from jaxfsn._core.types import Count, Flag, Mask, Matrix, Scalar, Vector, Vectors
from jaxfsn._expectation.model import Place, SampleModel, reach, stride
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.factor import resolution
from jaxfsn._linalg.lanczos import ritz_pairs
from jaxfsn._linalg.probes import random_signs
from jaxfsn._linalg.products import inner, positive_scale, restricted_map
from jaxfsn._linalg.whitened import Axes

_WIDEST = 0.1  # of the reach, for one difference
_NARROWEST = 32  # units in the last place of the parameters
_WIDTH_SHARE = 0.01  # of the error that is left, by which a difference should raise the loss
_MOST_CHANGE = 1e3  # the factor by which one measurement may change a curvature
_SETTLED = 100  # after a larger change the difference had the wrong width, and is taken again
_MEASUREMENTS = 6  # in one renewal, at most
_FLATTEST = 1e-9  # of the tolerance: the least that a move over the whole reach is taken to cost
_PROBES = 4  # of the diagonal
_PROBE_NOISE = 3.0  # a change of the diagonal within this factor is half believed
_DENSE_PAIRS = 1  # of L-BFGS; more gain nothing on top of a whole matrix
_DIAGONAL_PAIRS = 30
_SUSPECTS = 3  # axes of each kind to look along, if Hessian-free
_LANCZOS_STEPS = 20  # towards the lowest curvature


class Preconditioner(Protocol):
    """A positive definite stand-in for the Hessian H of the expected loss."""

    @property
    def pairs(self) -> int:
        """How many L-BFGS should keep on top of it."""

    @property
    def is_dense(self) -> bool: ...

    @classmethod
    def from_diagonal(cls, diagonal: Vector) -> Self: ...
    def diagonal(self) -> Vector: ...
    def solve(self, b: Vector) -> Vector: ...
    def shifted(self, entries: Vector, free: Mask | None) -> Self:
        """With `entries` added to its diagonal."""

    def gain_within_reach(self, gradient: Vector, point: Vector) -> Scalar:
        """What Newton's step promises, if no part of it goes beyond the reach."""

    def measured(
        self, model: SampleModel, here: Place, rise: Scalar, flattest: Scalar, seed: Count
    ) -> tuple[Self, Vector]:
        """Anew, by differences along which the loss should `rise`; and the factors of change."""

    def outdates_pairs(self, earlier: Self) -> Flag:
        """Whether L-BFGS should forget what it learnt on top of the `earlier` one."""

    def doubtful_directions(self, model: SampleModel, here: Place, tolerance: Scalar) -> Vectors:
        """Along which a minimum must be seen to rise, each with a curvature of about 1."""


def first_guess(kind: type[Preconditioner], here: Place) -> Preconditioner:
    """One whose step goes about as far as the reach."""
    return kind.from_diagonal(positive_scale(here.gradient) / reach(here.point))


def renewed(
    known: Preconditioner,
    model: SampleModel,
    here: Place,
    tolerance: Scalar,
    seed: Count,
    needed: Flag,
) -> Preconditioner:
    """Measure again, until the differences have had about the right width."""
    xp, gradient = namespace(here.point), model.free_gradient(here)

    def measure(last: tuple[Preconditioner, Flag, Count]) -> tuple[Preconditioner, Flag, Count]:
        known, going, count = last
        error_left = known.gain_within_reach(gradient, here.point)
        rise = xp.maximum(tolerance, _WIDTH_SHARE * error_left) / len(gradient) ** 0.5
        found, factors = known.measured(
            model.only_if(going), here, rise, _FLATTEST * tolerance, seed + count
        )
        unsettled = (factors.max() > _SETTLED) | (factors.min() < 1 / _SETTLED)
        return found, unsettled & (count + 1 < _MEASUREMENTS), count + 1

    return loop_for(gradient)(lambda last: last[1], measure, (known, needed, xp.int32(0)))[0]


def _narrowest(model: SampleModel, point: Vector) -> Vector:
    return _NARROWEST * model.draws.epsilon * abs(point)


def hessian_times(model: SampleModel, point: Vector, direction: Vector, length: Scalar) -> Vector:
    """By a central difference that goes about `length` times `direction` to each side."""
    xp, centre = namespace(point), point
    least = inner(abs(direction), _narrowest(model, point)) / inner(direction, direction)
    length = xp.minimum(xp.maximum(length, least), _WIDEST / stride(point, direction))
    if model.box:  # the difference is narrowed until it fits, and moved inside
        room = (model.box.upper - model.box.lower) / 2
        direction = masked(room > 0, direction)
        length = xp.minimum(length, xp.where(direction != 0, room / abs(direction), xp.inf).min())
        offset = abs(length * direction)
        centre = xp.clip(point, model.box.lower + offset, model.box.upper - offset)
    ends = xp.stack([centre + length * direction, centre - length * direction])
    ahead, behind = map_rows(lambda end: model.at(end).gradient, ends)
    return (ahead - behind) / (2 * length)


def _gain_within(slopes: Vector, lengths: Vector) -> Scalar:
    """Along conjugate directions of unit curvature, with no step longer than `lengths`."""
    return (abs(slopes) * namespace(slopes).minimum(abs(slopes) / 2, lengths)).sum()


class DensePreconditioner(NamedTuple):
    """The whole matrix, measured along directions that its last estimate makes conjugate."""

    matrix: Matrix
    whitener: Matrix  # W, with WᵀW the inverse over the free coordinates
    principal: Vectors  # the eigenvectors of the last measurement, scaled to unit curvature

    @property
    def pairs(self) -> int:
        return _DENSE_PAIRS

    @property
    def is_dense(self) -> bool:
        return True

    @classmethod
    def from_diagonal(cls, diagonal: Vector) -> Self:
        xp = namespace(diagonal)
        return cls(xp.diag(diagonal), xp.diag(diagonal**-0.5), xp.diag(diagonal**-0.5))

    def diagonal(self) -> Vector:
        return Dense(self.matrix).diagonal()

    def solve(self, b: Vector) -> Vector:
        return (self.whitener @ b) @ self.whitener

    def shifted(self, entries: Vector, free: Mask | None) -> Self:
        matrix = Dense(self.matrix).shifted(entries)
        whitener = _axes_of(matrix.restricted(free)).directions
        return self._replace(matrix=matrix.array, whitener=whitener)

    def gain_within_reach(self, gradient: Vector, point: Vector) -> Scalar:
        return _gain_within(self.whitener @ gradient, 1 / stride(point, self.whitener))

    def measured(
        self, model: SampleModel, here: Place, rise: Scalar, flattest: Scalar, seed: Count
    ) -> tuple[Self, Vector]:
        xp, point, free = namespace(here.point), here.point, model.free(here)
        known = Dense(self.matrix).restricted(free)
        axes = _axes_of(known)
        basis = axes.directions
        images = map_rows(lambda row: hessian_times(model, point, row, xp.sqrt(2 * rise)), basis)
        factors, turned = axes.absolute(_whitened(axes, images))

        principal = turned.directions
        rounding = 16 * resolution(point) * (principal**2 @ known.diagonal())
        floor = xp.maximum(flattest * stride(point, principal) ** 2, rounding)
        factors = xp.clip(xp.maximum(factors, floor), 1 / _MOST_CHANGE, _MOST_CHANGE)
        matrix = turned.with_curvatures(factors)
        found = type(self)(matrix, basis, principal / xp.sqrt(factors)[:, None])
        found = found.shifted(xp.zeros_like(point), free)
        return select(all_finite(found), found, self), factors

    def outdates_pairs(self, earlier: Self) -> Flag:
        return namespace(self.matrix).ones((), bool)

    def doubtful_directions(self, model: SampleModel, here: Place, tolerance: Scalar) -> Vectors:
        """Eigenvectors with like values are any mixture of the parameters, so also the axes."""
        xp = namespace(self.matrix)
        return xp.concatenate([self.principal, xp.diag(self.diagonal() ** -0.5)])


def _axes_of(matrix: Dense) -> Axes:
    """It is positive definite by construction, so the shift need only outweigh rounding."""
    shifted = matrix.shifted(resolution(matrix.array) * matrix.diagonal())
    return Axes(shifted.array, shifted.cholesky().whitener)


def _whitened(axes: Axes, images: Vectors) -> Matrix:
    """A difference that has left the loss's domain counts as a steep one."""
    xp, whitened = namespace(images), axes.whitened(images)
    failed = ~xp.isfinite(Dense(whitened).diagonal())
    matrix = Dense(xp.where(failed | failed[:, None], 0, whitened))
    return matrix.shifted(_MOST_CHANGE * failed.astype(whitened.dtype)).array


class DiagonalPreconditioner(NamedTuple):
    """A diagonal that equilibrates the Hessian: in its units, each row has a length of 1."""

    entries: Vector
    signed: Vector  # Hutchinson's estimate of the Hessian's own diagonal, in those units

    @property
    def pairs(self) -> int:
        return _DIAGONAL_PAIRS

    @property
    def is_dense(self) -> bool:
        return False

    @classmethod
    def from_diagonal(cls, diagonal: Vector) -> Self:
        return cls(diagonal, namespace(diagonal).ones_like(diagonal))

    def diagonal(self) -> Vector:
        return self.entries

    def solve(self, b: Vector) -> Vector:
        return b / self.entries

    def shifted(self, entries: Vector, free: Mask | None) -> Self:
        return self._replace(entries=self.entries + entries)

    def gain_within_reach(self, gradient: Vector, point: Vector) -> Scalar:
        roots = self.entries**0.5
        return _gain_within(gradient / roots, roots * reach(point))

    def measured(
        self, model: SampleModel, here: Place, rise: Scalar, flattest: Scalar, seed: Count
    ) -> tuple[Self, Vector]:
        xp, point = namespace(here.point), here.point
        widths = xp.sqrt(2 * rise / self.entries)
        widths = xp.clip(widths, _narrowest(model, point), _WIDEST * reach(point))
        steps = widths * random_signs(seed, _PROBES, point)
        if model.box:
            steps = xp.where(model.box.around(point).project(steps) == steps, steps, -steps)
        ends = map_rows(lambda step: model.at(moved(model.box, point, step)).gradient, steps)

        ratios = (ends - here.gradient) / (steps * self.entries)
        # A difference that has left the loss's domain counts as a steep one.
        ratios = xp.clip(xp.nan_to_num(ratios, nan=_MOST_CHANGE), -_MOST_CHANGE, _MOST_CHANGE)
        factors = xp.maximum(xp.sqrt((ratios**2).mean(0)), 1 / _MOST_CHANGE)
        factors = factors / xp.sqrt(xp.clip(factors, 1 / _PROBE_NOISE, _PROBE_NOISE))
        entries = xp.maximum(self.entries * factors, flattest / reach(point) ** 2)
        entries = xp.where(xp.isfinite(entries), entries, self.entries)
        return type(self)(entries, ratios.mean(0)), entries / self.entries

    def outdates_pairs(self, earlier: Self) -> Flag:
        """When a typical entry has changed tenfold, most of the loss has gone."""
        return abs(namespace(self.entries).log10(self.entries / earlier.entries)).mean() > 1

    def doubtful_directions(self, model: SampleModel, here: Place, tolerance: Scalar) -> Vectors:
        """Towards the lowest curvature, at random, and along the flattest or most concave axes."""
        xp, point, free = namespace(here.point), here.point, model.free(here)
        units = self.entries**-0.5

        def times(v: Vector) -> Vector:
            length = xp.sqrt(2 * tolerance * len(v) ** 0.5)
            return units * hessian_times(model, point, units * v, length)

        probe = masked(free, random_signs(model.sample.first, 1, point)[0]) / len(point) ** 0.5
        values, vectors = ritz_pairs(restricted_map(times, free), probe, _LANCZOS_STEPS)
        lowest = vectors[0] / xp.sqrt(xp.maximum(abs(values[0]), 1 / _MOST_CHANGE))

        flattest = xp.argsort(-masked(free, units / reach(point)))[:_SUSPECTS]
        most_concave = xp.argsort(masked(free, self.signed - _MOST_CHANGE))[:_SUSPECTS]
        axes = xp.concatenate([flattest, most_concave])[:, None] == xp.arange(len(point))
        return xp.concatenate([xp.stack([lowest, probe]), axes.astype(units.dtype)]) * units
