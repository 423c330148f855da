"""The Jacobians of the proxes, as the blocks of the loop's KKT system."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.curvature import row_bounds
from jaxpgd._engine.primal_dual.blocks import ProxBlock
from jaxpgd._engine.primal_dual.proxes.model import Expansion, TermProblem
from jaxpgd._engine.primal_dual.proxes.program import as_equations, scaled_hessian
from jaxpgd._engine.primal_dual.proxes.scaling import Scaling
from jaxpgd._engine.primal_dual.system import ByProducts, OnEntries
from jaxpgd._linalg.equilibration import Units
from jaxpgd._linalg.linear_maps import scaled_map
from jaxpgd._linalg.small import times


class Jacobians:
    """The prox of each h at `rows`, with the steps 1 / `weights`. That of g comes in `under_g`.

    Arguments are in the user's units. The system is in those `units` in which the primal weights
    and the penalty parameter are 1.
    """

    def __init__(
        self, model: TermProblem, local: Expansion, scaling: Scaling, rows: Array, weights: Array
    ) -> None:
        self.terms = model.terms
        columns = self.terms.fitted(scaling.primal_weights, jnp.mean) ** -0.5
        self.units = units = Units(columns, jnp.sqrt(scaling.penalty_parameter))
        self.point, moving = jax.linearize(lambda u: model.image_prox(u, 1 / weights), rows)
        self.held = lambda v: v - moving(v)
        of_y = weights / units.rows
        conjugate = (
            (lambda v: of_y * self.held(v / of_y)) if model.terms.is_rescalable else self.held
        )
        matrix, boosts = (
            scaled_map(local.push, local.pull, *units),
            weights / scaling.penalty_parameter,
        )
        hessian = scaled_hessian(local.hessian, columns, scaling.primal_weights)
        if isinstance(matrix, Array):
            gram = times(jax.vmap(lambda v: conjugate(boosts * v))(matrix.T), matrix)
            kind, bounds = OnEntries, row_bounds(hessian.matrix + gram)
        else:
            gram = jnp.max(boosts) * scaling.coupling * columns**2
            kind, bounds = ByProducts, 2 * (hessian.diagonal + gram)
        self.bounds = bounds / columns**2  # a diagonal above the augmented Lagrangian's Hessian
        sides = as_equations(matrix, jnp.zeros_like(rows))
        dual = ProxBlock(conjugate, boosts, diagonal=False, gram=gram)
        self._system = functools.partial(kind, hessian, sides, dual=dual)

    def under_g(self, v: Array, steps: Array) -> tuple[Array, OnEntries]:
        """The prox of g at v, and the system."""
        terms, columns = self.terms, self.units.columns
        landing, free = jax.linearize(lambda v: terms.first_prox(v, steps), v)
        diagonal = terms.first._separable
        scaled = free if diagonal else lambda z: free(columns * z) / columns
        return landing, self._system(ProxBlock(scaled, steps / columns**2, diagonal=diagonal))
