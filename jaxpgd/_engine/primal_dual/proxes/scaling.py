"""The diagonal scaling of the steps, in which f and the rows' penalties have like curvatures."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpgd._engine.primal_dual.proxes.model import Expansion, TermProblem
from jaxpgd._linalg.equilibration import levelled
from jaxpgd._linalg.linear_maps import LinearMap
from jaxpgd._linalg.reductions import peak
from jaxpgd._linalg.vectors import divide, dot, signs

_CURVATURE_SHARE = 1e-3  # that counts where there is no gradient, or where a row bends sharply


class Scaling(NamedTuple):
    """A move by `sizes` costs about `energy` an entry, through f or through a row's penalty."""

    sizes: Array
    energy: Array
    primal_weights: Array  # of f, for each entry
    penalty_parameter: Array  # for each row, the weight of a penalty with the curvature of f
    coupling: Array  # for each entry, the curvature that these penalties add
    of_penalties: Array  # their part in `energy`

    @classmethod
    def of(cls, model: TermProblem, local: Expansion, sizes: Array) -> "Scaling":
        """The scaling near a point."""
        terms, estimated = model.terms, not model.dense
        curvatures = diagonal(local.objective_hessian, sizes)
        ranges, count = local.push.terms(sizes), max(len(sizes), terms.count)
        further = local.x + signs(local.x) * sizes, local.image + signs(local.image) * ranges
        values = jnp.abs(model.penalties(*further) - model.penalties(local.x, local.image))
        penalty_change = jnp.sum(jnp.where(jnp.isfinite(values), values, 0)) / count
        energy = jnp.mean(sizes * (jnp.abs(local.gradient) + _CURVATURE_SHARE * curvatures * sizes))
        # A penalty that is far steeper than any gradient acts as a constraint, and sets no scale.
        most = model.eps**-0.25 * (energy + dot(jnp.abs(local.y), ranges) / count)
        penalty_change = jnp.where(energy > 0, jnp.minimum(penalty_change, most), penalty_change)
        energy += penalty_change
        primal_weights = curvatures + jnp.where(energy > 0, energy, 1) / sizes / sizes
        primal_weights = levelled(primal_weights, 2) if estimated else primal_weights
        energy = jnp.mean(primal_weights * sizes * sizes)
        if model.dense and not terms.affine:
            # A small set far from the origin bends more sharply than the size of x suggests. The
            # limit is for multipliers that grow without end, which the weights must not follow.
            curved = _CURVATURE_SHARE * diagonal(local.hessian, sizes) * model.solving
            primal_weights = jnp.clip(curved, primal_weights, primal_weights * model.eps**-0.5)

        # A row whose gradient vanishes here has a scale all the same: that of its value.
        dual_diagonal = local.push.squares(primal_weights**-0.5) + local.image * (
            local.image / energy
        )
        if estimated:
            dual_diagonal = jnp.concatenate(
                [levelled(block.ravel(), 2) for block in terms.split(dual_diagonal)]
            )
        dual_diagonal = terms.fitted_rows(dual_diagonal, jnp.mean)
        penalty_parameter = divide(1.0, dual_diagonal, divide(1.0, peak(dual_diagonal), energy))
        coupling = local.pull.squares(jnp.sqrt(penalty_parameter))
        coupling = levelled(coupling, 2) if estimated else coupling
        return cls(sizes, energy, primal_weights, penalty_parameter, coupling, penalty_change)


def diagonal(hessian: LinearMap, sizes: Array) -> Array:
    """The magnitudes on it, or without a matrix an estimate from above."""
    if hessian.matrix is None:
        return hessian.terms(sizes) / sizes
    return jnp.abs(jnp.diagonal(hessian.matrix))
