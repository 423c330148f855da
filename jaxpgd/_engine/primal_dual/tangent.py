"""The KKT system at a solution, solved for a derivative."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpgd._base.module import Module, static
from jaxpgd._contracts.problem import Problem
from jaxpgd._contracts.rows import Rows
from jaxpgd._engine.primal_dual.cones import Frames
from jaxpgd._engine.primal_dual.handover import Handover
from jaxpgd._engine.primal_dual.program import Linearisation, Program
from jaxpgd._engine.primal_dual.system import KKTSystem, Scales
from jaxpgd._engine.settings import ROUNDING, tangent_tol
from jaxpgd._linalg.equilibration import Units
from jaxpgd._linalg.reductions import gauged, peak
from jaxpgd._linalg.vectors import divide, join

_ROW_WEIGHT = 100  # the rows' tolerance beside the entries': a sharp vertex shows in their residual


class ConePair(Module):
    """Where the cones' frames are taken."""

    slacks: Array
    multipliers: Array
    on_face: bool = static()


class Tangents:
    """A system with its factor. `scales` are those that the loop ended with.

    Without them it is a projection's, which has no flat direction.
    """

    def __init__(self, system: KKTSystem, scales: Scales | None = None, factor: Any = None) -> None:
        one, self.may_be_flat = jnp.ones((), system.dual.diagonal.dtype), scales is not None
        self.curvature, _, damping = scales or Scales(one, one, 0 * one)
        self.system = system
        self.factor = factor or system.factor(Scales(self.curvature, self.curvature, damping))

    def in_units(self, units: Units, b: Array, options: Any, frames: Frames | None = None) -> Array:
        """`solve` in the user's units, with the `options` of `Implicit`."""
        both, halves = join(units), self.system.halves
        on_rows = lambda turn, u: join([halves(u)[0], turn(halves(u)[1])])
        b = both * b if frames is None else on_rows(frames.into, both * b)
        found = self.solve(b, tangent_tol(options.tol, self.system.eps), options.max_steps)
        found = found if frames is None else on_rows(frames.back, found)
        return jnp.where(jnp.less(options.damping, 0), jnp.nan, both * found)

    def solve(self, b: Array, tol: ArrayLike, max_steps: ArrayLike | None) -> Array:
        """(dx, dy) for the right side b. It is NaN where x is not unique.

        Dependent rows may be asked to contradict each other. x then fits them by least squares,
        and the multipliers have no derivative.
        """
        system, curvature, eps = self.system, self.curvature, self.system.eps
        (top, bottom), _ = gauged(system.halves(jnp.abs(b := system.masked(b))))
        size, goal = jnp.maximum(top, curvature * bottom), jnp.maximum(tol, eps)
        b, is_entry = b * divide(1.0, size), np.arange(len(b)) < system.sides.size
        penalty_parameter = jnp.where(is_entry, 1, _ROW_WEIGHT * curvature)
        most = jnp.where(size != 0, 2**30 if max_steps is None else max_steps, 0)
        u, left = system.solve(self.factor, b, goal / penalty_parameter, 1.0, most)

        u = join(system.changes(u))
        dx, dy = system.halves(jnp.abs(u))
        (dual_residual, primal_residual, terms, multipliers, length), (energy, square) = gauged(
            [*system.halves(jnp.abs(left)), system.hessian.entries * dx, dy, dx],
            [jnp.where(is_entry, u, -u) * (b - left), dx * dx],
        )
        # A residual is left where x can move at no cost, or else x is as large as rounding allows.
        failed = dual_residual > 4 * goal + jnp.minimum(
            ROUNDING * eps * (terms + multipliers), eps**0.25
        )
        flat = (jnp.abs(energy) <= eps**0.5 * curvature * square) & self.may_be_flat
        failed = (failed & (flat | (max_steps is not None))) | (eps * terms > 0.03)
        if not system.has_factor:  # The iteration may have ended far from any solution.
            error = peak(system.changes(system.approximate(self.factor, left))[0])
            met = jnp.maximum(dual_residual, primal_residual) <= 4 * goal
            failed |= ~(met | (error <= goal**0.45 * jnp.maximum(length, eps**0.25)))
        at_odds = curvature * (primal_residual - eps**0.5 * length) > 4 * goal
        at_odds &= primal_residual * size < 10 * bottom
        return jnp.where((failed | (at_odds & ~is_entry)) & (size != 0), jnp.nan, size * u)


def tangent(
    problem: Problem,
    rows: Rows,
    x: Array,
    y: Array,
    primal_diagonal: Array,
    dual_diagonal: Array,
    warm: Array,
    pair: ConePair | None,
    b: Array,
    options: Any,
) -> Array:
    """`Tangents.solve` in the user's units. `warm` is the loop's packed `Handover`."""
    units, _, scales = Handover.unpacked(warm, len(x), len(y))
    program = Program(
        problem,
        rows._replace(l1=None, ridge=None, soft_weights=None),
        units,
        Linearisation(y) if rows.curved else None,
    )
    diagonals = (
        units.columns * primal_diagonal * units.columns,
        units.rows * dual_diagonal * units.rows,
    )
    hessian, sides, frames = program.near(x / units.columns).hessian, program.sides, None
    if pair is not None:
        slacks, multipliers = pair.slacks * units.rows, pair.multipliers / units.rows
        on_face = jnp.array(pair.on_face)
        frames = Frames(sides.cones, slacks, slacks, multipliers, 1 / scales.penalty, on_face)
        of_rows = jnp.where(sides.conic[: sides.count], frames.dual_diagonal, diagonals[1])
        sides, diagonals = sides.turned(frames), (diagonals[0], of_rows)
    system = KKTSystem.of(hessian, sides, *diagonals)
    return Tangents(system, scales).in_units(units, b, options, frames)
