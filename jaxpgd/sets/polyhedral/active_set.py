"""The nearest point that satisfies linear constraints.

Pivots start from the previous call's working set, or else from a first-order guess.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._linalg.reductions import jointly
from jaxpgd._linalg.vectors import select
from jaxpgd._tracing.control_flow import run_if, while_loop
from jaxpgd.sets.polyhedral.constraints import Constraints
from jaxpgd.sets.polyhedral.guess import guess
from jaxpgd.sets.polyhedral.pivots import COLD, SEARCHING, SOLVED, WORN, Search, pivot
from jaxpgd.sets.polyhedral.working_set import WorkingSet


def cold(constraints: Constraints) -> Search:
    """The state before any call."""
    (count, size), k = constraints.rows.shape, constraints.rows.capacity
    zeros = lambda *shape: jnp.zeros(shape, constraints.low.dtype)
    slots, places = jnp.full(k, count, jnp.int32), jnp.zeros(count, jnp.int32)
    working = WorkingSet(zeros(count + size), slots, places, zeros(k, k))
    return Search(zeros(size), zeros(count + size), working, jnp.int32(COLD))


class _Round(NamedTuple):
    search: Search
    radius: Array  # to which x is shrunk
    growth: Array  # of the radius, after the next success
    failures: Array  # rounds that ran out of pivots
    repairs: Array  # of a worn factor


@jax.jit
def nearest(constraints: Constraints, x: Array, previous: Search) -> Search:
    """Project x, starting from the result of another call. It has no derivative.

    Each round that runs out of pivots is followed by a new guess and twice as many pivots. Guesses
    are poor far from the set, so such an x is then approached in stages, from near the origin.
    """
    first = constraints.rows.capacity + 30
    patience = math.ceil(math.log2(1 + 4 * len(constraints.low) / first)) + 2
    finite = lambda limit: jnp.where(jnp.isfinite(limit), jnp.abs(limit), 0)
    poison, reach, extent = jointly(
        sums=[constraints.stacked(0 * x)],
        maxima=[
            constraints.stacked(jnp.abs(x)),
            jnp.maximum(finite(constraints.low), finite(constraints.high)),
        ],
    )
    near = jnp.where((extent > 0) & (reach > 100 * extent), 10 * extent, reach)

    def attempt(r: _Round) -> _Round:
        point, budget = jnp.where(r.radius < reach, x / reach * r.radius, x), first << r.failures

        restart = lambda search: _restart(constraints, point, search, 2 * budget)
        search = run_if(r.search.status < SEARCHING, restart, r.search)
        search = pivot(constraints, point, r.radius, search, budget)
        failed = search.status == COLD
        advance = (search.status == SOLVED) & (r.radius < reach)
        retreat = failed & (r.failures == 0) & (near < r.radius)
        radius = jnp.where(advance, jnp.minimum(r.growth * r.radius, reach), r.radius)
        status = jnp.where(advance, SEARCHING, search.status)
        multipliers = search.multipliers * jnp.where(advance, radius / r.radius, 1)
        return _Round(
            search._replace(multipliers=jnp.where(retreat, 0, multipliers), status=status),
            jnp.where(retreat, near, radius),
            jnp.where(advance, 2 * r.growth, r.growth),
            r.failures + failed,
            r.repairs + (search.status == WORN),
        )

    warm = (previous.status == SOLVED) & (poison == 0)
    search = previous._replace(
        multipliers=jnp.where(warm, previous.multipliers, 0),
        status=jnp.where(warm, SEARCHING, COLD).astype(jnp.int32),
    )
    start = _Round(search, reach, jnp.full_like(reach, 4), jnp.int32(0), jnp.int32(0))

    def unfinished(r: _Round) -> Array:
        hopeful = (poison == 0) & (r.failures <= patience) & (r.repairs <= 20)
        return hopeful & (r.search.status < SOLVED)

    end = while_loop(unfinished, attempt, start).search
    lower, upper = constraints.split(constraints.low)[1], constraints.split(constraints.high)[1]
    return end._replace(z=jnp.clip(end.z, lower, upper))


def _restart(constraints: Constraints, x: Array, search: Search, steps: Array) -> Search:
    """A new factor: of a worn working set, or else of a guessed one."""
    worn, eps = search.status == WORN, float(jnp.finfo(x.dtype).eps)
    guessed = guess(constraints, x, search.multipliers, jnp.where(worn, 0, steps))
    z, multipliers = select(worn, (search.z, search.multipliers), guessed)
    equation = constraints.low == constraints.high
    side = jnp.where(worn, search.working.side, jnp.where(equation, 1, jnp.sign(multipliers)))
    priority = jnp.where(side == 0, 0, jnp.where(equation, jnp.inf, jnp.abs(multipliers)))
    # A guess is pruned generously, since a row that is left out wrongly only costs a pivot.
    dependent = jnp.where(worn, 4 * eps, eps**0.4).astype(x.dtype)
    working = WorkingSet.of(constraints, side, constraints.split(priority)[0], dependent)
    return Search(z, multipliers, working, search.status)
