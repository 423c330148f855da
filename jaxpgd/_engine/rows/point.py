"""What the loop that carries multipliers asks of a method."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.method import Method, Nature
from jaxpgd._engine.rows.model import Model
from jaxpgd._linalg.equilibration import Metric


class Point(NamedTuple):
    """Where a method stands, and what it knows of the last step."""

    x: Array  # within its bounds, though the rows need not hold
    y: Array  # the rows' multipliers
    active: Array  # a guess, for each row
    side: Array  # likewise for each entry: -1 at its lower bound, 1 at its upper one, or 0
    dx: Array  # the last direction, which proves an objective unbounded
    dy: Array  # and a set empty
    share: Array  # of it that was taken; 0 for a trial that was rejected
    value: Array  # before it
    error: Array  # likewise, and relative; NaN if the objective was not finite
    metric: Metric

    @classmethod
    def at(cls, x: Array, y: Array, side: Array, metric: Metric) -> "Point":
        """A start."""
        zero = jnp.zeros((), x.dtype)
        still = jnp.zeros_like(x), jnp.zeros_like(y), zero
        return cls(x, y, y > 0, side, *still, zero + jnp.inf, zero + jnp.inf, metric)


class Aim(NamedTuple):
    """What a step is for."""

    fresh: Array  # the method's state is to start anew from x
    margin: Array  # by which x may then be moved inside, as a share of its size
    seeking: Array  # only a point well inside the set is wanted
    barrier: Array | None = None  # the product of each slack and its price, if that is not to be 0


class RowMethod(Method):
    """A method that steps on x and the multipliers together, and needs no projection."""

    _nature = Nature(unrolls=False, takes="rows")

    _pivots_first: ClassVar[bool] = False
    """Whether a cold start on a strictly convex quadratic tries pivots before any step."""

    def _blank(self, model: Model) -> PyTree:
        """A state of the right shape."""
        raise NotImplementedError

    def _step(self, model: Model, aim: Aim, point: Point, state: PyTree) -> tuple[Point, PyTree]:
        """One trial."""
        raise NotImplementedError
