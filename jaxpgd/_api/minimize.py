"""The entry point."""

import functools
from collections.abc import Callable
from typing import Any, Literal

from jax.typing import ArrayLike

from jaxpgd._api.arguments import (
    DEFAULT_MAX_STEPS,
    choose_method,
    differentiation,
    pose,
    settle,
    warm_start,
)
from jaxpgd._api.habits import explaining_keywords, with_start
from jaxpgd._api.report import report, thrower
from jaxpgd._api.routes import GivenTerms, calls_the_host, route
from jaxpgd._api.smoothing import smoothing
from jaxpgd._api.sparse_route import on_either_platform
from jaxpgd._api.watching import watching
from jaxpgd._base.module import PyTree
from jaxpgd._contracts.derivative import Derivative
from jaxpgd._contracts.method import Method
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.solution import Solution
from jaxpgd._engine.solve import solve
from jaxpgd._engine.status import Ending
from jaxpgd._tracing.modes import full_precision
from jaxpgd._tracing.tracers import is_concrete, mesh_of


@explaining_keywords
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
    callback: Callable[[int, PyTree, Any], Any] | None = None,
    progress: bool = False,
) -> Solution:
    """Minimise `fun(x, *args) + penalty(x)` over the x in `constraint`.

    The result can be jitted, batched and differentiated: in `args`, in whatever `fun` closes
    over, and in the operators' parameters.

    Args:
        fun: A smooth function that returns a real scalar. `None` stands for zero.
        x0: The start: an array or a pytree of arrays. It need not be feasible. A list of
            numbers is an array if the problem cannot take it as a pytree. An earlier `Solution`
            gives its x, and its multipliers where they fit.
        args: Further arguments of `fun`, as a tuple.
        constraint: A set, a list of sets, or a function `x -> x` that projects.
        penalty: A penalty, a sum of them, or a function `(x, step) -> x`.
        method: One of `jaxpgd.methods`. The default needs no step size.
        tol: The relative tolerance of the stationarity test, by default 1e-9 in float64 and 1e-5
            in float32. With 0, exactly `max_steps` steps are taken.
        max_steps: The most steps to take, by default 10,000.
        has_aux: Whether `fun` returns `(value, aux)`.
        derivative: One of `jaxpgd.derivatives`, by default `Implicit()`.
        history: `True` records each step's value, residual and step size; `"iterates"` adds x.
        throw: Whether a failure raises a `RuntimeError`, also under `jit`.
        callback: `callback(step, x, value)` is called on the host after each step, with NumPy
            arrays, also under `jit`. Under `vmap` it is called for each problem.
        progress: Whether to show the steps and the objective as the solve runs.

    Examples:
        >>> def nearest(c):
        ...     distance = lambda x: jnp.sum((x - c) ** 2)
        ...     return minimize(distance, jnp.zeros(3), constraint=sets.Simplex()).x
        >>> c = jnp.array([0.6, 0.3, -1.0])
        >>> print(nearest(c), jax.jacobian(nearest)(c)[0])
        [0.65 0.35 0.  ] [ 0.5 -0.5  0. ]
    """
    x0, multipliers = warm_start(x0)
    options = method, tol, max_steps
    posed = lambda x: pose(fun, x, args, constraint, penalty, has_aux, options=options)
    problem, x0 = with_start(posed, x0)
    settings = settle(problem, tol, max_steps, history)
    terms = GivenTerms(constraint, penalty)
    derivative, smooth = smoothing(differentiation(derivative), problem, terms)
    most = int(settings.max_steps) if is_concrete(settings.max_steps) else DEFAULT_MAX_STEPS
    routed = functools.partial(route, problem, terms, method, derivative, settings)

    def run(problem: Problem, method: Any) -> tuple[Solution, Ending]:
        method = choose_method(method, derivative, problem, x0)
        guess = None if method._nature.takes == "prox" else multipliers
        watched = settings._replace(observer=observer)
        with full_precision(), mesh_of((problem, method, x0, settings)):
            check = thrower(throw, (problem, method, x0, settings))
            found = solve(problem, method, derivative._bind(most), x0, watched, check, guess)
            return smooth(found[0]), found[1]

    with mesh_of((problem, x0)):
        first = routed()
    with watching(callback, progress) as observer:
        if method is None and calls_the_host(first[0]):
            elsewhere = lambda: run(*routed(host=False))
            solution, ending = on_either_platform(lambda: run(*first), elsewhere)
        else:
            solution, ending = run(*first)
    if is_concrete(ending):
        report(ending, throw, stacklevel=4)
    return solution
