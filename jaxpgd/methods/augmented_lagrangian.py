"""The method of multipliers, with one Newton step a trip."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import static
from jaxpgd._contracts.method import TermMethod
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.primal_dual.proxes.model import affords_matrices
from jaxpgd._engine.primal_dual.proxes.newton import merit_newton_step
from jaxpgd._engine.primal_dual.proxes.rule import Merit, Move, TestedPoint, least_damping
from jaxpgd._linalg.reductions import peak
from jaxpgd._linalg.vectors import divide, dot, select

# Soft rows let a step pass many kinks. Where they are not convex, they would let x stray too far.
_CONVEX_BOOST, _FIRST_BOOST = 2, 50
_FIRST_DAMPING = 0.1
_FAILED = 1e-2  # the share of a step below which it has failed, if it gained nothing
_AFTER_A_SETBACK = 100  # times the first boost
_MOST_BOOST = 1e3  # beyond which weights slow conjugate gradients, and a run along a curved set
_BETTER = 0.5  # the fall in the error that makes y worth taking as the anchor
_SETTLED = 0.1  # what is left to gain in x, beside what the multipliers' step gains
_RUNAWAY = 3  # a step, beside the size of x, that ends an inner solve too
_ENOUGH = 0.1  # the fall in the violation, short of which the weights rise
_NEAR = 1e-2  # an error at which they rise in any case, for the speed of Newton's method


class _LagrangianState(NamedTuple):
    anchor: Array
    estimate: Array  # of the multipliers, by the classical rule
    settled: Array  # the merit is as good as minimised
    penalty_parameter: Array
    boost: Array  # the weights, beside the penalty parameter
    damping: Array
    record: Array  # the error at the last update of the anchor
    violation: Array  # the rows' part in that


class AugmentedLagrangian(TermMethod):
    """Newton steps on the augmented Lagrangian, and updates of its multipliers, in one loop.

    It takes any terms: `Equality`, `Inequality`, `compose`, `precompose`, and sums and
    intersections that have no exact form. Neither they nor f need be convex.

    Args:
        dense: Whether to factorise the Newton system, or else use conjugate gradients. By default
            it is factorised up to about a thousand variables.

    Examples:
        >>> circle = sets.Equality(lambda x: x @ x - 2)
        >>> method = AugmentedLagrangian()
        >>> found = jaxpgd.minimize(jnp.sum, jnp.zeros(2), constraint=circle, method=method)
        >>> print(found.x.round(4), found.multipliers.round(4))
        [-1. -1.] 0.5
    """

    dense: bool | None = static(default=None, kw_only=True)

    def _forms_matrices(self, problem: Problem) -> bool:
        return affords_matrices(problem) if self.dense is None else self.dense

    def _blank(self, x: Array, y: Array) -> _LagrangianState:
        zero = jnp.zeros((), x.dtype)
        return _LagrangianState(y, y, jnp.array(False), y, zero, zero, zero, zero)

    def _step(self, at: TestedPoint, state: _LagrangianState) -> tuple[Move, _LagrangianState]:
        state = select(at.fresh, _begun(at), _updated(at, state))
        # The search for a feasible point is plain least squares on the violation.
        anchor = jnp.where(at.model.solving, state.anchor, 0)
        merit = Merit(anchor, state.boost * state.penalty_parameter, state.damping)
        move, outcome = merit_newton_step(at, select(at.testing, Merit.for_the_test(at), merit))

        # Rockafellar's test for the end of an inner solve.
        change = outcome.estimate - anchor
        left = outcome.decrement * (1 + outcome.damping)
        settled = left <= _SETTLED * dot(change, change / merit.weights)
        undamped = (move.share == 1) & (outcome.damping < 1)
        settled |= (move.gain == 0) & ((move.share == 0) | undamped)
        # The merit may have no minimum, and then only larger weights bring x back to the set.
        outside = (at.found.violation > at.model.eps**0.25) & (state.boost < _MOST_BOOST)
        settled |= outside & (peak((move.x - at.local.x) / at.scaling.sizes) > _RUNAWAY)
        state = state._replace(
            estimate=outcome.estimate,
            settled=settled,
            damping=_damped(move, outcome.damping, at.model.eps),
            record=jnp.where(at.testing, jnp.inf, state.record),
        )
        return move._replace(y=jnp.where(at.model.solving, move.y, outcome.estimate)), state


def _damped(move: Move, damping: Array, eps: float) -> Array:
    """The next damping. A cut step raises it, but only a failed one beyond where it began."""
    failed = (move.gain == 0) & (move.share < _FAILED)
    raised = damping * jnp.clip(divide(0.5, move.share), 1, 10)
    raised = jnp.minimum(raised, jnp.maximum(damping, _FIRST_DAMPING))
    damping = jnp.where(move.share == 1, damping / 10, jnp.where(failed, 10 * damping, raised))
    return jnp.clip(damping, least_damping(eps), 1 / eps)


def _begun(at: TestedPoint) -> _LagrangianState:
    y, error = at.local.y, at.found.error
    first = (
        _CONVEX_BOOST if at.model.terms._convex and at.model.problem._quadratic else _FIRST_BOOST
    )
    boost = first * jnp.where(at.setbacks > 0, _AFTER_A_SETBACK, jnp.ones_like(error))
    # A warm start goes on with the weights that a solve would have by then.
    warm = jnp.any(y != 0) & (error < _BETTER)
    boost = _capped(at, jnp.where(warm, divide(_FIRST_BOOST, error**1.5, jnp.inf), boost))
    power = jnp.where(warm, 1.5, 1).astype(y.dtype)
    damping = _FIRST_DAMPING * jnp.clip(error, at.model.eps**0.5, 1) ** power
    errors = error, at.found.violation
    return _LagrangianState(
        y, y, jnp.array(False), at.scaling.penalty_parameter, boost, damping, *errors
    )


def _updated(at: TestedPoint, state: _LagrangianState) -> _LagrangianState:
    """The state with a new anchor and weights, if the last step has earned them."""
    found, balanced = at.found, at.scaling.penalty_parameter
    better = found.error < _BETTER * state.record
    updates = (better | state.settled) & at.model.solving
    slow = state.settled & (found.violation > _ENOUGH * state.violation)
    growth = jnp.where(slow, 4, jnp.where(better & (found.error < _NEAR), 3, 1))
    # While the error falls, larger weights would only hide the softest directions of f.
    grows = updates & ~(better & (state.boost > at.model.eps ** -(1 / 3)))
    boost = state.boost * jnp.where(grows, growth, 1).astype(balanced.dtype)
    # A softer row must not let a stale anchor draw x ever deeper into the set.
    anchor = state.anchor * jnp.minimum(balanced / state.penalty_parameter, 1)
    return state._replace(
        anchor=jnp.where(better, at.local.y, jnp.where(state.settled, state.estimate, anchor)),
        penalty_parameter=balanced,
        boost=_capped(at, boost),
        record=jnp.where(better, found.error, state.record),
        violation=jnp.where(updates, found.violation, state.violation),
    )


def _capped(at: TestedPoint, boost: Array) -> Array:
    """Beyond the limit, the rounding of the penalties would hide the curvature of f."""
    most = at.model.eps**-0.8 / _FIRST_BOOST if at.model.dense else _MOST_BOOST
    return jnp.minimum(boost, most)
