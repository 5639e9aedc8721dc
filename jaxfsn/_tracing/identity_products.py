"""A fast path for Hessians, which leaves out products with the identity matrix.

`jax.hessian` differentiates x @ θ along the columns of I, and XLA would compute x @ I. For a model
that is linear in θ, that is as much work as the Hessian itself.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._tracing import blocks, numpy_rules
from jaxfsn._tracing.blocks import Aval, Instruction, RunBody, Value

_LARGEST_KNOWN = 128**2  # entries of an array to be worked out while tracing


def without_identity_products(
    instruction: Instruction, inputs: list[Value], run_body: RunBody
) -> list[Value]:
    """A `blocks.Rule`. It follows small constants in NumPy, to see which of them are I."""
    kind, settings = instruction.primitive.name, instruction.settings
    types = instruction.output_types
    known = [isinstance(x, np.ndarray) and x.size <= _LARGEST_KNOWN for x in inputs]
    if all(known) and all(map(_fits_numpy, types)):
        if kind in numpy_rules.MOVES and numpy_rules.is_known(kind, settings):
            results = numpy_rules.MOVES[kind](*inputs, **settings)
            return [x.reshape(aval.shape) for x, aval in zip(results, types, strict=True)]
        if numpy_rules.can_fold(kind, settings, *inputs):
            return [np.asarray(numpy_rules.FOLDS[kind](*inputs, **settings))]
    if kind == "dot_general" and all(t.dtype == types[0].dtype for t in instruction.input_types):
        for side in np.flatnonzero(known).tolist():
            if (result := _selection(inputs, settings["dimension_numbers"], side)) is not None:
                return [result]
    return blocks.replay(instruction, inputs, run_body)


def _fits_numpy(aval: Aval) -> bool:
    typed = isinstance(aval.dtype, np.dtype) and not aval.weak_type
    return typed and aval.size <= _LARGEST_KNOWN and aval.sharding.mesh.empty


def _selection(operands: list[Value], dimension_numbers: tuple, side: int) -> Array | None:
    """The product, if the operand on this `side` is I with columns of zeros around it."""
    (summed, shared), basis, x = dimension_numbers, operands[side], operands[1 - side]
    if shared[0] or len(summed[0]) != 1 or basis.ndim != 2 or not basis.size:
        return None
    basis = np.moveaxis(basis, summed[side][0], 0)
    before = int(basis[0].argmax())
    after = basis.shape[1] - len(basis) - before
    if after < 0 or not np.array_equal(basis, np.eye(len(basis), basis.shape[1], before)):
        return None
    x = jnp.pad(
        jnp.moveaxis(x, summed[1 - side][0], -1), [(0, 0)] * (x.ndim - 1) + [(before, after)]
    )
    return x if side else jnp.moveaxis(x, -1, 0)
