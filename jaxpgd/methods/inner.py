"""A solve inside a step, for methods whose step has no formula."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._contracts.operator import Penalty
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.posing import trace_problem
from jaxpgd._engine.settings import Settings
from jaxpgd._engine.solution import Solution
from jaxpgd._engine.solve import solve
from jaxpgd.derivatives.implicit import Implicit
from jaxpgd.methods.euclidean import euclidean

MAX_STEPS = 500


def solve_inner(
    problem: Problem, fun: Callable[[Array], Array], weight: Array, start: Array, warm: PyTree
) -> Solution:
    """Minimise fun(z) + weight * h(z) over flat z, nearly to rounding, with derivatives."""
    penalty, start = (
        _Weighted(problem._operator, weight, lax.stop_gradient(warm)),
        problem._shaped(start),
    )
    inner = trace_problem(
        lambda z: fun(z.ravel()), (), penalty._bind, Layout.of(start), False, start
    )
    tol = jnp.asarray(1e-13 if problem._eps < 1e-10 else 1e-6, start.dtype)
    settings = Settings(tol, jnp.int32(MAX_STEPS), None, False, verifies=False)
    solution, _ = solve(inner, euclidean(inner), Implicit(), start, settings, None)
    return solution._replace(x=solution.x.ravel())


class _Weighted(Penalty):
    """A multiple of an operator that is already bound and prepared."""

    op: Penalty
    weight: Array
    warm: PyTree

    def __post_init__(self) -> None:
        """The outer solve has checked everything."""

    @property
    def _separable(self) -> bool:
        return self.op._separable

    def _bind(self, layout: Layout) -> Penalty:
        return self

    def _prepare(self, x: Array) -> Penalty:
        return self

    def _start(self, x: Array) -> PyTree:
        return self.warm

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        return self.op._prox_from(x, step * self.weight, warm)

    def _value(self, x: Array) -> Array:
        return self.weight * self.op._value(x)
