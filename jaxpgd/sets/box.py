"""Bounds on each entry."""

import math

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import entrywise
from jaxpgd._contracts.operator import Requirements, Set
from jaxpgd._contracts.traits import Trait
from jaxpgd._linalg.vectors import clip


class Box(Set):
    """The set {x : lower <= x <= upper}. Each bound is a scalar, an array or a pytree like x.

    >>> Box(0.0, [1.0, 2.0]).project(jnp.array([-1.0, 3.0]))
    Array([0., 2.], dtype=float32)
    """

    lower: PyTree = entrywise(default=-math.inf)
    upper: PyTree = entrywise(default=math.inf)

    _separable = True
    _traits = Trait.SYMMETRIC | Trait.BOX

    def _requirements(self) -> Requirements:
        return bound_requirements(self.lower, self.upper)

    def _project(self, x: Array) -> Array:
        return clip(x, self.lower, self.upper)


class NonNegative(Set):
    """The set {x : x >= 0}.

    >>> NonNegative().project(jnp.array([-1.0, 3.0]))
    Array([0., 3.], dtype=float32)
    """

    _separable = True
    _geometry = "orthant"
    _traits = Trait.SYMMETRIC | Trait.HOMOGENEOUS | Trait.SIGNS | Trait.BOX

    def _project(self, x: Array) -> Array:
        return jnp.where(x <= 0, 0, x)

    def _entropic(self, log_x: Array) -> Array:
        return log_x


def bound_requirements(lower: Array, upper: Array) -> Requirements:
    """What a pair of bounds must satisfy to leave a point between them."""
    yield lower <= upper, "lower must not exceed upper, and neither may be NaN"
    yield (lower < math.inf) & (upper > -math.inf), "lower must be below inf, and upper above -inf"
