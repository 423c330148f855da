"""From a function and an operator to a `Problem`."""

from collections.abc import Callable
from typing import Any

import jax

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._contracts.operator import Penalty
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.proximal.working_set import working_set_size
from jaxpgd._tracing.closures import Closure, varying_inputs
from jaxpgd._tracing.objective import trace_objective
from jaxpgd._tracing.rewrites.degree import degree
from jaxpgd._tracing.rewrites.quadratic import with_symmetric_forms
from jaxpgd._tracing.tracers import vary, varying_axes


def trace_problem(
    fun: Callable[..., Any] | None,
    args: Any,
    bind: Callable[[Layout], Penalty],
    layout: Layout,
    has_aux: bool,
    inputs: PyTree,
) -> Problem:
    """The problem for the operator that `bind` makes. `inputs` are x and the solver's options."""
    # Inside a `shard_map`, x differs between devices wherever anything that it depends on does.
    axes, wider = None, varying_axes(inputs)
    while axes != wider:
        axes = wider
        with varying_inputs(axes):
            operator = bind(layout)
        objective = trace_objective(fun, args, layout, has_aux, axes)
        wider = axes | varying_axes((operator, objective.program.results[0]))
    if axes:
        cast = lambda leaf: leaf if isinstance(leaf, Closure) else vary(leaf, wider)
        operator = jax.tree.map(cast, operator, is_leaf=lambda node: isinstance(node, Closure))
    return Problem(objective, operator, layout, fun is not None, operator._restricts)


def analysed(problem: Problem) -> Problem:
    """The problem with the facts that a loop goes by."""
    order = degree(problem._objective)
    block = working_set_size(problem, order <= 2)
    return problem._replace(_quadratic=order <= 2, _affine=order <= 1, _block=block)


def cheapened(problem: Problem) -> Problem:
    """The problem with an f that is quicker to evaluate, and has no derivatives in its data."""
    return problem._replace(_objective=with_symmetric_forms(problem._objective))
