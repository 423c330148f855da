"""The convergence test, and the certificates that a set is empty or an objective unbounded.

x is a solution if it is stationary on its face, the Newton step from it is short or runs along a
flat direction that gains nothing, and rounding hides no fall of the objective. Where no such face
is found, a point inside will do whose duality gap has closed.
"""

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual.residual import Residuals
from jaxpgd._engine.settings import (
    EDGE_GROWTH,
    HIDDEN_SHARE,
    ROUNDING,
    consistent,
    far,
    infinity_from,
)
from jaxpgd._linalg.reductions import peak


class Measured:
    """A step, as the test and the certificates read it."""

    usable: Array
    primal: Array  # the share of it to take
    change: Array  # in x
    length: Array
    primal_reach: Array  # the inverse of the share at which a first side is in the way
    decrease: Array  # of the Lagrangian's tangent along it
    curvature: Array  # the curvature along it
    decrease_noise: Array  # how much of either rounding may cause
    curvature_noise: Array
    deficit: Array  # what the multipliers charge for the rows' violation
    imbalance: Array  # and how much of that a move of length 1 could mend


def is_stationary(at: Residuals) -> Array:
    """The gradient is balanced and the rows hold, and f gains little by their violation."""
    objective_scale, is_near = (
        at.objective_scale(),
        at.size <= far(at.size.dtype) * at.reference.size,
    )
    sound: Array | bool = True
    if at.program.curved is not None:
        # Multipliers that grow without end swell the Hessian, as does an x far along a narrow set.
        own = at.cost * at.extent + jnp.abs(at.local.value)
        tolerable, stake = (
            at.aim.limits.tolerable,
            at.linear_noise / at.eps + jnp.abs(at.local.value),
        )
        balanced = (at.dual_gap <= tolerable * stake) | (at.cost == 0)
        sound = is_near | at.aim.distance | (balanced & (at.quadratic_noise <= tolerable * own))
        objective_scale = jnp.minimum(objective_scale, own + at.eps**0.5 * objective_scale)
        sound &= at.coordinate_gain <= at.aim.limits.small * objective_scale
    sound &= (
        at.violation_cost
        <= ROUNDING * jnp.maximum(at.aim.tol, at.program.default_tol) * objective_scale
    )
    # Far from the data's scale, a slope that is small beside the gradient's terms can gain much.
    sound &= is_near | (at.slope_left * at.size <= at.aim.limits.small * at.objective_scale())
    return at.finite & (at.residual <= at.aim.tol) & (at.violation == 0) & sound


def is_settled(at: Residuals, step: Measured, before: Array) -> Array:
    """Whether the Newton step, which estimates the error in x, is short or gains nothing.

    `before` is the value one step ago, if that was a test too, or else infinite.
    """
    (_, small, tolerable), objective_scale = at.aim.limits, at.objective_scale()
    # Newton steps on a curved f double the digits, so the first of them are held to less.
    limit = jnp.where(at.aim.lenient | at.program.is_quadratic, tolerable, small)
    size = jnp.maximum(at.size, at.program.default_tol * at.reference.size)
    # The solve may have missed a soft direction, and then the minimum lies further along the step.
    short = (step.length <= limit * size) & (
        step.length * step.decrease <= limit * size * step.curvature
    )
    short |= step.length <= ROUNDING * at.eps * size
    flat = step.curvature <= ROUNDING * step.curvature_noise
    # Nothing is to gain up to the first side in the way, nor over the extent of x.
    gain, most = step.decrease - step.decrease_noise, at.aim.tol * objective_scale
    futile = (gain <= most * step.primal_reach) & (gain * at.extent <= most * step.length)
    # The Hessian's rounding may hide a curvature, so a step that seems futile is tried.
    noise_level = at.linear_noise + at.eps * (
        ROUNDING * at.quadratic_noise + jnp.abs(at.local.value)
    )
    linear = at.program.is_quadratic & (at.reference.curvature == 0)
    futile &= at.aim.distance | linear | (before - at.local.value <= ROUNDING * noise_level)
    hidden = at.linear_noise + jnp.where(short, small / HIDDEN_SHARE, 1) * at.quadratic_noise
    settled = (short | (flat & futile)) & (hidden <= small * objective_scale)
    return settled if at.program.is_quadratic else settled & ~_outruns_the_model(at, step)


