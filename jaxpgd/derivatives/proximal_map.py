"""The fixed point that is differentiated unless the method has one of its own."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.fixed_point import Curvature, FixedPoint, Linear
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.proximal.metric import curvature_for


class ProximalMap(FixedPoint):
    """x = prox(x - step * grad f(x), step)."""

    def step(self, problem: Problem, x: Array, curvature: Curvature, last: Array) -> Array:
        if problem._operator._convex:
            return curvature.step
        # The prox may move at a step that is longer than the method's.
        return jnp.clip(last, curvature.step / 64, curvature.step) / 2

    def apply(self, problem: Problem, x: Array, step: Array, warm: PyTree) -> Array:
        return problem.prox_from(x - step * problem.grad(x), step, warm)[0]

    def linearize(
        self, problem: Problem, x: Array, warm: PyTree, metric: Array, dense: bool | None
    ) -> Linear:
        _, gradient, hessian = problem._second_order(x)
        curvature = curvature_for(*lax.stop_gradient((problem, hessian, x)), metric, dense)
        prox = lambda z: problem.prox_from(z, metric, warm)[0]
        jacobian, one = jax.linearize(prox, x - metric * gradient)[1], jnp.ones((), x.dtype)
        return Linear(jacobian, hessian, curvature, one, one)
