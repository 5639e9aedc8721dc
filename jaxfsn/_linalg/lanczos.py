"""The lowest eigenvectors of a symmetric matrix that is known only by its products."""

from jaxfsn._core.backend import loop_for, namespace
from jaxfsn._core.types import Count, LinearMap, Vector, Vectors
from jaxfsn._linalg.factor import eigh

_EXHAUSTED = 1e-3  # of a product's length; if less of it is new, that part is only rounding


def ritz_pairs(times: LinearMap, start: Vector, steps: int) -> tuple[Vector, Vectors]:
    """Estimates of eigenvalues, ascending, and of unit eigenvectors, from a Krylov space.

    The whole basis is kept, so the products may be inexact. If the space has fewer than `steps`
    dimensions, the last vectors are zero.
    """
    xp = namespace(start)

    def unit(v: Vector, least: Vector | float) -> Vector:
        length = xp.linalg.norm(v)
        return xp.where(length > least, v / length, 0)

    def extend(last: tuple[Vectors, Vectors, Vector, Count]) -> tuple:
        basis, images, vector, count = last
        image = times(vector)
        image = xp.where(xp.isfinite(image).all() & vector.any(), image, 0)
        basis = xp.concatenate([vector[None], basis[:-1]])
        new = image - (basis @ image) @ basis
        new = unit(new - (basis @ new) @ basis, _EXHAUSTED * xp.linalg.norm(image))
        return basis, xp.concatenate([image[None], images[:-1]]), new, count + 1

    blank = xp.zeros((steps, len(start)), start.dtype)
    basis, images, _, _ = loop_for(start)(
        lambda last: (last[3] < steps) & last[2].any(),
        extend,
        (blank, blank, unit(start, 0), xp.int32(0)),
    )
    projected = (basis @ images.T + images @ basis.T) / 2
    # Unused rows are given an eigenvalue above all others.
    values, turn = eigh(projected + xp.diag(~basis.any(1) * (1 + abs(projected).sum())))
    return values, turn.T @ basis
