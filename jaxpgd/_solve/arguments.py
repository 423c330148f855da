"""From the user's arguments to a `Problem` and its `Settings`, with errors that name the cause."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._core.closure import Closure, varying_inputs
from jaxpgd._core.layout import Layout, is_concrete, real
from jaxpgd._core.loops import vary, varying_axes
from jaxpgd._core.module import PyTree
from jaxpgd._core.objective import trace_objective
from jaxpgd._core.problem import Problem
from jaxpgd._solve.loop import Settings
from jaxpgd.calculus.splitting.terms import restricts
from jaxpgd.calculus.sums import combine
from jaxpgd.derivatives.base import Derivative
from jaxpgd.derivatives.implicit import Implicit

DEFAULT_MAX_STEPS = 10_000

Kind = TypeVar("Kind")


def pose(
    fun: Callable[..., Any] | None,
    x: PyTree,
    args: Any,
    constraint: Any,
    penalty: Any,
    has_aux: bool = False,
    name: str = "x0",
    options: PyTree = (),
) -> Problem:
    """The problem, with its operator bound to x but not prepared. `options` are the solver's."""
    layout = Layout.of(x, name)
    # Inside a `shard_map`, x differs between devices wherever anything that it depends on does.
    axes, wider = None, varying_axes((x, options))
    while axes != wider:
        axes = wider
        with varying_inputs(axes):
            operator = combine(constraint, penalty, layout)
        objective = trace_objective(fun, args, layout, has_aux, axes)
        wider = axes | varying_axes((operator, objective.program.jaxpr.outvars[0].aval))
    if axes:
        cast = lambda leaf: leaf if isinstance(leaf, Closure) else vary(leaf, wider)
        operator = jax.tree.map(cast, operator, is_leaf=lambda node: isinstance(node, Closure))
    has_set = constraint is not None or restricts(operator)
    return Problem(objective, operator, layout, fun is not None, has_set)


def settle(problem: Problem, tol: Any, max_steps: Any, history: Any) -> Settings:
    """The loop's settings. Their numbers are traced, so that a new value needs no compilation."""
    tol = problem._default_tol if tol is None else real(tol, "tol")
    if np.ndim(tol) != 0 or (is_concrete(tol) and not 0 <= float(tol) < math.inf):
        raise ValueError(f"tol must be one finite number, at least 0, but is {tol}.")
    max_steps = DEFAULT_MAX_STEPS if max_steps is None else real(max_steps, "max_steps")
    if is_concrete(max_steps):
        if np.ndim(max_steps) != 0 or not (float(max_steps) >= 0 and float(max_steps) % 1 == 0):
            raise ValueError(f"max_steps must be a whole number, at least 0, but is {max_steps}.")
        max_steps = min(int(max_steps), np.iinfo(np.int32).max)
    if not (isinstance(history, bool) or history == "iterates"):
        raise ValueError(f'history must be False, True or "iterates", but is {history!r}.')
    if history and not is_concrete(max_steps):
        raise TypeError("A history has max_steps rows, so max_steps cannot be traced.")
    rows = max_steps if history else None
    tol, max_steps = _number(tol, problem._layout.dtype), _number(max_steps, np.int32)
    return Settings(tol, max_steps, rows, history == "iterates")


def differentiation(derivative: Any) -> Derivative:
    """The `derivative` argument, checked, or its default."""
    derivative = Implicit() if derivative is None else derivative
    return instance(derivative, Derivative, "derivative", "jaxpgd.derivatives.Implicit()")


def instance(value: Any, kind: type[Kind], name: str, example: str) -> Kind:
    """`value`, which must be of the given kind."""
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(
            f"{name} is the class {value.__name__}, not an instance. Write {value.__name__}()."
        )
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an object such as {example}, but is {value!r}.")
    return value


def _number(value: Any, dtype: Any) -> Array:
    return (np if is_concrete(value) else jnp).asarray(value, dtype)
