"""The method for `method=None`."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.method import Iterate, Method, Nature
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.settings import ROUNDING
from jaxpgd._tracing.rewrites.degree import may_be_steep
from jaxpgd.methods.entropic_point import EntropicPoint
from jaxpgd.methods.entropy import Entropy
from jaxpgd.methods.euclidean import NewtonAfter, euclidean
from jaxpgd.methods.mirror_descent import MirrorDescent

_ENTROPIC = 100  # steps in the first turn


class NearAnEdge(NewtonAfter):
    """Newton steps after entropic ones, which reach entries of 1e-30 without overshooting."""

    @property
    def _nature(self) -> Nature:
        return super()._nature._replace(estimates_error=True, fixed_point=EntropicPoint())

    def _lasts(self, iterate: Iterate, begun: Array, wasted: Array) -> Array:
        moving = iterate._estimate > ROUNDING * jnp.finfo(iterate.x.dtype).eps
        return (moving | (iterate.steps == begun)) & (
            iterate.steps - begun < jnp.maximum(begun, _ENTROPIC)
        )


def automatic(problem: Problem) -> Method:
    """The default for a problem whose operator has a prox."""
    if problem._operator._geometry == "simplex" and may_be_steep(problem._objective):
        return NearAnEdge(MirrorDescent(mirror=Entropy()))
    return euclidean(problem)
