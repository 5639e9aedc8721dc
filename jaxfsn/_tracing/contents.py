"""What a traced function holds, at any depth. This needs only the public attributes of a jaxpr."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxfsn._tracing.roughness import Roughness, roughness

Traced: TypeAlias = Any  # a jaxpr, or one of its equations

PRINTS = frozenset({"debug_print", "debug_callback"})


def _equations(value: Traced) -> Iterator[Traced]:
    if isinstance(value, tuple | list):
        for part in value:
            yield from _equations(part)
    for equation in getattr(value, "eqns", ()):
        yield equation
        yield from _equations(list(equation.params.values()))


class Contents(NamedTuple):
    operations: frozenset[str]
    types: frozenset[jax.core.ShapedArray]  # of the arrays that it closes over or computes
    summed_axes: frozenset[str]  # the named axes of any `psum` or `pmean`
    roughness: Roughness  # in its first argument

    @classmethod
    def of(cls, closed: Traced) -> "Contents":
        equations = list(_equations(closed))
        results = (var.aval for equation in equations for var in equation.outvars)
        types = {*results, *(var.aval for var in closed.jaxpr.constvars)}
        sums = (equation for equation in equations if equation.primitive.name == "psum")
        return cls(
            operations=frozenset(equation.primitive.name for equation in equations),
            types=frozenset(aval for aval in types if isinstance(aval, jax.core.ShapedArray)),
            summed_axes=frozenset(axis for equation in sums for axis in equation.params["axes"]),
            roughness=roughness(closed),
        )

    @property
    def epsilon(self) -> float:
        """The rounding error of the coarsest type that it computes in."""
        floats = {t.dtype for t in self.types if jnp.issubdtype(t.dtype, jnp.floating)}
        return max(float(jnp.finfo(dtype).eps) for dtype in (*floats, np.float64))

    @property
    def largest_array(self) -> int:
        """The most entries of any of its arrays."""
        return max((array.size for array in self.types), default=1)

    def has_axis(self, length: int) -> bool:
        """Whether any of its arrays has an axis of that length."""
        return any(length in array.shape for array in self.types)

    @property
    def prints(self) -> bool:
        return bool(self.operations & PRINTS)

    @property
    def may_lack_forward_mode(self) -> bool:
        """Whether it has a `custom_vjp`, or an operation of newer JAX that may be one."""
        return any("custom_vjp" in kind or "hi_primitive" in kind for kind in self.operations)
