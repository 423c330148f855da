"""The derivative of a single step from the solution."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.derivative import Derivative, Path, Solved
from jaxpgd._contracts.fixed_point import Curvature, FixedPoint
from jaxpgd._contracts.method import Method
from jaxpgd._contracts.problem import Problem
from jaxpgd._linalg.probes import spectral_radius
from jaxpgd.derivatives.proximal_map import ProximalMap
from jaxpgd.derivatives.retrace import retrace


class OneStep(Derivative):
    """Differentiate prox(x - s grad f(x)) with x held at the solution: cheap, and biased.

    s is the method's step if that was given as a number, and otherwise an estimate of 1/L. No
    linear system is solved. The result is exact where f has the same curvature in every direction,
    and too small by the factor s * c along a direction of curvature c.

    >>> def nearest(c):
    ...     fun = lambda x: jnp.sum((x - c) ** 2)
    ...     simplex = sets.Simplex()
    ...     return jaxpgd.minimize(fun, jnp.zeros(3), constraint=simplex, derivative=OneStep()).x
    >>> print(jax.jacobian(nearest)(jnp.array([0.6, 0.3, -1.0]))[0])
    [ 0.5 -0.5  0. ]
    """

    def _attach(
        self, problem: Problem, method: Method, solved: Solved, path: Path
    ) -> tuple[Array, Array, PyTree]:
        given = method._nature.fixed_step and method._nature.fixed_point is None

        def reach(problem: Problem, solved: Solved, fixed_point: FixedPoint) -> Array:
            x, step = solved.x, solved.step_size
            if not given:
                step = _step(lax.stop_gradient(problem), solved, fixed_point)
            return fixed_point.apply(problem, x, step, solved.warm)

        return retrace(
            reach, problem, solved, lax.stop_gradient(method._nature.fixed_point or ProximalMap())
        )


def _step(problem: Problem, solved: Solved, fixed_point: FixedPoint) -> Array:
    """1/L by the power method, or the method's last step if f has no curvature."""
    hessian = problem._second_order(solved.x)[2]
    product = lambda v: jnp.nan_to_num(hessian(v), nan=0, posinf=0, neginf=0)
    step = 1 / spectral_radius(product, solved.x)
    curvature = Curvature(product, None, jnp.where(jnp.isfinite(step), step, solved.step_size))
    return fixed_point.step(problem, solved.x, curvature, solved.step_size)
