"""Balls of the l1, l2 and l-infinity norms."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._core.module import PyTree
from jaxpgd._core.operator import Requirements, Set
from jaxpgd._core.parameters import entrywise, scalar
from jaxpgd._core.vector import clip, divide, largest, norm, unit
from jaxpgd.sets.simplex import project_simplex


class _Ball(Set):
    radius: PyTree = scalar(default=1.0)
    center: PyTree = entrywise(default=0.0)

    def _requirements(self) -> Requirements:
        yield self.radius >= 0, "radius must not be negative or NaN"
        yield abs(self.center) < math.inf, "center must be finite"

    def _magnitude(self) -> ArrayLike:
        return largest(self.center)


class L1Ball(_Ball):
    """The set {x : sum |x - center| <= radius}.

    >>> L1Ball().project(jnp.array([1.0, -0.5]))
    Array([ 0.75, -0.25], dtype=float32)
    """

    def _project(self, x: Array) -> Array:
        if x.size == 0:
            return x
        offset = x - self.center
        sign = jnp.where(offset < 0, -1, 1).astype(x.dtype)
        inside = (jnp.sum(sign * offset) <= self.radius) & (self.radius > 0)
        edge = sign * project_simplex(sign * offset, jnp.where(inside, 0, self.radius))
        return jnp.where(inside, x, self.center + edge)


class L2Ball(_Ball):
    """The set {x : |x - center| <= radius}.

    >>> L2Ball(5.0).project(jnp.array([0.0, 8.0]))
    Array([0., 5.], dtype=float32)
    """

    def _project(self, x: Array) -> Array:
        offset = x - self.center
        scale = unit(offset)
        length = norm(offset / scale)
        inside = (length <= self.radius / scale) & (self.radius > 0)
        edge = jnp.where(inside, 0, self.radius) * divide(offset / scale, length)
        return jnp.where(inside, x, self.center + edge)


class LinfBall(_Ball):
    """The set {x : |x - center| <= radius in every entry}. The radius may differ by entry.

    >>> LinfBall(0.5, center=1.0).project(jnp.array([0.0, 1.25]))
    Array([0.5 , 1.25], dtype=float32)
    """

    radius: PyTree = entrywise(default=1.0)

    _separable = True

    def _project(self, x: Array) -> Array:
        return clip(x, self.center - self.radius, self.center + self.radius)
