"""A solve inside a step, for methods whose step has no formula."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from jax import Array, lax

from jaxpgd._core.layout import Layout
from jaxpgd._core.module import PyTree
from jaxpgd._core.operator import Penalty
from jaxpgd._core.problem import Problem

if TYPE_CHECKING:
    from jaxpgd._solve.solution import Solution


def solve_inner(
    problem: Problem, fun: Callable[[Array], Array], weight: Array, start: Array, warm: PyTree
) -> "Solution":
    """Minimise fun(z) + weight * h(z) over flat z, nearly to rounding, with derivatives."""
    from jaxpgd._solve.minimize import minimize  # which is built on this package

    penalty = _Weighted(problem._operator, weight, lax.stop_gradient(warm))
    solution = minimize(
        lambda z: fun(z.ravel()),
        problem._shaped(start),
        penalty=penalty,
        tol=1e-13 if problem._eps < 1e-10 else 1e-6,
        max_steps=500,
    )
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
