"""The equation that a solution satisfies, from which its derivatives follow."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jax import Array

from jaxpgd._base.module import Module, PyTree
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.conjugate_gradients import Product

Solve: TypeAlias = Callable[[Array], tuple[Array, Array]]  # a solution, and whether it is accurate


@dataclasses.dataclass(frozen=True)
class Curvature:
    """A Hessian H, and a step S with S H <= 1: a scalar, or one per entry if h allows it."""

    product: Product
    matrix: Array | None
    step: Array
    form: Callable[[], Array] | None = None  # computes the matrix, if that is affordable
    form_cost: int = 0  # of that and its factor, in products


class Linear(NamedTuple):
    """The derivative of a map in u = x / `scale`: J (I - S H), with J and H symmetric."""

    jacobian: Product
    hessian: Product
    curvature: Curvature  # H again and S, without derivatives
    scale: Array  # zero for an entry that is held still
    inverse: Array  # of the scale


class FixedPoint(Module):
    """A map whose fixed points are the solutions. A method may offer that of its own steps."""

    def step(self, problem: Problem, x: Array, curvature: Curvature, last: Array) -> Array:
        """A step near 1/L, because the method's `last` one can be off by many orders."""
        raise NotImplementedError

    def apply(self, problem: Problem, x: Array, step: Array, warm: PyTree) -> Array:
        """The map."""
        raise NotImplementedError

    def linearize(
        self, problem: Problem, x: Array, warm: PyTree, metric: Array, dense: bool | None
    ) -> Linear:
        """The derivative of the map at x, for the loop's `metric` or a step that it chooses."""
        raise NotImplementedError

    def solve(self, once: Solve, product: Product, b: Array, tol: Array) -> tuple[Array, Array]:
        """The u with product(u) = b, from a solver whose error is small beside the norm of u."""
        return once(b)
