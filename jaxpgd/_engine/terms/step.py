"""What the loop for terms asks of a method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.method import Method, Nature
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.terms.conditions import Conditions
from jaxpgd._engine.terms.model import Local, Model
from jaxpgd._engine.terms.scales import Scales
from jaxpgd._engine.terms.system import least_damping


class Standing(NamedTuple):
    """A point that has been tested."""

    model: Model
    local: Local
    scales: Scales
    found: Conditions
    fresh: Array  # the method's state is to start anew
    setbacks: Array  # how often the constraints have seemed out of reach
    on_trial: Array  # it has passed, so the step must be `newton_step` with `Aim.refuting`
    budget: Array  # of products for that


class Aim(NamedTuple):
    """Which augmented Lagrangian a step is on."""

    anchor: Array
    weights: Array
    damping: Array

    @classmethod
    def refuting(cls, at: Standing) -> "Aim":
        """The one whose step is nearest to Newton's on the optimality conditions."""
        eps = at.model.eps
        boost = eps ** (-1 / 3) if at.model.dense else 1
        least = jnp.full_like(at.scales.energy, least_damping(eps))
        return cls(at.found.y, boost * at.scales.firmness, least)


class Move(NamedTuple):
    """Where a step leads."""

    x: Array  # which came out of the prox of g
    y: Array
    share: Array  # of the step that was taken; 0 if it was rejected
    gain: Array  # in the merit, beyond rounding; 0 if there is no merit
    flat: Array  # the step was along a direction without curvature
    evaluations: Array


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
