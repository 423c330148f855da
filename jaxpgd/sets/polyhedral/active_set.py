"""The nearest point that satisfies linear constraints, by a dual active-set method.

The pivots are those of Goldfarb and Idnani: the multipliers keep their signs while the most
violated constraint is pushed in, and a held constraint leaves when its multiplier reaches zero.
They start from the previous call's working set, or else from a first-order guess. The result counts
only if the optimality conditions, computed afresh from the data, hold to rounding error.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._core.loops import run_if, while_loop
from jaxpgd._core.vector import all_finite, dot, largest, norm
from jaxpgd.sets.polyhedral.constraints import Constraints
from jaxpgd.sets.polyhedral.guess import guess
from jaxpgd.sets.polyhedral.working_set import WorkingSet

# COLD has no working set worth keeping, and WORN has one whose factor has lost its accuracy.
COLD, WORN, SEARCHING, SOLVED, EMPTY = range(5)


class Search(NamedTuple):
    """Where the method stands. At the end, z + K' multipliers = x."""

    z: Array
    multipliers: Array
    working: WorkingSet
    status: Array


class _Pivoting(NamedTuple):
    search: Search
    entering: Array  # per constraint: the side of the one being pushed in, else 0
    imbalance: Array  # x - z - K' multipliers, or zero if that is rounding error
    values: Array  # K z
    stalls: Array  # corrections in a row that did not help
    left: Array


def cold(constraints: Constraints) -> Search:
    """The state before any call."""
    (count, size), k = constraints.rows.shape, constraints.rows.capacity
    zeros = lambda *shape: jnp.zeros(shape, constraints.low.dtype)
    slots, places = jnp.full(k, count, jnp.int32), jnp.zeros(count, jnp.int32)
    working = WorkingSet(zeros(count + size), slots, places, zeros(k, k))
    return Search(zeros(size), zeros(count + size), working, jnp.int32(COLD))


