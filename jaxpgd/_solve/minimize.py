"""The entry point."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpgd._core.layout import is_concrete
from jaxpgd._core.module import PyTree
from jaxpgd._core.problem import Problem
from jaxpgd._solve import loop
from jaxpgd._solve.arguments import instance, pose, settle
from jaxpgd._solve.report import checked, report
from jaxpgd._solve.solution import Solution
from jaxpgd._solve.status import Status
from jaxpgd.derivatives.base import Derivative, Solved
from jaxpgd.derivatives.implicit import Implicit
from jaxpgd.methods.automatic import automatic
from jaxpgd.methods.base import Method


def minimize(
    fun: Callable[..., Any] | None,
    x0: PyTree,
    args: Any = (),
    *,
    constraint: Any = None,
    penalty: Any = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    has_aux: bool = False,
    derivative: Derivative | None = None,
    history: bool | Literal["iterates"] = False,
    throw: bool = False,
) -> Solution:
    """Minimise `fun(x, *args) + penalty(x)` over the x in `constraint`.

    The result can be jitted, batched and differentiated: in `args`, in whatever `fun` closes
    over, and in the operators' parameters.

    Args:
        fun: A smooth function that returns a real scalar. `None` stands for zero.
        x0: The start: an array or a pytree of arrays. It need not be feasible.
        args: Further arguments of `fun`, as a tuple.
        constraint: A set, or a function `x -> x` that projects.
        penalty: A penalty, a sum of them, or a function `(x, step) -> x`.
        method: One of `jaxpgd.methods`. The default needs no step size.
        tol: The relative tolerance of the stationarity test, by default 1e-9 in float64 and 1e-5
            in float32. With 0, exactly `max_steps` steps are taken.
        max_steps: The most steps to take, by default 10,000.
        has_aux: Whether `fun` returns `(value, aux)`.
        derivative: One of `jaxpgd.derivatives`, by default `Implicit()`.
        history: `True` records each step's value, residual and step size; `"iterates"` adds x.
        throw: Whether a failure raises a `RuntimeError`, also under `jit`.

    Examples:
        >>> def nearest(c):
        ...     distance = lambda x: jnp.sum((x - c) ** 2)
        ...     return minimize(distance, jnp.zeros(3), constraint=sets.Simplex()).x
        >>> c = jnp.array([0.6, 0.3, -1.0])
        >>> print(nearest(c), jax.jacobian(nearest)(c)[0])
        [0.65 0.35 0.  ] [ 0.5 -0.5  0. ]
    """
    problem = pose(fun, x0, args, constraint, penalty, has_aux)
    settings = settle(problem, tol, max_steps, history)
    method = automatic(problem) if method is None else method
    method = instance(method, Method, "method", "jaxpgd.methods.FISTA()")._bind(problem)
    derivative = Implicit() if derivative is None else derivative
    derivative = instance(derivative, Derivative, "derivative", "jaxpgd.derivatives.Implicit()")
    traced = not is_concrete((problem, method, x0, settings))
    solution = _solve(problem, method, derivative, x0, settings, throw and traced)
    if is_concrete((solution.status, settings.tol)):
        report(solution.status, settings.tol, throw)
    return solution


@functools.partial(jax.jit, static_argnums=5)
def _solve(
    problem: Problem,
    method: Method,
    derivative: Derivative,
    x0: PyTree,
    settings: loop.Settings,
    throw: bool,
) -> Solution:
    start = problem._flat(x0)
    fixed, fixed_method, fixed_start, settings = lax.stop_gradient(
        (problem, method, start, settings)
    )
    end = loop.run(fixed._prepared(fixed_start), fixed_method, fixed_start, settings)
    status = checked(end.status, settings.tol) if throw else end.status
    iterate, usable = end.iterate, status <= Status.STALLED.value
    solved = Solved(iterate.x, iterate.warm, iterate.step_size, usable)
    x, value, aux = derivative._attach(problem, method, solved)

    history, unpack = end.history, problem._layout.unpack
    if history is not None and settings.iterates:
        history = history._replace(x=jax.vmap(unpack)(history.x), x0=unpack(history.x0))
    residual: Array = jnp.where(usable, end.residual, jnp.nan)
    counts = iterate.steps, iterate.evaluations
    return Solution(unpack(x), value, aux, status, *counts, residual, history)
