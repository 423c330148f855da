"""Derivatives that come from computing the solution again, in a way that JAX can follow."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.derivative import Solved
from jaxpgd._contracts.problem import Problem
from jaxpgd._tracing.derivative_rules import with_value
from jaxpgd._tracing.stand_in import stand_in
from jaxpgd._tracing.tracers import is_float
from jaxpgd.derivatives.outputs import masked, outputs


def retrace(
    reach: Callable[[Problem, Solved, PyTree], Array],
    problem: Problem,
    solved: Solved,
    inputs: PyTree,
) -> tuple[Array, Array, PyTree]:
    """x, the objective and aux at the solution, with the derivatives of `reach`.

    `reach(prepared problem, solved, inputs)` computes x. No value depends on it, so it runs only
    if the result is differentiated.
    """
    usable = solved.usable
    fixed = lax.stop_gradient(problem)._prepared(solved.x)
    values = masked(usable, outputs(fixed, solved.x), jnp.nan)

    anywhere, borrowed = stand_in(usable, (problem, solved, inputs))
    problem, solved, inputs = _with_values(masked(anywhere, borrowed, 0), borrowed)
    problem = problem._prepared(solved.x)
    x = with_value(reach(problem, solved, inputs), solved.x)
    return _with_values(masked(usable, outputs(problem, x), 0), values)


def _with_values(tree: PyTree, values: PyTree) -> PyTree:
    join = lambda a, value: with_value(a, lax.stop_gradient(value)) if is_float(a) else value
    return jax.tree.map(join, tree, values)
