"""Bounds on each entry."""

import math
import warnings

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import entrywise
from jaxpgd._contracts.operator import Requirements, Set
from jaxpgd._contracts.traits import Trait
from jaxpgd._linalg.vectors import clip

_NO_UPPER = float("inf")  # known by its identity, from an infinity that the user gave


class Box(Set):
    """The set {x : lower <= x <= upper}. Each bound is a scalar, an array or a pytree like x.

    >>> Box(0.0, [1.0, 2.0]).project(jnp.array([-1.0, 3.0]))
    Array([0., 2.], dtype=float32)
    """

    lower: PyTree = entrywise(default=-math.inf)
    upper: PyTree = entrywise(default=_NO_UPPER)

    _separable = True
    _traits = Trait.SYMMETRIC | Trait.BOX

    def __post_init__(self) -> None:
        if self.upper is _NO_UPPER and _looks_like_bounds(self.lower):
            warnings.warn(
                "Box was given pairs as its one argument, and reads them all as lower bounds. For "
                "two bounds write Box(lower, upper), and for lower bounds alone "
                "Box(lower, jnp.inf).",
                stacklevel=3,
            )
        super().__post_init__()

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


def _looks_like_bounds(value: PyTree) -> bool:
    """Whether `value` is jaxopt's `(lower, upper)`, or SciPy's list of such pairs."""
    pair = lambda item: type(item) is tuple and len(item) == 2
    return pair(value) or (type(value) in (list, tuple) and bool(value) and all(map(pair, value)))


def bound_requirements(lower: Array, upper: Array) -> Requirements:
    """What a pair of bounds must satisfy to leave a point between them."""
    yield lower <= upper, "lower must not exceed upper, and neither may be NaN"
    yield (lower < math.inf) & (upper > -math.inf), "lower must be below inf, and upper above -inf"
