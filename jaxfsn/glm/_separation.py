"""Terms that have no finite estimate.

A direction separates the data if no row resists it: each row that it moves is one that is fitted
best at that infinity. For the level of a factor this can be counted before the fit. Any other
direction is found by the search, and `Linear.resistance` then makes the same count along it.
"""

import math

import numpy as np
from jax.tree_util import Partial

from jaxfsn._core.types import Numbers, PerRow, Vector
from jaxfsn._data.source import Source
from jaxfsn._fit.records import Ending
from jaxfsn._fit.result import Status
from jaxfsn._tables.columns import Labels
from jaxfsn.glm._inputs import Inputs
from jaxfsn.glm._problem import Linear, Table
from jaxfsn.glm._schema import GLANCE

_RUNAWAY = 0.01  # of the largest move in a last step, from which a term counts as running off


def _unresisted_levels(labels: Labels, resisting: Numbers, kept: Numbers | None) -> Numbers:
    """Which levels have `kept` rows, and none that resists."""
    codes, resisting = (a if kept is None else a[kept] for a in (labels.codes, resisting))
    count = len(labels.levels)
    if np.bincount(codes[:GLANCE], resisting[:GLANCE], count).all():
        return np.zeros(count, bool)
    unresisted = np.bincount(codes, resisting, count) == 0
    if unresisted.any():
        unresisted &= np.bincount(codes, minlength=count) > 0
    return unresisted


def _limits_of_levels(inputs: Inputs) -> tuple[list[Numbers], Numbers | None]:
    """For each factor, each level's limit of ±∞ or else 0; and the rows that are left to fit."""
    factors, kept = inputs.table.x.factors, inputs.kept
    limits = [np.zeros(len(labels.levels)) for labels in factors]
    resistance = inputs.family._resistance(inputs.table.y) if factors else None
    if resistance is None:
        return limits, kept
    sides = [(-np.inf, resistance.to_fall), (np.inf, resistance.to_rise)]
    sides = [(limit, resisting) for limit, resisting in sides if not resisting.all()]

    # Leaving out the rows of some levels can separate others.
    while True:
        found, separated = [known.copy() for known in limits], np.False_
        for labels, own in zip(factors, found, strict=True):
            for limit, resisting in sides:
                if (levels := _unresisted_levels(labels, resisting, kept)).any():
                    own[levels] = limit
                    separated = separated | levels[labels.codes]
        rest = ~separated if kept is None else kept & ~separated
        if not separated.any() or not rest.any():
            return limits, kept
        limits, kept = found, rest


def without_separated_levels(inputs: Inputs, intercept: bool) -> tuple[Inputs, Numbers]:
    """The inputs without the rows of such levels, and each term's limit of ±∞ or else 0."""
    level_limits, kept = _limits_of_levels(inputs)
    term_limits = np.zeros(intercept + inputs.schema.width)
    if not any(own.any() for own in level_limits):
        return inputs, term_limits

    columns = inputs.schema.factors
    for k, labels in enumerate(inputs.table.x.factors):
        if columns[k].reference is not None and level_limits[k].any():
            # The other levels are measured from the reference, so it must be finite.
            columns[k] = columns[k]._replace(reference=int(labels.codes[kept].min()))
    schema = inputs.schema.with_factors(columns)
    for places, own in zip(schema.places()[1], level_limits, strict=True):
        term_limits[intercept + places[own != 0]] = own[own != 0]
    return inputs._replace(schema=schema, kept=kept), term_limits


def _column_squares(problem: Linear, point: Vector, chunk: Table, live: PerRow) -> Vector:
    rows = problem.read(point, chunk, live)
    return rows.x.gram(rows.weights).diagonal()


def runaways(problem: Linear, source: Source, result: Ending) -> Numbers:
    """Which terms are running off to infinity: those that the next step would still move."""
    terms = len(result.point) // math.prod(problem.family._shape)
    if result.status != Status.UNBOUNDED or result.checkpoint is None:
        return np.zeros(terms, bool)
    sizes = source.total(Partial(_column_squares, problem), result.point) ** 0.5
    step = result.factor.solve(result.checkpoint.sums.gradient)
    moves = np.nan_to_num(abs(step).reshape(terms, -1).max(1) * sizes)
    return moves > _RUNAWAY * moves.max()
