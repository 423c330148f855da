"""Derivatives for a solution that another solver found."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._api.arguments import differentiation, pose, settle
from jaxpgd._api.report import complaint, report, thrower
from jaxpgd._api.routes import GivenTerms, with_multipliers
from jaxpgd._api.smoothing import smoothing
from jaxpgd._base.module import PyTree
from jaxpgd._contracts.derivative import Derivative
from jaxpgd._contracts.method import Iterate, Method, Nature
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.settings import ROUNDING
from jaxpgd._engine.solution import Solution
from jaxpgd._engine.solve import solve
from jaxpgd._engine.status import Ending, Status
from jaxpgd._linalg.vectors import largest, select
from jaxpgd._tracing.modes import full_precision
from jaxpgd._tracing.tracers import is_concrete, mesh_of


def implicit_solution(
    fun: Callable[..., Any] | None,
    x_star: PyTree,
    args: Any = (),
    *,
    constraint: Any = None,
    penalty: Any = None,
    tol: ArrayLike | None = None,
    has_aux: bool = False,
    derivative: Derivative | None = None,
    throw: bool = False,
) -> Solution:
    """The `Solution` that `minimize` would return had it found `x_star`, derivatives included.

    `x_star` is projected onto the constraint and put to the stationarity test. If it fails, it may
    move by `tol` times its size, which takes an interior-point solver's answer onto its bounds. If
    it fails again, the status is `MAX_STEPS`. Derivatives that `x_star` carries are dropped.

    The arguments are those of `minimize`, but `tol` is by default 1e-6 in float64 and 1e-4 in
    float32, which other solvers can reach.

    Examples:
        >>> def root(t):
        ...     found = jax.lax.stop_gradient(t) ** 0.5
        ...     return implicit_solution(lambda x: x**3 / 3 - t * x, found).x
        >>> print(root(4.0), jax.grad(root)(4.0).round(4))
        2.0 0.25
    """
    problem = pose(fun, x_star, args, constraint, penalty, has_aux, "x_star")
    given = GivenTerms(constraint, penalty)
    problem = with_multipliers(problem, given, given.linear(problem))
    default = 1e-6 if problem._eps < 1e-10 else 1e-4
    if is_concrete(tol) and tol is not None and np.array_equal(tol, 0):
        raise ValueError("tol must be above 0, or no point could pass the stationarity test.")
    settings = settle(problem, default if tol is None else tol, 1, False)
    derivative, smooth = smoothing(differentiation(derivative), problem, given)
    if derivative._replays:
        raise TypeError("There are no steps to unroll. Use derivatives.Implicit or OneStep.")
    with full_precision(), mesh_of((problem, x_star)):
        check = thrower(throw, (problem, x_star, settings), _complaint)
        solution, ending = solve(problem, _Nudge(settings.tol), derivative, x_star, settings, check)
        solution = smooth(solution)
    if is_concrete(ending):
        report(ending, throw, _complaint)
    return solution


class _Nudge(Method):
    """A proximal-gradient step if it is between rounding and `tol` times x, and else no move."""

    tol: Array

    _nature = Nature(movable=False, always_steps=True)

    def update(self, problem: Problem, iterate: Iterate, state: Any) -> tuple[Iterate, PyTree]:
        x, step, warm = iterate.x, iterate.step_size, iterate.warm
        moved = problem.prox_from(x - step * problem.grad(x), step, warm)
        length, size = largest(moved[0] - x), largest(x)
        short = (length <= self.tol * size) & (length > ROUNDING * problem._eps * size)
        x, warm = select(short, moved, (x, warm))
        return iterate.advance(x, warm=warm), state


def _complaint(ending: Ending) -> str | None:
    if np.any(np.asarray(ending.status) == Status.MAX_STEPS):
        return (
            "jaxpgd.implicit_solution: x_star is not a solution of this problem. Check that the "
            "other solver had the same one, tighten its tolerance, or loosen tol. To finish the "
            "solve, pass x_star to jaxpgd.minimize as x0."
        )
    message = complaint(ending)
    return message and message.replace("minimize did not converge", "implicit_solution failed")
