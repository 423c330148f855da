"""The fixed point that is differentiated unless the method has one of its own."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.fixed_point import Curvature, FixedPoint, Linear
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.curvature import held_still, measure_curvature, short_step


class ProximalMap(FixedPoint):
    """x = prox(x - step * grad f(x), step)."""

    def step(self, problem: Problem, x: Array, curvature: Curvature, last: Array) -> Array:
        return curvature.step if problem._operator._convex else short_step(last, curvature.step)

    def apply(self, problem: Problem, x: Array, step: Array, warm: PyTree) -> Array:
        return problem.prox_from(x - step * problem.grad(x), step, warm)[0]

    def linearize(
        self, problem: Problem, x: Array, warm: PyTree, last: Array, dense: bool | None
    ) -> Linear:
        _, gradient, hessian = problem._second_order(x)
        at = lax.stop_gradient((problem, x, gradient, hessian))
        curvature = measure_curvature(*at, dense)
        step = self.step(at[0], at[1], curvature, lax.stop_gradient(last))
        prox = lambda z: problem.prox_from(z, step, warm)[0]
        jacobian, one = jax.linearize(prox, x - step * gradient)[1], jnp.ones((), x.dtype)
        # Products keep digits that the matrix has lost, so that serves as a preconditioner only.
        curvature = dataclasses.replace(curvature, product=held_still(at[3]), step=step)
        return Linear(jacobian, hessian, curvature, one, one)
