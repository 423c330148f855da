"""The equation that a solution satisfies, from which its derivatives follow."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._core.curvature import Curvature
from jaxpgd._core.module import Module, PyTree
from jaxpgd._core.problem import Problem


class FixedPoint(Module):
    """x = prox(x - step * grad f(x), step).

    A method may substitute another map of the same form, x = P(x - S grad f(x)) to first order,
    where S is diagonal and the Jacobian J of P is such that J S is symmetric.
    """

    def step(self, problem: Problem, x: Array, curvature: Curvature, last: Array) -> Array:
        """S: near 1/L, because the method's `last` step size can be off by many orders."""
        if problem._operator._convex:
            return curvature.step
        # A fixed point of a non-convex prox is one for shorter steps only.
        return jnp.clip(last, curvature.step / 64, curvature.step) / 2

    def land(self, problem: Problem, z: Array, step: Array, warm: PyTree) -> Array:
        """P(z)."""
        return problem.prox_from(z, step, warm)[0]
