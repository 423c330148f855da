"""Derivatives of a solution and its multipliers, from the KKT conditions on rows and cones.

The unknown is u = (x, y). On the face where the solve ended, the Lagrangian's gradient vanishes in
the free entries and the active rows hold. Tangents solve that face's system.

The gaps g of a cone's rows have g = P(g - t y), for its projection P and any t > 0. With b the
Jacobian of P and a = 1 - b, the tangent dy is a w, and a (C dx - t b w) is known. That keeps the
system symmetric.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.derivative import Perturbation, Solved
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import Rows, described
from jaxpgd._engine.curvature import held_still
from jaxpgd._engine.primal_dual.cones import Cones
from jaxpgd._engine.primal_dual.handover import Handover
from jaxpgd._engine.primal_dual.tangent import ConePair, tangent
from jaxpgd._engine.settings import held_to
from jaxpgd._linalg.conjugate_gradients import Product
from jaxpgd._linalg.small import applied
from jaxpgd._linalg.vectors import dot, join
from jaxpgd._tracing.compaction import run_in_chunks
from jaxpgd._tracing.control_flow import linear_solve

_At = tuple[Problem, Rows, Array]


class ConeRows(NamedTuple):
    """What the cones make of their rows of the system. Other rows pass, with G = 0."""

    across: Product  # a, in the units of the rows
    multipliers: Product  # its transpose
    dual_diagonal: Product
    pair: ConePair


def _split(problem: Problem, u: Array) -> tuple[Rows, Array, Array]:
    x, y = u[: problem._layout.size], u[problem._layout.size :]
    return described(problem)._tangent_rows(x), x, y


def outputs(problem: Problem, u: Array) -> tuple[Array, Array, PyTree]:
    """u, the objective, and aux with the multipliers."""
    rows, x, y = _split(problem, u)
    (value, aux), z = problem._objective(x), rows.bound_multipliers(x, _slope(problem, u))
    return u, value + problem.penalty(x), (aux, described(problem)._user_multipliers(y, z, x))


def _slope(problem: Problem, u: Array) -> Array:
    """The Lagrangian's gradient, without the bounds."""
    rows, x, y = _split(problem, u)
    return problem.grad(x) + rows.penalty_slope(x) + rows.combine(y)


def tangents(perturbation: Perturbation) -> PyTree:
    """The tangents of `outputs`."""
    problem, solved, (constant, end), push, options = perturbation
    rows, x, y = _split(problem, u := solved.x)
    point, multipliers = jnp.split(end.x, [len(x)])
    fixed = described(constant)._rows(point), point, multipliers
    handover = Handover.unpacked(end.warm, len(x), len(y))
    side, free, active = face_at(*fixed, handover.held)
    violated = _violated(*fixed)
    active &= ~violated
    cones = _OnCones(problem, fixed[0], x, y, handover) if rows.cones else None
    active = active if cones is None else active | cones.marks

    def active_bounds(problem: Problem) -> Array:
        multipliers = soft_weights(problem) + (0 if cones is None else cones.moved(problem))
        return join([_split(problem, u)[0].active_bounds(side), multipliers])

    def soft_weights(problem: Problem) -> Array:
        if (own := _split(problem, u)[0].soft_weights) is None:
            return jnp.zeros_like(y)
        return jnp.where(violated, jnp.pad(own, (rows.soft.start, len(y) - rows.soft.stop)), 0)

    def excess(problem: Problem, u: Array) -> Array:
        found = jnp.where(active, described(problem)._excess(u[: len(x)]), 0)
        return found if cones is None else found + cones.slacks(problem)

    def lagrangian(problem: Problem, u: Array) -> Array:
        rows, x, y = _split(problem, u)
        value = problem.value(x) + rows.penalty(x) + dot(y, excess(problem, u))
        if rows.soft_weights is None:
            return value
        return value + dot(
            soft_weights(problem), jnp.where(violated, described(problem)._excess(x), 0)
        )

    def conditions(problem: Problem, u: Array) -> Array:
        return jnp.concatenate([_slope(problem, u), excess(problem, u)])

    added = jnp.asarray(options.damping, x.dtype) + (0 if rows.ridge is None else rows.ridge)
    diagonals = jnp.where(free, added, jnp.inf), jnp.where(active, jnp.zeros_like(y), jnp.inf)
    b = -push(conditions, (u, held := push(active_bounds)))
    turn = None if cones is None else cones.turn()
    at = (problem, rows, x), (constant, *fixed)
    row_hessian = described(problem)._curvature(x, y)
    du = held + solved_at(*at, diagonals, end, b, options, turn, row_hessian)
    # The Lagrangian is stationary along du - held, so the value's derivative needs no solve.
    return du, push(lagrangian, (u, held)), push(lambda *at: outputs(*at)[2], (u, du))


