"""A preconditioner from a sample's gradients, in their Kronecker eigenbasis."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfsn._core import pytrees
from jaxfsn._core.backend import epsilon_of, loop_for, namespace, select, to_host, when
from jaxfsn._core.compiling import Static, compile_once
from jaxfsn._core.pytrees import Shape
from jaxfsn._core.types import TRUE, Count, Flag, LinearMap, Scalar, Vector, Vectors
from jaxfsn._fit.records import Iterate, Task
from jaxfsn._linalg import axis_bases
from jaxfsn._linalg.dense import Dense
from jaxfsn._linalg.products import positive_scale

_LONGEST = 1100  # axis to get an eigenbasis, which then takes about a tenth of a second
_SAMPLE = 16384  # rows
_GROUPS, _GROUP_ENTRIES = 512, 2**23  # at most, in the gradients of groups of those rows
_LEADING, _MAX_SLICES, _CORE_SAMPLES = 320, 32, 4  # six gradients for each leading direction


def suits(shapes: Sequence[Shape]) -> bool:
    """Gradients show the structure of dense matrices, but a sample misses rows of an embedding."""
    matrices = [s for s in shapes if 1 < max(s, default=0) < min(math.prod(s), _LONGEST)]
    return 2 * sum(map(math.prod, matrices)) > sum(map(math.prod, shapes))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Eigenbasis:
    """`scale` times the variance of the gradients in the eigenbasis, plus `ridge`.

    That variance has the Hessian's shape, but neither its size nor any penalty, so those two
    numbers are fitted to a Hessian-vector product. One basis cannot suit all of a softmax's
    classes, so in a slow fit each slice of a matrix also gets the correlations of its leading
    directions.
    """

    bases: tuple[axis_bases.Bases, ...]
    cores: tuple[Array | None, ...]  # the inverses of those correlations, (slices, k, k)
    variance: Vector  # with mean 1
    scale: Scalar
    ridge: Scalar
    order: Array  # of the parameters in the blocks
    shapes: tuple[Shape, ...] = dataclasses.field(metadata={"static": True})  # of the blocks

    @classmethod
    def blank(cls, shapes: tuple[Shape, ...], like: Vector) -> Self:
        xp, one, blocks = namespace(like), like.dtype.type(1), _with_biases_joined(shapes)
        shapes = tuple(map(np.shape, blocks))
        stacks = (jax.ShapeDtypeStruct((1, *shape), like.dtype) for shape in shapes)
        shaped = [jax.eval_shape(lambda a: axis_bases.eigenbases(a, _LONGEST), a) for a in stacks]
        bases = jax.tree.map(lambda a: xp.zeros(a.shape, a.dtype), tuple(shaped))
        order = xp.concatenate([block.ravel() for block in blocks])
        return cls(
            bases, _no_cores(shapes, like), xp.ones_like(like), one, one / 1000, order, shapes
        )

    def _whiten(self, v: Vector) -> Vector:
        """Or each in a stack."""
        parts = zip(self.bases, pytrees.split(v[..., self.order], self.shapes), strict=True)
        rotated = [axis_bases.rotate(*part, lead=v.ndim - 1) for part in parts]
        flat = jnp.concatenate([a.reshape(*v.shape[:-1], -1) for a in rotated], -1)
        return flat / self._entries**0.5

    def _unwhiten(self, v: Vector) -> Vector:
        parts = zip(self.bases, pytrees.split(v / self._entries**0.5, self.shapes), strict=True)
        v = jnp.concatenate([axis_bases.rotate(*part, back=True).ravel() for part in parts])
        return jnp.empty_like(v).at[self.order].set(v)

    def _solve(self, b: Vector) -> Vector:
        def decorrelate(core: Array | None, block: Array) -> Vector:
            if core is not None:
                leading = block[:, -core.shape[1] :]
                block = block.at[:, -core.shape[1] :].set((core * leading[:, None]).sum(-1))
            return block.ravel()

        blocks = pytrees.split(self._whiten(b), self.shapes)
        return self._unwhiten(jnp.concatenate(list(map(decorrelate, self.cores, blocks))))

    @property
    def _entries(self) -> Vector:
        return self.scale * self.variance + self.ridge

    def solve(self, b: Vector) -> Vector:
        return _call(Eigenbasis._solve, self, b)

    def refreshed(
        self, task: Task, iterate: Iterate, step_number: Count, slow: Flag
    ) -> tuple[Self, Vector, Count]:
        xp, size = namespace(iterate.point), len(iterate.point)
        pool = task.source.pool(_SAMPLE)
        groups = xp.zeros(min(_GROUPS, max(8, _GROUP_ENTRIES // size)), bool)

        def draw(number: int) -> Vectors:
            sample = pool.sample(step_number + number, min(_SAMPLE, pool.size or 0), chunks=2)
            gradients = sample.total(task.problem.group_gradients, iterate.point, groups)
            return gradients - gradients.mean(0)

        gradients = draw(0)
        unit = positive_scale(xp.sqrt((gradients**2).mean())[None])
        stacks = pytrees.split(gradients[:, self.order] / unit, self.shapes)
        bases = tuple(axis_bases.eigenbases(stack, _LONGEST) for stack in stacks)
        rotated = (axis_bases.rotate(*part, lead=1) for part in zip(bases, stacks, strict=True))
        variance = xp.concatenate([(a**2).mean(0).ravel() for a in rotated])
        cores = _no_cores(self.shapes, variance)
        new = dataclasses.replace(self, bases=jax.device_put(bases), cores=cores, variance=variance)
        passes, new = new._calibrated(
            functools.partial(task.source.total, task.problem.hessian_times, iterate.point)
        )

        def correlate(_: object) -> tuple[Array | None, ...]:
            draws = [gradients, *map(draw, range(1, _CORE_SAMPLES))]
            return new._cores(
                [_call(Eigenbasis._whiten, new, a * (new.scale**0.5 / unit)) for a in draws]
            )

        wanted = len(groups) == _GROUPS and any(core is not None for core in cores)
        cores = jax.device_put(when(slow, correlate, cores) if wanted else cores)
        diagonal = new.scale * ((gradients / unit) ** 2).mean(0) + new.ridge
        return dataclasses.replace(new, cores=cores), diagonal, passes

    def _calibrated(self, hessian: LinearMap) -> tuple[Count, Self]:
        """The passes taken, and this with a scale and a ridge that give WHWᵀ a diagonal near 1."""
        xp, dtype = namespace(self.variance), self.variance.dtype
        signs = np.random.default_rng(0).choice(np.array([-1, 1], dtype), len(self.order))

        def calibrate(carry: tuple[Count, Flag, Self]) -> tuple[Count, Flag, Self]:
            passes, _, last = carry
            image = hessian(_call(Eigenbasis._unwhiten, last, xp.asarray(signs)))
            diagonal = signs * _call(Eigenbasis._whiten, last, image)
            # Each of the two numbers follows the entries that it dominates.
            share = last.scale * last.variance / last._entries
            scale = _factor(diagonal, share) * last.scale
            ridge = _factor(diagonal, 1 - share) * last.ridge
            ridge = xp.maximum(ridge, 10 * epsilon_of(self.variance) * scale)
            moved = (abs(xp.log(scale / last.scale)) > 1) | (abs(xp.log(ridge / last.ridge)) > 1)
            new = dataclasses.replace(last, scale=scale, ridge=ridge)
            return passes + 1, moved & (passes < 3), new

        loop = loop_for(self.variance)
        passes, _, end = loop(lambda carry: carry[1], calibrate, (xp.int32(0), TRUE, self))
        return passes, end

    def _cores(self, whitened: list[Vectors]) -> tuple[Array | None, ...]:
        xp = namespace(self.variance)

        def inverse(samples: Vectors, ridge: Vector) -> Array:
            correlations = Dense(samples.T @ samples / len(samples))
            return correlations.shifted(ridge).factor().inverse()

        def core(blank: Array | None, stack: Array, ridge: Array) -> Any:
            if blank is None:
                return None
            leading = xp.moveaxis(stack[..., -blank.shape[1] :], 1, 0), ridge[:, -blank.shape[1] :]
            return (
                jax.vmap(inverse)(*leading) if xp is jnp else np.stack(list(map(inverse, *leading)))
            )

        arrays = xp.concatenate(whitened), self.ridge / self._entries
        return tuple(map(core, self.cores, *(pytrees.split(a, self.shapes) for a in arrays)))


_compiled_call = compile_once(lambda method, basis, v: method(basis, v))


def _call(method: Any, basis: Eigenbasis, v: Array) -> Array:
    # In NumPy these products would start BLAS threads, which then spin through the next pass.
    result = _compiled_call(Static(method), basis, v)
    return result if namespace(v) is jnp else to_host(result)


def _no_cores(shapes: Sequence[Shape], like: Vector) -> tuple[Array | None, ...]:
    def identities(slices: int, length: int) -> Array:
        xp = namespace(like)
        return xp.tile(xp.eye(min(length, _LEADING), dtype=like.dtype), (slices, 1, 1))

    narrow = (len(s) == 2 and s[0] <= _MAX_SLICES and s[1] <= _LONGEST for s in shapes)
    return tuple(identities(*s) if has else None for s, has in zip(shapes, narrow, strict=True))


def _with_biases_joined(shapes: Sequence[Shape]) -> list[np.ndarray]:
    """The places of each array's entries, with a vector made one more row of a matrix beside it.

    A bias is the weight of a constant input, and is nearly collinear with those that are positive.
    Each block gets its longest axis last.
    """
    places: Any = np.arange(sum(map(math.prod, shapes)))
    blocks: dict[int, Any] = dict(enumerate(pytrees.split(places, shapes)))
    for here, shape in enumerate(shapes):
        for beside in here + 1, here - 1:
            if here in blocks and beside in blocks and len(shape) == 1 and len(shapes[beside]) == 2:
                matrix = blocks[beside]
                if shape[0] in shapes[beside] and matrix.shape == shapes[beside]:
                    axis = int(matrix.shape[1] != shape[0])
                    blocks[beside] = np.insert(matrix, 0, blocks.pop(here), axis)
    return [np.moveaxis(b, np.argmax(b.shape), -1) if b.ndim else b for b in blocks.values()]


def _factor(ratios: Vector, weights: Vector) -> Scalar:
    """The size of a weighted mean, or 1 if it has none."""
    mean = abs(ratios @ weights / weights.sum())
    return select((mean > 0) & (mean < np.inf), mean, mean.dtype.type(1))
