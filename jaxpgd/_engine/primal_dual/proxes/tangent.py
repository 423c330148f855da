"""The KKT system at a solution, for terms that are taken by their proxes."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpgd._contracts.problem import Problem
from jaxpgd._engine.primal_dual.handover import Handover
from jaxpgd._engine.primal_dual.proxes.jacobians import Jacobians
from jaxpgd._engine.primal_dual.proxes.model import TermProblem, affords_matrices
from jaxpgd._engine.primal_dual.proxes.scaling import Scaling
from jaxpgd._engine.primal_dual.system import Scales
from jaxpgd._engine.primal_dual.tangent import Tangents
from jaxpgd._linalg.equilibration import rounded_lengths
from jaxpgd._linalg.vectors import join

_BOOST = 100  # of the weights without a factor, where larger ones would slow conjugate gradients


class ProxTangents:
    """`Tangents` for the proxes at `argument`: that of g with `steps`, of h with 1 / `weights`.

    `warm` is the loop's packed `Handover`, and `options` are those of `Implicit`.
    """

    def __init__(self, problem: Problem, u: Array, warm: Array, options: Any) -> None:
        dense = affords_matrices(problem) if options.dense is None else options.dense
        model, (x, y) = TermProblem.of(problem, dense), jnp.split(u, [problem._layout.size])
        self.options, self.damping = (
            options,
            lax.stop_gradient(jnp.asarray(options.damping, x.dtype)),
        )
        local = model.near(x, y)
        local = local._replace(hessian=local.hessian.shifted(self.damping))
        scaling = Scaling.of(model, local, Handover.unpacked(warm, len(x), len(y)).units.columns)
        self.steps = 1 / model.terms.fitted(scaling.primal_weights + scaling.coupling, jnp.mean)
        # Powers of two leave the last bit of an argument alone, which at a kink decides the face.
        boost = model.eps ** (-1 / 3) if dense else _BOOST
        self.weights = model.terms.fitted_rows(
            rounded_lengths(boost * scaling.penalty_parameter), jnp.max
        )
        # The rows hold only to `tol`, an error that large weights would magnify in the Jacobian.
        rows = model.subgradient(local.image, y, scaling.penalty_parameter)[0] + y / self.weights
        v = x - self.steps * (local.gradient + local.row_gradient)
        jacobians, one = (
            Jacobians(model, local, scaling, rows, self.weights),
            jnp.ones_like(self.damping),
        )
        system, scales = jacobians.under_g(v, self.steps)[1], Scales(one, one, 0 * one)
        self.argument, self.units = join([v, rows]), jacobians.units
        self.tangents = Tangents(system, scales, system.convexified(scales)[0])

    def solve(self, b: Array) -> Array:
        """(dx, dy), in the user's units."""
        return self.tangents.in_units(self.units, b, self.options)
