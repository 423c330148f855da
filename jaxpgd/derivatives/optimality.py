"""Derivatives of a solution and its multipliers, from the optimality conditions on linear rows.

The unknown is u = (x, y). On the face where the solve ended, the Lagrangian's gradient vanishes in
the free entries and the active rows hold. Tangents solve that face's system.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.derivative import Solved
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import Described, Rows
from jaxpgd._engine.curvature import held_still
from jaxpgd._engine.primal_dual.tangent import tangent
from jaxpgd._engine.settings import ROUNDING
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.small import applied
from jaxpgd._linalg.vectors import dot
from jaxpgd._tracing.compaction import run_in_chunks
from jaxpgd._tracing.control_flow import linear_solve

_At = tuple[Problem, Rows, Array]


def _described(problem: Problem) -> Described:
    assert isinstance(problem._operator, Described)
    return problem._operator


def _split(problem: Problem, u: Array) -> tuple[Rows, Array, Array]:
    return _described(problem)._rows(), u[: problem._layout.size], u[problem._layout.size :]


def outputs(problem: Problem, u: Array) -> tuple[Array, Array, PyTree]:
    """u, the objective, and aux with the multipliers."""
    rows, x, y = _split(problem, u)
    (value, aux), z = problem._objective(x), rows.wall_forces(x, _slope(problem, u))
    return u, value + problem.penalty(x), (aux, _described(problem)._shares(y, z))


def _slope(problem: Problem, u: Array) -> Array:
    """The Lagrangian's gradient, without the bounds."""
    rows, x, y = _split(problem, u)
    return problem.grad(x) + rows.penalty_slope(x) + rows.combine(y)


def tangents(
    problem: Problem,
    solved: Solved,
    own: tuple[Problem, Solved],
    push: Callable[..., PyTree],
    options: Any,
) -> PyTree:
    """Those of `outputs`. `push(function, *pairs)` is that of `function(problem, ...)`."""
    u, usable = solved.x, solved.usable
    rows, x, y = _split(problem, u)
    fixed = _split(own[0], own[1].x)
    side, free, active = _face_at(*fixed)

    def walls(problem: Problem) -> Array:
        return jnp.pad(_described(problem)._rows().walls(side), (0, len(y)))

    def excess(problem: Problem, u: Array) -> Array:
        rows, x, _ = _split(problem, u)
        return jnp.where(active, rows.apply(x) - rows.right, 0)

    def lagrangian(problem: Problem, u: Array) -> Array:
        _, x, y = _split(problem, u)
        return problem.value(x) + problem.penalty(x) + dot(y, excess(problem, u))

    def conditions(problem: Problem, u: Array) -> Array:
        return jnp.concatenate([_slope(problem, u), excess(problem, u)])

    added = jnp.asarray(options.damping, x.dtype) + (0 if rows.ridge is None else rows.ridge)
    stiffness, give = jnp.where(free, added, jnp.inf), jnp.where(active, 0 * y, jnp.inf)
    system, held = (
        FaceSystem((problem, rows, x), (own[0], *fixed[:2]), stiffness, give, own[1].warm),
        push(walls),
    )
    du = held + system.solve(-push(conditions, (u, held)), usable, options)
    # The Lagrangian is stationary along du - held, so the value's derivative needs no solve.
    return du, push(lagrangian, (u, held)), push(lambda *at: outputs(*at)[2], (u, du))


class FaceSystem:
    """The loop's system at x, with derivatives.

    `stiffness` is infinite for an entry that is held, and `give` for a row that is idle.
    """

    def __init__(
        self, moving: _At, fixed: _At, stiffness: Array, give: Array, warm: PyTree
    ) -> None:
        problem, rows, x = moving
        self.rows, self.size, self.hessian = rows, len(x), held_still(problem._second_order(x)[2])
        diagonal = jnp.concatenate([stiffness, -give])
        self.mask = jnp.isfinite(diagonal)
        self.diagonal = jnp.where(self.mask, diagonal, 0)
        self.fixed = lax.stop_gradient((*fixed, stiffness, give, warm))

    def solve(self, b: Array, usable: Array, options: Any) -> Array:
        """(dx, dy), with zeros for the held entries and the idle rows."""

        def checked(_: Product, b: Array) -> Array:
            found = run_in_chunks(lambda: tangent(*self.fixed, jnp.where(usable, b, 0), options))
            return jnp.where(usable, jnp.where(self.mask, found, b), 0)

        return linear_solve(self._product, jnp.where(self.mask, b, 0), checked, symmetric=True)

    def _product(self, du: Array) -> Array:
        dx, dy = jnp.split(kept := jnp.where(self.mask, du, 0), [self.size])
        image = jnp.concatenate([self.hessian(dx) + self.rows.combine(dy), self.rows.apply(dx)])
        return jnp.where(self.mask, image + self.diagonal * kept, du)


def _face_at(rows: Rows, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The bound that each entry is at, the free entries and the active rows.

    A row that holds without force counts, as one half of an equation may.
    """
    side, eps = rows.touched(x), jnp.finfo(x.dtype).eps
    free = side == 0 if rows.l1 is None else (side == 0) & ((x != 0) | (rows.l1 == 0))
    rounding = ROUNDING * eps * applied(abs(rows.matrix), jnp.abs(x))
    return side, free, rows.is_equation | (y > 0) | (rows.apply(x) - rows.right >= -rounding)
