"""Finite stand-ins for a penalty or a set. Their `value` can be part of an objective."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import scalar
from jaxpgd._contracts.operator import Penalty, Requirements, cold_prox
from jaxpgd._contracts.plain_functions import as_penalty, as_set
from jaxpgd._linalg.scaling import rescaled
from jaxpgd._linalg.vectors import dot, norm
from jaxpgd.calculus.rule import Rule, optimum
from jaxpgd.penalties.norms import shrinkage, weight_requirements


def moreau_envelope(op: Any, smoothing: ArrayLike = 1.0) -> Penalty:
    """The minimum over z of h(z) + |z - x|^2 / (2 smoothing), which is smooth if h is convex.

    For a set it is the squared distance over `2 * smoothing`.

    >>> jax.grad(calculus.moreau_envelope(penalties.L1(), 2.0).value)(jnp.array([1.0, -5.0]))
    Array([ 0.5, -1. ], dtype=float32)
    """
    return MoreauEnvelope(as_penalty(op, "op"), smoothing)


def distance(op: Any, weight: ArrayLike = 1.0) -> Penalty:
    """weight * the Euclidean distance from x to the set `op`.

    >>> calculus.distance(sets.NonNegative()).value(jnp.array([-3.0, 1.0, -4.0]))
    Array(5., dtype=float32)
    """
    return Distance(as_set(op, "distance's op"), weight)


class _Finite(Rule):
    def _contains(self, x: Array, tol: Array) -> Array:
        return jnp.array(True)


class MoreauEnvelope(_Finite):
    """Make one with `moreau_envelope`."""

    smoothing: PyTree = scalar(default=1.0)

    def _requirements(self) -> Requirements:
        positive = (self.smoothing > 0) & (self.smoothing < math.inf)
        yield positive, "smoothing must be finite and above 0"

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        total = step + self.smoothing
        z, warm = self.op._prox_from(x, total, warm)
        return self.smoothing / total * x + step / total * z, warm

    def _value(self, x: Array) -> Array:
        return optimum(_proximal_cost, cold_prox, self.op, x, self.smoothing)


def _proximal_cost(op: Penalty, z: Array, x: Array, step: Array) -> Array:
    return op._value(z) + dot((x - z) / step / 2, x - z)


class Distance(_Finite):
    """Make one with `distance`."""

    weight: PyTree = scalar(default=1.0)

    _separable, _evened = False, Penalty._evened

    def _requirements(self) -> Requirements:
        return weight_requirements(self.weight)

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        nearest, warm = self.op._prox_from(x, jnp.ones_like(step), warm)
        offset = x - nearest
        return nearest + offset * shrinkage(*rescaled(offset)[1:], step * self.weight), warm

    def _value(self, x: Array) -> Array:
        return self.weight * optimum(_separation, cold_prox, self.op, x, jnp.ones((), x.dtype))


def _separation(op: Penalty, z: Array, x: Array, step: Array) -> Array:
    return norm(x - z)