def is_improved_on(at: Residuals, step: Measured, gain: Array) -> Array:
    """Whether a search along a step that is not short has lowered the objective beyond `tol`."""
    is_long = step.length > at.aim.limits.small * at.size
    return is_long & (gain > at.aim.tol * jnp.abs(at.local.value))


def _outruns_the_model(at: Residuals, step: Measured) -> Array:
    """Whether the step multiplies an entry, and so is short only for an edge's curvature."""
    x, gradient_changes = at.point.x, at.local.hessian.diagonal * jnp.abs(step.change)
    grows = (x != 0) & (jnp.abs(x + step.change) > EDGE_GROWTH * jnp.abs(x))
    return peak(jnp.where(grows, gradient_changes, 0)) > at.aim.limits.tolerable * at.gradient_scale


def has_no_gap(at: Residuals, rests: Array, best: Array) -> Array:
    """The test of a stationary point inside: the complementarity gap bounds what f could gain.

    That is to be little beside f, or once the loop `rests`, beside the terms of f. The bound
    does not hold if a polish has been lower, at the value `best`.
    """
    noise_level, objective_scale = at.linear_noise + at.quadratic_noise, at.objective_scale()
    objective = jnp.abs(at.linear_part) + jnp.abs(at.quadratic_part)
    most = at.aim.tol * objective + ROUNDING * (noise_level + at.eps * objective_scale)
    own = rests | at.aim.distance | (at.gap <= at.aim.tol * jnp.abs(at.local.value))
    closed = own & (at.gap + at.dual_gap <= most)
    slight = at.aim.limits.tolerable * jnp.abs(best) + ROUNDING * (at.linear_noise + at.gap)
    closed &= at.local.value <= best + slight
    return (
        closed
        & (at.primal <= consistent(at.eps))
        & (noise_level <= at.aim.limits.small * objective_scale)
    )


def is_out_of_reach(at: Residuals, step: Measured, factor: Array) -> Array:
    """Whether all of the set is further from x than this `factor` times its size: Farkas's lemma.

    With z the multipliers after the step, any feasible point has (E'z)' (point - x) <= z' gaps.
    """
    return step.usable & (step.deficit > factor * step.imbalance * at.extent)


def is_unbounded(at: Residuals, first: Array) -> Array:
    """x has run out along a ray on which f falls: with no curvature, or until it is out of range.

    `first` is the value where the steps began.
    """
    eps, size, start, value = at.eps, at.size, at.reference.size, at.local.value
    holds, along = at.along_a_ray()
    on_a_ray = (size > far(size.dtype) * start) & holds
    if at.program.quadratic is None:
        beyond = infinity_from(start)
        if at.program.curved is not None:
            # Their slopes get squared. And a set that x runs along may be lost in its rounding.
            beyond = jnp.minimum(beyond, float(jnp.finfo(size.dtype).max) ** 0.35)
            noisy = at.quadratic_noise > at.aim.limits.tolerable * jnp.abs(value)
            beyond = jnp.where(along & noisy & (value < -jnp.abs(first)), 0, beyond)
        falls = (size > beyond) & (value < first)
        return on_a_ray & (falls | (-value > infinity_from(jnp.abs(first))))
    rounding = ROUNDING * jnp.maximum(
        at.quadratic_noise, eps * at.reference.curvature * size * size
    )
    descends = -at.linear_part > eps**0.5 * at.reference.cost * size
    return on_a_ray & (
        ((at.quadratic_part <= rounding) & descends) | (at.quadratic_part < -rounding)
    )
