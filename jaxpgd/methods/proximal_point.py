"""The proximal point method."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.method import Iterate
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.status import Status
from jaxpgd._linalg.vectors import all_finite, dot
from jaxpgd.methods.inner import solve_inner
from jaxpgd.methods.steps import Stepped


class ProximalPoint(Stepped):
    """x+ = the minimiser over z of f(z) + h(z) + |z - x|^2 / (2t).

    For a convex objective any t converges. With `fun=None` a step is the prox of h; otherwise it
    is a solve by the default method, started from x. With no `step`, t grows fourfold after each
    such solve, and shrinks if one fails.

    >>> options = dict(penalty=penalties.L1(1.0), method=ProximalPoint(0.5), tol=0, max_steps=3)
    >>> print(jaxpgd.minimize(None, jnp.array([2.0, 1.0]), **options).x)
    [0.5 0. ]
    """

    def init(self, problem: Problem, iterate: Iterate) -> Array | None:
        return iterate.step_size if self.step is None else None

    def update(
        self, problem: Problem, iterate: Iterate, state: Array | None
    ) -> tuple[Iterate, Array | None]:
        centre, step = iterate.x, self._step_at(iterate) if state is None else state
        if problem._has_fun:
            fun = lambda z: step * problem.value(z) + dot(z - centre, z - centre) / 2
            inner = solve_inner(problem, fun, step, centre, iterate.warm)
            x, warm, evaluations = inner.x, None, inner.evaluations
            solved = all_finite(x) & (inner.status != Status.MAX_STEPS.value)
        else:
            x, warm = problem.prox_from(centre, step, iterate.warm)
            evaluations, solved = jnp.int32(0), all_finite(x)
        if state is None:
            return iterate.advance(x, step, warm, evaluations=evaluations), None
        longer = jnp.minimum(4 * step, jnp.finfo(step.dtype).max / 8)
        iterate = iterate.advance(x, step, warm, accept=solved, evaluations=evaluations)
        return iterate, jnp.where(solved, longer, step / 8)
