"""Independent constraints held as equations, with a factor that follows each change in O(k^2)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._core.vector import divide, dot, matmul
from jaxpgd.sets.polyhedral.constraints import Constraints


class WorkingSet(NamedTuple):
    """A held bound just removes a column, so the factor is only as large as the rows need."""

    side: Array  # per constraint: 1 if held at `high`, -1 if at `low`, else 0
    slots: Array  # the held rows; see `Rows.basis`
    places: Array  # per held row, its slot
    factor: Array

    @classmethod
    def of(cls, constraints: Constraints, side: Array, priority: Array) -> "WorkingSet":
        """The bounds in `side`, with those of its rows that are independent."""
        of_rows, of_bounds = constraints.split(side)
        slots, factor = constraints.rows.basis(priority, of_bounds == 0)
        vacant = jnp.full(of_rows.shape, -1, jnp.int32)
        places = vacant.at[slots].set(jnp.arange(len(slots), dtype=jnp.int32), mode="drop")
        side = jnp.concatenate([jnp.where(places < 0, 0, of_rows), of_bounds])
        return cls(side, slots, places, factor)

    def solve(self, constraints: Constraints, f: Array, g: Array) -> tuple[Array, Array]:
        """z and u with z + K'u = f and K z = g on the held constraints; u is 0 on the others.

        These are the corrected semi-normal equations: the second pass makes up for the first
        one's squared condition number.
        """
        rows, (held, fixed) = constraints.rows, constraints.split(self.side != 0)
        g_rows, g_bounds = constraints.split(g)
        z, y, force = jnp.where(fixed, g_bounds, f), jnp.zeros_like(g_rows), jnp.zeros_like(f)
        for _ in range(2):
            whitened = matmul(self.factor, self._in_slots(rows.apply(z) - g_rows))
            dy = jnp.where(held, matmul(whitened, self.factor).at[self.places].get(mode="clip"), 0)
            dforce = rows.combine(dy)
            z, y, force = jnp.where(fixed, z, z - dforce), y + dy, force + dforce
        return z, jnp.concatenate([y, jnp.where(fixed, f - z - force, 0)])

    def changed(
        self, constraints: Constraints, side: Array, length: Array, weights: Array
    ) -> "WorkingSet":
        """The working set for a `side` that differs from this one's in at most one constraint.

        The normal of a constraint that enters is K' `weights` plus a part of the given `length`
        that is orthogonal to the held normals.
        """
        count, index = len(self.places), jnp.arange(len(self.slots), dtype=jnp.int32)
        change = jnp.abs(side) - jnp.abs(self.side)
        of_rows, of_bounds = constraints.split(change)
        row_enters, enters = jnp.any(of_rows > 0), jnp.any(change > 0)
        vacancy = jnp.min(jnp.where(self.slots == count, index, len(index)))
        opened, closed = row_enters & (index == vacancy), self._in_slots(of_rows) < 0

        # A bound adds t t' to the Gram matrix of the orthonormal rows, or takes it away. A row
        # leaves by the reflection that turns t into a multiple of its own slot.
        t = matmul(self.factor, self._in_slots(constraints.rows.apply(of_bounds)) + closed)
        square = dot(t, t)
        mirror = t + closed * jnp.where(t < 0, -1, 1) * jnp.sqrt(square)
        s = jnp.where(enters, length, jnp.sqrt(1 + square))
        stretch = jnp.where(enters, 1, -1) / (s * (1 + s))
        stretch = jnp.where(jnp.any(closed), divide(-2, dot(mirror, mirror)), stretch)
        new_row = (opened - self._in_slots(constraints.split(weights)[0])) / length
        left = jnp.where(row_enters, opened, mirror)
        right = jnp.where(row_enters, new_row, stretch * matmul(mirror, self.factor))
        factor = jnp.where(closed[:, None] | closed, 0, self.factor + jnp.outer(left, right))

        row = jnp.max(jnp.where(of_rows > 0, jnp.arange(count, dtype=jnp.int32), 0))
        slots = jnp.where(opened, row, jnp.where(closed, count, self.slots))
        return WorkingSet(side, slots, jnp.where(of_rows > 0, vacancy, self.places), factor)

    def _in_slots(self, per_row: Array) -> Array:
        return per_row.at[self.slots].get(mode="fill", fill_value=0)
