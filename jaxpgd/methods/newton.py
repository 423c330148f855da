"""Semismooth Newton steps, kept safe by damping."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import static
from jaxpgd._contracts.method import Iterate, Method, Nature
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.proximal.model import Model
from jaxpgd._engine.proximal.residual import StartSizes, measure
from jaxpgd._engine.proximal.step import damping_after, try_newton
from jaxpgd._engine.settings import Thresholds


class Newton(Method):
    """Semismooth Newton on the residual x - prox(x - s grad f(x)), for any operator.

    Each step minimises a quadratic model of f plus h, and is accepted if the objective falls by
    a share of what the model promised. If not, it is shortened, and the next model is
    damped. So f is only evaluated at feasible points, and need not be convex.

    `dense=True` factorises the Hessian, `False` uses conjugate gradients on its products, and
    `None` factorises up to 128 variables.

    >>> valley = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> box = sets.Box(upper=0.5)
    >>> jaxpgd.minimize(valley, jnp.zeros(2), constraint=box, method=Newton()).x.round(4)
    Array([0.5 , 0.25], dtype=float32)
    """

    dense: bool | None = static(default=None)

    @property
    def _nature(self) -> Nature:
        own_steps = type(self).update is not Newton.update
        return Nature(unrolls=False, newton=not own_steps, has_steps=own_steps, dense=self.dense)

    def init(self, problem: Problem, iterate: Iterate) -> Array:
        return jnp.zeros((), iterate.x.dtype)  # the damping

    def update(self, problem: Problem, iterate: Iterate, state: Array) -> tuple[Iterate, Array]:
        """The step that the loop takes itself, for a method that builds on this one."""
        tol, yes = jnp.full_like(state, problem._default_tol), jnp.array(True)
        model = Model(problem, iterate, self.dense, None)
        found = measure(model, StartSizes(0 * tol, 0 * tol), tol)
        step = try_newton(model, found, iterate, Thresholds.of(problem._eps, tol), state, yes, ~yes)
        trial, work = step.trial, step.evaluations
        iterate = iterate.advance(trial.x, warm=trial.warm, accept=trial.accepted, evaluations=work)
        return iterate, damping_after(step, problem)
