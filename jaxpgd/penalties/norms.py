"""The l1, l2 and l-infinity norms, the squared l2 norm, and the elastic net."""

import math

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import entrywise, scalar
from jaxpgd._contracts.cones import Gaps, Soft
from jaxpgd._contracts.operator import Penalty, Requirements
from jaxpgd._contracts.traits import Trait
from jaxpgd._linalg.scaling import rescaled
from jaxpgd._linalg.vectors import divide, largest, norm
from jaxpgd.sets.balls import L1Ball


class Weighted(Penalty):
    """A penalty whose first parameter is one weight."""

    weight: PyTree = scalar(default=1.0)

    def _requirements(self) -> Requirements:
        return weight_requirements(self.weight)


class Separable(Weighted):
    """A sum over entries, whose first parameter is a weight that may differ by entry."""

    weight: PyTree = entrywise(default=1.0)

    _separable = True


class L1(Separable):
    """sum(weight * |x|). The weight is a scalar or has one number per entry.

    >>> L1(1.0).prox(jnp.array([3.0, -0.5]), 1.0)
    Array([2., 0.], dtype=float32)
    """

    _traits = Trait.ABSOLUTE | Trait.SYMMETRIC | Trait.HOMOGENEOUS | Trait.SIGNS | Trait.CONIC

    def _conic(self, x: Array) -> list[Gaps]:
        return [Soft.gaps(x, self.weight), Soft.gaps(-x, self.weight)]

    def _prox(self, x: Array, step: Array) -> Array:
        return soft_threshold(x, step * self.weight)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.weight * jnp.abs(x))


class SquaredL2(Separable):
    """sum(weight * x^2) / 2. The weight is a scalar or has one number per entry.

    >>> SquaredL2(3.0).prox(jnp.array([2.0, -4.0]), 1.0)
    Array([ 0.5, -1. ], dtype=float32)
    """

    _traits = Trait.ABSOLUTE | Trait.SYMMETRIC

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


class L2Norm(Weighted):
    """weight * |x|, the Euclidean norm unsquared. With `along_axis` it is the group Lasso.

    >>> L2Norm(1.0).prox(jnp.array([0.0, 4.0]), 1.0)
    Array([0., 3.], dtype=float32)
    """

    _traits = Trait.ABSOLUTE | Trait.SYMMETRIC | Trait.HOMOGENEOUS | Trait.RADIAL

    def _prox(self, x: Array, step: Array) -> Array:
        return x * shrinkage(*rescaled(x)[1:], step * self.weight)

    def _value(self, x: Array) -> Array:
        return self.weight * norm(x)


class LinfNorm(Weighted):
    """weight * max |x|.

    >>> LinfNorm(1.0).prox(jnp.array([3.0, -0.5]), 1.0)
    Array([ 2. , -0.5], dtype=float32)
    """

    _traits = Trait.ABSOLUTE | Trait.SYMMETRIC | Trait.HOMOGENEOUS

    def _prox(self, x: Array, step: Array) -> Array:
        return x - L1Ball()._replace(radius=step * self.weight)._project(x)

    def _value(self, x: Array) -> Array:
        return self.weight * largest(x)


def shrinkage(length: Array, scale: Array, threshold: Array) -> Array:
    """The factor that shortens a vector of length `length * scale` by `threshold`."""
    vanishes = (length * scale <= threshold) & (threshold > 0)
    return jnp.where(
        vanishes, 0, 1 - divide(jnp.where(vanishes, 0, threshold) * (1 / scale), length)
    )


def soft_threshold(x: Array, threshold: Array) -> Array:
    """Move each entry towards zero by `threshold`. At threshold 0 the derivative in x is 1."""
    return jnp.where((jnp.abs(x) <= threshold) & (threshold > 0), 0, x - jnp.sign(x) * threshold)


def weight_requirements(weight: Array, name: str = "weight") -> Requirements:
    """What a penalty's weight must satisfy."""
    yield (weight >= 0) & (weight < math.inf), f"{name} must be finite and at least 0"
