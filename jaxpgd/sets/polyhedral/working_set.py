"""Independent constraints held as equations, with a factor that follows each change in O(k^2)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._linalg.reductions import jointly
from jaxpgd._linalg.vectors import divide, matmul, take
from jaxpgd._tracing.control_flow import repeat
from jaxpgd.sets.polyhedral.constraints import Constraints


class WorkingSet(NamedTuple):
    """A held bound just removes a column, so the factor is only as large as the rows need."""

    side: Array  # per constraint: 1 if held at `high`, -1 if at `low`, else 0
    slots: Array  # the held rows; see `Rows.basis`
    places: Array  # per held row, its slot
    factor: Array

    @classmethod
    def of(
        cls, constraints: Constraints, side: Array, priority: Array, dependent: Array
    ) -> "WorkingSet":
        """The bounds in `side`, with those of its rows that are independent."""
        of_rows, of_bounds = constraints.split(side)
        slots, factor = constraints.rows.basis(priority, of_bounds == 0, dependent)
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

        def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            z, y, force = carry
            whitened = matmul(self.factor, self._in_slots(rows.apply(z) - g_rows))
            dy = jnp.where(held, take(matmul(whitened, self.factor), self.places), 0)
            dforce = rows.combine(dy)
            return jnp.where(fixed, z, z - dforce), y + dy, force + dforce

        start = jnp.where(fixed, g_bounds, f), jnp.zeros_like(g_rows), jnp.zeros_like(f)
        z, y, force = repeat(2, refine, start)
        return z, jnp.concatenate([y, jnp.where(fixed, f - z - force, 0)])

    def changed(
        self, constraints: Constraints, label: Array, enters: Array, length: Array, weights: Array
    ) -> "WorkingSet":
        """The working set after the constraint with this label, if any, enters or else leaves.

        The normal of one that enters is K' `weights` plus a part of the given `length` that is
        orthogonal to the held normals.
        """
        count, index = len(self.places), jnp.arange(len(self.slots), dtype=jnp.int32)
        indicator, row = constraints.indicator(label), jnp.abs(label) - 1
        is_row = (row >= 0) & (row < count)
        closed = is_row & (self.slots == row)

        # A bound adds t t' to the Gram matrix of the orthonormal rows, or takes it away. A row
        # leaves by the reflection that turns t into a multiple of its own slot.
        column = constraints.rows.apply(constraints.split(indicator)[1])
        t = matmul(self.factor, self._in_slots(column) + closed)
        square, own, vacancy = jointly(
            sums=[t * t, t * closed], maxima=[jnp.where(self.slots == count, index, -1)]
        )
        mirror = t + closed * jnp.where(own < 0, -1, 1) * jnp.sqrt(square)
        s = jnp.where(enters, length, jnp.sqrt(1 + square))
        stretch = jnp.where(
            is_row,
            divide(-1, square + jnp.abs(own) * jnp.sqrt(square)),
            divide(jnp.where(enters, 1, -1), s * (1 + s)),
        )
        opened = is_row & enters & (index == vacancy)
        new_row = (opened - self._in_slots(constraints.split(weights)[0])) / length
        left = jnp.where(is_row & enters, opened, mirror)
        right = jnp.where(is_row & enters, new_row, stretch * matmul(mirror, self.factor))
        return WorkingSet(
            jnp.where(indicator == 0, self.side, enters * indicator),
            jnp.where(opened, row, jnp.where(closed, count, self.slots)),
            jnp.where(jnp.arange(count) == row, vacancy, self.places),
            jnp.where(closed[:, None] | closed, 0, self.factor + jnp.outer(left, right)),
        )

    def _in_slots(self, per_row: Array) -> Array:
        return jnp.where(self.slots < len(per_row), take(per_row, self.slots), 0)
