"""The fixed point that is differentiated unless the method has one of its own."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.fixed_point import Curvature, FixedPoint, Linear
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.curvature import measure_curvature


class ProximalMap(FixedPoint):
    """x = prox(x - step * grad f(x), step)."""

    def step(self, problem: Problem, x: Array, curvature: Curvature, last: Array) -> Array:
        if problem._operator._convex:
            return curvature.step
        # A fixed point of a non-convex prox is one for shorter steps only.
        return jnp.clip(last, curvature.step / 64, curvature.step) / 2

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
        return Linear(jacobian, hessian, dataclasses.replace(curvature, step=step), one, one)