@jax.jit
def nearest(constraints: Constraints, x: Array, previous: Search) -> Search:
    """Project x, starting from the result of another call. It has no derivative.

    Each round that runs out of pivots is followed by a new guess and twice as many pivots.
    """
    first = constraints.rows.capacity + 30
    most = 10 * len(constraints.low) + 100
    rounds = math.ceil(math.log2(most / first)) + 4
    finite = all_finite(x) & ~jnp.any(jnp.isnan(constraints.low) | jnp.isnan(constraints.high))

    def attempt(carry: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        search, budget, done = carry

        def restart(search: Search) -> Search:
            steps = jnp.where(search.status == WORN, 0, 2 * budget)
            return Search(*guess(constraints, x, search.multipliers, steps), search.status)

        search = _pivot(constraints, x, run_if(search.status < SEARCHING, restart, search), budget)
        return search, jnp.minimum(2 * budget, most), done + 1

    solved = previous.status == SOLVED
    start = previous._replace(
        multipliers=jnp.where(solved, previous.multipliers, 0),
        status=jnp.where(solved & finite, SEARCHING, COLD).astype(jnp.int32),
    )
    unfinished = lambda carry: finite & (carry[0].status < SOLVED) & (carry[2] < rounds)
    end = while_loop(unfinished, attempt, (start, jnp.int32(first), jnp.int32(0)))[0]
    lower, upper = constraints.split(constraints.low)[1], constraints.split(constraints.high)[1]
    return end._replace(z=jnp.clip(end.z, lower, upper))


def _pivot(constraints: Constraints, x: Array, search: Search, budget: Array) -> Search:
    multipliers = _with_right_signs(constraints, search.multipliers, search.working.side)
    start = _Pivoting(
        search._replace(multipliers=multipliers, status=jnp.int32(SEARCHING)),
        jnp.zeros_like(multipliers),
        x - search.z - constraints.combine(multipliers),
        constraints.apply(search.z),
        jnp.int32(0),
        budget,
    )
    step = lambda p: _examine(constraints, x, p, *_move(constraints, x, p))
    return while_loop(lambda p: p.search.status == SEARCHING, step, start).search


def _move(constraints: Constraints, x: Array, p: _Pivoting) -> tuple[Search, Array]:
    """Push the entering constraint in or, without one, correct the residuals of the held ones.

    Either move stops short where a multiplier reaches zero, and that constraint leaves.
    """
    (z, multipliers, working, _), eps = p.search, float(jnp.finfo(x.dtype).eps)
    side, pushing = working.side, jnp.any(p.entering != 0)
    f = jnp.where(pushing, -constraints.combine(p.entering), p.imbalance)
    g = jnp.where(pushing, 0, constraints.limit(side) - p.values)
    dz, du = working.solve(constraints, f, g)

    violation = dot(p.entering, p.values - constraints.limit(p.entering))
    length, growth = jnp.sqrt(dot(dz, dz)), 1 + jnp.sqrt(dot(du, du))
    noise = jnp.where(pushing, 16 * eps * growth, 0)
    dependent = pushing & ((length <= noise) | (jnp.sum(side != 0) >= x.size))
    full = jnp.where(dependent, jnp.inf, jnp.where(pushing, violation / length**2, 1))
    shrinking = (side * du < -noise) & (constraints.low < constraints.high)
    room = jnp.where(shrinking, -multipliers / du, jnp.inf)
    blocker, partial = jnp.argmin(room), jnp.min(room)

    # A dependent constraint that nothing gives way to is Farkas's proof of emptiness, unless its
    # violation is no more than the rounding errors of the constraints that it depends on.
    stuck = dependent & (partial == jnp.inf)
    explained = violation <= growth * constraints.rounding(z)
    harmless = dependent & (stuck | explained) & (violation <= eps**0.5 / 32 * largest(z))
    status = jnp.where(stuck, jnp.where(explained, WORN, EMPTY), SEARCHING)
    status = jnp.where(harmless, SOLVED, status).astype(jnp.int32)

    moving = status == SEARCHING
    blocked, arrived = moving & (partial < full), moving & (partial >= full)
    t = jnp.where(moving, jnp.minimum(partial, full), 0)
    leaving = blocked & (jnp.arange(len(side)) == blocker)
    side = jnp.where(leaving, 0, side + arrived * p.entering)
    entering = jnp.where(arrived, 0, p.entering)
    multipliers = _with_right_signs(
        constraints, multipliers + t * (du + p.entering), side + entering
    )

    limit = constraints.limit(side)
    z = z + jnp.where(dependent, 0, t * dz)
    z = jnp.where(arrived & (constraints.split(side)[1] != 0), constraints.split(limit)[1], z)
    # At the apex of a cone, corrections would shrink z for ever.
    z = jnp.where(arrived & jnp.all(limit == 0) & (largest(z) <= 4 * eps * largest(x)), 0, z)
    working = working.changed(constraints, side, length, -jnp.sum(p.entering) * du)
    return Search(z, multipliers, working, status), entering


def _examine(
    constraints: Constraints, x: Array, before: _Pivoting, search: Search, entering: Array
) -> _Pivoting:
    """Test the optimality conditions, and choose the next constraint to enter."""
    z, multipliers, side = search.z, search.multipliers, search.working.side
    values, tolerance = constraints.apply(z), constraints.rounding(z)
    imbalance = x - z - constraints.combine(multipliers)
    balanced = norm(imbalance) <= 2 * constraints.rounding(jnp.concatenate([x, z, multipliers]))
    gap = lambda values: largest(jnp.where(side == 0, 0, values - constraints.limit(side)))
    settled = balanced & (gap(values) <= tolerance)

    excess = jnp.where(side == 0, constraints.excess(values), -jnp.inf)
    choosing, violated = settled & jnp.all(entering == 0), jnp.any(excess > tolerance)
    worst = choosing & violated & (jnp.arange(len(side)) == jnp.argmax(excess))
    entering = jnp.where(worst, jnp.where(values > constraints.high, 1, -1), entering)

    helped = jnp.any(side != before.search.working.side) | (gap(values) < gap(before.values) / 2)
    stalls = jnp.where(settled | helped, 0, before.stalls + 1)
    finite = all_finite(imbalance) & all_finite(values)
    status = jnp.where(stalls > 3, WORN, jnp.where(before.left > 1, SEARCHING, COLD))
    status = jnp.where(choosing & ~violated, SOLVED, status)
    status = jnp.where(finite, jnp.where(search.status == SEARCHING, status, search.status), COLD)
    search = search._replace(status=status.astype(jnp.int32))
    imbalance = jnp.where(balanced, 0, imbalance)
    return _Pivoting(search, entering, imbalance, values, stalls, before.left - 1)


def _with_right_signs(constraints: Constraints, multipliers: Array, side: Array) -> Array:
    equation = (constraints.low == constraints.high) & (side != 0)
    return jnp.where(equation | (side * multipliers > 0), multipliers, 0)
