"""Names for what users pass in, and for the shapes of arrays. d counts the parameters."""

from collections.abc import Callable
from typing import Annotated, Any, TypeAlias, cast

import numpy as np
import scipy.sparse
from jax import Array

PyTree: TypeAlias = Any
Params: TypeAlias = PyTree  # of floating-point arrays
Batch: TypeAlias = PyTree  # of arrays with rows on the leading axis
OptState: TypeAlias = PyTree
Bounds: TypeAlias = tuple[PyTree, PyTree]  # each None, a scalar, or a prefix of the parameters
Structure: TypeAlias = Any  # of a pytree; JAX's own type cannot be checked
LossFn: TypeAlias = Callable[[Params, Batch], Array]

# In hosted mode these hold NumPy arrays; see `backend`.
Scalar: TypeAlias = Annotated[Array, "float ()"]
Flag: TypeAlias = Annotated[Array, "bool ()"]
Count: TypeAlias = Annotated[Array, "int32 ()"]
Vector: TypeAlias = Annotated[Array, "float (d,)"]
Mask: TypeAlias = Annotated[Array, "bool (d,)"]
Matrix: TypeAlias = Annotated[Array, "float (d, d)"]
Vectors: TypeAlias = Annotated[Array, "float (k, d)"]
PerRow: TypeAlias = Annotated[Array, "(rows, ...)"]
Numbers: TypeAlias = Annotated[np.ndarray, "on the host only"]
Sparse: TypeAlias = scipy.sparse.sparray
Callback: TypeAlias = Callable[[Params, Scalar], bool | None]  # a true result stops a search
LinearMap: TypeAlias = Callable[[Vector], Vector]

# Flags that suit both backends, and that `~` negates.
TRUE, FALSE = cast(Flag, np.True_), cast(Flag, np.False_)
