"""A cheap guess at the active constraints, by accelerated ascent on the dual."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._linalg.reductions import jointly
from jaxpgd._linalg.vectors import dot, unit
from jaxpgd._tracing.control_flow import repeat, while_loop
from jaxpgd.sets.polyhedral.constraints import Constraints


class _Ascent(NamedTuple):
    y: Array
    ahead: Array  # y plus momentum
    probed: Array  # the previous `ahead`
    values: Array  # of the rows, at `probed`
    step: Array
    taken: Array


def guess(
    constraints: Constraints, x: Array, multipliers: Array, steps: Array
) -> tuple[Array, Array]:
    """A point and multipliers of the right signs, from earlier multipliers."""
    lower, upper = constraints.split(constraints.low)[1], constraints.split(constraints.high)[1]
    y = _ascend(constraints, x, constraints.split(multipliers)[0], steps)
    y = jnp.where(jnp.isfinite(y), y, 0)
    unclipped = x - constraints.rows.combine(y)
    z = jnp.clip(unclipped, lower, upper)
    return z, jnp.concatenate([y, unclipped - z])


def _ascend(constraints: Constraints, x: Array, y: Array, steps: Array) -> Array:
    """FISTA on the rows' multipliers, with a step from the local curvature.

    The bounds need no multipliers here: for a given y the best point is clip(x - C'y). Single
    precision is enough for a guess.
    """
    scale = unit(x)
    single = lambda v: v.astype(jnp.float32)
    rows = jax.tree.map(single, constraints.rows)
    low, lower = constraints.split(single(constraints.low / scale))
    high, upper = constraints.split(single(constraints.high / scale))
    point, begin = single(x / scale), single(y / scale)

    def ascend(a: _Ascent) -> _Ascent:
        values = rows.apply(_clip(point - rows.combine(a.ahead), lower, upper))
        trial = a.ahead + a.step * values
        y = trial - _clip(trial, a.step * low, a.step * high)
        ahead = y + a.taken / (a.taken + 3) * (y - a.y)
        return _Ascent(y, ahead, a.ahead, values, a.step, a.taken + 1)

    # Adapting the step costs as much as taking one, and so does a test for the end under `vmap`.
    def adapt(old: _Ascent) -> _Ascent:
        new = ascend(ascend(old))
        moved, turned = new.probed - old.probed, old.values - new.values
        curvature = dot(moved, turned)
        local = jnp.where(curvature > 0, curvature / dot(turned, turned), jnp.inf)
        return new._replace(step=jnp.minimum(1.2 * new.step, local))

    def stretch(carry: tuple[_Ascent, Array]) -> tuple[_Ascent, Array]:
        old, left = carry
        new = repeat(10, adapt, old)
        change, size = jointly(maxima=[jnp.abs(new.y - old.y), jnp.abs(new.y)])
        return new, jnp.where(change > 1e-5 * size, left - 20, 0)

    zero = jnp.zeros((), jnp.float32)
    start = _Ascent(begin, begin, begin, jnp.zeros_like(begin), zero + 0.2, zero)
    return scale * while_loop(lambda carry: carry[1] > 0, stretch, (start, steps))[0].y


def _clip(v: Array, low: Array, high: Array) -> Array:
    """Faster than `jnp.clip` on a CPU, where that also looks for NaN in the limits."""
    return jnp.where(v < low, low, jnp.where(v > high, high, v))