class _OnCones:
    """The projection at g - t y, in the units of the loop. Other rows get zeros."""

    def __init__(self, problem: Problem, fixed: Rows, x: Array, y: Array, ended: Handover) -> None:
        cones, self.units = Cones(fixed.cones, len(y)), ended.units.rows
        self.balance = 1 / ended.scales.penalty  # t
        self.problem, self.x, self.marks = problem, x, cones.marks(len(y))
        self.per_unit = 1 / self.units
        # A cone that holds with a zero multiplier counts, as a row does.
        terms = applied(abs(fixed.matrix), jnp.abs(lax.stop_gradient(x))) + jnp.abs(fixed.right)
        nudge = held_to(problem._eps) * cones.evened(terms * self.units) * cones.units(y)
        gaps = jnp.where(self.marks, -described(problem)._excess(x) * self.units - nudge, 0)
        self.pair = ConePair(gaps * self.per_unit, y, True)
        self.v = jnp.where(self.marks, gaps - self.balance * y * self.per_unit, 0)

    def slacks(self, problem: Problem) -> Array:
        """The cones' slacks, which move with the cones' own parameters alone."""
        return self._nearest(problem, self.v) * self.per_unit

    def moved(self, problem: Problem) -> Array:
        """The part of the multipliers that does so."""
        return self._nearest(problem, self.v) * self.units / self.balance

    def turn(self) -> ConeRows:
        jacobian = jax.linearize(functools.partial(self._nearest, self.problem), self.v)[1]
        kept = lambda v: jnp.where(self.marks, jacobian(v), 0)
        return ConeRows(
            lambda v: v - kept(v * self.units) * self.per_unit,
            lambda w: w - kept(w * self.per_unit) * self.units,
            lambda w: self.balance * kept(w * self.per_unit) * self.per_unit,
            self.pair,
        )

    def _nearest(self, problem: Problem, v: Array) -> Array:
        cones = Cones(described(problem)._tangent_rows(self.x).cones, len(v))
        return cones.mapped(lambda cone, part: cone.project(part), v)


def solved_at(
    moving: _At,
    fixed: tuple[Problem, Rows, Array, Array],
    diagonals: tuple[Array, Array],
    solved: Solved,
    b: Array,
    options: Any,
    turn: ConeRows | None = None,
    row_hessian: Product | None = None,
) -> Array:
    """`on_a_face` for a problem, its rows and x. The solver reads the `fixed` ones.

    `row_hessian` is the curvature that the rows add.
    """
    (problem, rows, x), usable = moving, solved.usable
    data = lax.stop_gradient((*fixed, *diagonals, solved.warm, turn and turn.pair))

    def solve(b: Array) -> Array:
        found = run_in_chunks(lambda: tangent(*data, jnp.where(usable, b, 0), options), data)
        return jnp.where(usable, found, 0)

    of_f = problem._second_order(x)[2]
    hessian = held_still(of_f if row_hessian is None else lambda v: of_f(v) + row_hessian(v))
    return on_a_face(hessian, rows, *diagonals, solve, b, turn)


def on_a_face(
    hessian: Product,
    rows: Rows,
    primal_diagonal: Array,
    dual_diagonal: Array,
    solve: Product,
    b: Array,
    turn: ConeRows | None = None,
) -> Array:
    """(dx, dy) from the loop's KKT system, with derivatives. `solve` needs none.

    `primal_diagonal` is infinite for a held entry, and `dual_diagonal` for an idle row.
    """
    diagonal = jnp.concatenate([primal_diagonal, -dual_diagonal])
    mask = jnp.isfinite(diagonal)

    across, multipliers = (lambda v: v,) * 2 if turn is None else turn[:2]
    on_rows = lambda change, u: (
        u if turn is None else join([u[: len(primal_diagonal)], change(u[len(primal_diagonal) :])])
    )

    def product(du: Array) -> Array:
        dx, w = jnp.split(kept := jnp.where(mask, du, 0), [len(primal_diagonal)])
        change = rows.apply(dx) if turn is None else across(rows.apply(dx) - turn.dual_diagonal(w))
        image = jnp.concatenate([hessian(dx) + rows.combine(multipliers(w)), change])
        return jnp.where(mask, image + jnp.where(mask, diagonal, 0) * kept, du)

    solver = lambda _, b: jnp.where(mask, solve(b), b)
    return on_rows(
        multipliers,
        linear_solve(product, on_rows(across, jnp.where(mask, b, 0)), solver, symmetric=True),
    )


def face_at(
    rows: Rows, x: Array, y: Array, held: Array | None = None
) -> tuple[Array, Array, Array]:
    """The bound that each entry is at, the free entries and the active rows.

    A row that holds with a zero multiplier counts, as one half of an equation may.
    """
    side, eps = rows.touched(x), jnp.finfo(x.dtype).eps
    side = side if held is None or rows.l1 is not None else jnp.where(side == 0, held, side)
    free = side == 0 if rows.l1 is None else (side == 0) & ((x != 0) | (rows.l1 == 0))
    rounding = held_to(float(eps)) * applied(abs(rows.matrix), jnp.abs(x))
    return side, free, rows.is_equation | (y > 0) | (rows.apply(x) - rows.right >= -rounding)


def _violated(rows: Rows, x: Array, y: Array) -> Array | np.ndarray:
    """The soft rows that are beyond their kinks, where each multiplier is the weight."""
    if rows.soft_weights is None:
        return np.zeros(len(y), bool)
    eps, edges = float(jnp.finfo(x.dtype).eps), (rows.soft.start, len(y) - rows.soft.stop)
    beyond = rows.apply(x) - rows.right > held_to(eps) * applied(abs(rows.matrix), jnp.abs(x))
    return beyond & jnp.pad(y[rows.soft] >= (1 - eps ** (1 / 3)) * rows.soft_weights, edges)
