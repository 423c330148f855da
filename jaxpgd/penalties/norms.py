"""The l1 norm, the squared l2 norm, and their sum."""

import math

import jax.numpy as jnp
from jax import Array

from jaxpgd._core.module import PyTree
from jaxpgd._core.operator import Penalty, Requirements
from jaxpgd._core.parameters import entrywise


class L1(Penalty):
    """sum(weight * |x|). The weight is a scalar or has one number per entry.

    >>> L1(1.0).prox(jnp.array([3.0, -0.5]), 1.0)
    Array([2., 0.], dtype=float32)
    """

    weight: PyTree = entrywise(default=1.0)

    _separable = True

    def _requirements(self) -> Requirements:
        return weight_requirements(self.weight)

    def _prox(self, x: Array, step: Array) -> Array:
        return soft_threshold(x, step * self.weight)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.weight * jnp.abs(x))


class SquaredL2(Penalty):
    """sum(weight * x^2) / 2. The weight is a scalar or has one number per entry.

    >>> SquaredL2(3.0).prox(jnp.array([2.0, -4.0]), 1.0)
    Array([ 0.5, -1. ], dtype=float32)
    """

    weight: PyTree = entrywise(default=1.0)

    _separable = True

    def _requirements(self) -> Requirements:
        return weight_requirements(self.weight)

    def _prox(self, x: Array, step: Array) -> Array:
        return x / (1 + step * self.weight)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.weight / 2 * x * x)


class ElasticNet(Penalty):
    """`L1(l1)` plus `SquaredL2(l2)`.

    >>> ElasticNet(1.0, 3.0).prox(jnp.array([3.0, -0.5]), 1.0)
    Array([0.5, 0. ], dtype=float32)
    """

    l1: PyTree = entrywise()
    l2: PyTree = entrywise()

    _separable = True

    def _requirements(self) -> Requirements:
        yield from weight_requirements(self.l1, "l1")
        yield from weight_requirements(self.l2, "l2")

    def _prox(self, x: Array, step: Array) -> Array:
        return soft_threshold(x, step * self.l1) / (1 + step * self.l2)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.l1 * jnp.abs(x) + self.l2 / 2 * x * x)


def soft_threshold(x: Array, threshold: Array) -> Array:
    """Move each entry towards zero by `threshold`. At threshold 0 the derivative in x is 1."""
    return jnp.where(jnp.abs(x) < threshold, 0, x - jnp.sign(x) * threshold)


def weight_requirements(weight: Array, name: str = "weight") -> Requirements:
    """What a penalty's weight must satisfy."""
    yield (weight >= 0) & (weight < math.inf), f"{name} must be finite and at least 0"
