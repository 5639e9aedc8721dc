"""What the optimizers and solvers ask of a symmetric matrix, however it is held."""

from typing import Protocol, Self

from jax import Array
from jax.typing import ArrayLike

from jaxfsn._core.types import Count, Flag, LinearMap, Matrix, Scalar, Vector


class Solver(Protocol):
    """(A + diag(shift))⁻¹. The shift is zero unless A is singular or indefinite."""

    @property
    def shift(self) -> Vector: ...
    @property
    def indefinite(self) -> Flag: ...
    @property
    def repaired(self) -> Flag: ...
    def solve(self, b: Vector) -> Vector: ...


class Factor(Solver, Protocol):
    """The same inverse, as WᵀW."""

    @property
    def whitener(self) -> Array: ...
    def whiten(self, v: Vector) -> Vector:
        """Wv."""

    def unwhiten(self, v: Vector) -> Vector:
        """Wᵀv."""

    def inverse(self) -> Array:
        """WᵀW, as the `array` of its operator's kind."""


class Curved(Protocol):
    """A loss together with its source of curvature."""

    def hessian(self, point: Vector) -> Matrix: ...
    def hessian_map(self, point: Vector) -> LinearMap: ...


class Operator(Protocol):
    """A symmetric matrix A."""

    def times(self, v: Vector) -> Vector: ...
    def diagonal(self) -> Vector: ...
    def shifted(self, entries: ArrayLike) -> Self:
        """A + diag(entries)."""

    def scaled(self, factor: ArrayLike) -> Self: ...


class Observed(Operator, Protocol):
    """A batch's Hessian Q."""

    def solve(self, b: Vector, ridge: float = 0.0) -> tuple[Vector, Factor]:
        """Q⁻¹b, and the factor of `stored()`."""

    def stored(self) -> "Stored":
        """What a filter can remember of Q."""

    def whitened(self, factor: Factor) -> Self:
        """WQWᵀ."""


class Stored(Operator, Protocol):
    """A matrix that an optimizer's state holds as one `array`."""

    def __init__(self, array: Array) -> None: ...
    @classmethod
    def identity(cls, like: Vector) -> Self: ...
    @property
    def array(self) -> Array: ...
    def plus(self, other: Self) -> Self: ...
    def inverse(self) -> Self:
        """Not finite unless A is positive definite."""

    def factor(self, ridge: float = 0.0) -> Factor: ...
    def reaches(self, bound: Scalar) -> Flag:
        """Whether bound·I − A fails to be positive definite."""

    def observe(self, loss: Curved, point: Vector, seed: Count) -> Observed:
        """The loss's Q, in a form that this kind can take in. `self` is the curvature so far."""
