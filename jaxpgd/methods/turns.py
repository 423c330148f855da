"""First-order steps while they make fast progress, then second-order ones."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.fixed_point import FixedPoint
from jaxpgd._contracts.method import Iterate, Method, Nature, Turn
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.curvature import DENSE_SIZE
from jaxpgd.methods.fista import FISTA
from jaxpgd.methods.newton import Newton
from jaxpgd.methods.pivoting import Pivoting, WhilePivoting
from jaxpgd.methods.working_set import WhileSparse, WorkingSet

_GRACE = 60  # steps that FISTA gets on a large problem, whatever they gain
# For this many steps, a model whose minimum conjugate gradients miss ends Newton's turn, and FISTA
# then gets three times the work done so far. After them, FISTA has had its chance.
_SETTLING = 2000
# FISTA has one step for all entries, so it gets no such chance if they need steps this far apart.
_UNEVEN = 30


class Turns(Method):
    """Methods that take turns. Under `vmap`, a turn that no problem needs costs nothing."""

    turns: tuple[Turn, ...]

    fixed_point: FixedPoint | None = None

    @property
    def _nature(self) -> Nature:
        return Nature(unrolls=False, estimates_error=True, fixed_point=self.fixed_point)

    def _turns(self) -> tuple[Turn, ...]:
        return self.turns


class WhileFast(Turn):
    """FISTA, for as long as it gains digits faster than Newton steps would for the same work."""

    def lasts(self, iterate: Iterate, start: Iterate, state: Any) -> Array:
        dense = iterate.x.size <= DENSE_SIZE
        grace, per_digit = (8, 6) if dense else (_GRACE, 30)
        estimate = iterate._estimate + jnp.finfo(iterate.x.dtype).eps
        fast = grace - per_digit * jnp.minimum(jnp.log10(estimate), 0)
        # Later turns grow with the solve, for problems on which Newton steps are of no use.
        later = jnp.maximum(grace, start.steps // 2)
        if not dense:
            unfinished = start._estimate > jnp.maximum(start._target, 0)
            chance = jnp.minimum(3 * start.evaluations, _SETTLING - start.steps)
            later = jnp.maximum(later, jnp.where(unfinished, chance, 0))
        return iterate.steps - start.steps < jnp.where(start.steps < grace, fast, later)

    def target(self, problem: Problem, iterate: Iterate, start: Iterate) -> Array:
        """Short steps can meet a loose target where Newton's have just shown that x is far off."""
        far_off = (start.steps >= _GRACE) & (start._estimate > start._target)
        target = iterate._target
        return jnp.where(far_off, jnp.minimum(target, problem._default_tol), target)


class OnceSettled(Turn):
    """Newton steps, unless the active set still changes too much for conjugate gradients."""

    def lasts(self, iterate: Iterate, start: Iterate, state: Any) -> Array:
        persists = super().lasts(iterate, start, state)
        if iterate.x.size <= DENSE_SIZE:
            return persists
        # Steps that outrun their model are in a curved valley, which FISTA may follow at less cost.
        affordable = iterate.evaluations < 2 * start.evaluations
        useful = state.settled & (affordable | state.faithful)
        return persists & (useful | (state.spread > _UNEVEN) | (iterate.steps >= _SETTLING))


def euclidean(problem: Problem) -> Method:
    """The default method, unless f may have a steep edge."""
    if problem._operator._iterative and problem._layout.size > DENSE_SIZE:
        # A product with the Jacobian costs as much as a prox, so Newton steps do not pay.
        return FISTA()
    first: tuple[Turn, ...] = ()
    if Pivoting.suits(problem):
        first = (WhilePivoting(Pivoting()),)
    elif size := WorkingSet.size_for(problem):
        first = (WhileSparse(WorkingSet(size)),)
    return Turns((*first, WhileFast(FISTA()), OnceSettled(Newton())))
