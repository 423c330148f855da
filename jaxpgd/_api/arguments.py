"""From the user's arguments to a `Problem` and its `Settings`, with errors that name the cause."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._base.layout import Layout, real
from jaxpgd._base.module import PyTree
from jaxpgd._contracts.derivative import Derivative
from jaxpgd._contracts.method import Method
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.posing import trace_problem
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.solution import Solution
from jaxpgd._tracing.tracers import is_concrete
from jaxpgd.calculus.sums import combine
from jaxpgd.derivatives.implicit import Implicit
from jaxpgd.methods.automatic import automatic
from jaxpgd.methods.fista import FISTA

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
    layout, bind = Layout.of(x, name), functools.partial(combine, constraint, penalty)
    problem = trace_problem(fun, args, bind, layout, has_aux, (x, options))
    return problem if constraint is None else problem._replace(_has_set=True)


def warm_start(x0: Any) -> tuple[PyTree, PyTree]:
    """The start and its multipliers. A solution that failed starts from zero."""
    if not isinstance(x0, Solution):
        return x0, None
    return jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), 0, leaf), x0.x), x0.multipliers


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
    verifies = not (is_concrete(tol) and float(tol) == 0)  # There is no success to verify.
    tol, max_steps = _number(tol, problem._layout.dtype), _number(max_steps, np.int32)
    return Settings(tol, max_steps, rows, history == "iterates", verifies)


def differentiation(derivative: Any) -> Derivative:
    """The `derivative` argument, checked, or its default."""
    derivative = Implicit() if derivative is None else derivative
    return instance(derivative, Derivative, "derivative", "jaxpgd.derivatives.Implicit()")


def choose_method(method: Any, derivative: Derivative, problem: Problem, x0: PyTree) -> Method:
    """The `method` argument or its default, checked and bound."""
    if method is None:
        method = FISTA() if derivative._replays else automatic(problem)
    examples = "jaxpgd.methods.FISTA() or methods.Optax(optimizer), or left out for the default"
    bound = instance(method, Method, "method", examples)._bind(problem, x0)
    if derivative._replays and not bound._nature.unrolls:
        raise TypeError(
            f"Unrolled cannot follow {type(method).__name__}, whose steps have no reverse-mode "
            "derivative. Choose a first-order method such as FISTA, or use Implicit."
        )
    return bound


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
