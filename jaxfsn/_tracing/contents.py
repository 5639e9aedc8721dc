"""What a traced function holds, at any depth. This needs only the public attributes of a jaxpr."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Traced: TypeAlias = Any  # a jaxpr, or one of its equations

PRINTS = frozenset({"debug_print", "debug_callback"})
# These round nothing. An array that only passes through them is stored, and not computed with.
_EXACT = frozenset(
    """broadcast_in_dim concatenate copy device_put dynamic_slice gather jit pad reshape rev
    select_n slice split squeeze stop_gradient transpose""".split()  # noqa: SIM905
)


def is_widened(aval: Any) -> bool:
    """Whether it has a 64-bit type although those are switched off here."""
    is_plain = isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "fciu"
    return is_plain and jax.dtypes.canonicalize_dtype(aval.dtype) != aval.dtype


def _equations(value: Traced) -> Iterator[Traced]:
    if isinstance(value, tuple | list):
        for part in value:
            yield from _equations(part)
    for equation in getattr(value, "eqns", ()):
        yield equation
        yield from _equations(list(equation.params.values()))


def _coarsest(equations: Iterator[Traced]) -> float:
    dtypes = {getattr(var.aval, "dtype", np.float64) for eq in equations for var in eq.outvars}
    floats = (dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating))
    return max(float(jnp.finfo(dtype).eps) for dtype in (*floats, np.float64))


class Contents(NamedTuple):
    operations: frozenset[str]
    types: frozenset[jax.core.ShapedArray]  # of the arrays that it closes over or computes
    summed_axes: frozenset[str]  # the named axes of any `psum` or `pmean`
    labels: frozenset[str]  # from `checkpoint_name`
    epsilon: float  # the rounding error of the coarsest type that it computes in
    length: int  # its equations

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
            labels=frozenset(e.params["name"] for e in equations if e.primitive.name == "name"),
            epsilon=_coarsest(e for e in equations if e.primitive.name not in _EXACT),
            length=len(equations),
        )

    @property
    def largest_array(self) -> int:
        """The most entries of any of its arrays."""
        return max((array.size for array in self.types), default=1)

    def has_axis(self, length: int) -> bool:
        """Whether any of its arrays has an axis of that length."""
        return any(length in array.shape for array in self.types)

    @property
    def calls_back(self) -> bool:
        """Whether it gets values from Python, which may have no rule for vmap."""
        return bool(self.operations & {"pure_callback", "io_callback"})

    @property
    def prints(self) -> bool:
        return bool(self.operations & PRINTS)

    @property
    def may_lack_forward_mode(self) -> bool:
        """Whether it has a `custom_vjp`, or an operation of newer JAX that may be one."""
        return any("custom_vjp" in kind or "hi_primitive" in kind for kind in self.operations)
