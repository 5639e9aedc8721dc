"""Curvature in the coordinates in which a known metric is I, where it has no units."""

from typing import NamedTuple

from jaxfsn._core.backend import namespace
from jaxfsn._core.types import Matrix, Vector, Vectors
from jaxfsn._linalg.factor import eigh


class Axes(NamedTuple):
    """Directions that are conjugate and of unit length in a positive definite metric."""

    metric: Matrix
    directions: Vectors  # the rows of the metric's whitener

    def whitened(self, images: Vectors) -> Matrix:
        """The symmetric matrix whose products with the directions are about these `images`.

        They may be differences of a gradient, which are not quite those of any such matrix.
        """
        measured = images @ self.directions.T
        return measured / 2 + measured.T / 2

    def unwhitened(self, whitened: Matrix) -> Matrix:
        root = self.metric @ self.directions.T
        return root @ whitened @ root.T

    def absolute(self, whitened: Matrix) -> tuple[Vector, "Axes"]:
        """The sizes of a matrix's eigenvalues, and its eigenvectors as axes of the same metric.

        That mends an indefinite matrix. A shift of the diagonal would hold back every direction.
        """
        values, turn = eigh(whitened)
        return abs(values), Axes(self.metric, turn.T @ self.directions)

    def with_curvatures(self, values: Vector) -> Matrix:
        """The matrix that has these positive curvatures along the directions."""
        root = (self.metric @ self.directions.T) * namespace(values).sqrt(values)
        return root @ root.T
