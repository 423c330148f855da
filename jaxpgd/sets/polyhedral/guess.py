"""A cheap guess at the active constraints, by accelerated ascent on the dual."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._core.loops import while_loop
from jaxpgd._core.vector import all_finite, divide, dot, unit
from jaxpgd.sets.polyhedral.constraints import Constraints
from jaxpgd.sets.polyhedral.working_set import WorkingSet


class _Ascent(NamedTuple):
    y: Array
    ahead: Array  # y plus momentum
    behind: Array  # the previous `ahead`
    values: Array  # of the rows, at `behind`
    step: Array
    run: Array  # steps since the momentum was last reset
    left: Array


def guess(
    constraints: Constraints, x: Array, multipliers: Array, steps: Array
) -> tuple[Array, Array, WorkingSet]:
    """A point, multipliers of the right signs and their working set, from earlier multipliers."""
    (low, lower), (high, upper) = map(constraints.split, (constraints.low, constraints.high))
    y = _ascend(constraints, x, constraints.split(multipliers)[0], steps)
    y = jnp.where(all_finite(y), y, 0)
    unclipped = x - constraints.rows.combine(y)
    z = jnp.clip(unclipped, lower, upper)
    multipliers = jnp.concatenate([y, unclipped - z])
    side = jnp.where(constraints.low == constraints.high, 1, jnp.sign(multipliers))
    working = WorkingSet.of(constraints, side, jnp.where(low == high, jnp.inf, jnp.abs(y)))
    return z, jnp.where(working.side == 0, 0, multipliers), working


def _ascend(constraints: Constraints, x: Array, y: Array, steps: Array) -> Array:
    """FISTA on the rows' multipliers, with restarts and a step from the local curvature.

    The bounds need no multipliers here: for a given y the best point is clip(x - C'y).
    """
    rows, scale = constraints.rows, unit(x)
    low, lower = constraints.split(constraints.low / scale)
    high, upper = constraints.split(constraints.high / scale)
    x, y = x / scale, y / scale

    def ascend(a: _Ascent) -> _Ascent:
        z = jnp.clip(x - rows.combine(a.ahead), lower, upper)
        values = rows.apply(z)
        moved, turned = a.ahead - a.behind, a.values - values
        curvature = dot(moved, turned)
        local = jnp.where(curvature > 0, divide(curvature, dot(turned, turned)), jnp.inf)
        step = jnp.minimum(1.1 * a.step, local)
        trial = a.ahead + step * values
        y = trial - jnp.clip(trial, step * low, step * high)
        run = jnp.where(dot(y - a.ahead, y - a.y) < 0, 0, a.run + 1)
        close = dot(y - a.ahead, y - a.ahead) * x.size <= 1e-8 * step**2 * dot(z, z)
        ahead = y + run / (run + 3) * (y - a.y)
        return _Ascent(y, ahead, a.ahead, values, step, run, jnp.where(close, 0, a.left - 1))

    zero = jnp.zeros((), x.dtype)
    start = _Ascent(y, y, y, jnp.zeros_like(y), zero + 0.5, zero, steps)
    return scale * while_loop(lambda a: a.left > 0, ascend, start).y
