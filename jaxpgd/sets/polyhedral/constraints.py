"""Linear constraints in the one form that the active-set method works on."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxpgd._core.loops import while_loop
from jaxpgd._core.module import Module
from jaxpgd._core.vector import matmul, norm


class Rows(Module):
    """A matrix C whose rows have length 1 or 0, known by what can be done with it."""

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def capacity(self) -> int:
        """A bound on the number of independent rows."""
        return min(self.shape)

    def apply(self, z: Array) -> Array:
        """C z."""
        raise NotImplementedError

    def combine(self, y: Array) -> Array:
        """C' y."""
        raise NotImplementedError

    def spread(self) -> Array:
        """The sum of the magnitudes in each row."""
        raise NotImplementedError

    def basis(self, priority: Array, free: Array) -> tuple[Array, Array]:
        """Rows of positive priority that are independent on the free columns, and their factor.

        The rows come as `capacity` slots, each an index or, if vacant, the number of rows. The
        factor T makes the rows of `T @ C[slots][:, free]` orthonormal, and is zero where vacant.
        """
        raise NotImplementedError


class DenseRows(Rows):
    matrix: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    def apply(self, z: Array) -> Array:
        return matmul(z, self.matrix.T)

    def combine(self, y: Array) -> Array:
        return matmul(y, self.matrix)

    def spread(self) -> Array:
        return jnp.sum(jnp.abs(self.matrix), axis=1)

    def basis(self, priority: Array, free: Array) -> tuple[Array, Array]:
        (count, _), k, dtype = self.shape, self.capacity, self.matrix.dtype
        # Generous, since a row that is left out wrongly only costs a pivot.
        dependent = jnp.finfo(dtype).eps ** 0.4
        ranked = jnp.argsort(-priority)[:k].astype(jnp.int32)

        def factor(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            slots, _, _ = carry
            used = slots < count
            chosen = jnp.where(used[:, None] & free, self.matrix.at[slots].get(mode="clip"), 0)
            triangle = jnp.linalg.qr(chosen.T, mode="r")
            weak = used & (jnp.abs(jnp.diagonal(triangle)) < dependent)
            # Vacant slots go last, where their zero columns do not disturb the others.
            kept = used & ~weak
            sources = jnp.sum(jnp.cumsum(kept) <= jnp.arange(k)[:, None], axis=1)
            return slots.at[sources].get(mode="fill", fill_value=count), triangle, jnp.any(weak)

        wanted = (priority[ranked] > 0) & (jnp.arange(k) < jnp.sum(free))
        start = (jnp.where(wanted, ranked, count), jnp.zeros((k, k), dtype), jnp.array(True))
        slots, triangle, _ = while_loop(lambda carry: carry[2], factor, start)
        return slots, inverse_factor(triangle.T, slots < count)


def inverse_factor(lower: Array, used: Array) -> Array:
    """The inverse of the used part of a lower triangle, and zero elsewhere."""
    identity, block = jnp.eye(len(used), dtype=lower.dtype), used[:, None] & used
    return jnp.where(
        block, solve_triangular(jnp.where(block, lower, identity), identity, lower=True), 0
    )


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

    def rounding(self, z: Array) -> Array:
        """The error to expect in an entry of K z."""
        info = jnp.finfo(z.dtype)
        return (2 + math.sqrt(z.size) / 2) * float(info.eps) * norm(z) + info.tiny
