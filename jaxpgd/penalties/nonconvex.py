"""Sparsity penalties that leave large entries unshrunk. Each prox is the global minimiser."""

import math

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import entrywise
from jaxpgd._contracts.operator import Requirements
from jaxpgd._contracts.traits import Trait
from jaxpgd.penalties.norms import Separable, soft_threshold


class L0(Separable):
    """sum(weight * (x != 0)). It is not convex. An entry at the threshold is kept.

    >>> L0(2.0).prox(jnp.array([1.5, -2.5]), 1.0)
    Array([ 0. , -2.5], dtype=float32)
    """

    _convex = False
    _traits = Trait.ABSOLUTE | Trait.FOLDED

    def _prox(self, x: Array, step: Array) -> Array:
        return _hard_threshold(x, jnp.sqrt(2 * step) * jnp.sqrt(self.weight))

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.weight * (x != 0))


class MCP(Separable):
    """The minimax concave penalty, summed over entries. It is not convex.

    Its slope in |x| falls linearly from `weight` at 0 to nothing at `gamma * weight`.

    >>> MCP(1.0, 3.0).prox(jnp.array([0.5, 2.0, -4.0]), 1.0).round(5)
    Array([ 0. ,  1.5, -4. ], dtype=float32)
    """

    gamma: PyTree = entrywise(default=3.0)

    _convex = False
    _traits = Trait.ABSOLUTE | Trait.FOLDED

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield (self.gamma > 0) & (self.gamma < math.inf), "gamma must be finite and above 0"

    def _prox(self, x: Array, step: Array) -> Array:
        weight, gamma = self.weight, self.gamma
        continuous = step < gamma
        short = jnp.where(continuous, step, 0)
        firm = soft_threshold(x, short * weight) * (gamma / (gamma - short))
        firm = jnp.where(jnp.abs(x) >= gamma * weight, x, firm)
        return jnp.where(continuous, firm, _hard_threshold(x, weight * jnp.sqrt(step * gamma)))

    def _value(self, x: Array) -> Array:
        size = _at_most(jnp.abs(x), self.gamma * self.weight)
        return jnp.sum(size * (self.weight - size / (2 * self.gamma)))


class SCAD(Separable):
    """The smoothly clipped absolute deviation, summed over entries. It is not convex.

    Its slope in |x| is `weight` up to `weight`, then falls linearly to nothing at `gamma * weight`.

    >>> SCAD(1.0, 3.0).prox(jnp.array([1.5, 2.5, -4.0]), 1.0)
    Array([ 0.5,  2. , -4. ], dtype=float32)
    """

    gamma: PyTree = entrywise(default=3.7)

    _convex = False
    _traits = Trait.ABSOLUTE | Trait.FOLDED

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield (self.gamma > 1) & (self.gamma < math.inf), "gamma must be finite and above 1"

    def _prox(self, x: Array, step: Array) -> Array:
        weight, gamma, size = self.weight, self.gamma, jnp.abs(x)
        continuous = step < gamma - 1
        short = jnp.where(continuous, step, 0)
        middle = x - jnp.sign(x) * (gamma * weight - size) * (short / (gamma - 1 - short))
        # A longer step skips the middle piece, and jumps to x where that costs no more.
        jump = jnp.where(step < gamma + 1, (gamma + 1 + step) / 2, jnp.sqrt(step * (gamma + 1)))
        in_middle = continuous & (size > weight * (1 + step))
        shrunk = jnp.where(in_middle, middle, soft_threshold(x, step * weight))
        return jnp.where(size >= weight * jnp.where(continuous, gamma, jump), x, shrunk)

    def _value(self, x: Array) -> Array:
        size = _at_most(jnp.abs(x), self.gamma * self.weight)
        excess = jnp.where(size > self.weight, size - self.weight, 0)
        return jnp.sum(self.weight * size - excess * (excess / (2 * (self.gamma - 1))))


def _hard_threshold(x: Array, threshold: Array) -> Array:
    return jnp.where(jnp.abs(x) < threshold, 0, x)


def _at_most(size: Array, cap: Array) -> Array:
    return jnp.where(size > cap, cap, size)
