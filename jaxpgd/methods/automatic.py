"""The default method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.method import Iterate, Method, Turn
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.curvature import DENSE_SIZE
from jaxpgd._engine.stationarity import ROUNDING
from jaxpgd._tracing.rewrites.degree import may_be_steep
from jaxpgd.methods.entropic_point import EntropicPoint
from jaxpgd.methods.entropy import Entropy
from jaxpgd.methods.mirror_descent import MirrorDescent
from jaxpgd.methods.turns import OnceSettled, Turns, euclidean

_ENTROPIC = 2000  # steps in a turn, since Euclidean ones undo the tiny entries that it has found


class NearAnEdge(Turn):
    """Entropic steps, which reach entries of 1e-30 where Euclidean ones overshoot to zero."""

    def lasts(self, iterate: Iterate, start: Iterate, state: Any) -> Array:
        moving = iterate._estimate > ROUNDING * jnp.finfo(iterate.x.dtype).eps
        moving |= iterate.steps == start.steps
        return moving & (iterate.steps - start.steps < jnp.maximum(start.steps, _ENTROPIC))


class LastResort(OnceSettled):
    """Newton steps, which are dear for many variables and often futile near an edge."""

    def applies(self, problem: Problem, iterate: Iterate) -> Array:
        return iterate.steps >= 2 * _ENTROPIC


def automatic(problem: Problem) -> Method:
    """The method for `method=None`."""
    method = euclidean(problem)
    if problem._operator._geometry != "simplex" or not may_be_steep(problem._objective):
        return method
    *first, newton = method._turns()
    entropic = NearAnEdge(MirrorDescent(mirror=Entropy()))
    if problem._layout.size <= DENSE_SIZE:
        return Turns((*first, newton, entropic), EntropicPoint())
    return Turns((*first, entropic, LastResort(newton.method)), EntropicPoint())
