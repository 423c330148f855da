"""The pivots of Goldfarb and Idnani's dual active-set method.

The multipliers keep their signs while the most violated constraint is pushed in, and a held
constraint leaves when its multiplier reaches zero. A point counts as solved only if the optimality
conditions, computed afresh from the data, hold to rounding error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._linalg.reductions import jointly
from jaxpgd._tracing.control_flow import while_loop
from jaxpgd.sets.polyhedral.constraints import Constraints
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
    entering: Array  # the label of the constraint being pushed in
    values: Array  # K z
    imbalance: Array  # x - z - K' multipliers, or zero if that is rounding error
    violation: Array  # of the entering constraint
    gap: Array  # the largest residual of a held constraint
    size: Array  # the largest entry of z
    tolerance: Array
    vertex: Array  # whether the held constraints leave no freedom
    apex: Array  # whether z is rounding error around the origin, where they meet
    stalls: Array  # corrections in a row that did not help
    left: Array


def pivot(
    constraints: Constraints, x: Array, reach: Array, search: Search, budget: Array
) -> Search:
    """Move until the optimality conditions hold, or until it is clear that they will not."""
    multipliers = _with_right_signs(constraints, search.multipliers, search.working.side)
    search = search._replace(multipliers=multipliers, status=jnp.int32(SEARCHING))
    zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.array(False)
    residuals = _residuals(constraints, x, search)
    measures = zero, zero + jnp.inf, zero, zero, no, no
    start = _Pivoting(search, none, *residuals, *measures, none, budget)
    trip = lambda p: _examine(constraints, x, reach, _move(constraints, p))
    return while_loop(lambda p: p.search.status == SEARCHING, trip, start).search


def _move(constraints: Constraints, p: _Pivoting) -> _Pivoting:
    """Push the entering constraint in or, without one, correct the residuals of the held ones.

    Either move stops short where a multiplier reaches zero, and that constraint leaves.
    """
    (z, multipliers, working, _), eps = p.search, float(jnp.finfo(p.size.dtype).eps)
    push, pushing = constraints.indicator(p.entering), p.entering != 0
    f = jnp.where(pushing, -constraints.combine(push), p.imbalance)
    g = jnp.where(pushing, 0, constraints.limit(working.side) - p.values)
    dz, du = working.solve(constraints, f, g)

    square, growth = jointly(sums=[constraints.stacked(dz * dz), du * du])
    length, growth = jnp.sqrt(square), 1 + jnp.sqrt(growth)
    noise = jnp.where(pushing, 2 * eps * growth, 0)
    dependent = pushing & ((length <= noise) | p.vertex)
    full = jnp.where(dependent, jnp.inf, jnp.where(pushing, p.violation / square, 1))
    shrinking = (working.side * du < -noise) & (constraints.low < constraints.high)
    ratios = jnp.where(shrinking, multipliers / du, -jnp.inf)
    ratio, blocker = jointly(best=[ratios, constraints.labels])
    partial = -ratio

    # A dependent constraint that nothing gives way to is Farkas's proof of emptiness, unless its
    # violation is no more than the rounding errors of the constraints that it depends on.
    stuck = dependent & (partial == jnp.inf)
    explained = p.violation <= growth * p.tolerance
    harmless = dependent & (stuck | explained) & (p.violation <= eps**0.5 / 32 * p.size)
    status = jnp.where(stuck, jnp.where(explained, WORN, EMPTY), SEARCHING)
    status = jnp.where(harmless, SOLVED, status).astype(jnp.int32)

    moving = status == SEARCHING
    blocked, arrived = moving & (partial < full), moving & (partial >= full)
    t = jnp.where(moving, jnp.minimum(partial, full), 0)
    label = jnp.where(blocked, blocker, arrived * p.entering)
    working = working.changed(constraints, label, arrived, length, -jnp.sign(p.entering) * du)
    side = jnp.where(push == 0, working.side, push)
    multipliers = _with_right_signs(constraints, multipliers + t * (du + push), side)

    fixed, bound = (constraints.split(v)[1] for v in (side != 0, constraints.limit(side)))
    z = jnp.where(arrived & fixed, bound, z + jnp.where(dependent, 0, t * dz))
    z = jnp.where(arrived & ~pushing & p.apex, 0, z)  # corrections would shrink it for ever
    return p._replace(
        search=Search(z, multipliers, working, status),
        entering=jnp.where(arrived, 0, p.entering),
        gap=jnp.where(label == 0, p.gap, jnp.inf),
    )


def _examine(constraints: Constraints, x: Array, reach: Array, p: _Pivoting) -> _Pivoting:
    """Test the optimality conditions, and choose the next constraint to enter."""
    values, imbalance = _residuals(constraints, x, p.search)
    side, labels, u = p.search.working.side, constraints.labels, jnp.abs(p.search.multipliers)
    point, error = (jnp.abs(constraints.stacked(v)) for v in (p.search.z, imbalance))
    limit = constraints.limit(side)
    eligible = jnp.where(p.entering == 0, side == 0, labels == jnp.abs(p.entering))
    mass, weight, poison, held, size, force, error, gap, offset, violation, worst = jointly(
        sums=[point, u, 0 * error + 0 * values, jnp.abs(side)],
        maxima=[point, u, error, jnp.abs(side * (values - limit)), jnp.abs(limit)],
        best=[
            jnp.where(eligible, constraints.excess(values), -jnp.inf),
            jnp.where(values > constraints.high, labels, -labels),
        ],
    )
    # These bound the Euclidean lengths, and square nothing.
    length, strength = jnp.sqrt(mass) * jnp.sqrt(size), jnp.sqrt(weight) * jnp.sqrt(force)
    balanced = error <= constraints.rounding(reach + length + strength)
    apex = balanced & (offset == 0) & (size > 0) & (size <= 4 * jnp.finfo(x.dtype).eps * reach)
    tolerance = constraints.rounding(length)
    settled = balanced & (gap <= tolerance) & ~apex
    choosing, violated = settled & (p.entering == 0), violation > tolerance

    stalls = jnp.where(settled | (gap < p.gap / 2), 0, p.stalls + 1)
    status = jnp.where(stalls > 2, WORN, jnp.where(p.left > 1, SEARCHING, COLD))
    status = jnp.where(choosing & ~violated, SOLVED, status)
    status = jnp.where(p.search.status == SEARCHING, status, p.search.status)
    return _Pivoting(
        p.search._replace(status=jnp.where(poison == 0, status, COLD).astype(jnp.int32)),
        jnp.where(choosing & violated, worst, p.entering),
        values,
        jnp.where(balanced, 0, imbalance),
        jnp.maximum(violation, 0),
        gap,
        size,
        tolerance,
        held >= x.size,
        apex,
        stalls,
        p.left - 1,
    )


def _residuals(constraints: Constraints, x: Array, search: Search) -> tuple[Array, Array]:
    return constraints.apply(search.z), x - search.z - constraints.combine(search.multipliers)


def _with_right_signs(constraints: Constraints, multipliers: Array, side: Array) -> Array:
    equation = (constraints.low == constraints.high) & (side != 0)
    return jnp.where(equation | (side * multipliers > 0), multipliers, 0)
