"""The equation that a solution satisfies, from which its derivatives follow."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._core.curvature import Curvature, measure_curvature
from jaxpgd._core.linear import Product
from jaxpgd._core.module import Module, PyTree
from jaxpgd._core.problem import Problem

Solve: TypeAlias = Callable[[Array], tuple[Array, Array]]  # a solution, and whether it is accurate


class Linear(NamedTuple):
    """The derivative of a map in u = x / `scale`: J (I - S H), with J and H symmetric."""

    jacobian: Product
    hessian: Product
    curvature: Curvature  # H again and S, without derivatives
    scale: Array  # zero for an entry that is held still
    inverse: Array  # of the scale


class FixedPoint(Module):
    """x = prox(x - step * grad f(x), step). A method may substitute the map of its own steps."""

    def step(self, problem: Problem, x: Array, curvature: Curvature, last: Array) -> Array:
        """A step near 1/L, because the method's `last` one can be off by many orders."""
        if problem._operator._convex:
            return curvature.step
        # A fixed point of a non-convex prox is one for shorter steps only.
        return jnp.clip(last, curvature.step / 64, curvature.step) / 2

    def apply(self, problem: Problem, x: Array, step: Array, warm: PyTree) -> Array:
        """The map."""
        return problem.prox_from(x - step * problem.grad(x), step, warm)[0]

    def linearize(
        self, problem: Problem, x: Array, warm: PyTree, last: Array, dense: bool | None
    ) -> Linear:
        """The derivative of the map at x, for a step that it chooses."""
        _, gradient, hessian = problem._second_order(x)
        at = lax.stop_gradient((problem, x, gradient, hessian))
        curvature = measure_curvature(*at, dense)
        step = self.step(at[0], at[1], curvature, lax.stop_gradient(last))
        prox = lambda z: problem.prox_from(z, step, warm)[0]
        jacobian, one = jax.linearize(prox, x - step * gradient)[1], jnp.ones((), x.dtype)
        return Linear(jacobian, hessian, dataclasses.replace(curvature, step=step), one, one)

    def solve(self, once: Solve, product: Product, b: Array, tol: Array) -> tuple[Array, Array]:
        """The u with product(u) = b, from a solver whose error is small beside the norm of u."""
        return once(b)
