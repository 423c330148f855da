"""What the engine asks of a way to differentiate: to attach derivatives to where it ended."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxpgd._base.module import Module, PyTree
from jaxpgd._contracts.method import Iterate, Method
from jaxpgd._contracts.problem import Problem


class Solved(NamedTuple):
    """Where a solve ended, without derivatives."""

    x: Array  # followed by the rows' multipliers, if the loop carried them
    warm: PyTree
    step_size: Array
    usable: Array  # false if the status calls for NaN
    metric: Array | None = None  # the step of the last test, if the loop has one


class Path(NamedTuple):
    """How a solve came to its end."""

    x0: Array  # with its derivatives
    steps: Array
    first: Callable[[], Iterate] | None  # computes the iterate before the first step


class Perturbation(NamedTuple):
    """A change in a solved problem, from which optimality conditions give that in the solution."""

    problem: Problem
    solved: Solved
    constant: tuple[Problem, Solved]  # without derivatives, nor what a failed problem has borrowed
    push: Callable[..., PyTree]  # (function, *pairs) -> the tangent of function(problem, ...)
    options: Any  # those of `Implicit`


class Derivative(Module):
    """A way to differentiate a solution."""

    _replays: ClassVar[bool] = False
    """Whether it follows the method's steps, which must then have a reverse-mode derivative."""

    def _bind(self, max_steps: int) -> "Derivative":
        """This derivative fitted to a solve, in Python."""
        return self

    def _attach(
        self, problem: Problem, method: Method, solved: Solved, path: Path
    ) -> tuple[Array, Array, PyTree]:
        """x, the objective and (aux, multipliers), with derivatives in the problem's leaves."""
        raise NotImplementedError
