"""What the loop and a `TermMethod` hand each other. All is in the user's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual.proxes.model import Expansion, TermProblem
from jaxpgd._engine.primal_dual.proxes.scaling import Scaling


def least_damping(eps: float) -> float:
    """The damping that keeps a direction without curvature from magnifying rounding errors."""
    return eps**0.75


class PointErrors(NamedTuple):
    """What the residuals show at a point."""

    point: Array  # the image that is nearest to c(x), at which y is a subgradient of h
    y: Array
    error: Array  # relative
    violation: Array  # the rows' part in it
    terms: Array  # the size of those that make up each entry of the gradient


class TestedPoint(NamedTuple):
    """A point that has been tested."""

    model: TermProblem
    local: Expansion
    scaling: Scaling
    found: PointErrors
    wanted: Array  # whether a step is to be taken
    fresh: Array  # the method's state is to start anew
    setbacks: Array  # how often the constraints have seemed out of reach
    testing: Array  # it is stationary, so the step must be Newton's on `Merit.for_the_test`
    budget: Array  # of products for that


class Merit(NamedTuple):
    """Which augmented Lagrangian a step is on."""

    anchor: Array
    weights: Array
    damping: Array

    @classmethod
    def for_the_test(cls, at: TestedPoint) -> "Merit":
        """The merit whose step is nearest to Newton's on the optimality conditions."""
        eps = at.model.eps
        boost = eps ** (-1 / 3) if at.model.dense else 1
        least = jnp.full_like(at.scaling.energy, least_damping(eps))
        return cls(at.found.y, boost * at.scaling.penalty_parameter, least)


class Move(NamedTuple):
    """Where a step leads."""

    x: Array  # which came out of the prox of g
    y: Array
    share: Array  # of the step that was taken; 0 if it was rejected
    gain: Array  # in the merit, beyond rounding; 0 if there is no merit
    evaluations: Array
    decrease: Array  # of the merit's tangent along a Newton step, which is also its curvature there
    decrease_noise: Array  # how much of that rounding may cause

    @classmethod
    def plain(cls, x: Array, y: Array, share: Array, evaluations: Array) -> "Move":
        """A move that has no merit."""
        zero = jnp.zeros_like(share)
        return cls(x, y, share, zero, evaluations, zero, zero)
