"""A trip for curved rows: they are taken by their tangents at x, in the units that suit them there.

The slopes of a function can change by any factor on the way, so no units from the start would do.
They are powers of two, and between trips the state is in those of the start.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import described
from jaxpgd._engine.primal_dual.program import Program, Tangency
from jaxpgd._engine.primal_dual.residual import SMALLEST
from jaxpgd._engine.primal_dual.sides import Point, Sides
from jaxpgd._engine.primal_dual.state import SEEKING, SOLVING, LoopState
from jaxpgd._engine.primal_dual.trip import Task
from jaxpgd._linalg.equilibration import Units
from jaxpgd._linalg.reductions import highest, peak
from jaxpgd._linalg.vectors import power_of_two

_NEARBY = 0.05  # beside the size of an entry
_UNKNOWN = 1e-3  # that, for a start of zero. A function may grow fast, so it is better too small.
_MEMORY = 0.9  # the share of its size that an entry keeps from one trip to the next
_LEAST_SIZE = 0.1  # of an entry, beside that which the data suggest


def program_of(problem: Problem, x0: Array, units: Units | None = None) -> Program:
    """That for a solve from x0. Curved rows are read nearby, where no slope is zero by chance."""
    operator = described(problem)
    if not operator._is_curved:
        return Program(problem, operator._rows(), units)
    lower, upper = operator._tangent_rows(x0).bounds
    x = jnp.clip(x0, lower, upper)
    least = -highest(jnp.where(x == 0, -jnp.inf, -jnp.abs(x)))
    reach = jnp.where(x == 0, jnp.where(least < jnp.inf, least, _UNKNOWN), jnp.abs(x))
    share = _NEARBY * (2 + jnp.sin(np.arange(1, len(x) + 1, dtype=x.dtype)))
    inwards = jnp.where(
        upper - x < x - lower, jnp.maximum(lower - x, -reach), jnp.minimum(upper - x, reach)
    )
    rows = operator._rows(x + (move := share * inwards))
    known = lambda v: jnp.where(jnp.isfinite(v), v, 0)
    right = jnp.where(rows.is_curved & (rows.right != jnp.inf), known(rows.right), rows.right)
    matrix = rows.matrix
    if not rows.is_sparse:
        # A slope that the move alone has caused stands for that where the row's value has doubled.
        weights = rows.is_curved * (2 + jnp.sin(np.arange(len(right), dtype=x.dtype)))
        level = operator._tangent_rows(x).combine(weights) == 0
        later = jnp.sqrt(jnp.abs(matrix / move[None])) * jnp.sqrt(jnp.abs(right))[:, None]
        matrix = known(
            jnp.where(rows.is_curved[:, None] & level[None] & (later > 0), later, matrix)
        )
    return Program(problem, rows._replace(matrix=matrix, right=right), units)


class Linearised:
    """The `task` and the `state` for one trip."""

    def __init__(self, task: Task, state: LoopState) -> None:
        first, search, point, size = task.program, state.search, state.point, state.reference.size
        assert search is not None
        # Each entry is measured against the size that it has had of late, and x against its own.
        solving = state.mode == SOLVING
        x = first.lifting.of_x(point.x)
        sizes = jnp.maximum(jnp.abs(x), _MEMORY * search.sizes)
        sizes = jnp.where(solving, sizes, search.sizes)
        largest = peak(sizes)
        size = jnp.where(largest > 0, jnp.minimum(size, largest), size)
        shares = jnp.maximum(sizes, _LEAST_SIZE * size) / jnp.maximum(largest, _LEAST_SIZE * size)
        columns = first.units.columns * power_of_two(2**0.5 * shares)

        least = jnp.where(point.fresh, 1, SMALLEST) * size
        restoring = (state.mode == SEEKING) & (search.rounds > 0)
        y = jnp.where(point.fresh, 0, point.prices[: first.sides.count] * first.units.rows)
        # A distance, or the sum of squares that is restored, must keep its weights.
        kept = jnp.where(~solving & ~point.fresh, search.units.rows, 0)
        at = Tangency(y, jnp.maximum(peak(x), least), kept, ~solving & ~restoring, restoring)
        rows = described(first.problem)._rows(first.x(point.x))
        program = Program(first.problem, rows, first.units._replace(columns=columns), at)

        self.task, self.sides = task._replace(program=program), first.sides
        self.ratios = Units(*map(jnp.divide, program.units, first.units))
        self.reference, search = state.reference, search._replace(sizes=sizes, units=program.units)
        state = state._replace(search=search, reference=self.reference._replace(size=size))
        self.state = _converted(state, self.sides, self.ratios)

    def restored(self, state: LoopState) -> LoopState:
        """A state in the units of the start."""
        state = state._replace(reference=self.reference)
        return _converted(state, self.sides, Units(*(1 / ratio for ratio in self.ratios)))


def _converted(state: LoopState, sides: Sides, ratios: Units) -> LoopState:
    assert state.search is not None
    of_x: Array = 1 / ratios.columns
    of_sides = sides.joined(ratios.rows, of_x, of_x)

    def converted(p: Point) -> Point:
        return p._replace(x=p.x * of_x, slacks=p.slacks * of_sides, prices=p.prices / of_sides)

    return state._replace(
        point=converted(state.point),
        inside=converted(state.inside),
        anchor=state.anchor * of_x,
        y=state.y / ratios.rows,
        search=state.search._replace(start=state.search.start * of_x),
    )
