"""The search along a step inside, for an f that is not quadratic."""

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual.residual import Residuals
from jaxpgd._engine.settings import ROUNDING
from jaxpgd._linalg.vectors import all_finite, dot
from jaxpgd._tracing.control_flow import while_loop

_EXCESS = 0.4  # the share of a step's energy by which f may exceed its quadratic model
_SWAMPED = 1000  # times the rounding of f, which cancellation inside it may reach
_MOST_CUTS = 30  # of a step, each to a quarter


def backtracked(
    at: Residuals, dx: Array, bend: Array, energy: Array, share: Array, needed: Array
) -> Array:
    """The `share` of dx, cut until f stays finite and near its model; or else 0.

    `bend` is the curvature of f along dx, and `energy` includes the barrier's.
    """
    slope = dot(at.local.gradient, dx)
    rounding = ROUNDING * (at.eps * jnp.abs(at.local.value) + at.slope_blur)

    def cut(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t, k = carry
        trial = jnp.clip(at.point.x + t * dx, *at.sides.rows.bounds)
        (value, gradient), allowed = at.program.first_order(trial), _EXCESS * t * energy
        excess = value - at.local.value - t * (slope + t * bend / 2)
        # Where rounding swamps the difference of the values, it is taken from the gradients.
        trapezoid = t * (dot(gradient, dx) - slope - t * bend) / 2
        swamped = allowed < _SWAMPED * rounding
        good = (excess <= allowed + rounding) | (swamped & (trapezoid <= allowed))
        good &= jnp.isfinite(value) & all_finite(gradient)
        return jnp.where(good, t, t / 4), jnp.where(good, _MOST_CUTS + 1, k + 1)

    start = share, jnp.where(needed, jnp.int32(0), _MOST_CUTS + 1)
    share, k = while_loop(lambda carry: carry[1] < _MOST_CUTS, cut, start)
    return jnp.where(k > _MOST_CUTS, share, 0)
