"""The solution of a barrier problem: interior-point steps that stop lowering the barrier."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.barrier import Barrier
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.primal_dual.loop import Loop
from jaxpgd._engine.primal_dual.program import Program
from jaxpgd._engine.primal_dual.state import DONE, LoopState
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.status import Status
from jaxpgd._tracing.packing import while_loop
from jaxpgd.derivatives.central_path import curved

_MOST_STEPS = 200


def central_point(problem: Problem, exact: Array, needed: Array) -> tuple[Array, PyTree]:
    """x and the rows' multipliers, or NaN; and what the derivative takes over from the loop.

    Each step takes the functions by their tangents.
    """
    barrier = Barrier.of(problem._operator)
    rows_at = lambda x: barrier.rows_at(x, problem._layout.shape)
    settings = Settings(
        jnp.zeros_like(barrier.weight) + problem._default_tol, jnp.int32(_MOST_STEPS), None, False
    )
    first = problem._replace(_quadratic=problem._quadratic and not barrier.functions)
    loop = Loop(Program(first, rows_at(exact)), settings, barrier.weight)
    units = loop.program.units

    def trip(state: LoopState) -> LoopState:
        if not barrier.functions:
            return loop.trip(state)
        x, y = state.point.x * units.columns, state.y * units.rows
        return Loop(
            Program(curved(problem, x, y), rows_at(x), units), settings, barrier.weight
        ).trip(state)

    start = loop.begin(exact, needed & barrier.is_possible())
    end = loop.end(while_loop(lambda state: state.mode != DONE, trip, start))
    return jnp.where(end.status == Status.CONVERGED, end.x, jnp.nan), end.warm
