"""Sets with a limit on the number of non-zero entries."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import scalar
from jaxpgd._contracts.operator import Requirements, Set
from jaxpgd._contracts.traits import Trait
from jaxpgd._tracing.control_flow import run_if, while_loop
from jaxpgd.sets.simplex import project_simplex, radius_requirements


class Sparse(Set):
    """The points with at most k non-zero entries. It is not convex. Ties go to the first entries.

    >>> Sparse(2).project(jnp.array([1.0, -3.0, 0.5, 2.0]))
    Array([ 0., -3.,  0.,  2.], dtype=float32)
    """

    k: PyTree = scalar()

    _convex = False
    _traits = Trait.ABSOLUTE | Trait.HOMOGENEOUS

    def _requirements(self) -> Requirements:
        return count_requirements(self.k, 0)

    def _project(self, x: Array) -> Array:
        return jnp.where(_among_largest(jnp.abs(x), self.k) | jnp.isnan(x), x, 0)


class SparseSimplex(Set):
    """The points of `Simplex(radius)` with at most k non-zero entries. It is not convex.

    Ties go to the first entries, and an entry of -inf is masked.

    >>> SparseSimplex(2).project(jnp.array([0.25, 0.5, 0.125]))
    Array([0.375, 0.625, 0.   ], dtype=float32)
    """

    k: PyTree = scalar()
    radius: PyTree = scalar(default=1.0)

    _convex = False
    _traits = Trait.FIXED_SUM

    def _requirements(self) -> Requirements:
        yield from count_requirements(self.k, 1)
        yield from radius_requirements(self.radius)

    def _magnitude(self) -> ArrayLike:
        return self.radius

    def _project(self, x: Array) -> Array:
        if x.size == 0:
            return x
        kept = _among_largest(x, self.k) | jnp.isnan(x)
        return project_simplex(jnp.where(kept, x, -jnp.inf), self.radius, 0.0)[0]


def count_requirements(k: Array, least: int) -> Requirements:
    """What a count must satisfy."""
    yield (k >= least) & (k == jnp.floor(k)), f"k must be a whole number, at least {least}"


def _among_largest(x: Array, k: Array) -> Array:
    """Which k entries are the largest, by bisection on the floats' bits: no sort, and any k."""
    x, k = lax.stop_gradient((x, k))
    info = jnp.iinfo(np.dtype(f"int{jnp.finfo(x.dtype).bits}"))
    bits = lax.bitcast_convert_type(x, info.dtype)
    keys = jnp.where(bits < 0, -(bits & info.max), bits)
    count = lambda mask: jnp.sum(mask, dtype=jnp.int32)
    k = jnp.minimum(k.astype(jnp.int32), x.size)

    # At least k keys are at or above `lower`, and fewer than k are above `upper`.
    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lower, upper, above = carry
        middle = (lower >> 1) + (upper >> 1) + ((lower | upper) & 1)
        found = count(keys >= middle)
        enough = found >= k
        lower, upper = jnp.where(enough, middle, lower), jnp.where(enough, upper, middle - 1)
        return lower, upper, jnp.where(enough, found, above)

    def first_of_ties(kept: Array) -> Array:
        place = jnp.cumsum(keys.ravel() == lower, dtype=jnp.int32).reshape(x.shape)
        return (keys > lower) | (kept & (place <= k - count(keys > lower)))

    start = jnp.min(keys, initial=info.max), jnp.max(keys, initial=info.min), jnp.int32(x.size)
    lower, _, above = while_loop(lambda c: (c[0] < c[1]) & (c[2] > k), halve, start)
    return run_if(above > k, first_of_ties, keys >= lower)
