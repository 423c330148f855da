"""A trip for curved rows: they are taken by their tangents at x, in the units that suit them there.

The slopes of a function can change by any factor on the way, so no units from the start would do.
They are powers of two, and between trips the state is in those of the start.
"""

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual.program import Linearisation
from jaxpgd._engine.primal_dual.residual import SMALLEST
from jaxpgd._engine.primal_dual.sides import Point, Sides
from jaxpgd._engine.primal_dual.state import SEEKING, SOLVING, LoopState
from jaxpgd._engine.primal_dual.trip import Task
from jaxpgd._linalg.equilibration import Units
from jaxpgd._linalg.reductions import peak
from jaxpgd._linalg.vectors import power_of_two

_SIZE_DECAY = 0.9  # the share of its size that an entry keeps from one trip to the next
_LEAST_SIZE = 0.1  # of an entry, beside that which the data suggest


class Linearised:
    """The `task` and the `state` for one trip."""

    def __init__(self, task: Task, state: LoopState) -> None:
        first, restoration, point, size = (
            task.program,
            state.restoration,
            state.point,
            state.reference.size,
        )
        assert restoration is not None
        # Each entry is measured against the size that it has had of late, and x against its own.
        solving = state.mode == SOLVING
        x = first.lifting.of_x(point.x)
        sizes = jnp.maximum(jnp.abs(x), _SIZE_DECAY * restoration.sizes)
        sizes = jnp.where(solving, sizes, restoration.sizes)
        largest = peak(sizes)
        size = jnp.where(largest > 0, jnp.minimum(size, largest), size)
        shares = jnp.maximum(sizes, _LEAST_SIZE * size) / jnp.maximum(largest, _LEAST_SIZE * size)
        columns = first.units.columns * power_of_two(2**0.5 * shares)

        least = jnp.where(point.fresh, 1, SMALLEST) * size
        restoring = (state.mode == SEEKING) & (restoration.rounds > 0)
        y = jnp.where(point.fresh, 0, point.multipliers[: first.sides.count] * first.units.rows)
        # A distance, or the sum of squares that is restored, must keep its weights.
        kept = jnp.where(~solving & ~point.fresh, restoration.units.rows, 0)
        at = Linearisation(y, jnp.maximum(peak(x), least), kept, ~solving & ~restoring, restoring)
        program = first.retaken(point.x, columns, at)

        self.task, self.sides = task._replace(program=program), first.sides
        self.ratios = Units(*map(jnp.divide, program.units, first.units))
        self.reference, restoration = (
            state.reference,
            restoration._replace(sizes=sizes, units=program.units),
        )
        state = state._replace(
            restoration=restoration, reference=self.reference._replace(size=size)
        )
        self.state = _converted(state, self.sides, self.ratios)

    def restored(self, state: LoopState) -> LoopState:
        """A state in the units of the start."""
        state = state._replace(reference=self.reference)
        return _converted(state, self.sides, Units(*(1 / ratio for ratio in self.ratios)))


def _converted(state: LoopState, sides: Sides, ratios: Units) -> LoopState:
    assert state.restoration is not None
    of_x: Array = 1 / ratios.columns
    of_sides = sides.joined(ratios.rows, of_x, of_x)

    def converted(p: Point) -> Point:
        return p._replace(
            x=p.x * of_x, slacks=p.slacks * of_sides, multipliers=p.multipliers / of_sides
        )

    return state._replace(
        point=converted(state.point),
        inside=converted(state.inside),
        anchor=state.anchor * of_x,
        y=state.y / ratios.rows,
        restoration=state.restoration._replace(start=state.restoration.start * of_x),
    )
