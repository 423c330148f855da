"""The default method: first-order steps while they make fast progress, then second-order ones."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._core.curvature import DENSE_SIZE
from jaxpgd._core.problem import Problem
from jaxpgd.methods.base import Iterate, Method
from jaxpgd.methods.fista import FISTA
from jaxpgd.methods.newton import Newton
from jaxpgd.methods.working_set import WorkingSet


class Turns(Method):
    """Methods that take turns. Under `vmap`, a turn that no problem needs costs nothing."""

    methods: tuple[Method, ...]

    _unrolls = False

    def _phases(self) -> tuple[Method, ...]:
        return self.methods


class WhileFast(FISTA):
    """FISTA, for as long as it gains digits faster than Newton steps would for the same work."""

    def _persists(self, iterate: Iterate, taken: Array) -> Array:
        grace, per_digit = (8, 6) if iterate.x.size <= DENSE_SIZE else (60, 30)
        estimate = iterate._estimate + jnp.finfo(iterate.x.dtype).eps
        fast = grace - per_digit * jnp.minimum(jnp.log10(estimate), 0)
        # Later turns grow with the solve, for problems on which Newton steps are of no use.
        before = iterate.steps - taken
        return taken < jnp.where(before == 0, fast, jnp.maximum(grace, before // 2))


def automatic(problem: Problem) -> Method:
    """The method for `method=None`."""
    if problem._operator._iterative and problem._layout.size > DENSE_SIZE:
        # A product with the Jacobian costs as much as a prox, so Newton steps do not pay.
        return FISTA()
    first = (WorkingSet(),) if WorkingSet.suits(problem) else ()
    return Turns((*first, WhileFast(), Newton()))
