"""Linear constraints in the one form that the active-set method works on."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import Module
from jaxpgd._linalg.factors import solve_lower, triangle
from jaxpgd._linalg.vectors import matmul, take
from jaxpgd._tracing.control_flow import while_loop


class Rows(Module):
    """A matrix C whose rows have length 1 or 0, known by what can be done with it."""

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def capacity(self) -> int:
        """A bound on the number of independent rows."""
        return min(self.shape)

    @property
    def workspace(self) -> int:
        """The entries of the largest array that one projection needs for itself."""
        return max(self.capacity**2, self.shape[1])

    def apply(self, z: Array) -> Array:
        """C z."""
        raise NotImplementedError

    def combine(self, y: Array) -> Array:
        """C' y."""
        raise NotImplementedError

    def spread(self, dtype: jnp.dtype) -> Array:
        """The sum of the magnitudes in each row."""
        return jax.tree.map(jnp.abs, self).apply(jnp.ones(self.shape[1], dtype))

    def basis(self, priority: Array, free: Array, dependent: Array) -> tuple[Array, Array]:
        """Rows of positive priority that are independent on the free columns, and their factor.

        A row is dependent if it is within the distance `dependent` of the span of those before.
        The rows come as `capacity` slots, each an index or, if vacant, the number of rows. The
        factor T makes the rows of `T @ C[slots][:, free]` orthonormal, and is zero where vacant.
        """
        raise NotImplementedError


class DenseRows(Rows):
    matrix: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def workspace(self) -> int:
        return self.capacity * self.shape[1]

    def apply(self, z: Array) -> Array:
        return matmul(z, self.matrix.T)

    def combine(self, y: Array) -> Array:
        return matmul(y, self.matrix)

    def basis(self, priority: Array, free: Array, dependent: Array) -> tuple[Array, Array]:
        (count, _), k, dtype = self.shape, self.capacity, self.matrix.dtype
        room = jnp.arange(count) < jnp.minimum(k, jnp.sum(free, dtype=dtype))

        def factor(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            # Vacant slots go last, where their zero columns do not disturb the others.
            rank, order = lax.sort(carry[:2], is_stable=False)
            used = (rank < 0) & room
            chosen = jnp.where(used[:k, None] & free, take(self.matrix, order[:k]), 0)
            upper = triangle(chosen.T)
            weak = used & jnp.pad(jnp.abs(jnp.diagonal(upper)) < dependent, (0, count - k))
            return jnp.where(used & ~weak, rank, 0), order, upper, jnp.any(weak)

        order = jnp.arange(count, dtype=jnp.int32)
        start: tuple[Array, ...] = (-priority, order, jnp.zeros((k, k), dtype), jnp.array(True))
        rank, order, upper, _ = while_loop(lambda carry: carry[3], factor, start)
        return jnp.where(rank < 0, order, count)[:k], inverse_factor(upper.T, rank[:k] < 0)


def inverse_factor(lower: Array, used: Array) -> Array:
    """The inverse of the used part of a lower triangle, and zero elsewhere."""
    identity, block = jnp.eye(len(used), dtype=lower.dtype), used[:, None] & used
    return jnp.where(block, solve_lower(jnp.where(block, lower, identity), identity), 0)


class Constraints(Module):
    """low <= K z <= high, where K is `rows` above an identity: the rows, then the bounds."""

    rows: Rows
    low: Array
    high: Array

    def split(self, stacked: Array) -> tuple[Array, Array]:
        """The entries that belong to the rows, and those that belong to the bounds."""
        count = self.rows.shape[0]
        return stacked[:count], stacked[count:]

    def apply(self, z: Array) -> Array:
        """K z."""
        return jnp.concatenate([self.rows.apply(z), z])

    def combine(self, multipliers: Array) -> Array:
        """K' multipliers."""
        of_rows, of_bounds = self.split(multipliers)
        return self.rows.combine(of_rows) + of_bounds

    def limit(self, side: Array) -> Array:
        """`high` where `side` is positive, `low` where it is negative, and zero elsewhere."""
        return jnp.where(side > 0, self.high, jnp.where(side < 0, self.low, 0))

    def excess(self, values: Array) -> Array:
        """How far K z is beyond its limits; negative between them."""
        return jnp.maximum(values - self.high, self.low - values)

    def rounding(self, length: Array) -> Array:
        """The error to expect in an entry of K z, for a z of at most this Euclidean length."""
        info = jnp.finfo(length.dtype)
        return (2 + math.sqrt(self.rows.shape[1]) / 2) * float(info.eps) * length + info.tiny

    def stacked(self, per_variable: Array) -> Array:
        """Zeros for the rows, then these entries for the bounds."""
        return jnp.pad(per_variable, (self.rows.shape[0], 0))

    @property
    def labels(self) -> Array:
        """The constraints' numbers, from 1. A sign on one says which limit is meant, and 0 none."""
        return jnp.arange(1, len(self.low) + 1, dtype=jnp.int32)

    def indicator(self, label: Array) -> Array:
        """The sign of `label` at its constraint, and zero elsewhere."""
        return jnp.where(self.labels == jnp.abs(label), jnp.sign(label), 0).astype(self.low.dtype)
