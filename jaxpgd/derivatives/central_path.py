"""The optimality conditions of a barrier problem.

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
from jaxpgd._contracts.rows import HasRows, terms_with_rows
from jaxpgd._engine.primal_dual.cones import Cones
from jaxpgd._engine.primal_dual.tangent import ConePair
from jaxpgd.derivatives.active_set import system_at
from jaxpgd.derivatives.optimality import Face


class CentralPath(Face):
    """The barriers are smooth, and belong to F. Only bounds that meet are masks."""

    def __init__(self, perturbation: Perturbation) -> None:
        super().__init__(perturbation)
        (problem, weight), solved = Barrier.of(self.problem), perturbation.solved
        size, terms = problem._layout.size, terms_with_rows(problem)
        self.weight, self.u, self.x, self.y = (
            weight,
            solved.x[:-size],
            *jnp.split(solved.x[:-size], [size]),
        )
        x, y, rows = self.x, self.y, terms._tangent_rows(self.x)
        self.side, self.active = rows.touched(lax.stop_gradient(x)), jnp.isfinite(terms._excess(x))
        self.free, self.conic = self.side == 0, Cones(rows.cones, len(y)).marks(len(y))

        soft = self.active & ~rows.is_equation & ~self.conic
        curvatures = weight * sum(_inverse(x - bound, self.free) ** 2 for bound in rows.bounds)
        primal_diagonal = jnp.where(self.free, curvatures, jnp.inf)
        dual_diagonal = jnp.where(self.active, weight * _inverse(y, soft) ** 2, jnp.inf)
        central, change = jax.linearize(functools.partial(self._slacks, terms), y)
        pair = ConePair(central, y, False) if rows.cones else None
        at = (
            (problem, rows, x, y),
            (problem, terms._rows(x), x, y),
            (primal_diagonal, dual_diagonal),
        )
        product, self.solve, self.mask = system_at(*at, pair, solved, perturbation.options)
        self.product = lambda du: product(du) + jnp.pad(change(du[size:]), (size, 0))

    @staticmethod
    def outputs(problem: Problem, u: Array) -> tuple[Array, Array, PyTree]:
        """u, nothing for the objective, and aux at the exact solution."""
        return u, jnp.zeros((), u.dtype), problem._objective(u[-problem._layout.size :])[1]

    def held(self, problem: Problem) -> Array:
        rows = terms_with_rows(Barrier.of(problem)[0])._tangent_rows(self.x)
        return jnp.pad(rows.active_bounds(self.side), (0, len(self.y)))

    def conditions(self, problem: Problem, u: Array) -> Array:
        terms, (x, y) = terms_with_rows(Barrier.of(problem)[0]), jnp.split(u, [len(self.x)])
        rows, excess = terms._tangent_rows(x), jnp.where(self.active, terms._excess(x), 0)
        lower, upper = (self.weight * _inverse(x - bound, self.free) for bound in rows.bounds)
        slope = problem.grad(x) + rows.combine(y) - lower - upper
        return jnp.concatenate([slope, excess + self._slacks(terms, self.y)])

    def lagrangian(self, problem: Problem, u: Array) -> Array:
        return jnp.zeros((), u.dtype)

    def change(self, held: Array) -> Array:
        du = super().change(held)
        # If the barrier problem was not solved, u is NaN and may have left no trace in the system.
        solved = jnp.where(jnp.isnan(self.x[0]), jnp.nan, 1)
        return solved * jnp.concatenate([du, du[: len(self.x)]])

    def _slacks(self, terms: HasRows, y: Array) -> Array:
        cones = Cones(terms._tangent_rows(self.x).cones, len(y))
        return self.weight * cones.mapped(
            lambda cone, y: cone.shadow(y), jnp.where(self.conic, y, 0)
        )


def _inverse(v: Array, among: Array) -> Array:
    among &= jnp.isfinite(v)
    return jnp.where(among, 1 / jnp.where(among, v, 1), 0)
