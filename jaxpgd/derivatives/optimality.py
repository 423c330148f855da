"""Derivatives of a solution and its multipliers, from the optimality conditions on linear rows.

The unknown is u = (x, y). On the face where the solve ended, the Lagrangian's gradient vanishes in
the free entries and the active rows hold. Tangents solve that face's system.

The gaps g of a cone's rows have g = P(g - t y), for its projection P and any t > 0. With b the
Jacobian of P and a = 1 - b, the tangent dy is a w, and a (C dx - t b w) is known. That keeps the
system symmetric.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.derivative import Solved
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import Described, Rows
from jaxpgd._engine.curvature import held_still
from jaxpgd._engine.primal_dual.cones import Cones
from jaxpgd._engine.primal_dual.tangent import Pair, balance_of, tangent
from jaxpgd._engine.settings import held_to
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.small import applied
from jaxpgd._linalg.vectors import dot, join
from jaxpgd._tracing.compaction import run_in_chunks
from jaxpgd._tracing.control_flow import linear_solve

_At = tuple[Problem, Rows, Array]


class Turn(NamedTuple):
    """What the cones make of their rows of the system. Other rows pass, and get no give."""

    across: Product  # a
    give: Product
    pair: Pair


def _described(problem: Problem) -> Described:
    assert isinstance(problem._operator, Described)
    return problem._operator


def _split(problem: Problem, u: Array) -> tuple[Rows, Array, Array]:
    x, y = u[: problem._layout.size], u[problem._layout.size :]
    return _described(problem)._tangent_rows(x), x, y


def outputs(problem: Problem, u: Array) -> tuple[Array, Array, PyTree]:
    """u, the objective, and aux with the multipliers."""
    rows, x, y = _split(problem, u)
    (value, aux), z = problem._objective(x), rows.wall_forces(x, _slope(problem, u))
    return u, value + problem.penalty(x), (aux, _described(problem)._shares(y, z, x))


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
    fixed = _described(own[0])._rows(), *_split(own[0], own[1].x)[1:]
    side, free, active = face_at(*fixed)
    cones = Cones(rows.cones, len(y))
    conic, balance = cones.marks(len(y)), balance_of(own[1].warm, len(y))
    if cones:
        # A cone that holds without force counts, as a row does.
        terms = applied(abs(fixed[0].matrix), jnp.abs(fixed[1])) + jnp.abs(fixed[0].right)
        nudge = held_to(problem._eps) * cones.evened(terms) * cones.units(y)
        gaps = jnp.where(conic, -_described(problem)._excess(x) - nudge, 0)
        v, active = jnp.where(conic, gaps - balance * y, 0), active | conic

    def nearest(problem: Problem, v: Array) -> Array:
        return Cones(_split(problem, u)[0].cones, len(y)).mapped(lambda c, v: c.project(v), v)

    def walls(problem: Problem) -> Array:
        prices = nearest(problem, v) / balance if cones else jnp.zeros_like(y)
        return join([_split(problem, u)[0].walls(side), prices])

    def excess(problem: Problem, u: Array) -> Array:
        found = jnp.where(active, _described(problem)._excess(u[: len(x)]), 0)
        return found + nearest(problem, v) if cones else found

    def lagrangian(problem: Problem, u: Array) -> Array:
        return problem.value(u[: len(x)]) + problem.penalty(u[: len(x)]) + dot(u[len(x) :], excess(problem, u))

    def conditions(problem: Problem, u: Array) -> Array:
        return jnp.concatenate([_slope(problem, u), excess(problem, u)])

    added = jnp.asarray(options.damping, x.dtype) + (0 if rows.ridge is None else rows.ridge)
    diagonals = jnp.where(free, added, jnp.inf), jnp.where(active, jnp.zeros_like(y), jnp.inf)
    b, turn = -push(conditions, (u, held := push(walls))), None
    if cones:
        jacobian = jax.linearize(functools.partial(nearest, problem), v)[1]
        kept = lambda w: jnp.where(conic, jacobian(w), 0)
        turn = Turn(lambda w: w - kept(w), lambda w: balance * kept(w), Pair(gaps, y, True))
    at = (problem, rows, x), (own[0], *fixed[:2])
    bend = _described(problem)._curvature(x, y)
    du = held + solved_at(*at, diagonals, own[1], b, options, turn, bend)
    # The Lagrangian is stationary along du - held, so the value's derivative needs no solve.
    return du, push(lagrangian, (u, held)), push(lambda *at: outputs(*at)[2], (u, du))


def solved_at(
    moving: _At,
    fixed: _At,
    diagonals: tuple[Array, Array],
    solved: Solved,
    b: Array,
    options: Any,
    turn: Turn | None = None,
    bend: Product | None = None,
) -> Array:
    """`on_a_face` for a problem, its rows and x. The solver reads the `fixed` ones.

    `bend` is the curvature that the rows add.
    """
    (problem, rows, x), usable = moving, solved.usable
    data = lax.stop_gradient((*fixed, *diagonals, solved.warm, turn and turn.pair))

    def solve(b: Array) -> Array:
        found = run_in_chunks(lambda: tangent(*data, jnp.where(usable, b, 0), options))
        return jnp.where(usable, found, 0)

    of_f = problem._second_order(x)[2]
    hessian = held_still(of_f if bend is None else lambda v: of_f(v) + bend(v))
    return on_a_face(hessian, rows, *diagonals, solve, b, turn)


def on_a_face(
    hessian: Product, rows: Rows, stiffness: Array, give: Array, solve: Product, b: Array, turn: Turn | None = None
) -> Array:
    """(dx, dy) from the loop's KKT system, with derivatives. `solve` needs none.

    `stiffness` is infinite for an entry that is held, and `give` for a row that is idle.
    """
    diagonal = jnp.concatenate([stiffness, -give])
    mask = jnp.isfinite(diagonal)

    across = (lambda v: v) if turn is None else turn.across
    on_rows = lambda u: u if turn is None else join([u[: len(stiffness)], across(u[len(stiffness) :])])

    def product(du: Array) -> Array:
        dx, w = jnp.split(kept := jnp.where(mask, du, 0), [len(stiffness)])
        change = rows.apply(dx) if turn is None else across(rows.apply(dx) - turn.give(w))
        image = jnp.concatenate([hessian(dx) + rows.combine(across(w)), change])
        return jnp.where(mask, image + jnp.where(mask, diagonal, 0) * kept, du)

    solver = lambda _, b: jnp.where(mask, solve(b), b)
    return on_rows(linear_solve(product, on_rows(jnp.where(mask, b, 0)), solver, symmetric=True))


def face_at(rows: Rows, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The bound that each entry is at, the free entries and the active rows.

    A row that holds without force counts, as one half of an equation may.
    """
    side, eps = rows.touched(x), jnp.finfo(x.dtype).eps
    free = side == 0 if rows.l1 is None else (side == 0) & ((x != 0) | (rows.l1 == 0))
    rounding = held_to(float(eps)) * applied(abs(rows.matrix), jnp.abs(x))
    return side, free, rows.is_equation | (y > 0) | (rows.apply(x) - rows.right >= -rounding)
