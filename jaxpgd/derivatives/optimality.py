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
from jaxpgd._engine.settings import held_to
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
    rows, x, y = _split(problem, u := solved.x)
    fixed = _split(own[0], own[1].x)
    side, free, active = face_at(*fixed)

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
    diagonals = jnp.where(free, added, jnp.inf), jnp.where(active, jnp.zeros_like(y), jnp.inf)
    b = -push(conditions, (u, held := push(walls)))
    du = held + solved_at((problem, rows, x), (own[0], *fixed[:2]), diagonals, own[1], b, options)
    # The Lagrangian is stationary along du - held, so the value's derivative needs no solve.
    return du, push(lagrangian, (u, held)), push(lambda *at: outputs(*at)[2], (u, du))


def solved_at(
    moving: _At, fixed: _At, diagonals: tuple[Array, Array], solved: Solved, b: Array, options: Any
) -> Array:
    """`on_a_face` for a problem, its rows and x. The solver reads the `fixed` ones."""
    (problem, rows, x), usable = moving, solved.usable
    data = lax.stop_gradient((*fixed, *diagonals, solved.warm))

    def solve(b: Array) -> Array:
        found = run_in_chunks(lambda: tangent(*data, jnp.where(usable, b, 0), options))
        return jnp.where(usable, found, 0)

    return on_a_face(held_still(problem._second_order(x)[2]), rows, *diagonals, solve, b)


def on_a_face(
    hessian: Product, rows: Rows, stiffness: Array, give: Array, solve: Product, b: Array
) -> Array:
    """(dx, dy) from the loop's KKT system, with derivatives. `solve` needs none.

    `stiffness` is infinite for an entry that is held, and `give` for a row that is idle.
    """
    diagonal = jnp.concatenate([stiffness, -give])
    mask = jnp.isfinite(diagonal)

    def product(du: Array) -> Array:
        dx, dy = jnp.split(kept := jnp.where(mask, du, 0), [len(stiffness)])
        image = jnp.concatenate([hessian(dx) + rows.combine(dy), rows.apply(dx)])
        return jnp.where(mask, image + jnp.where(mask, diagonal, 0) * kept, du)

    solver = lambda _, b: jnp.where(mask, solve(b), b)
    return linear_solve(product, jnp.where(mask, b, 0), solver, symmetric=True)


def face_at(rows: Rows, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The bound that each entry is at, the free entries and the active rows.

    A row that holds without force counts, as one half of an equation may.
    """
    side, eps = rows.touched(x), jnp.finfo(x.dtype).eps
    free = side == 0 if rows.l1 is None else (side == 0) & ((x != 0) | (rows.l1 == 0))
    rounding = held_to(float(eps)) * applied(abs(rows.matrix), jnp.abs(x))
    return side, free, rows.is_equation | (y > 0) | (rows.apply(x) - rows.right >= -rounding)
