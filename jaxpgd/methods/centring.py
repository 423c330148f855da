"""The solution of a barrier problem: interior-point steps that stop lowering the barrier."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.barrier import Barrier, is_possible
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.primal_dual.loop import PrimalDualLoop
from jaxpgd._engine.primal_dual.program import program_of
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.status import Status

_MOST_STEPS = 200


def central_point(problem: Problem, exact: Array, needed: Array) -> tuple[Array, PyTree]:
    """x and the rows' multipliers, or NaN; and what the derivative takes over from the loop."""
    problem, weight = Barrier.of(problem)
    tol = jnp.zeros_like(weight) + problem._default_tol
    loop = PrimalDualLoop(
        program_of(problem, exact), Settings(tol, jnp.int32(_MOST_STEPS), None, False), weight
    )
    end = loop.finish(loop.begin(exact, needed & is_possible(weight)))
    return jnp.where(end.status == Status.CONVERGED, end.x, jnp.nan), end.warm
