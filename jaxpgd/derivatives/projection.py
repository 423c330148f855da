"""The derivatives of a projection onto linear rows, and of its multipliers."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.primal_dual.hessian import Hessian
from jaxpgd._engine.primal_dual.sides import Sides
from jaxpgd._engine.primal_dual.system import KKTSystem
from jaxpgd._engine.primal_dual.tangent import Tangents
from jaxpgd._linalg.vectors import join
from jaxpgd._tracing.derivative_rules import custom_jvp
from jaxpgd.derivatives.active_set import face_at, on_rows
from jaxpgd.derivatives.optimality import on_a_face

Pair = tuple[Array, Array]


@custom_jvp
def differentiable(rows: Rows, x: Array, z: Array, y: Array) -> Pair:
    """The projection z of x and the multipliers y, as functions of x and the rows.

    z - x + C'y vanishes in the free entries, and the active rows hold.
    """
    return z, y


def _jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Pair, Pair]:
    (rows, x, *found), (z, y) = primals, differentiable(*primals)
    fixed = lax.stop_gradient(rows)
    side, free, active = face_at(fixed, *lax.stop_gradient(found))
    leaves, treedef = jax.tree.flatten((rows, x))
    given = enumerate(jax.tree.leaves(tangents[:2]))
    moving = {i: tangent for i, tangent in given if type(tangent) is not SymbolicZero}

    def conditions(values: dict[int, Array]) -> Pair:
        rows, x = jax.tree.unflatten(treedef, [values.get(i, a) for i, a in enumerate(leaves)])
        held = jnp.where(free, z, rows.active_bounds(side))
        excess = jnp.where(active, rows.apply(held) - rows.right, 0)
        return join([held - x + rows.combine(y), excess]), held

    change, held = jax.jvp(conditions, ({i: leaves[i] for i in moving},), (moving,))[1]
    diagonals = jnp.where(free, 0 * z, jnp.inf), jnp.where(active, 0 * y, jnp.inf)
    identity, diagonals = Hessian.of_a_diagonal(jnp.ones_like(z)), lax.stop_gradient(diagonals)
    tangent = Tangents(KKTSystem.of(identity, Sides(fixed, diagonal=True), *diagonals))
    solve = lambda b: tangent.solve(b, 4 * float(jnp.finfo(z.dtype).eps), None)
    product, mask = on_rows(lambda v: v, rows, *diagonals)
    du = on_a_face(product, solve, mask, -change)
    return (z, y), (held + du[: len(z)], du[len(z) :])


differentiable.defjvp(_jvp, symbolic_zeros=True)
