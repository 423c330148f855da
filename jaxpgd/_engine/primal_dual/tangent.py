"""The KKT system at a solution, solved for a derivative."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.primal_dual.program import Program
from jaxpgd._engine.primal_dual.system import Scales, System
from jaxpgd._engine.settings import ROUNDING
from jaxpgd._linalg.equilibration import Units
from jaxpgd._linalg.reductions import gauged
from jaxpgd._linalg.vectors import divide

_FIRMER = 100  # the rows' tolerance beside the entries': a sharp vertex shows in their residual alone


def tangent(
    problem: Problem,
    rows: Rows,
    x: Array,
    stiffness: Array,
    give: Array,
    warm: tuple[Units, Scales],
    b: Array,
    options: Any,
) -> Array:
    """(dx, dy) for the right side b, in the user's units. `warm` is what the loop ended with.

    It is NaN where x is not unique. Dependent rows may be asked to contradict each other: x then
    fits them by least squares, and the multipliers have no derivative.
    """
    (units, scales), eps = warm, float(jnp.finfo(b.dtype).eps)
    units = units._replace(columns=units.columns[: len(x)])
    program, both = Program(problem, rows, units), jnp.concatenate(units)
    hessian = program.near(x / units.columns).hessian
    diagonals = units.columns * stiffness * units.columns, units.rows * give * units.rows
    system = System.of(hessian, program.sides, *diagonals)
    bends = jnp.where(system.free, hessian.entries + system.stiffness, 0)
    top, bottom = map(jnp.abs, system.halves(b := system.masked(both * b)))
    (top, bottom), (bend, count) = gauged([top, bottom], [bends, jnp.sign(bends)])
    # The forces that the constraints balance have no bearing on a derivative.
    curvature = jnp.minimum(scales.curvature, divide(bend, count, jnp.inf))
    factor = system.factor(Scales(curvature, curvature, scales.damping))

    tol = (1e-11 if eps < 1e-10 else 1e-6) if options.tol is None else options.tol
    size = jnp.maximum(top, curvature * bottom)
    goal = jnp.maximum(tol, eps)
    of_rows = jnp.full_like(give, goal / (_FIRMER * curvature))
    tolerances = jnp.concatenate([jnp.full_like(x, goal), of_rows])
    most = jnp.where(size != 0, 2**30 if options.max_steps is None else options.max_steps, 0)
    u, left = system.solve(factor, divide(b, size), tolerances, 0, most)

    dx, dy = system.halves(u)
    response = hessian.response(dx)
    bent = hessian(dx) + jnp.where(system.free, system.stiffness, 0) * dx
    (unbalanced, unmet, terms, prices, length), (energy, square) = gauged(
        [*map(jnp.abs, system.halves(left)), response, jnp.abs(dy), jnp.abs(dx)], [bent * dx, dx * dx]
    )
    rounding = ROUNDING * eps * (terms + prices)
    failed = unbalanced > 4 * goal + jnp.minimum(rounding, eps**0.25)
    flat = jnp.abs(energy) <= eps**0.5 * curvature * square
    failed = (failed & (flat | (options.max_steps is not None))) | (eps * terms > 0.1)
    failed |= jnp.less(options.damping, 0)
    at_odds = (unmet > 4 * goal / curvature + eps**0.5 * length) & (unmet * size < 10 * bottom)
    found = jnp.concatenate([dx, jnp.where(at_odds, jnp.nan, dy)])
    return jnp.where(failed & (size != 0), jnp.nan, size * found * both)
