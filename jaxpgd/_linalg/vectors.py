"""Arithmetic on whole arrays taken as vectors, safe from overflow and from 0/0.

A trap for every caller: on the CPU, `jnp.max` of a long array may drop a NaN. Sums keep it.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._base.module import PyTree
from jaxpgd._tracing.derivative_rules import custom_jvp
from jaxpgd._tracing.tracers import on_the_mesh

matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def dot(a: ArrayLike, b: ArrayLike) -> Array:
    """The inner product over all entries."""
    return jnp.sum(jnp.multiply(a, b))


def largest(x: ArrayLike) -> Array:
    """The largest magnitude, 0 for an empty array."""
    return jnp.max(jnp.abs(x), initial=0)


def top_places(scores: Array, count: int) -> Array:
    """Where the highest scores are, compared in float32, for which alone XLA is quick."""
    return lax.top_k(scores.astype(jnp.float32), count)[1]


def all_finite(x: ArrayLike) -> Array:
    """Whether no entry is infinite or NaN."""
    return jnp.all(jnp.isfinite(x))


@jax.jit
def unit(x: ArrayLike) -> Array:
    """A constant near the largest magnitude, to divide by before squaring; 1 for a zero array.

    It is a power of two, so dividing by it is exact, and its reciprocal is a normal number.
    """
    size = largest(lax.stop_gradient(x))
    info = jnp.finfo(size.dtype)
    return power_of_two(jnp.clip(jnp.where(size > 0, size, 1), info.tiny, 0.5 / info.tiny))


def power_of_two(size: Array) -> Array:
    """The largest that does not exceed a positive number."""
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(size, np.dtype(f"int{info.bits}"))
    return lax.bitcast_convert_type((bits >> info.nmant) << info.nmant, size.dtype)


def rough_log(size: Array) -> Array:
    """The logarithm of a positive number to within 0.06, read from its bits."""
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(size, np.dtype(f"int{info.bits}")) >> (info.nmant - 8)
    return (bits.astype(np.int32).astype(size.dtype) * 2.0**-8 + (info.minexp - 1)) * math.log(2)


@jax.jit
def norm(x: Array) -> Array:
    """The Euclidean norm. Its derivative at the origin is zero."""
    scale = unit(x)
    square = dot(x / scale, x / scale)
    return scale * jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


@jax.jit
def divide(a: ArrayLike, b: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """a / b, or `otherwise` where b is zero, with finite derivatives there."""
    zero = jnp.equal(b, 0)
    return jnp.where(zero, otherwise, jnp.divide(a, jnp.where(zero, 1, b)))


@custom_jvp
def clip(x: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """`jnp.clip`, but an entry that sits on a bound follows that bound's derivative alone."""
    return jnp.minimum(jnp.maximum(x, lower), upper)


@clip.defjvp
def _clip_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (x, lower, upper), (dx, dlower, dupper) = primals, tangents
    return clip(x, lower, upper), jnp.where(x <= lower, dlower, jnp.where(x >= upper, dupper, dx))


def select(condition: ArrayLike, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` with one condition for all the leaves of two pytrees."""
    return jax.tree.map(
        lambda a, b: jnp.where(condition, on_the_mesh(a), on_the_mesh(b)), if_true, if_false
    )


def square_root(x: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def signs(x: Array) -> Array:
    """-1 or 1 for each entry. `signs(x) * x` is |x|, and undoing it is smooth through zero."""
    return jnp.where(x < 0, -1, 1).astype(x.dtype)


def join(arrays: Sequence[ArrayLike], axis: int = 0) -> Array:
    """`jnp.concatenate`, whose batching rule fails on a mesh if only some arrays are batched."""
    return jnp.concatenate([on_the_mesh(jnp.asarray(a)) for a in arrays], axis)


def stack(arrays: Sequence[ArrayLike]) -> Array:
    """`jnp.stack`, whose batching rule fails on a mesh if only some arrays are batched."""
    return join([jnp.asarray(a)[None] for a in arrays])


def take(array: Array, indices: Array) -> Array:
    """`array[indices]`, where an index out of range stands for the nearest end."""
    placed = jax.P() if jax.sharding.get_abstract_mesh().explicit_axes else None
    return array.at[indices].get(mode="clip", wrap_negative_indices=False, out_sharding=placed)


def add_at(size: int, indices: Array, values: Array) -> Array:
    """A vector of this size, in which each value is added at its index. That must be in range."""
    placed = jax.P() if jax.sharding.get_abstract_mesh().explicit_axes else None
    zeros = jnp.zeros(size, values.dtype)
    if not values.size:
        return zeros
    return zeros.at[indices].add(
        values, mode="promise_in_bounds", wrap_negative_indices=False, out_sharding=placed
    )
