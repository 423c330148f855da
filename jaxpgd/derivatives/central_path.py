"""Derivatives of a barrier problem's solution, from its optimality conditions.

    grad f + C' y - weight / (x - lower) + weight / (upper - x) = 0,    C x - right = -weight / y,

with 0 on the right for an equation. The unknown is u = (x, y), followed by the exact solution,
which is to move as x does.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._base.layout import Layout
from jaxpgd._base.module import PyTree
from jaxpgd._contracts.barrier import Barrier
from jaxpgd._contracts.derivative import Solved
from jaxpgd._contracts.everywhere import Everywhere
from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.posing import trace_problem
from jaxpgd._linalg.vectors import dot
from jaxpgd.derivatives.optimality import solved_at


def curved(problem: Problem, x: Array, y: Array) -> Problem:
    """The problem whose f has the curvature of the Lagrangian, and at x its own gradient."""
    barrier, shape = Barrier.of(problem._operator), problem._layout.shape
    if not barrier.functions:
        return problem
    priced = lambda v: dot(barrier.prices(y), barrier.image(v, shape))
    slope = jax.grad(priced)(x)
    fun = lambda v: problem.value(v) + priced(v) - dot(slope, v)
    return trace_problem(fun, (), lambda _: Everywhere(), Layout.of(x), False, x)


def outputs(problem: Problem, u: Array) -> tuple[Array, Array, PyTree]:
    """u, nothing for the objective, and aux at the exact solution."""
    return u, jnp.zeros((), u.dtype), problem._objective(u[-problem._layout.size :])[1]


def tangents(
    problem: Problem,
    solved: Solved,
    own: tuple[Problem, Solved],
    push: Callable[..., PyTree],
    options: Any,
) -> PyTree:
    """Those of `outputs`. `push(function, *pairs)` is that of `function(problem, ...)`."""
    u = solved.x
    size, shape, barrier = (
        problem._layout.size,
        problem._layout.shape,
        Barrier.of(problem._operator),
    )
    x, y = u[:size], u[size:-size]
    rows, weight = barrier.rows_at(x, shape), barrier.weight
    side, active = rows.touched(lax.stop_gradient(x)), jnp.isfinite(rows.right)
    free, soft = side == 0, active & ~rows.is_equation

    def walls(problem: Problem) -> Array:
        return jnp.pad(Barrier.of(problem._operator).linear._rows().walls(side), (0, len(y)))

    def conditions(problem: Problem, u: Array) -> Array:
        rows, x = Barrier.of(problem._operator).rows_at(u[:size], shape), u[:size]
        lower, upper = (weight * _inverse(x - wall, free) for wall in rows.bounds)
        slope = problem.grad(x) + rows.combine(u[size:]) - lower - upper
        return jnp.concatenate([slope, rows.apply(x) - jnp.where(active, rows.right, 0)])

    bends = weight * sum(_inverse(x - wall, free) ** 2 for wall in rows.bounds)
    stiffness = jnp.where(free, bends, jnp.inf)
    give = jnp.where(active, weight * _inverse(y, soft) ** 2, jnp.inf)
    at, held = (curved(problem, x, y), rows, x), push(walls)
    change = held + solved_at(
        at, at, (stiffness, give), solved, -push(conditions, (u[:-size], held)), options
    )
    # Where the barrier problem was not solved, u is NaN and may have left no trace in the system.
    du = jnp.concatenate([change, change[:size]]) * jnp.where(jnp.isnan(x[0]), jnp.nan, 1)
    return du, jnp.zeros((), u.dtype), push(lambda *at: outputs(*at)[2], (u, du))


def _inverse(v: Array, among: Array) -> Array:
    among &= jnp.isfinite(v)
    return jnp.where(among, 1 / jnp.where(among, v, 1), 0)
