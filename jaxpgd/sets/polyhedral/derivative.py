"""The derivatives of a projection and of its multipliers, from the optimality conditions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxpgd._linalg.probes import probes
from jaxpgd._linalg.reductions import jointly
from jaxpgd._linalg.vectors import norm
from jaxpgd._tracing.control_flow import linear_solve, while_loop
from jaxpgd._tracing.derivative_rules import custom_jvp
from jaxpgd.sets.polyhedral.constraints import Constraints
from jaxpgd.sets.polyhedral.working_set import WorkingSet

Pair = tuple[Array, Array]


@custom_jvp
def differentiable(constraints: Constraints, x: Array, found: Pair, working: WorkingSet) -> Pair:
    """`found`, the projection z of x and its multipliers u, as functions of x and the constraints.

    On the active constraints z + K'u = x and K z = limit, and tangents solve the same system.
    """
    return found


def _jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Pair, Pair]:
    (constraints, _, found, working), (dconstraints, dx, _, _) = primals, tangents
    z, u = differentiable(*primals)
    constant = lax.stop_gradient(constraints)
    working = _completed(constant, *lax.stop_gradient((found[0], working)))
    held = working.side != 0

    is_zero = lambda tangent: isinstance(tangent, SymbolicZero)
    dense = lambda t: jnp.zeros(t.shape, t.dtype) if is_zero(t) else t
    f = dense(dx)
    g = jax.tree.map(dense, dconstraints._replace(rows=None)).limit(working.side)
    if not all(map(is_zero, jax.tree.leaves(dconstraints.rows))):
        y = constraints.split(u)[0]
        products = lambda rows: (rows.combine(y), rows.apply(z))
        _, (df, dg) = jax.jvp(products, (constraints.rows,), (dconstraints.rows,))
        f, g = f - df, g - jnp.where(held, jnp.pad(dg, (0, z.size)), 0)

    # One vector, since JAX cannot transpose a solve of which only a part is linear.
    halves = lambda joined: (joined[: z.size], joined[z.size :])

    def system(joined: Array) -> Array:
        dz, du = halves(joined)
        force = constraints.combine(jnp.where(held, du, 0))
        return jnp.concatenate([dz + force, jnp.where(held, constraints.apply(dz), 0)])

    solve = lambda _, joined: jnp.concatenate(_solve(working, constant, *halves(joined)))
    joined = linear_solve(system, jnp.concatenate([f, g]), solve, symmetric=True)
    return (z, u), halves(joined)


differentiable.defjvp(_jvp, symbolic_zeros=True)
_solve = jax.jit(WorkingSet.solve)


@jax.jit
def _completed(constraints: Constraints, z: Array, working: WorkingSet) -> WorkingSet:
    """The working set, extended to span every constraint that z touches.

    A constraint can hold without having been pushed in: an equation written as two inequalities,
    say, that x satisfies already. It limits the movement of z all the same.
    """
    values, labels = constraints.apply(z), constraints.labels
    touched = constraints.excess(values) >= -constraints.rounding(norm(z))
    labels = jnp.where(constraints.high - values <= values - constraints.low, labels, -labels)
    probe, zeros = probes(1, z.size, z.dtype)[0], jnp.zeros_like(values)

    def extend(carry: tuple[WorkingSet, Array, Array]) -> tuple[WorkingSet, Array, Array]:
        # Trips alternate: one finds a constraint that a generic free direction would cross, and
        # the next adds it.
        working, entering, _ = carry
        adding, normal = entering != 0, jnp.abs(constraints.indicator(entering))
        f = jnp.where(adding, constraints.combine(normal), probe)
        direction, weights = _solve(working, constraints, f, zeros)
        slopes = jnp.where(touched & (working.side == 0), jnp.abs(constraints.apply(direction)), 0)
        square, held, slope, label = jointly(
            sums=[constraints.stacked(direction**2), jnp.abs(working.side)], best=[slopes, labels]
        )
        found = ~adding & (slope > jnp.finfo(z.dtype).eps ** 0.5) & (held < z.size)
        working = working.changed(constraints, entering, adding, jnp.sqrt(square), weights)
        return working, jnp.where(found, label, 0), adding | found

    start = (working, jnp.int32(0), jnp.sum(jnp.where(touched, 1 - jnp.abs(working.side), 0)) > 0)
    return while_loop(lambda carry: carry[2], extend, start)[0]
