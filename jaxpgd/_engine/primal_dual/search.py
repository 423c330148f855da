"""The search along a step inside, for an f that is not quadratic or rows that are curved.

It asks that the functions follow their models, and not that a merit function fall. So it needs no
weight on the violation, and does not refuse a whole step along a curved row.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual.residual import Residuals
from jaxpgd._engine.settings import ROUNDING
from jaxpgd._linalg.small import applied
from jaxpgd._linalg.vectors import all_finite, dot
from jaxpgd._tracing.control_flow import while_loop

_EXCESS = 0.4  # the share of a step's energy by which f may exceed its quadratic model
_DEPARTURE = 0.5  # of a row from its tangent, beside the terms of its change, and beyond its slack
_MOST_CUTS = 30  # of a step, each to a quarter


def backtracked(
    at: Residuals, direction: Any, curvature: Array, energy: Array, share: Array, needed: Array
) -> Array:
    """The `share` of a step, cut until the functions stay finite and near their models; or else 0.

    `curvature` is the curvature of the Lagrangian along it, and `energy` includes the barrier's.
    """
    (dx, ds, _), program = direction, at.program
    slope = dot(at.local.gradient, dx)
    rounding = ROUNDING * (at.eps * jnp.abs(at.local.value) + at.linear_noise)
    if program.curved is not None:
        multipliers = at.unturned(at.point)[0].multipliers
        rounding += ROUNDING * dot(jnp.abs(multipliers), at.gap_rounding)
        zero = jnp.zeros_like(dx)
        moved = at.sides.joined(applied(at.sides.magnitudes, jnp.abs(dx)), zero, zero)
        rates = at.sides.cones.evened(moved + jnp.abs(at.primal_residual))

    def cut(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t, k = carry
        trial = jnp.clip(at.point.x + t * dx, *at.sides.rows.bounds)
        (value, gradient), allowed = program.first_order(trial), _EXCESS * t * energy
        finite = all_finite(gradient)
        if program.curved is not None:
            departure, pull = jax.vjp(functools.partial(program.departure, at.point.x), trial)
            value = jnp.where(at.aim.distance, 0, value) + dot(multipliers, departure)
            finite |= at.aim.distance
        excess = value - at.local.value - t * (slope + t * curvature / 2)
        good = excess <= allowed + rounding
        good &= jnp.isfinite(value) & finite
        if program.at is not None:
            room = at.sides.either(0, at.point.slacks + t * ds)
            signed = at.sides.either(
                jnp.abs(departure), jnp.where(at.sides.equal, jnp.abs(departure), departure)
            )
            near = signed <= _DEPARTURE * t * rates + room + at.loose
            good = (good | program.at.dropped) & jnp.all(near) & all_finite(pull(multipliers)[0])
        return jnp.where(good, t, t / 4), jnp.where(good, _MOST_CUTS + 1, k + 1)

    start = share, jnp.where(needed, jnp.int32(0), _MOST_CUTS + 1)
    share, k = while_loop(lambda carry: carry[1] < _MOST_CUTS, cut, start)
    return jnp.where(k > _MOST_CUTS, share, 0)
