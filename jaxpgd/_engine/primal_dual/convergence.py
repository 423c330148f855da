"""The convergence test, and the certificates that a set is empty or an objective unbounded.

x is a solution if it is stationary on its face, the Newton step from it is short or runs along a
flat direction that gains nothing, and rounding hides no fall of the objective.
"""

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual.residual import Residuals
from jaxpgd._engine.primal_dual.step import Step
from jaxpgd._engine.settings import HIDDEN_SHARE, ROUNDING, consistent, far, infinity_from


def is_stationary(at: Residuals) -> Array:
    """The gradient is balanced and the rows hold, and f gains little by their violation."""
    honest = at.cheated <= at.aim.tol**0.75 * _stake(at)
    return at.finite & (at.residual <= at.aim.tol) & (at.violation == 0) & honest


def is_settled(at: Residuals, step: Step) -> Array:
    """A residual leaves an error as large as the condition number makes it. The step is that."""
    tol, stake = jnp.maximum(at.aim.tol, at.program.default_tol), _stake(at)
    small, tolerable = tol**0.75, tol**0.5
    # Newton steps on a curved f double the digits, so the first of them are held to less.
    limit = tolerable if at.program.quadratic is not None else jnp.where(at.aim.lenient, tolerable, small)
    short = step.length <= limit * jnp.maximum(at.size, at.program.default_tol * at.reference.size)
    flat = step.bend <= ROUNDING * step.bend_blur
    futile = step.fall - step.blur <= tol * stake * jnp.minimum(step.primal_reach, step.length / at.extent)
    hidden = at.slope_blur + jnp.where(short, small / HIDDEN_SHARE, 1) * at.bend_blur
    return (short | (flat & futile)) & (hidden <= small * stake)


def has_no_gap(at: Residuals) -> Array:
    """The test for a point inside, where slacks times prices bound what f could still gain."""
    small = at.aim.tol**0.75 * _stake(at)
    blur = ROUNDING * (at.slope_blur + at.bend_blur + at.eps * _stake(at))
    closed = at.mean * at.count <= at.aim.tol * (jnp.abs(at.linear) + jnp.abs(at.bend)) + blur
    closed &= at.primal <= consistent(at.eps)
    return closed & is_stationary(at) & (at.slope_blur + at.bend_blur <= small)


def remoteness(at: Residuals, step: Step) -> Array:
    """A lower bound on the distance to the set, beside the size of x, by Farkas's lemma.

    With z the prices that the step aims for, any feasible point has (E'z)' (point - x) <= z' gaps.
    """
    return jnp.where(step.usable & (step.deficit > 0), step.deficit / (step.imbalance * at.extent), 0)


def is_unbounded(at: Residuals, first: Array) -> Array:
    """x has run out along a ray of the set, on which f falls: with no curvature, or out of range."""
    eps, size, start, value = at.eps, at.size, at.reference.size, at.local.value
    on_a_ray = (size > far(size.dtype) * start) & (at.outward <= eps**0.5 * size)
    if at.program.quadratic is None:
        falls = (size > infinity_from(start)) & (value < first)
        return on_a_ray & (falls | (-value > infinity_from(jnp.abs(first))))
    rounding = ROUNDING * jnp.maximum(at.bend_blur, eps * at.reference.curvature * size * size)
    descends = -at.linear > eps**0.5 * at.reference.cost * size
    return on_a_ray & (((at.bend <= rounding) & descends) | (at.bend < -rounding))


def _stake(at: Residuals) -> Array:
    """The size of the objective: as it is, or as the data suggest."""
    size = at.reference.size
    plain = at.force * at.extent
    if at.program.quadratic is None:
        return plain
    typical = size * (at.reference.cost + at.reference.curvature * size)
    own = jnp.maximum(jnp.abs(at.linear) + jnp.abs(at.bend), typical)
    return jnp.where(at.aim.distance | (typical == 0), plain, own)
