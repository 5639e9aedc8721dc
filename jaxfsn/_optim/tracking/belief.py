"""The filter's belief about the minimizer: how it forgets, and how it takes in a batch."""

from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from jaxfsn._core.backend import namespace
from jaxfsn._core.types import Count, Scalar, Vector
from jaxfsn._linalg.operator import Curved
from jaxfsn._optim.objective import Objective
from jaxfsn._optim.tracking.history import BatchPosition, History
from jaxfsn._optim.tracking.posterior import Posterior, Round

_RESIDUAL_KEPT = 0.9  # the leak keeps rounding from building up where there is no curvature
_CHANGE_MEMORY = 0.7  # one batch's change of curvature is noisy, so about three are averaged


def incremented(count: Count) -> Count:
    """One more, short of overflowing."""
    return count + (count < np.iinfo(np.int32).max)


class Belief(NamedTuple):
    """N(μ, Λ⁻¹) over the minimizer. The fields mean what they do in the optimizers' states."""

    count: Count  # type: ignore[assignment]
    mean: Vector
    history: History
    residual: Vector
    curvature_change: Scalar
    rows: Scalar

    @classmethod
    def flat(cls, kind: type[History], like: Vector) -> Self:
        """The belief before any batch, for parameter vectors such as `like`."""
        xp = namespace(like)
        return cls(
            count=xp.zeros((), xp.int32),
            mean=xp.zeros_like(like),
            history=kind.empty(like),
            residual=xp.zeros_like(like),
            curvature_change=xp.zeros((), like.dtype),
            rows=xp.zeros((), like.dtype),
        )

    @classmethod
    def held_by(cls, kind: type[History], state: Any) -> Self:
        """From the state of either optimizer."""
        return cls(
            count=state.count,
            mean=state.mean,
            history=kind.load(state),
            residual=state.residual,
            curvature_change=state.curvature_change,
            rows=state.rows,
        )

    def fields(self) -> dict[str, Any]:
        """The inverse of `held_by`."""
        fields = self._asdict()
        return fields.pop("history").fields() | fields

    def retention(self, batches: Scalar | int, age: Scalar | None = None) -> Array:
        """ρ = (1 − batches/t)^p. Early curvature is wrong, and late forgetting wastes rows."""
        xp, t = namespace(self.mean), self.count.astype(self.rows.dtype) + 1
        power = self.history.forgetting_power(t, self.curvature_change)
        t = t if age is None else age
        return xp.exp(power * xp.log1p(-xp.minimum(batches / t, 0.5)))

    def last_step(self) -> Vector:
        """Of μ, or a little less, as what the damping held back of it shows."""
        return -self.residual / (_RESIDUAL_KEPT * self.history.damping())

    def discounted(self, retention: Array) -> Self:
        return self._replace(
            history=self.history.discounted(retention),
            residual=retention * self.residual,
            rows=retention.mean() * self.rows,
        )

    def with_faded_floor(self, retention: Scalar) -> Self:
        return self._replace(history=self.history.with_faded_floor(retention))

    def extended(self, rows: Scalar) -> Self:
        """With more rows behind it, whose curvature is taken to be like that of the others."""
        growth = 1 + rows / namespace(rows).where(rows > 0, self.rows, 1)
        return self._replace(history=self.history.repeated(growth), rows=self.rows + rows)

    def posterior(
        self, objective: Objective, curvature: Curved, f: Vector, rows: Scalar
    ) -> Posterior:
        """What to minimize for the next μ, given a batch of `rows` whose gradient is f."""
        xp, position = namespace(f), BatchPosition(self.count, rows, self.rows)
        gradient = objective.gradient()
        return Posterior(
            objective=objective,
            curvature=curvature,
            gradient=f,
            gradient_shift=xp.where(xp.isfinite(gradient), f - gradient, 0),
            position=position,
            prior=self.history,
            prior_gradient=self.residual + self.history.operator.times(objective.point - self.mean),
            # The floor is high for a level too rare for the first batch, or if that batch is small.
            floor_share=xp.where(self.count > 0, 1, xp.minimum(1, (len(f) / rows) ** 2)),
            max_rounds=self.history.max_rounds(position),
        )

    def updated(self, posterior: Posterior, last: Round) -> Self:
        """The belief at the end of the `last` round."""
        xp, t = namespace(self.mean), self.count.astype(self.rows.dtype) + 1
        # Step t is about 1/√t of a posterior standard deviation. The first starts from anywhere.
        change = xp.where(self.count > 0, xp.minimum(t * last.curvature_change, 1), 0)
        # What damping held back is owed to the next step, as far as the loss is a quadratic.
        held_back = last.history.damping(posterior.damping_left) * (last.anchor - last.offset)
        residual = xp.where(last.repaired, 0, _RESIDUAL_KEPT * (1 - change) * held_back)
        mean, box = posterior.point_at(last.offset), posterior.objective.box
        if box:  # what a bound held back is kept whole, or one noisy batch would undo it
            residual = xp.where(box.interior(mean), residual, posterior.gradient_at(last))
        return type(self)(
            count=incremented(self.count),
            mean=mean,
            history=last.history,
            residual=residual,
            curvature_change=_CHANGE_MEMORY * self.curvature_change + (1 - _CHANGE_MEMORY) * change,
            rows=self.rows + posterior.position.rows,
        )
