"""What the loop asks of a method that takes terms by their proxes. All is in the user's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.method import Method, Nature
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.primal_dual.proxes.metric import Metric
from jaxpgd._engine.primal_dual.proxes.model import Expansion, TermProblem
from jaxpgd._engine.primal_dual.proxes.system import least_damping


class Found(NamedTuple):
    """What the test found."""

    point: Array  # the image that is nearest to c(x), at which y is a subgradient of h
    y: Array
    error: Array  # relative
    violation: Array  # the rows' part in it
    terms: Array  # the size of those that make up each entry of the gradient


class Standing(NamedTuple):
    """A point that has been tested."""

    model: TermProblem
    local: Expansion
    metric: Metric
    found: Found
    wanted: Array  # whether a step is
    fresh: Array  # the method's state is to start anew
    setbacks: Array  # how often the constraints have seemed out of reach
    on_trial: Array  # it has passed, so the step must be `newton_step` with `Merit.refuting`
    budget: Array  # of products for that


class Merit(NamedTuple):
    """Which augmented Lagrangian a step is on."""

    anchor: Array
    weights: Array
    damping: Array

    @classmethod
    def refuting(cls, at: Standing) -> "Merit":
        """The one whose step is nearest to Newton's on the optimality conditions."""
        eps = at.model.eps
        boost = eps ** (-1 / 3) if at.model.dense else 1
        least = jnp.full_like(at.metric.energy, least_damping(eps))
        return cls(at.found.y, boost * at.metric.penalty_parameter, least)


class Move(NamedTuple):
    """Where a step leads."""

    x: Array  # which came out of the prox of g
    y: Array
    share: Array  # of the step that was taken; 0 if it was rejected
    gain: Array  # in the merit, beyond rounding; 0 if there is no merit
    evaluations: Array
    fall: Array  # of the merit's tangent along a Newton step, which is also its curvature there
    fall_blur: Array  # how much of the one rounding may cause
    bend_blur: Array  # and of the other

    @classmethod
    def plain(cls, x: Array, y: Array, share: Array, evaluations: Array) -> "Move":
        """One that has no merit."""
        zero = jnp.zeros_like(share)
        return cls(x, y, share, zero, evaluations, zero, zero, zero)


class TermMethod(Method):
    """A method that steps on x and y together, and needs the prox of each term alone."""

    _nature = Nature(unrolls=False, takes="terms")

    def _forms_matrices(self, problem: Problem) -> bool:
        """Whether it wants the Hessian and the Jacobian as matrices."""
        raise NotImplementedError

    def _blank(self, x: Array, y: Array) -> PyTree:
        """A state of the right shape."""
        raise NotImplementedError

    def _step(self, at: Standing, state: PyTree) -> tuple[Move, PyTree]:
        """One trial."""
        raise NotImplementedError
