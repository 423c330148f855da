"""Constraints whose inequalities and cones each cost a weight times their barrier."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.operator import Penalty
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import HasRows
from jaxpgd._contracts.terms import Bound


class Barrier(Bound):
    """Terms with a `weight` on their barrier, which for an inequality is -log(slack)."""

    terms: HasRows
    weight: Array

    def _prepare(self, x: Array) -> Penalty:
        return self

    @staticmethod
    def of(problem: Problem) -> tuple[Problem, Array]:
        """A problem that is known to have one, without it; and the weight."""
        barrier = problem._operator
        assert isinstance(barrier, Barrier)
        return problem._replace(_operator=barrier.terms), barrier.weight


def is_possible(weight: Array) -> Array:
    """Whether a barrier's weight, which may be traced, is one."""
    return (weight > 0) & jnp.isfinite(weight)
