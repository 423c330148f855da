"""The default method in Euclidean steps: Newton's, and first-order ones where those are cheaper."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.method import Iterate, Method, Nature
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.curvature import DENSE_SIZE
from jaxpgd._engine.proximal.step import TINY_SIZE
from jaxpgd._engine.proximal.working_set import working_set_size
from jaxpgd._tracing.rewrites.degree import is_quadratic, may_have_edges
from jaxpgd.methods.fista import FISTA
from jaxpgd.methods.newton import Newton

_CHANCE = 2000  # steps


class NewtonAfter(Method):
    """Newton steps, each after a turn of the `steps` of a first-order method."""

    steps: Method

    @property
    def _nature(self) -> Nature:
        return Nature(unrolls=False, newton=True)

    def init(self, problem: Problem, iterate: Iterate) -> PyTree:
        return self.steps.init(problem, iterate)

    def update(self, problem: Problem, iterate: Iterate, state: Any) -> tuple[Iterate, PyTree]:
        return self.steps.update(problem, iterate, state)

    def _refreshed(self, problem: Problem, iterate: Iterate, state: Any) -> PyTree:
        return self.steps._refreshed(problem, iterate, state)

    def _lasts(self, iterate: Iterate, begun: Array, wasted: Array) -> Array:
        """The first turn goes on while it gains digits faster than Newton steps would.

        A later one makes up for a Newton step that fell short, as on a face that still changes or
        in a curved valley. Those turns grow with the solve, until the method has had its chance.
        """
        grace, per_digit = (8, 6) if iterate.x.size <= DENSE_SIZE else (60, 30)
        digits = -jnp.minimum(jnp.log10(iterate._estimate + jnp.finfo(iterate.x.dtype).eps), 0)
        chance = jnp.minimum(3 * jnp.maximum(begun, wasted), _CHANCE - begun) * (wasted > 0)
        later = jnp.maximum(chance, wasted // 8)
        return iterate.steps - begun < jnp.where(begun == 0, grace + per_digit * digits, later)


def euclidean(problem: Problem) -> Method:
    """The default method, unless f may have a steep edge."""
    operator, size = problem._operator, problem._layout.size
    if operator._iterative and size > DENSE_SIZE:
        # A product with the Jacobian costs as much as a prox, so Newton steps do not pay.
        return FISTA()
    # A Newton step begins with momentum steps on its model, which for these is as good as f.
    quadratic = is_quadratic(problem._objective) and not operator._iterative
    alone = size <= TINY_SIZE or quadratic or working_set_size(problem, quadratic)
    # Momentum on f itself leaves the set, where a barrier may still be finite but means nothing.
    alone = alone or (problem._has_set and may_have_edges(problem._objective))
    return Newton() if alone and operator._convex else NewtonAfter(FISTA())
