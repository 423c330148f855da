"""The KKT system at a solution, solved for a derivative."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.primal_dual.program import Program
from jaxpgd._engine.primal_dual.system import Scales, System
from jaxpgd._engine.settings import ROUNDING
from jaxpgd._linalg.equilibration import Units
from jaxpgd._linalg.reductions import gauged
from jaxpgd._linalg.vectors import divide

_FIRMER = (
    100  # the rows' tolerance beside the entries': a sharp vertex shows in their residual alone
)


def tangent(
    problem: Problem,
    rows: Rows,
    x: Array,
    stiffness: Array,
    give: Array,
    warm: Array,
    b: Array,
    options: Any,
) -> Array:
    """(dx, dy) for the right side b, in the user's units. `warm` is what the loop ended with.

    It is NaN where x is not unique. Dependent rows may be asked to contradict each other: x then
    fits them by least squares, and the multipliers have no derivative.
    """
    eps, scales = float(jnp.finfo(b.dtype).eps), Scales(*warm[-3:])
    units = Units(warm[: len(x)], warm[len(warm) - 3 - len(give) : -3])
    program, both = (
        Program(problem, rows._replace(l1=None, ridge=None), units),
        jnp.concatenate(units),
    )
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
    size, goal = jnp.maximum(top, curvature * bottom), jnp.maximum(tol, eps)
    b, is_entry = b * divide(1.0, size), np.arange(len(b)) < len(x)
    firmness = jnp.where(is_entry, 1, _FIRMER * curvature)
    most = jnp.where(size != 0, 2**30 if options.max_steps is None else options.max_steps, 0)
    u, left = system.solve(factor, b, goal / firmness, 1.0, most)

    (dx, dy), (unbalanced, unmet) = system.halves(u), system.halves(jnp.abs(left))
    (unbalanced, unmet, terms, prices, length), (energy, square) = gauged(
        [unbalanced, unmet, hessian.entries * jnp.abs(dx), jnp.abs(dy), jnp.abs(dx)],
        [jnp.where(is_entry, u, -u) * (b - left), dx * dx],
    )
    # A force is left where x can move at no cost, or else x is as large as rounding allows.
    failed = unbalanced > 4 * goal + jnp.minimum(ROUNDING * eps * (terms + prices), eps**0.25)
    flat = jnp.abs(energy) <= eps**0.5 * curvature * square
    failed = (failed & (flat | (options.max_steps is not None))) | (eps * terms > 0.03)
    failed |= jnp.less(options.damping, 0)
    at_odds = (curvature * (unmet - eps**0.5 * length) > 4 * goal) & (unmet * size < 10 * bottom)
    return jnp.where((failed | (at_odds & ~is_entry)) & (size != 0), jnp.nan, size * u * both)
