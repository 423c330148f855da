"""Losses on each entry."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import entrywise
from jaxpgd._contracts.cones import Gaps, Soft
from jaxpgd._contracts.operator import Requirements
from jaxpgd._contracts.traits import Trait
from jaxpgd._linalg.vectors import clip
from jaxpgd.penalties.norms import Separable


class Huber(Separable):
    """The sum of weight * (x^2 / 2 if |x| <= delta, else delta * (|x| - delta / 2)).

    >>> Huber(1.0, 1.0).prox(jnp.array([1.0, -5.0]), 1.0)
    Array([ 0.5, -4. ], dtype=float32)
    """

    delta: PyTree = entrywise(default=1.0)

    _traits = Trait.ABSOLUTE | Trait.SYMMETRIC

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield self.delta >= 0, "delta must not be negative or NaN"

    def _prox(self, x: Array, step: Array) -> Array:
        strength = step * self.weight
        shrunk = x / (1 + strength)
        linear = (jnp.abs(shrunk) > self.delta) | (self.delta == 0)
        return jnp.where(
            linear, x - strength * jnp.sign(x) * jnp.where(linear, self.delta, 0), shrunk
        )

    def _value(self, x: Array) -> Array:
        slope = clip(x, -self.delta, self.delta)
        return jnp.sum(self.weight * slope * (x - slope / 2))


class Hinge(Separable):
    """sum(weight * max(1 - x, 0)). For labels y of -1 and 1, use `calculus.dilate(Hinge(), y)`.

    >>> Hinge(1.0).prox(jnp.array([-2.0, 0.5, 3.0]), 1.0)
    Array([-1.,  1.,  3.], dtype=float32)
    """

    _traits = Trait.CONIC

    def _conic(self, x: Array) -> list[Gaps]:
        return [Soft.gaps(x - 1, self.weight)]

    def _prox(self, x: Array, step: Array) -> Array:
        strength = step * self.weight
        raised = jnp.where(x > 1, x, x + strength)
        return jnp.where((x <= 1) & (raised >= 1) & (strength > 0), 1, raised)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.weight * jnp.where(x >= 1, 0, 1 - x))
