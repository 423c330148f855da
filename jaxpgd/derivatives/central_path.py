"""Derivatives of a barrier problem's solution, from its optimality conditions.

    grad f + C' y - weight / (x - lower) + weight / (upper - x) = 0,    C x - right = -weight / y,

with 0 on the right for an equation, and -weight times the shadow of y for a cone. The unknown is
u = (x, y), followed by the exact solution, which is to move as x does.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.module import PyTree
from jaxpgd._contracts.barrier import Barrier
from jaxpgd._contracts.derivative import Perturbation
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import Described, described
from jaxpgd._engine.primal_dual.cones import Cones
from jaxpgd._engine.primal_dual.tangent import ConePair
from jaxpgd.derivatives.optimality import ConeRows, solved_at


def outputs(problem: Problem, u: Array) -> tuple[Array, Array, PyTree]:
    """u, nothing for the objective, and aux at the exact solution."""
    return u, jnp.zeros((), u.dtype), problem._objective(u[-problem._layout.size :])[1]


def tangents(perturbation: Perturbation) -> PyTree:
    """The tangents of `outputs`."""
    problem, solved, _, push, options = perturbation
    (problem, weight), u, size = Barrier.of(problem), solved.x, problem._layout.size
    x, y, terms = u[:size], u[size:-size], described(problem)
    rows = terms._tangent_rows(x)
    side, active = rows.touched(lax.stop_gradient(x)), jnp.isfinite(terms._excess(x))
    conic = Cones(rows.cones, len(y)).marks(len(y))
    free, soft = side == 0, active & ~rows.is_equation & ~conic
    of = lambda problem: described(Barrier.of(problem)[0])

    def slacks(terms: Described, y: Array) -> Array:
        cones = Cones(terms._tangent_rows(x).cones, len(y))
        return weight * cones.mapped(lambda cone, y: cone.shadow(y), jnp.where(conic, y, 0))

    def active_bounds(problem: Problem) -> Array:
        return jnp.pad(of(problem)._tangent_rows(x).active_bounds(side), (0, len(y)))

    def conditions(problem: Problem, u: Array) -> Array:
        x = u[:size]
        rows, excess = of(problem)._tangent_rows(x), jnp.where(active, of(problem)._excess(x), 0)
        lower, upper = (weight * _inverse(x - bound, free) for bound in rows.bounds)
        slope = problem.grad(x) + rows.combine(u[size:]) - lower - upper
        return jnp.concatenate([slope, excess + slacks(of(problem), y)])

    curvatures = weight * sum(_inverse(x - bound, free) ** 2 for bound in rows.bounds)
    primal_diagonal = jnp.where(free, curvatures, jnp.inf)
    dual_diagonal = jnp.where(active, weight * _inverse(y, soft) ** 2, jnp.inf)
    turn = None
    if rows.cones:
        central, change = jax.linearize(functools.partial(slacks, terms), y)
        turn = ConeRows(lambda v: v, lambda w: w, lambda w: -change(w), ConePair(central, y, False))
    at = (problem, rows, x), (problem, terms._rows(x), x, y)
    b = -push(conditions, (u[:-size], held := push(active_bounds)))
    change = held + solved_at(
        *at, (primal_diagonal, dual_diagonal), solved, b, options, turn, terms._curvature(x, y)
    )
    # Where the barrier problem was not solved, u is NaN and may have left no trace in the system.
    du = jnp.concatenate([change, change[:size]]) * jnp.where(jnp.isnan(x[0]), jnp.nan, 1)
    return du, jnp.zeros((), u.dtype), push(lambda *at: outputs(*at)[2], (u, du))


def _inverse(v: Array, among: Array) -> Array:
    among &= jnp.isfinite(v)
    return jnp.where(among, 1 / jnp.where(among, v, 1), 0)
