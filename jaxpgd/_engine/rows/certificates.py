"""Proofs that a set is empty or an objective unbounded, from the direction of a step."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.rows.finish import allowance
from jaxpgd._engine.rows.point import Point
from jaxpgd._linalg.vectors import divide, dot


def remoteness(rows: Rows, point: Point, size: Array) -> Array:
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


def is_ray(rows: Rows, point: Point) -> Array:
    """Whether no constraint stands in the way of the last direction, however far it is followed."""
    metric, (lower, upper), dx = point.metric, rows.bounds, point.dx
    cone = rows._replace(right=jnp.where(jnp.isfinite(rows.right), 0, rows.right))
    outward = jnp.where(jnp.isfinite(jnp.where(dx < 0, lower, upper)), dx, 0)
    worst = jnp.maximum(metric.of_rows(cone.violation(dx)), metric.of_point(outward))
    return worst < jnp.finfo(dx.dtype).eps ** 0.5 * metric.of_point(dx)


def far(dtype: jnp.dtype) -> float:
    """The factor on the data's size beyond which a set counts as out of reach."""
    return float(jnp.finfo(dtype).eps) ** (-1 / 3)
