"""A multiple of a penalty, and a penalty plus a linear or quadratic term."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._base.parameters import entrywise, scalar
from jaxpgd._contracts.operator import Penalty, Requirements, Set
from jaxpgd._contracts.plain_functions import as_penalty
from jaxpgd._linalg.vectors import dot
from jaxpgd.calculus.rule import Rule, check_uniform, keep_kind
from jaxpgd.penalties.norms import weight_requirements


def scale(op: Any, weight: ArrayLike) -> Any:
    """weight * h(x). The domain of h stays, also at weight 0.

    >>> calculus.scale(penalties.L1(), 2.0).prox(jnp.array([3.0, -1.0]))
    Array([1., 0.], dtype=float32)
    """
    return keep_kind(Scaled, ScaledSet, op, weight)


def add_linear(op: Any, slope: PyTree) -> Penalty:
    """h(x) + <slope, x>.

    >>> calculus.add_linear(sets.NonNegative(), 1.0).prox(jnp.array([3.0, 0.5]))
    Array([2., 0.], dtype=float32)
    """
    return PlusLinear(as_penalty(op, "op"), slope)


def add_quadratic(op: Any, weight: PyTree, center: PyTree = 0.0) -> Penalty:
    """h(x) + sum(weight * (x - center)^2) / 2.

    The weight may differ by entry if `op` acts entry by entry.

    >>> calculus.add_quadratic(sets.NonNegative(), 1.0, 2.0).prox(jnp.array([4.0, -3.0]))
    Array([3., 0.], dtype=float32)
    """
    return PlusQuadratic(as_penalty(op, "op"), weight, center)


class Scaled(Rule):
    """Make one with `scale`."""

    weight: PyTree = scalar()

    def _requirements(self) -> Requirements:
        return weight_requirements(self.weight)

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        return self.op._prox_from(x, step * self.weight, warm)

    def _value(self, x: Array) -> Array:
        value = self.op._value(x)
        return self.weight * jnp.where((self.weight == 0) & jnp.isinf(value), 0, value)


class ScaledSet(Scaled, Set):
    """Make one with `scale`."""


class PlusLinear(Rule):
    """Make one with `add_linear`."""

    slope: PyTree = entrywise()

    def _requirements(self) -> Requirements:
        yield abs(self.slope) < math.inf, "slope must be finite"

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        return self.op._prox_from(x - step * self.slope, step, warm)

    def _value(self, x: Array) -> Array:
        return self.op._value(x) + dot(self.slope, x)


class PlusQuadratic(Rule):
    """Make one with `add_quadratic`."""

    weight: PyTree = entrywise()
    center: PyTree = entrywise(default=0.0)

    def _requirements(self) -> Requirements:
        yield from weight_requirements(self.weight)
        yield abs(self.center) < math.inf, "center must be finite"

    def _bind(self, layout: Layout) -> Penalty:
        bound: Any = super()._bind(layout)
        check_uniform(bound, bound.weight, "add_quadratic's weight")
        return bound

    def _prox_from(self, x: Array, step: Array, warm: PyTree) -> tuple[Array, PyTree]:
        kept = 1 / (1 + step * self.weight)
        shorter = step * kept
        return self.op._prox_from(kept * x + shorter * self.weight * self.center, shorter, warm)

    def _value(self, x: Array) -> Array:
        offset = x - self.center
        return self.op._value(x) + dot(self.weight / 2 * offset, offset)
