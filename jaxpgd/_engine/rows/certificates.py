"""Proofs that a set is empty or an objective unbounded, from the direction of a step."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.rows.finish import Candidate, allowance, far
from jaxpgd._engine.rows.model import Model
from jaxpgd._engine.rows.point import Point
from jaxpgd._engine.settings import ROUNDING, infinity_from
from jaxpgd._linalg.equilibration import Metric
from jaxpgd._linalg.reductions import total
from jaxpgd._linalg.vectors import divide, dot, norm


def is_empty(model: Model, point: Point, given_up: Array) -> Array:
    """Whether no feasible x is within reach. Once the search is `given_up`, less proof will do."""
    size = jnp.maximum(*map(point.metric.of_point, (point.x, model.reference)))
    limit = far(size.dtype)
    empty = _remoteness(model.rows, point, size) > jnp.where(given_up, 2, limit)
    if model.rows.is_sparse:  # Steps from its factor may be too rough, where their sum is not.
        whole = _remoteness(model.rows, point._replace(dy=point.y), size)
        empty |= whole > jnp.where(given_up, limit**0.5, limit)
    return empty


class Escape:
    """How far x and the objective have left the data's scale, since a `first` value."""

    def __init__(self, model: Model, point: Point, first: Array) -> None:
        self.model, self.point, self.first, self.eps = model, point, first, model.problem._eps
        self.size, self.start = map(point.metric.of_point, (point.x, model.reference))
        self.depth = far(first.dtype) * (jnp.abs(first) + point.metric.curvature * self.start**2)

    def is_under_way(self) -> Array:
        """Whether both have."""
        return (-self.point.value > self.depth) & (self.size > far(self.size.dtype) * self.start)

    def is_certain(self) -> Array:
        """Whether f falls along a ray: with no curvature, or until it or x is out of range."""
        point, fixed = self.point, self.model.fixed
        if fixed is None:
            falls = (self.size > infinity_from(self.start)) & (point.value < self.first)
            falls |= -point.value > infinity_from(jnp.abs(self.first))
        else:
            dx = divide(point.dx, norm(point.dx / point.metric.units))
            bend = total(fixed[2].times(dx) * dx)
            falls = self.is_under_way() & (bend <= ROUNDING * self.eps * point.metric.curvature)
            falls &= self._descends(dx)
        return falls & _is_ray(self.model.rows, point.metric, point.dx)

    def is_unchecked(self) -> Array:
        """Whether nothing is seen to hold x back. A solution may be far larger than the data."""
        if self.model.fixed is None:
            return jnp.array(True)
        x = self.point.x
        return self._is_straight(x, self.point.value) & _is_ray(
            self.model.rows, self.point.metric, x
        )

    def along_the_ray(self) -> Point:
        """The point, on the face of the constraints that x has run alongside."""
        rows, (x, metric) = self.model.rows, (self.point.x, self.point.metric)
        near, (lower, upper) = self.size * far(x.dtype) ** -0.5, rows.bounds
        side = jnp.where(x - lower < near * metric.units, -1, upper - x < near * metric.units)
        active = rows.right - rows.apply(x) < near * metric.lengths
        return self.point._replace(active=active, side=side.astype(x.dtype))

    def has_drowned(self, found: Candidate) -> Array:
        """Whether a quadratic has fallen until its rounding rivals it, and any slope is lost."""
        if self.model.fixed is None:
            return jnp.array(False)
        drowned = ROUNDING**2 * self._rounding(found.x) > -found.value
        drowned |= found.solved & self._is_straight(found.x, found.value)
        drowned &= ((-found.value > self.depth) | self.is_adrift(found)) & self._descends(found.x)
        return drowned & _is_ray(self.model.rows, self.point.metric, found.x)

    def is_adrift(self, found: Candidate) -> Array:
        """Whether x is so far out that not even the sign of a quadratic is known."""
        if self.model.fixed is None:
            return jnp.array(False)
        return self._rounding(found.x) > jnp.maximum(jnp.abs(found.value), self.depth)

    def _rounding(self, x: Array) -> Array:
        assert self.model.fixed is not None
        sizes = jnp.abs(x)
        return self.eps * total(self.model.fixed[2].times(sizes, magnitudes=True) * sizes)

    def _is_straight(self, x: Array, value: Array) -> Array:
        """Whether a quadratic still falls beyond x. At its minimum on a ray, x'Hx = -2 f(x)."""
        assert self.model.fixed is not None
        return total(self.model.fixed[2].times(x) * x) < -value

    def _descends(self, ray: Array) -> Array:
        """Whether a quadratic's linear part falls by more than a ray's inaccuracy could explain."""
        assert self.model.fixed is not None
        slope, metric = self.model.fixed[1], self.point.metric
        return -dot(slope, ray) > self.eps**0.5 * metric.of_force(slope) * metric.of_point(ray)


def _remoteness(rows: Rows, point: Point, size: Array) -> Array:
    """A lower bound on the size of every feasible x, as a multiple of `size`, by Farkas's lemma.

    With y >= 0 on the inequalities, each has (C'y)' x <= y' right.
    """
    metric, (lower, upper) = point.metric, rows.bounds
    y = divide(point.dy, jnp.sum(jnp.abs(point.dy) * metric.lengths))
    y = jnp.where(rows.is_equation, y, jnp.maximum(y, 0))
    normal = rows.combine(y)
    corner = jnp.where(normal > 0, lower, upper)
    # A bound that is far away says less than the size of x does.
    bounded = jnp.abs(corner) <= far(y.dtype) * size * metric.units
    gap = dot(normal, jnp.where(bounded, corner, 0)) - dot(y, jnp.where(y == 0, 0, rows.right))
    gap -= dot(jnp.abs(y), allowance(rows, metric, point.x, jnp.array(True)))
    escape = jnp.sum(jnp.where(bounded, 0, jnp.abs(normal) * metric.units))
    return jnp.where(gap > 0, divide(gap, escape * size, jnp.inf), 0)


def _is_ray(rows: Rows, metric: Metric, dx: Array) -> Array:
    """Whether no constraint stands in the way of a direction, however far it is followed."""
    lower, upper = rows.bounds
    cone = rows._replace(right=jnp.where(jnp.isfinite(rows.right), 0, rows.right))
    outward = jnp.where(jnp.isfinite(jnp.where(dx < 0, lower, upper)), dx, 0)
    worst = jnp.maximum(metric.of_rows(cone.violation(dx)), metric.of_point(outward))
    return worst < jnp.finfo(dx.dtype).eps ** 0.5 * metric.of_point(dx)
