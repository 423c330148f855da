"""Sets that a smooth function describes."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import Module, PyTree
from jaxpgd._contracts.operator import Set
from jaxpgd._contracts.terms import OfFunction, Term
from jaxpgd.sets.box import Box


class Equality(OfFunction, Set):
    """The set {x : fun(x) = 0}, entry by entry.

    `fun` is any smooth JAX function of x. It may return a pytree, and close over traced values. The
    multipliers are shaped like its result. `project` finds a locally nearest point.

    >>> hyperbola = Equality(lambda x: x[0] * x[1] - 4)
    >>> found = jaxpgd.minimize(jnp.sum, jnp.ones(2), constraint=[hyperbola, sets.NonNegative()])
    >>> print(found.x.round(4), found.multipliers[0].round(4))
    [2. 2.] -0.5
    """

    fun: Callable[[PyTree], PyTree]

    _name = "Equality"

    @property
    def _outer(self) -> Set:
        return Box(0.0, 0.0)


class Inequality(OfFunction, Set):
    """The set {x : fun(x) <= 0}, entry by entry.

    `fun` is as for `Equality`. The multipliers are at least 0.

    >>> above = Inequality(lambda x: x[0] ** 2 - x[1])
    >>> print(above.project(jnp.array([3.0, 0.0])).round(4))
    [1. 1.]
    """

    fun: Callable[[PyTree], PyTree]

    _name = "Inequality"

    @property
    def _outer(self) -> Set:
        return Box(-math.inf, 0.0)

    def _as_term(self, layout: Layout, place: int) -> Term:
        term = super()._as_term(layout, place)
        return term._replace(map=_FiniteRows(term.map))


class _FiniteRows(Module):
    """A function in which a row with an infinite limit always holds."""

    function: Any

    def __call__(self, x: Array) -> Array:
        rows = self.function(x)
        return jnp.where(jnp.isneginf(rows), -1, rows)
